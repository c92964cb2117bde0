"""Any number as an input: the same contract as with that number fixed, and unbiased labels."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dml_lightning import (
    CEV,
    Asian,
    Auto,
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Conditional,
    Curve,
    Digital,
    Euler,
    FunctionPayoff,
    Heston,
    InputError,
    LikelihoodRatio,
    Localised,
    LocalVol,
    Malliavin,
    Merton,
    Pathwise,
    PathwiseLikelihoodRatio,
    Payoff,
    Portfolio,
    Product,
    Simulation,
    Vanilla,
    audit,
    true_values,
)
from dml_lightning.models import affine
from dml_lightning.testing import LIMIT, EachInput, Trial, hold_each_to_claim
from dml_lightning.validation.exact import exact_price

ESTIMATORS = {
    "pathwise": Pathwise(),
    "pw_lr": PathwiseLikelihoodRatio(control_variate=True),
    "conditional": Conditional(),
    "localised": Localised(1),
    "malliavin": Malliavin(),
    "lrm": LikelihoodRatio(control_variate=True),
}
CASH = {"times": [0.6], "values": [0.05]}


def corridor(path, low, high, coupon):
    return coupon * ((path[:, :, 0] > low) & (path[:, :, 0] < high))


def capped(path, cap, gearing=1.0):
    return gearing * (path[:, -1, 0] - 0.9).clamp(0, cap)


def ladder(path, levels):
    reached = (path[:, :, 0] / path.new_tensor(levels) > 1).any(1)
    return torch.where(reached, 1.0, torch.full_like(path[:, 0, 0], levels[0] / 9))


def in_place(path, strike):
    total = torch.zeros(len(path), dtype=path.dtype)
    total += (path[:, -1, 0] - math.exp(math.log(strike))).relu()
    return total


class Gap(Payoff):
    def __init__(self, trigger, strike):
        self.trigger, self.strike = trigger, strike

    def __call__(self, path):
        return (path[:, -1, 0] - self.strike) * (path[:, -1, 0] > self.trigger)


def rising(state, time, slope):
    return (0.2 + slope * time) * state


def still(state, time):
    return 0 * state


def matrix(entry=0.1, drift=0.1):
    sigma = torch.full((2, 2, 3), 0.02, dtype=torch.float64)
    sigma[0, 0, 2], sigma[1, 1, 2], sigma[0, 1, 0] = 0.2, 0.25, entry
    mu = [[0.05, 0, 0], [0, drift, 0.02]]
    return Euler(affine.drift, affine.diffusion, assets=2, sigma=sigma, mu=mu)


def phoenix(trigger=1.05, coupon=0.1, barrier=0.9, knock_in=0.8):
    terms = {"coupon": coupon, "coupon_barrier": barrier, "knock_in": knock_in}
    return Autocall(1, [trigger, 1], dates=[0.5, 1], memory=True, **terms)


def surface(early=0.3, late=0.2):
    return LocalVol({"times": [0.2, 0.8], "spots": [0.9, 1.3], "vols": [[early, 0.2], [0.3, late]]})


def three(value):
    return [[1, 0.3, value], [0.3, 1, 0.2], [value, 0.2, 1]]


#: For each case its ranges, and the product's arguments given those numbers.
CASES = {
    "strike": ({"strike": [0.9, 1.3]}, lambda k: (BlackScholes(), Digital(k))),
    "strikes": (
        {"strikes_2": [1, 1.3], "quantities_1": [1, 2]},
        lambda k, q: (Bachelier(), Portfolio([0.9, k], [q, -1])),
    ),
    "asian": ({"strike": [0.8, 1.2]}, lambda k: (BlackScholes(), Asian(k, dates=3))),
    "barrier": (
        {"barrier": [0.8, 1], "strike": [0.6, 1]},
        lambda b, k: (BlackScholes(), Barrier(k, b, dates=3)),
    ),
    "rebate": (
        {"rebate": [0, 0.4], "second_barrier": [1.2, 1.5]},
        lambda r, b: (BlackScholes(), Barrier(1, 0.85, dates=3, rebate=r, second_barrier=b)),
    ),
    "always watched": (
        {"barrier": [0.8, 0.95]},
        lambda b: (BlackScholes(), Barrier(0.8, b, monitoring="continuous")),
    ),
    "phoenix": (
        {"trigger_1": [0.9, 1.2], "coupon": [0, 0.2], "coupon_barrier": [0.8, 1]},
        lambda *terms: (BlackScholes(), phoenix(*terms)),
    ),
    "fixing": (
        {"fixings_2": [0.9, 1.3], "knock_in": [0.7, 1]},
        lambda f, k: (BlackScholes(assets=2), Autocall([1, f], 1.1, knock_in=k, dates=2)),
    ),
    "keywords": (
        {"low": [0.8, 1.1], "coupon": [0.5, 1]},
        lambda b, c: (BlackScholes(), FunctionPayoff(corridor, 2, low=b, high=1.5, coupon=c)),
    ),
    "partial": (
        {"cap": [0.1, 0.4], "gearing": [1, 2]},
        lambda c, g: (BlackScholes(), partial(capped, cap=c, gearing=g)),
    ),
    "own list": (
        {"levels_1": [1, 1.3]},
        lambda level: (BlackScholes(), FunctionPayoff(ladder, 2, levels=[level, 1.4])),
    ),
    "attribute": (
        {"trigger": [1, 1.3], "strike": [0.2, 0.8]},
        lambda *terms: (BlackScholes(), Gap(*terms)),
    ),
    "terms under an sde": (
        {"low": [0.8, 1.1], "coupon": [0.5, 1]},
        lambda b, c: (CEV(), FunctionPayoff(corridor, 2, low=b, high=1.5, coupon=c), 1, 1, 2),
    ),
    "two assets": (
        {"vol_2": [0.1, 0.5], "correlation": [0, 0.8]},
        lambda vol, rho: (BlackScholes([0.2, vol], assets=2, correlation=rho), Digital(1.25)),
    ),
    "one correlation": (
        {"correlation_1_3": [-0.4, 0.8]},
        lambda rho: (BlackScholes(0.3, assets=3, correlation=three(rho)), Digital(1.3)),
    ),
    "curves": (
        {"vol_2": [0.25, 0.45], "rate_1": [0, 0.3]},
        lambda vol, rate: (
            BlackScholes(Curve([0.4, 1], [0.2, vol]), Curve([0.5, 1], [rate, 0.05])),
            Asian(1.2, digital=True, dates=2),
        ),
    ),
    "a curve for each asset": (
        {"vol_1_2": [0.25, 0.45], "vol_2": [0.1, 0.3], "correlation": [-0.3, 0.7]},
        lambda point, vol, rho: (
            BlackScholes([Curve([0.4, 1], [0.2, point]), vol], assets=2, correlation=rho),
            Vanilla(1.1),
        ),
    ),
    "matrix": (
        {"sigma_1_2_1": [0, 0.2], "mu_2_2": [0, 0.2]},
        lambda *entries: (matrix(*entries), Vanilla(1.2), 1, 1, 2),
    ),
    "a table of vols": (
        {"vols_1_1": [0.1, 0.5], "vols_2_2": [0.1, 0.4]},
        lambda *vols: (surface(*vols), Vanilla(1.1), 1, 1, 3),
    ),
    "a digital's strike in steps": (
        {"strike": [0.9, 1.3]},
        lambda k: (surface(), Digital(k), 1, 1, 3),
    ),
    "an sde's keyword": (
        {"slope": [0, 0.4]},
        lambda slope: (Euler(still, partial(rising, slope=slope)), Vanilla(1.1), 1, 1, 2),
    ),
    "maturity from 0": ({"maturity": [0, 1]}, lambda t: (BlackScholes(), Vanilla(1), 1, t)),
    "time": (
        {"time": [0, 0.5]},
        lambda t: (BlackScholes(rate=0.1), Barrier(1, 1, dates=[0.5 - t, 0.8 - t, 1 - t])),
    ),
    "time on a note": (
        {"time": [0, 0.5]},
        lambda t: (Merton(rate=0.1), Autocall(coupon=0.2, dates=[0.5 - t, 1 - t])),
    ),
    "time with cash": (
        {"time": [0, 0.6]},
        lambda t: (BlackScholes(cash_dividends=CASH | {"times": [0.6 - t]}), Vanilla(1), 1, 1 - t),
    ),
    "time under heston": (
        {"time": [0, 1]},
        lambda t: (Heston(eta=0.5, scheme="moments"), Vanilla(1.1), 1, 1 - t, 3),
    ),
    "time in an sde": (
        {"time": [0, 0.8]},
        lambda t: (Euler(still, lambda x, u: rising(x, u + t, 0.3)), Vanilla(1.1), 1, 1 - t, 2),
    ),
}
QUICK = ("strike", "partial", "attribute", "terms under an sde", "time", "two assets")


def varied(name):
    ranges, arguments = CASES[name]
    own = (0 if key == "time" else sum(ends) / 2 for key, ends in ranges.items())
    return Product(*arguments(*own), vary=ranges)


def values(product, inputs):
    shape = product.steps, 1, 64, product.dynamics.factors
    draws = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    chain = product.chain(inputs, draws)
    return chain.value(chain.run())


@pytest.mark.parametrize("name", CASES)
def test_each_path_pays_what_the_contract_with_those_numbers_does(name):
    product = varied(name)
    inputs = product.test_inputs(3)
    for row, paid in zip(inputs, values(product, inputs), strict=True):
        fixed = Product(*CASES[name][1](*row[product.assets :].tolist()))
        torch.testing.assert_close(paid, values(fixed, row[None, : product.assets])[0])
        if price := exact_price(product):
            own = exact_price(fixed)(row[None, : product.assets])
            torch.testing.assert_close(price(row[None]), own, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)
def test_every_label_that_is_kept_is_unbiased(name):
    product = varied(name)
    offered = ESTIMATORS | {"auto": Auto().resolve(product)[0]}
    claimed = {key: e for key, e in offered.items() if not (e.obstacle(product) or e.bias(product))}
    assert {"auto", "lrm"} <= set(claimed)
    assert set(claimed["auto"].unlabelled(product)) == ({"low"} if "under an" in name else set())
    hold_each_to_claim(EachInput(product, 1.1, 256), claimed, most=2**18)


@pytest.mark.parametrize(("name", "term"), [("strike", "strike"), ("attribute", "trigger")])
def test_a_label_that_is_left_out_would_have_been_wrong(name, term):
    product, score = varied(name), ESTIMATORS["lrm"]
    trial = Trial(product, 1.1, 256)
    assert trial.mismatch(trial.labels(score)) > LIMIT
    made = Simulation(product, score, samples=2048)
    labels = made.run()
    assert f"delta_{term}" not in labels.columns() and len(labels.delta_inputs) == len(product.vary)
    assert audit(product, labels).verdict == "passed"
    (note,) = made.notes()
    assert note.startswith(f"{term} has no unbiased label") and "labels=auto has one" in note


def test_the_audit_and_the_reference_skip_an_input_with_no_label():
    product = varied("terms under an sde")
    labels = Simulation(product, samples=4096).run()
    assert list(labels.columns()) == ["price", "delta_spot", "delta_coupon"]
    assert audit(product, labels).verdict == "passed"
    labels.delta[..., 1] *= 1.1
    assert audit(product, labels).verdict == "failed"
    assert true_values(product, paths=64).values.delta_inputs == [0, 2]


def test_code_that_cannot_be_batched_trains_its_terms_on_prices():
    ranges = {"strike": [0.9, 1.1]}
    product = Product(BlackScholes(), FunctionPayoff(in_place, strike=1), vary=ranges)
    inputs = product.test_inputs(3)
    same = Product(BlackScholes(), Vanilla(1), vary=ranges)
    torch.testing.assert_close(values(product, inputs), values(same, inputs))
    made = Simulation(product, samples=16)
    assert made.run().delta_inputs == [0]
    assert "torch.vmap (test_inputs.py line" in made.notes()[0]


def test_time_keeps_a_curve_on_its_dates():
    rate, vol = Curve([0.5, 1], [0.02, 0.06]), Curve([0.5, 1], [0.4, 0.3])
    product = Product(BlackScholes(vol, rate), Vanilla(1), vary={"time": [0, 1]})
    forward = Product(BlackScholes(0.02**0.5, 0.1), Vanilla(1), maturity=0.25)
    inputs = torch.tensor([[1.02, 0.75], [1.02, 1]], dtype=torch.float64)
    aged, expired = exact_price(product)(inputs).tolist()
    assert aged == pytest.approx(exact_price(forward)(inputs[:1, :1]).item())
    assert expired == pytest.approx(0.02)


def test_a_maturity_of_0_pays_at_once():
    product = Product(Heston(), Vanilla(1), vary={"maturity": [0, 1]})
    inputs = torch.tensor([[1.2, 0]], dtype=torch.float64, requires_grad=True)
    found = Conditional().estimate(product, inputs, torch.ones(product.steps, 1, 2, 2).double())
    assert found.price.item() == pytest.approx(0.2, abs=1e-5) and found.delta.isfinite().all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.tuples(st.floats(0.15, 1.5), st.floats(0.15, 1.5)),
    st.floats(0, 0.95),
    st.floats(0.05, 0.95),
    st.floats(0.5, 2),
    st.sampled_from([Vanilla, Digital]),
)
def test_the_formula_for_two_assets_is_that_of_a_fine_sum(vols, rho, weight, strike, kind):
    model = BlackScholes(list(vols), assets=2, correlation=rho)
    product = Product(model, kind(strike, weights=[weight, 1 - weight]))
    nodes = torch.linspace(-9, 9, 40_001, dtype=torch.float64)
    left = strike - weight * (vols[0] * nodes - vols[0] ** 2 / 2).exp()
    forward = (1 - weight) * (rho * vols[1] * nodes - (rho * vols[1]) ** 2 / 2).exp()
    deviation = vols[1] * (1 - rho**2) ** 0.5
    distance = (forward / left.clamp(min=1e-100)).log() / deviation - deviation / 2
    paid = torch.special.ndtr(distance)
    if kind is Vanilla:
        paid = forward * torch.special.ndtr(distance + deviation) - left * paid
    true = paid @ (-(nodes**2) / 2).softmax(0)
    assert exact_price(product)(product.centre[None]).item() == pytest.approx(true.item(), abs=1e-6)


@pytest.mark.parametrize(
    ("dynamics", "payoff", "name", "inputs"),
    [
        (BlackScholes(assets=2), Vanilla(1), "vol", ["vol"]),
        (BlackScholes(assets=2), Vanilla(1), "vol_each", ["vol_1", "vol_2"]),
        (
            BlackScholes(assets=3),
            Vanilla(1),
            "correlation_1",
            ["correlation_1_2", "correlation_1_3"],
        ),
        (matrix(), Vanilla(1), "mu", [f"mu_{row}_{at}" for row in (1, 2) for at in (1, 2, 3)]),
        (BlackScholes(), Autocall(dates=3, non_call=1), "trigger_each", ["trigger_2", "trigger_3"]),
        (BlackScholes(), FunctionPayoff(ladder, 2, levels=np.ones(2)), "levels_2", ["levels_2"]),
    ],
)
def test_names(dynamics, payoff, name, inputs):
    product = Product(dynamics, payoff, vary={name: [0.2, 0.4]})
    assert product.inputs[product.assets :] == inputs
    assert values(product, product.test_inputs(2)).isfinite().all()


def test_a_name_in_both_parts_is_the_models_and_the_run_says_so():
    payoff = FunctionPayoff(lambda path, rate: rate * path[:, -1, 0], rate=0.5)
    assert "payoff_rate" in Product(BlackScholes(), payoff, vary={"rate": [0, 0.1]}).notes()[0]
    product = Product(BlackScholes(0), payoff, vary={"payoff_rate": [1, 2]})
    assert values(product, torch.tensor([[1, 1.5]]).double()).unique().tolist() == [1.5]


def test_one_range_for_different_values_is_noted():
    def notes(triggers, name):
        note = Autocall(trigger=triggers, dates=2)
        return "".join(Product(BlackScholes(), note, vary={name: [1, 1.2]}).notes())

    assert "in place of its 2 different values" in notes([1.2, 1.1], "trigger")
    assert "in place" not in notes([1.2, 1.1], "trigger_each") + notes(1.1, "trigger")


def test_time_and_maturity_may_range_between_calendar_dates():
    ranges = {"time": ["2026-12-21", "2027-03-04"], "maturity": ["2027-05-16", "2027-12-21"]}
    product = Product(BlackScholes(), Vanilla(1), vary=ranges, today="2026-12-21")
    assert product.vary == {"time": (0, 0.2), "maturity": (0.4, 1)}
    with pytest.raises(InputError, match="needs today's"):
        Product(BlackScholes(), Vanilla(1), vary=ranges)


def test_today_and_the_warnings_follow_the_ranges():
    ranges = {"strike": [0.8, 1], "vol_2": [0.1, 0.5], "time": [0, 0.5]}
    product = Product(BlackScholes([0.2, 0.4], assets=2), Vanilla(1.1), vary=ranges)
    assert product.today_inputs.tolist() == [1, 1, 0.9, 0.4, 0]
    assert product.describe().startswith("call at 0.9 (varied: strike)")
    assert product.warnings() == []
    assert "strike is 120" in Product(Heston(), Vanilla(1), vary={"strike": [1, 120]}).warnings()[0]
    note = Product(BlackScholes(), Autocall(dates=2), vary={"trigger_2": [1, 110]})
    assert "write 1.1" in note.warnings()[0]


@pytest.mark.parametrize(
    ("dynamics", "payoff", "vary", "message"),
    [
        (BlackScholes(assets=2), Vanilla(1), {"vol_3": [0.1, 1]}, "from vol_1 to vol_2"),
        (BlackScholes(assets=2), Vanilla(1), {"vol": [0.1, 1], "vol_1": [0.1, 1]}, "twice"),
        (BlackScholes(assets=2), Vanilla(1), {"vol_1": [-0.1, 1]}, "at least 0"),
        (BlackScholes(assets=2), Vanilla(1), {"correlation": [0, 1]}, "positive definite"),
        (BlackScholes(assets=3), Vanilla(1), {"correlation_each": [0, 0.9]}, "positive definite"),
        (BlackScholes(Curve([1, 2], [0.2, 0.2])), Vanilla(1), {"vol_each": [0.1, 0.3]}, "forward"),
        (BlackScholes(), Vanilla(1), {"strik": [1, 2]}, "mean 'strike'"),
        (BlackScholes(), Vanilla(1), {"spot": [1, 2]}, "product.spots"),
        (
            BlackScholes(cash_dividends=CASH),
            Vanilla(1),
            {"cash_dividends_1": [0, 1]},
            "a dividend y",
        ),
        (BlackScholes(), Barrier(1, 0.8, dates=2), {"second_barrier": [1, 2]}, "a value first"),
        (surface(), Vanilla(1), {"surface_each": [0.1, 0.2]}, "vols_each"),
        (surface(), Vanilla(1), {"vols_1_2": [0, 0.2]}, "greater than 0"),
        (BlackScholes(), Vanilla(1), {"time": [-1, 1]}, "at least 0"),
        (BlackScholes(), Asian(1, dates=4), {"time": [0, 0.3]}, "next date or ex-date, 0.25"),
        (BlackScholes(cash_dividends=CASH), Vanilla(1), {"time": [0, 0.7]}, "ex-date, 0.6"),
        (BlackScholes(), Vanilla(1), {"time": [0, 0.6], "maturity": [0.5, 1]}, "shortest"),
        (BlackScholes(), Autocall(dates=2), {"fixings": [0, 1]}, "greater than 0"),
        (
            BlackScholes(),
            Barrier(1, 0.8, dates=2, second_barrier=1.2),
            {"barrier": [0.7, 1.3]},
            "must lie above",
        ),
    ],
)
def test_bad_ranges_are_named(dynamics, payoff, vary, message):
    with pytest.raises(InputError, match=message):
        Product(dynamics, payoff, vary=vary)
