"""What a product says about itself, and the slips that it catches."""

import re

import pytest
import torch

from dml_lightning import (
    CEV,
    Asian,
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Curve,
    Digital,
    Heston,
    InputError,
    NormalSpots,
    Portfolio,
    Product,
    Simulation,
    Vanilla,
)
from dml_lightning.validation.exact import exact_price

PAYING = BlackScholes(cash_dividends={"times": [0.5], "values": [2]})


@pytest.mark.parametrize(
    ("product", "advice"),
    [
        (Product(BlackScholes(vol=5), Vanilla(1, "put"), maturity=0.1), "For 5%, write 0.05"),
        (Product(BlackScholes(rate=5), Vanilla(1)), "rate is 5, or 500% a year"),
        (Product(Heston(rate=Curve([1, 2], [2, 3])), Vanilla(1)), "For 3%, write 0.03"),
        (Product(BlackScholes(dividend=2), Vanilla(1)), "dividend is 2"),
        (Product(BlackScholes(), Vanilla(1), vary={"rate": [1, 5]}), "rate is 5"),
        (Product(Heston(v0=4), Vanilla(1)), "v0 is a variance"),
        (Product(CEV(vol=20), Vanilla(1)), "For 20%, write 0.2"),
        (Product(Bachelier(0.2), Vanilla(100), 100), "For 20%, write 20"),
        (Product(BlackScholes(), Vanilla(1.1), 100), "strike is 1.1, far from the spot of 100"),
        (Product(BlackScholes(), Barrier(100, 0.85, dates=4), 100), "barrier is 0.85, far from"),
        (Product(BlackScholes(), Autocall(trigger=100, dates=4)), "For 100%, write 1."),
        (Product(BlackScholes(), Autocall(knock_in=70, dates=4)), "For 70%, write 0.7"),
        (Product(BlackScholes(), Autocall(coupon=2, dates=4)), "share of the notional"),
        (Product(BlackScholes(), Autocall(dates=4), 4200), "times their fixings"),
        (Product(BlackScholes(), Asian(1, dates=[30, 90])), "are in years"),
        (Product(PAYING, Vanilla(1)), "cash dividends pass half the spot"),
    ],
)
def test_a_slip_of_units_gets_one_warning_with_its_fix(product, advice):
    (warning,) = product.warnings()
    assert advice in warning


@pytest.mark.parametrize(
    "product",
    [
        Product(BlackScholes(0.8, 0.3), Vanilla(5), maturity=10),
        Product(BlackScholes(0.05), Digital(4400), 4200, maturity=1 / 252),
        Product(BlackScholes(), Barrier(0, 0.85), steps=2),
        Product(Bachelier(0.006), Vanilla(0.01), -0.002, spots=NormalSpots()),
        Product(BlackScholes(assets=2), Vanilla(0, weights=[1, -1]), [100, 90]),
        Product(BlackScholes(assets=2), Autocall([4200, 62], dates=4), [3000, 70]),
    ],
)
def test_a_sound_contract_gets_no_remark(product):
    assert product.warnings() + product.notes() == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Product(BlackScholes(20), Vanilla(1), maturity=1 / 3), "For 20%, write 0.2"),
        (lambda: Product(BlackScholes(), Vanilla(1), vary={"vol": [10, 40]}), "% a year"),
        (lambda: Product(Bachelier(), Vanilla(0), -0.5), "product/spots=normal"),
        (lambda: Product(BlackScholes(), Vanilla(0), -0.5), "Bachelier"),
    ],
)
def test_a_slip_that_leaves_no_price_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("payoff", "settings", "note"),
    [
        (Barrier(1, 1.2, dates=4), {}, "already past the barrier.*not yet knocked out"),
        (Barrier(1, 0.9, "up", "in", monitoring="continuous"), {}, "priced as knocked in"),
        (Autocall(dates=4), {"vary": {"maturity": [1, 2]}}, "stretches all the dates"),
        (Autocall(2, dates=4, knock_in_daily=True), {}, "set knocked_in=true"),
        (Autocall(dates=["2026-06-01", "2027-06-01"]), {"today": "2026-12-21"}, "1 of the dates"),
        (Asian(1), {}, "has one date alone"),
    ],
)
def test_notes(payoff, settings, note):
    (said,) = Product(BlackScholes(), payoff, **settings).notes()
    assert re.search(note, said)


def test_levels_are_in_each_assets_units():
    note = Autocall([100, 50], [1, 0.9, 0.8], dates=3, non_call=1)
    assert Product(BlackScholes(assets=2), note, [90, 50]).levels == ((70, 80, 90), (35, 40, 45))
    basket = Product(BlackScholes(assets=2), Digital(90), [100, 50])
    assert basket.levels == (pytest.approx([120]), pytest.approx([60]))


class Capped(Digital):
    def step(self, distance):
        return super().step(distance) * (distance < 0.2)


class Named(Digital):
    def __init__(self):
        super().__init__(1.1)


class RisingVol(BlackScholes):
    def steps(self, draws, interval, merge):
        return BlackScholes(0.4).steps(draws, interval, merge)


class Drifting(BlackScholes):
    def drift(self, vol):
        return super().drift(vol) + 0.1


@pytest.mark.parametrize(
    ("dynamics", "payoff"),
    [(BlackScholes(), Capped(1)), (RisingVol(), Barrier(1, 0.8, dates=4)), (Drifting(), Named())],
)
def test_a_subclass_with_its_own_behaviour_inherits_no_formula(dynamics, payoff):
    product = Product(dynamics, payoff)
    assert exact_price(product) is None and product.special_term()


def test_a_subclass_that_only_fixes_terms_keeps_its_formula():
    assert exact_price(Product(BlackScholes(), Named())) is not None


def test_what_is_known_of_the_steps_and_the_sign():
    assert Product(BlackScholes(), Barrier(1, 0.8, monitoring="continuous")).exact_steps
    assert not Product(
        BlackScholes(), Barrier(1, 0.8, rebate=1, monitoring="continuous")
    ).exact_steps
    assert not Product(RisingVol(), Vanilla(1)).exact_steps
    assert Product(BlackScholes(), Vanilla(1)).nonnegative
    assert not Product(BlackScholes(), Portfolio([1, 2], [1, -2])).nonnegative
    assert not Product(BlackScholes(), Capped(1)).nonnegative


def test_a_product_that_was_first_used_in_inference_mode_still_gives_deltas():
    def make():
        return Product(BlackScholes(assets=2, correlation=0.5), Vanilla(1), spots=NormalSpots())

    with torch.inference_mode():
        product = make()
        product.test_inputs()
    deltas = (Simulation(each, samples=16).run().delta for each in (product, make()))
    torch.testing.assert_close(*deltas)
