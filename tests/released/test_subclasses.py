"""Subclasses of the payoffs that were plain functions of the path in release 0.2.0."""

import pytest
import torch

from dml_lightning import (
    Asian,
    Autocall,
    Barrier,
    BlackScholes,
    Exercise,
    InputError,
    Product,
    Vanilla,
)
from tests.exercise.support import value

MARKET = BlackScholes(vol=0.2, rate=0.05)
PATH = torch.tensor([[[1.0], [1.4], [1.2]]])


class Consoled(Barrier):
    def __call__(self, path, bridge=None, discounts=None):
        hit = path[:, :-1, 0].amin(1) <= 0.9
        return super().__call__(path, bridge, discounts) + 0.1 * hit


class Bonus(Autocall):
    def __call__(self, path):
        return super().__call__(path) + path.new_tensor([0, 0, 0, 0.1])


@pytest.mark.parametrize(
    ("payoff", "expected"), [(Consoled(1, 0.9, dates=4), 0.131), (Bonus(dates=4), 1.084)]
)
def test_cash_that_its_own_call_adds_survives_a_right_that_is_never_worth_using(payoff, expected):
    exercise = Exercise("issuer", amount=2.5, paths=2048)
    assert value(Product(MARKET, payoff, exercise=exercise))[0] == pytest.approx(expected, abs=2e-3)


def test_one_with_its_own_call_refuses_a_past_that_it_may_not_read():
    with pytest.raises(InputError, match="has a __call__ of its own"):
        Consoled(1, 0.9, state={"knocked": True})

    class Geometric(Asian):
        def __call__(self, path):
            return (path[:, :, 0].log().mean(1).exp() - 1).relu()

    with pytest.raises(InputError, match="does not know the spots of the past"):
        Product(MARKET, Geometric(1, dates=["2027-01-04", "2027-06-01"]), today="2027-01-04")


@pytest.mark.parametrize(("base", "terms"), [(Vanilla, (1,)), (Barrier, (1, 0.8))])
def test_one_that_sets_averages_pays_on_the_mean(base, terms):
    averaged = type("Averaged", (base,), {"averages": True})(*terms, dates=3)
    assert averaged(PATH).item() == pytest.approx(0.2)
    assert averaged(PATH.flip(1)).item() == pytest.approx(0.2)
    assert Product(MARKET, averaged).special_term()
