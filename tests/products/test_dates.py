"""Dates belong to the contract, and steps to the model."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from dml_lightning import (
    CEV,
    Asian,
    Autocall,
    Barrier,
    BlackScholes,
    Curve,
    Digital,
    Dynamics,
    FunctionPayoff,
    Gaussian,
    Heston,
    InputError,
    Payoff,
    Product,
    Simulation,
    Step,
    Vanilla,
)
from dml_lightning.app.jobs.build import build
from dml_lightning.app.sweeps.compose import Composer, job_config

days = st.lists(st.integers(1, 1000), min_size=1, max_size=8, unique=True).map(sorted)
TODAY = datetime.date(2026, 12, 21)  # a Monday
SKEW = Curve([0.3, 1], [0.3, 0.2])


def configured(overrides):
    return build(job_config(Composer().compose(overrides.split()))).source.product


def normals(product, paths=5):
    shape = product.steps, 1, paths, product.dynamics.factors
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def on_dates(product, draws, merged=True):
    chain = product.chain(product.centre[None], draws, merged)
    states = chain.run()
    return torch.stack([states[end - 1] for end in chain.ends])


@settings(derandomize=True, max_examples=40)
@given(days, st.floats(0.01, 2))
def test_steps_end_on_every_date_and_none_is_too_long(days, max_step):
    dates = tuple(day / 365 for day in days)
    product = Product(CEV(), Asian(1, dates=dates), max_step=max_step)
    assert product.times == dates and set(dates) <= set(product.grid)
    assert torch.tensor([0, *product.grid], dtype=torch.float64).diff().max() <= max_step + 1e-8
    assert (product.maturity, product.dates) == (dates[-1], len(dates))


@settings(derandomize=True, max_examples=40)
@given(days, st.integers(1, 3000), st.sampled_from([None, 8]))
def test_the_setting_for_more_steps_gives_them(days, steps, given_steps):
    terms = {"dynamics": Heston(), "payoff": Asian(1, dates=[day / 365 for day in days])}
    product = Product(**terms, steps=given_steps)
    name, value = product.steps_setting(steps).split("=")
    typed = Product(**terms, **{"steps": given_steps, name: float(value)})
    assert typed.grid == product.with_steps(steps).grid and typed.times == product.times
    assert typed.describe() == product.with_steps(steps).describe()
    assert steps <= typed.steps <= max(steps, given_steps or 0) + 2 * len(days)


def test_more_steps_never_add_dates():
    product = Product(Heston(), Barrier(1, 0.8), steps=4)
    for finer in (product.with_steps(40), product.refined(10)):
        assert (finer.steps, finer.times) == (40, product.times)


@pytest.mark.parametrize(
    "dynamics",
    [
        BlackScholes(0.3, SKEW),
        BlackScholes(SKEW, assets=2, correlation=0.5),
        BlackScholes([SKEW, 0.1], assets=2, correlation=0.8),
        BlackScholes(cash_dividends={"times": [0.1, 0.5], "values": [0.02, 0.03]}),
        Heston(eta=0.8, rate=SKEW),
    ],
)
def test_merging_steps_keeps_the_paths_on_the_dates(dynamics):
    product = Product(dynamics, Asian(1, dates=[0.1, 0.8, 1.3]), max_step=0.2)
    draws = normals(product)
    torch.testing.assert_close(on_dates(product, draws), on_dates(product, draws, merged=False))


def test_refined_draws_sum_to_the_coarse_ones():
    coarse = Product(BlackScholes(), Asian(1, dates=[0.1, 0.8]), max_step=0.3)
    draws = normals(fine := coarse.refined(3))
    summed = draws.unflatten(0, (-1, 3)).sum(1) / math.sqrt(3)
    torch.testing.assert_close(on_dates(fine, draws), on_dates(coarse, summed))


def test_calendar_dates_are_actual_365():
    dates = ["2027-03-04", datetime.datetime(2027, 12, 21, 17)]
    assert Product(BlackScholes(), Asian(1, dates=dates), today=TODAY).times == (0.2, 1)
    assert Product(BlackScholes(), Digital(1), maturity="2027-03-04", today=TODAY).maturity == 0.2


@pytest.mark.parametrize("held", [pd.Series, np.array, list])
def test_dates_may_come_from_numpy_or_pandas(held):
    dates = held(np.array(["2027-03-04", "2027-12-21"], dtype="datetime64[ns]"))
    product = Product(
        BlackScholes(Curve(dates, held([0.3, 0.2]))), Asian(1, dates=dates), today=TODAY
    )
    assert product.times == (0.2, 1) and product.dynamics.vol.times == [0.2, 1]


def test_a_daily_knock_in_watches_weekdays():
    note = Autocall(dates=["2026-12-24", "2026-12-29"], knock_in_daily=True)
    product = Product(BlackScholes(), note, today=TODAY)
    assert [round(365 * time) for time in product.times] == [1, 2, 3, 4, 7, 8]


def test_a_payoff_sees_todays_spots_and_its_dates():
    def accrual(path, spot, dates, discounts):
        return spot * dates / discounts

    payoff = FunctionPayoff(accrual, dates=[0.2, 1.5])
    product = Product(BlackScholes(rate=0.1), payoff, vary={"maturity": [1, 3]})
    chain = product.chain(torch.tensor([[2, 1.5], [5, 3.0]]).double(), normals(product))
    torch.testing.assert_close(chain.value(chain.run())[:, 0], torch.tensor([3.4, 17]).double())


def test_a_term_called_spot_stays_the_users_own():
    payoffs = FunctionPayoff(lambda path, spot: spot, spot=1), FunctionPayoff(lambda _, spot=1: 1)
    assert [payoff.extra_arguments() for payoff in payoffs] == [(), ()]


class EvenSteps(Dynamics):
    """Written for release 0.1.0."""

    logarithmic = True

    def steps(self, draws, interval, merge):
        def law(state):
            return Gaussian(state - 0.02 * interval, 0.2 * interval.sqrt())

        return [Step(law, noise) for noise in draws]


class Lookback(Payoff):
    """Likewise."""

    dates, continuous = 4, True

    def __call__(self, path):
        return path[:, :, 0].amax(1)


@pytest.mark.parametrize("settings", [{"steps": 8}, {"max_step": 0.1}])
def test_released_subclasses_keep_working(settings):
    theirs, ours = (
        Simulation(Product(model, Lookback(), **settings), samples=32).run()
        for model in (EvenSteps(), BlackScholes())
    )
    torch.testing.assert_close(theirs.delta, ours.delta)


def calendar(payoff, today=TODAY):
    return Product(BlackScholes(), payoff, today=today)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: calendar(Asian(1, dates=[0.5, 0.25])), "sorted, but 0.25 comes after 0.5"),
        (lambda: calendar(Asian(1, dates=[0.5, 0.5])), "0.5 is repeated"),
        (lambda: calendar(Asian(1, dates=[0, 0.5])), "greater than 0"),
        (lambda: calendar(Asian(1, dates=[20270104])), "20270104 is too far"),
        (lambda: calendar(Asian(1, dates=[])), "dates must hold 1 to"),
        (lambda: calendar(Asian(1, dates="2027-01-04")), r"write \[2027-01-04\]"),
        (lambda: calendar(Asian(1, dates=["2027-02-30"])), "'2027-02-30' is not a date"),
        (lambda: calendar(Asian(1, dates=["2027-01-04", 1])), "1 is not a date"),
        (lambda: calendar(Asian(1, dates=["2027-01-04"]), None), "needs today's"),
        (lambda: calendar(Asian(1, dates=["2026-01-05", "2027-01-04"])), "on or before today"),
        (lambda: calendar(Autocall(dates=["2026-01-05", "2026-12-21"])), "has expired"),
        (
            lambda: Product(CEV(), Barrier(1, 0.8, dates=[0.5, 1]), maturity=2),
            "last of the dates is 1",
        ),
        (lambda: Product(CEV(), Asian(1, dates=[0.5, 1]), steps=1), "at least the payoff's 2"),
        (lambda: Product(CEV(), Vanilla(1), max_step=1e-9), "Raise max_step"),
        (lambda: Product(CEV(), Vanilla(1), max_step=0), "max_step must be greater than 0"),
        (lambda: Product(EvenSteps(), Asian(1, dates=[0.1, 1])), "cannot have uneven dates"),
        (lambda: Product(CEV(), Barrier(1, 0.8)), "never monitored.*dates=12"),
        (lambda: Product(CEV(), Barrier(1, 0.8), max_step=0.1), "never monitored"),
        (lambda: Product(CEV(), Autocall()), "no dates.*dates=8"),
    ],
)
def test_bad_dates_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("overrides", "described"),
    [
        ("product=heston", "one date, in 1 year; Heston by the Euler scheme, 10 steps"),
        ("product=call product/dynamics=heston", "Heston by matched moments, 16 steps"),
        ("product=barrier", "16 dates, every 0.3333 up to 5.333 years; BlackScholes, 16 exact"),
        ("product=barrier product.payoff.dates=50", "50 dates, every 0.1067"),
        ("product=autocall product.steps=32", "32 dates, every 0.0625 up to 2 years"),
        ("product=autocall product.payoff.dates=[0.04,0.29]", "2 dates (0.04, 0.29 years)"),
        ("product=asian product/dynamics=cev", "12 dates, every 0.08333 up to 1 year; CEV by the"),
        ("product=asian product/dynamics=cev", "36 steps"),
        ("product=asian product/dynamics=cev product.steps=12", "scheme, 12 steps"),
        (
            "product=barrier product.today=2026-12-21 product.payoff.dates=[2027-01-04,2027-06-18]",
            "2 dates (2027-01-04, 2027-06-18)",
        ),
        ("product.dynamics.rate={times:[1,2],values:[0.02,0.03]}", "with a rate curve"),
    ],
)
def test_the_command_line_sets_dates_and_steps(overrides, described):
    assert described in configured(overrides).describe()


def test_a_typed_maturity_must_agree_with_the_dates():
    with pytest.raises(InputError, match="maturity is 2, but the last of the dates is 1"):
        configured("product=autocall product.payoff.dates=[0.5,1] product.maturity=2")
