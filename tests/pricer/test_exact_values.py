"""What a contract says exactly, its trained pricer says exactly."""

import math

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from dml_lightning import (
    Barrier,
    BlackScholes,
    Curve,
    GaussNewton,
    Portfolio,
    Product,
    Vanilla,
    train,
)

CURVE = Curve([0.5, 1], [0.02, 0.04])
pytestmark = pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")


def up_call(rate=0.0, spot=100, maturity=1, vary=None, **terms):
    option = Barrier(100, 120, "up", monitoring="continuous", **terms)
    return Product(BlackScholes(0.25, rate), option, spot, maturity, vary=vary)


def rough(product):
    return train(product, samples=256, paths=4, optimizer=GaussNewton(5), reference_paths=0)


def quantlib_price(spot, kind):
    """Of `up_call`, with half a year left."""
    today, days = ql.Date(1, 1, 2030), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, days)),
    )
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 180)
    option = ql.BarrierOption(kind, 120, 0, *terms)
    option.setPricingEngine(ql.AnalyticBarrierEngine(process))
    return option.NPV()


@pytest.mark.parametrize(
    ("product", "others", "value"),
    [
        (up_call(vary={"time": [0, 0.99]}), [0.98], 0),
        (up_call(0.05, rebate=1.5), [], 1.5),
        (up_call(0.05, rebate=1.5, rebate_at_expiry=True), [], 1.5 * math.exp(-0.05)),
        (up_call(CURVE, rebate=1.5, rebate_at_expiry=True), [], 1.5 * math.exp(-0.04)),
        (
            up_call(
                vary={"rebate": [1, 2], "rate": [0, 0.1], "maturity": [1, 2], "time": [0, 0.5]},
                rebate_at_expiry=True,
            ),
            [1.2, 0.03, 1.75, 0.25],
            1.2 * math.exp(-0.03 * 1.5),
        ),
        (up_call(vary={"barrier": [110, 140]}), [120], 0),
        (up_call(weights=[2], spot=50, second_barrier=80), [], 0),
        (up_call(spot=500), [], 0),
    ],
)
def test_a_knocked_out_option_is_its_rebate_with_no_delta(product, others, value):
    greeks = rough(product).predict([[spot, *others] for spot in (120, 120.5, 1000)])
    assert_allclose(greeks.price, value, rtol=1e-12)
    assert not (greeks.delta.any() or greeks.gamma.any() or greeks.outside.any())


@pytest.mark.parametrize(
    ("product", "others"),
    [
        (up_call(knock="in"), []),
        (up_call(knock="in", vary={"barrier": [110, 140]}), [120]),
        (up_call(CURVE, vary={"time": [0, 0.9]}, rebate=1.5, rebate_at_expiry=True), [0.3]),
    ],
)
def test_a_row_beyond_a_barrier_is_flagged_where_its_value_is_not_known(product, others):
    greeks = rough(product).predict([[spot, *others] for spot in (119.9, 120.1)])
    assert greeks.outside.tolist() == [False, True]


@pytest.mark.parametrize("state", [{"knocked": True}, {"alive": False}])
def test_a_rebate_that_was_paid_in_the_past_is_not_paid_again(state):
    assert not rough(up_call(rebate=1.5, state=state)).predict([110, 130]).price.any()


def test_an_option_that_knocked_in_in_the_past_has_no_barrier():
    assert not rough(up_call(knock="in", state={"knocked": True})).predict([110, 130]).outside.any()


def test_an_option_that_is_knocked_in_today_is_trained_on_that_side():
    pricer = train(up_call(spot=125, maturity=0.5, knock="in"))
    greeks = pricer.predict([119, 125])
    assert greeks.outside.tolist() == [True, False] and not pricer.report["warnings"]
    assert greeks.price[1] == pytest.approx(25.97, abs=0.02)  # Black and Scholes's


@pytest.mark.parametrize(
    ("product", "others", "kind"),
    [
        (up_call(maturity=0.5), [], ql.Barrier.UpOut),
        (up_call(maturity=0.5, knock="in"), [], ql.Barrier.UpIn),
        pytest.param(
            up_call(vary={"time": [0, 1]}), [0.5], ql.Barrier.UpOut, marks=pytest.mark.slow
        ),
    ],
)
def test_the_delta_beside_a_barrier(product, others, kind):
    true = (quantlib_price(119.76, kind) - quantlib_price(119.74, kind)) / 0.02
    greeks = train(product, reference_paths=0).predict([[119.75, *others]])
    assert greeks.delta[0, 0] == pytest.approx(true, rel=0.03)


@pytest.mark.parametrize("knock", ["in", "out"])
def test_the_report_takes_no_delta_from_the_far_side_of_a_barrier(knock):
    report = train(up_call(maturity=0.5, knock=knock)).report
    assert report["metrics"]["delta_max_error"] < 0.02 and not report["warnings"]


def test_only_a_contract_that_can_pay_less_than_0_has_a_negative_price():
    rows = np.linspace(0.4, 1.6, 200)[:, None].repeat(5, 1)
    call, short = (
        rough(Product(BlackScholes(assets=5), payoff)).predict(rows).price.min()
        for payoff in (Vanilla(1), Portfolio([1], [-1]))
    )
    assert call == 0 and short < -0.5
