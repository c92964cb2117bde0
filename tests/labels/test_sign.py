"""A user's payoff gets a floor at 0 only where its trace proves one."""

import pytest
import torch

from dml_lightning import (
    Bachelier,
    BlackScholes,
    Exercise,
    FunctionPayoff,
    Product,
    train,
)
from dml_lightning.labels.analysis import never_negative
from examples.conf.cliquet import Cliquet
from examples.conf.tarf import Tarf


def basket_call(path, strike=1.0, size=1.0):
    return size * (path[:, -1].mean(1) - strike).relu()


@pytest.mark.parametrize(
    ("payoff", "terms", "proved"),
    [
        (basket_call, {}, True),
        (FunctionPayoff(basket_call, continuous=True), {}, True),
        (basket_call, {"vary": {"strike": [0.9, 1.1], "size": [0, 2]}}, True),
        (basket_call, {"vary": {"size": [-0.1, 2]}}, False),
        (basket_call, {"exercise": Exercise()}, True),
        (basket_call, {"exercise": Exercise("issuer", amount=-0.1)}, False),
        (lambda path: path[:, -1, 0] * (path.amin((1, 2)) > 0.8), {}, True),
        (lambda path: path[:, -1, 0] - 1e-9, {}, False),
        (lambda path: basket_call(path) - 1.0 * (path[:, -1, 0] > 100), {}, False),
        (lambda path: basket_call(path) if path.max() < 100 else -basket_call(path), {}, False),
        (lambda path: torch.from_numpy(path.detach().numpy()[:, -1, 0] - 0.01), {}, False),
        (Cliquet(), {}, True),
        (Tarf(), {}, False),
    ],
)
def test_only_a_payoff_that_cannot_be_negative_on_any_path_is_taken_so(payoff, terms, proved):
    assert never_negative(Product(BlackScholes(), payoff, steps=2, **terms)) == proved


def test_a_spot_that_can_be_negative_proves_nothing():
    assert not never_negative(Product(Bachelier(), lambda path: path[:, -1, 0]))


def test_a_users_call_gets_the_floor_and_the_notional_that_it_is_given():
    pricer = train(Product(BlackScholes(), basket_call, notional=250))
    assert pricer.exact.nonnegative
    assert pricer.report["unit"] == {"size": 250, "name": "the notional"}
