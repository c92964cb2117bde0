"""A user's `Contract`: what it pays, its seasoning, its observations and its mistakes."""

import inspect
import math

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dml_lightning import (
    Asian,
    Autocall,
    Barrier,
    BlackScholes,
    Conditional,
    Contract,
    Euler,
    Exercise,
    FunctionPayoff,
    Heston,
    InputError,
    LikelihoodRatio,
    Localised,
    Product,
    Simulation,
    Sobol,
    Vanilla,
)
from dml_lightning.labels.estimators.ranking import unbiased
from dml_lightning.testing import hold_to_claim
from examples.conf.cliquet import Cliquet
from examples.conf.tarf import Tarf

TODAY = "2027-01-04"
PAST = ["2026-11-05", "2026-12-05", TODAY]
LATER = ["2027-02-03", "2027-03-05", "2027-04-04", "2027-05-04", "2027-06-03", "2027-07-03"]
MARKET = BlackScholes(vol=0.3, rate=0.03, dividend=0.01)
paths_of_one_asset = st.lists(st.floats(0.6, 1.4), min_size=2, max_size=8)


def path(*spots):
    return torch.tensor(spots, dtype=torch.float64).view(1, -1, 1)


def price(product, paths=2**15):
    """Today's, by the prices of least variance on Sobol points."""
    draws = Sobol().draws(product, 1, 0, torch.device("cpu")).paths(range(1), paths)
    inputs = product.today_inputs[None]
    return unbiased(product, 0)[0].estimate(product, inputs, draws).price.item()


def tarf_function(path, target=0.25):
    gains = (path[:, :, 0] - 1).relu()
    return (gains.cumsum(1) - gains < target) * (gains - 2 * (1 - path[:, :, 0]).relu())


@given(paths_of_one_asset)
def test_the_tarf_pays_what_the_function_of_its_path_does(spots):
    spots = [spot + 1e-7 * math.pi for spot in spots]  # never right on the target
    torch.testing.assert_close(Tarf()(path(*spots)), tarf_function(path(*spots)))


def test_the_cliquet_pays_its_capped_returns_at_maturity():
    assert Cliquet()(path(1.1, 1.078, 1.2)).tolist() == [pytest.approx(0.05 - 0.02 + 0.05)]


def test_nothing_is_paid_once_alive_is_false_even_if_advance_revives_it():
    class Flicker(Contract):
        def advance(self, date, spots, state):
            return 1.0, {"alive": spots[:, 0] < 1}

    assert Flicker()(path(0.9, 1.1, 0.9, 0.9)).tolist() == [[1, 1, 0, 0]]


@pytest.mark.parametrize(
    "contract",
    [
        Tarf,
        Cliquet,
        lambda **kw: Asian(1, **kw),
        lambda **kw: Barrier(1, 0.8, knock="in", **kw),
        lambda **kw: Autocall(coupon_barrier=0.9, memory=True, **kw),
    ],
)
@given(paths_of_one_asset, st.data())
def test_replaying_the_past_leaves_the_cash_of_the_later_dates(contract, spots, data):
    past = data.draw(st.integers(1, len(spots) - 1))
    dates = [(date + 1 - past) / 12 for date in range(len(spots))]
    seasoned = Product(BlackScholes(), contract(dates=dates, past_spots=spots[:past])).payoff

    def by_date(cash, count):
        return cash[0].tolist() if cash.ndim > 1 else [0] * (count - 1) + cash.tolist()

    whole = by_date(contract()(path(*spots)), len(spots))
    rest = by_date(seasoned(path(*spots[past:])), len(spots) - past)
    assert rest == pytest.approx(whole[past:])
    restated = Product(BlackScholes(), contract(dates=dates, state=seasoned.todays_state())).payoff
    assert by_date(restated(path(*spots[past:])), len(rest)) == pytest.approx(rest)


@pytest.mark.parametrize(
    "past",
    [
        {"past_spots": [66, 69, 71]},
        {"past_spots": pd.Series([66, 69, 71])},
        {"state": {"average": 206 / 3}},
    ],
)
def test_an_asian_with_past_fixings_has_quantlibs_price(past):
    product = Product(MARKET, Asian(70, dates=PAST + LATER, **past), spot=72, today=TODAY)
    assert price(product) == pytest.approx(3.1747, abs=2e-3)  # QuantLib's ChoiAsianEngine
    assert "of which 3 averaged 68.6667" in product.describe()


def test_a_fixing_today_is_the_spot_unless_it_is_given():
    asian = Asian(70, dates=PAST + LATER, past_spots=[66, 69])
    product = Product(MARKET, asian, spot=72, today=TODAY)
    assert product.payoff.todays_state()["average"] == pytest.approx(69)
    assert "Today's fixing is taken at the product's spot" in product.notes()[0]
    alone = Product(MARKET, Asian(70, dates=[TODAY, *LATER]), spot=72, today=TODAY)
    assert alone.payoff.todays_state()["average"] == 72


def test_an_asian_that_pays_after_its_last_fixing_has_quantlibs_price():
    product = Product(MARKET, Asian(70, dates=LATER), spot=72, today=TODAY, maturity="2027-10-01")
    assert price(product) == pytest.approx(5.0885, abs=2e-3)  # QuantLib's ChoiAsianEngine
    assert "90 days after" in product.notes()[0]


def test_a_bermudan_with_past_dates_has_quantlibs_price():
    put = Vanilla(50, "put", dates=PAST[:2] + LATER[:2])
    terms = {"spot": 48, "today": TODAY, "exercise": Exercise(paths=8192)}
    product = Product(BlackScholes(rate=0.05), put, **terms)
    assert price(product) == pytest.approx(2.5401, abs=2e-3)  # QuantLib's finite differences


@pytest.mark.parametrize(
    "ended",
    [
        Tarf(dates=[-0.1, 0.5], past_spots=[1.3]),
        Autocall(dates=[-0.1, 0.5], past_spots=[1.1]),
        Barrier(1, 0.8, dates=4, state={"knocked": True}),
        Barrier(1, 0.8, rebate=0.1, monitoring="continuous", state={"knocked": True}),
        Asian(1, dates=[-0.1, 0.5], state={"average": 1.0, "alive": False}),
    ],
)
def test_a_contract_that_has_ended_is_worth_exactly_nothing(ended):
    product = Product(BlackScholes(), ended)
    labels = Simulation(product, samples=16).run()
    assert not labels.price.any() and not labels.delta.any()
    assert any("has ended" in note for note in product.notes())


def test_a_barrier_that_is_hit_on_todays_date_is_the_plain_option():
    dates = ["2026-12-05", TODAY, *LATER[:2]]
    barrier = Barrier(60, 50, "down", "in", "put", dates=dates)
    product = Product(BlackScholes(vol=0.25), barrier, spot=47, today=TODAY)
    assert price(product) == pytest.approx(13.014, abs=2e-3)  # Black and Scholes's formula


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tarf(state={"gaind": 0.1}), "no state 'gaind'. Did you mean 'gained'"),
        (lambda: Tarf(state={"alive": 1}), "state.alive must be true or false"),
        (lambda: Tarf(state=0.1), "state must map names to values"),
        (lambda: Tarf(targte=0.1), "no term 'targte'. Did you mean 'target'"),
        (lambda: Tarf(dates=PAST + LATER), "Give it past_spots.* or state, with today's gained"),
        (lambda: Tarf(dates=12, past_spots=[1.1]), "List every date in dates"),
        (lambda: Tarf(dates=PAST + LATER, past_spots=[[1, 2]] * 3), "a spot for each past date"),
        (lambda: Asian(1, dates=6, state={"average": 1.1}), "no date is past"),
        (lambda: Autocall(dates=4, missed_coupons=1, state={"missed_coupons": 2}), "Give one"),
    ],
)
def test_a_past_that_cannot_be_honoured_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        Product(BlackScholes(), make(), today=TODAY)


class Mistaken(Contract):
    state = {"count": 0, "total": 0.0}
    mistake = ""

    def advance(self, date, spots, state):
        spot = spots[:, 0]
        if self.mistake == "cash of shape":
            return spots, {}  # cash of shape
        if self.mistake == "'total' of shape ()":
            return spot, {"total": spot.mean()}  # 'total' of shape ()
        if self.mistake == "Did you mean 'total'":
            return spot, {"totl": spot}  # Did you mean 'total'
        if self.mistake == "'count' as a float":
            return spot, {"count": state["count"] + spot}  # 'count' as a float
        if self.mistake == "'alive' as a float":
            return spot, {"alive": (spot > 1).double()}  # 'alive' as a float
        if self.mistake == "Did you mean 'count'":
            return spot, {"count": state["cuont"]}  # Did you mean 'count'
        if self.mistake == "return the parts that change":
            state["total"] += spot  # return the parts that change
        return spot  # Return the date's cash and a dict


LINES, FIRST_LINE = inspect.getsourcelines(Mistaken)
MISTAKES = {
    text.partition("  # ")[2].strip(): at for at, text in enumerate(LINES) if "  # " in text
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_advance_names_its_line(mistake):
    with pytest.raises(InputError) as caught:
        Simulation(Product(BlackScholes(), Mistaken(dates=2, mistake=mistake))).dry_run()
    assert mistake in str(caught.value)
    assert f"test_contract.py line {FIRST_LINE + MISTAKES[mistake]}" in str(caught.value)


class Counter(Contract):
    """An int, a bool and an edit in place."""

    state = {"misses": 0, "warned": False}
    level = 0.95

    def advance(self, date, spots, state):
        spots -= self.level
        missed = spots[:, 0] < 0
        misses = state["misses"] + missed
        cash = torch.where(state["warned"], 0.5, 1.0) * ~missed
        return cash, {"misses": misses, "warned": state["warned"] | missed, "alive": misses < 2}


@pytest.mark.parametrize("estimator", [Conditional(), Localised(1), LikelihoodRatio(False, True)])
@pytest.mark.parametrize("contract", [Tarf(dates=4), Counter(dates=3)], ids=["tarf", "counter"])
def test_estimators_hold_to_their_claim_on_a_users_contract(contract, estimator):
    hold_to_claim(estimator, Product(BlackScholes(), contract), level=0.95)


def test_a_term_of_the_class_can_be_an_input_with_a_label():
    product = Product(BlackScholes(), Tarf(dates=3), vary={"target": [0.1, 0.3]})
    assert Simulation(product).estimator.delta_inputs(product) == [0, 1]
    hold_to_claim(Conditional(), product, level=1.1)


class Observer(Contract):
    part = "variance"

    def advance(self, date, spots, state, observation):
        return observation[self.part] * observation.numeraire * observation.time, {}


def test_an_observation_has_the_time_the_numeraire_and_hestons_variance():
    model = Heston(v0=0.09, kappa=2, theta=0.04, rate=0.05)
    expected = sum(time * (0.04 + 0.05 * math.exp(-2 * time)) for time in (0.5, 1))
    assert price(Product(model, Observer(dates=2))) == pytest.approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="shows no 'variance'"):
        price(Product(model, Observer(dates=2), vary={"v0": [0.04, 0.1]}))


def test_an_observation_names_the_other_states_of_an_sde():
    model = Euler(lambda x, t: torch.ones_like(x), lambda x, t: 0.1 + 0 * x, initial=[2])
    product = Product(model, Observer(dates=1, part="state_2"), steps=2)
    assert price(product) == pytest.approx(3, abs=1e-3)


@pytest.mark.slow
def test_a_trigger_on_the_variance_does_not_hide_one_on_the_spot():
    class Calm(Contract):
        def advance(self, date, spots, state, observation):
            return (observation["variance"] > 0.06) * (spots[:, 0] > 1), {}

    product = Product(Heston(eta=0.3), Calm(dates=1), steps=4)
    hold_to_claim(Simulation(product).estimator, product, level=0.9)


def test_exercise_reads_a_declared_state_and_finds_the_value_that_trial_paths_do():
    def ended_for_nothing(payoff):
        return Product(BlackScholes(0.15), payoff, exercise=Exercise(paths=8192))

    declared, guessed = map(ended_for_nothing, (Tarf(dates=4), FunctionPayoff(tarf_function, 4)))
    assert not any(rule.trial_paths for rule in declared.exercise.policy().rules)
    assert any(rule.trial_paths for rule in guessed.exercise.policy().rules)
    assert price(declared) == pytest.approx(price(guessed), abs=5e-4)
    assert price(declared) > price(Product(BlackScholes(0.15), Tarf(dates=4))) + 0.05


@pytest.mark.parametrize(
    "barrier",
    [
        Barrier(60, 12, "down", "in", dates=8, rebate=8),
        Barrier(60, 100, "down", "out", dates=8, rebate=8, rebate_at_expiry=True),
    ],
)
def test_exercise_does_not_collect_a_rebate_that_is_due_at_maturity(barrier):
    terms = {"spot": 60, "maturity": 4, "exercise": Exercise(paths=4096)}
    product = Product(BlackScholes(vol=0.15, rate=0.07), barrier, **terms)
    assert price(product, 4096) == pytest.approx(8 * math.exp(-0.28), abs=2e-3)


def test_an_issuer_cannot_call_away_the_rebate_of_a_knocked_out_option():
    barrier = Barrier(60, 100, dates=4, rebate=8, rebate_at_expiry=True)
    terms = {"spot": 60, "exercise": Exercise("issuer", amount=1, paths=1024)}
    product = Product(BlackScholes(vol=0.15), barrier, **terms)
    assert price(product, 1024) == pytest.approx(8, abs=5e-3)


def test_a_seasoned_contract_is_described_with_its_state():
    product = Product(BlackScholes(), Tarf(dates=2, state={"gained": 0.2}))
    assert product.describe().startswith("Tarf, with gained=0.2 today; 2 dates")


def test_a_state_that_contradicts_the_replay_is_a_warning():
    both = Tarf(dates=[-0.2, 0.2], past_spots=[1.2], state={"gained": 0.0})
    [warning] = Product(BlackScholes(), both).warnings()
    assert "gives gained=0.2, but state overrides that with gained=0" in warning
    [warning] = Product(BlackScholes(), Asian(90, dates=[-1, 1], past_spots=[1.02]), 90).warnings()
    assert "in the spot's units" in warning


def test_a_replay_starts_from_the_state_that_the_constructor_declares():
    class Struck(Cliquet):
        def __init__(self, fixing, **settings):
            self.state = {"fixing": fixing, "total": 0.0}
            super().__init__(**settings)

    struck = Struck(2.0, dates=[-0.5, 0.5], past_spots=[2.06], state={"fixing": 2.06})
    assert Product(BlackScholes(), struck, 2).payoff.todays_state()["total"] == pytest.approx(0.03)


def test_a_state_that_is_set_later_counts():
    tarf, note = Tarf(state={"gained": 0.1}), Autocall(coupon_barrier=1, memory=True)
    tarf.state, note.missed_coupons = {"gained": 0.2}, 3
    assert (tarf.todays_state()["gained"], note.todays_state()["missed_coupons"]) == (0.2, 3)
    assert note.with_values(missed_coupons=1).todays_state()["missed_coupons"] == 1


def test_a_minimum_over_all_paths_is_refused_whatever_the_terms():
    class Mixed(Contract):
        step = 0.5

        def advance(self, date, spots, state):
            return (spots.min() - self.step).relu(), {}

    for contract, vary in ((Mixed(step=torch.ones(())), None), (Mixed(), {"step": [0, 1]})):
        with pytest.raises(InputError, match="over all paths"):
            Simulation(Product(BlackScholes(), contract, vary=vary)).dry_run()


def test_the_numeraire_of_a_past_date_is_refused():
    class Floater(Contract):
        def advance(self, date, spots, state, observation):
            return observation.numeraire, {}

    with pytest.raises(InputError, match="past date has no numeraire"):
        Product(BlackScholes(), Floater(dates=[-1, 1], past_spots=[1]))
