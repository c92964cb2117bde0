"""Built-in payoffs declare their triggers. The tracer, which reads their code, is the oracle."""

import pytest
import torch

from dml_lightning import (
    CEV,
    Asian,
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Digital,
    Exercise,
    Heston,
    Localised,
    Product,
    Simulation,
)
from dml_lightning.exercise.rollout import Rollout
from dml_lightning.labels.analysis import payoff_discontinuities, probe, traced_discontinuities
from dml_lightning.labels.conditioning.declared_roots import DeclaredRoots
from dml_lightning.labels.conditioning.preintegration import preintegrated_value
from dml_lightning.labels.conditioning.traced_roots import TracedRoots
from dml_lightning.testing import hold_to_claim
from dml_lightning.tracing.tracer import Tracer

TWO = BlackScholes([0.2, 0.3], 0.03, assets=2, correlation=0.4)
PHOENIX = {"dates": 3, "coupon_barrier": 0.8, "memory": True, "trigger": [1, 0.95, 0.9]}
DIVIDEND = BlackScholes(cash_dividends={"times": [1], "values": [0.05]})
DAILY = {"dates": [0.01, 0.02], "knock_in": 0.97, "knock_in_daily": True}
PRODUCTS = {
    "autocall": Product(TWO, Autocall([1.1, 0.9], dates=3, non_call=1)),
    "phoenix": Product(TWO, Autocall(**PHOENIX)),
    "normal phoenix": Product(Bachelier(assets=2), Autocall(**PHOENIX)),
    "heston phoenix": Product(Heston(), Autocall(**PHOENIX), steps=6),
    "varied phoenix": Product(
        TWO,
        Autocall([1.0, 1.0], **PHOENIX),
        vary={
            "trigger_2": [0.9, 1],
            "coupon": [0, 0.1],
            "fixings_1": [0.9, 1.1],
            "vol": [0.1, 0.3],
        },
    ),
    "daily knock-in": Product(TWO, Autocall(**DAILY)),
    "knocked in": Product(TWO, Autocall(**DAILY, knocked_in=True)),
    "seasoned": Product(TWO, Autocall(**PHOENIX | {"dates": [-1, 1, 2]}, past_spots=[[0.7, 1]])),
    "barrier": Product(BlackScholes(), Barrier(1, 1.2, "up", "in", dates=4)),
    "rebate": Product(BlackScholes(), Barrier(1, 0.9, dates=3, rebate=0.1, watch_expiry=True)),
    "double digital": Product(
        BlackScholes(),
        Barrier(1, 0.8, second_barrier=1.3, digital=True, dates=3),
        vary={"barrier": [0.7, 0.9], "rebate": [0, 0.1]},
    ),
    "short barrier": Product(BlackScholes(), Barrier(-1, -1.2, dates=3, weights=[-2]), spot=0.5),
    "basket barrier": Product(TWO, Barrier(1, 0.85, dates=3)),
    "continuous digital": Product(
        BlackScholes(), Barrier(1.1, 0.8, digital=True, monitoring="continuous"), steps=2
    ),
    "basket digital": Product(TWO, Digital(1.1, "put"), vary={"strike": [1, 1.2]}),
    "dividend at maturity": Product(DIVIDEND, Digital(1)),
    "asian digital": Product(TWO, Asian(1, digital=True, dates=3)),
    "seasoned asian": Product(
        BlackScholes(), Asian(1, digital=True, dates=[-1, 0.5, 1], past_spots=[1.1])
    ),
}


def labels(product, roots):
    inputs, draws = probe(product, 32, 2)
    value = preintegrated_value(product.chain(inputs, draws), roots, order=2)
    return value, torch.autograd.grad(value.sum(), inputs)[0]


@pytest.mark.parametrize("name", PRODUCTS)
def test_declared_triggers_give_the_labels_that_traced_ones_do(name):
    product = PRODUCTS[name]
    declared, traced = payoff_discontinuities(product), traced_discontinuities(product)
    assert declared.trace is None and not traced.hidden
    assert (declared.monotone, declared.count) == (traced.monotone, traced.count)
    assert declared.moving_terms & product.varied.numbers("payoff") == traced.moving_terms
    if declared.comparisons == 1 and not product.dynamics.ex_dividends_given:  # else no gamma
        assert declared.kinked == traced.kinked
    ours, theirs = DeclaredRoots(declared.triggers), TracedRoots(traced.trace)
    torch.testing.assert_close(labels(product, ours), labels(product, theirs), atol=2e-4, rtol=0)


def test_the_same_test_catches_a_trigger_that_is_left_out():
    product = PRODUCTS["phoenix"]
    triggers = payoff_discontinuities(product).triggers

    class Forgetful(DeclaredRoots):
        def locate(self, paths, line, order):
            return super().locate(paths, line, order)[1:]

    whole, forgetful = (labels(product, kind(triggers))[1] for kind in (DeclaredRoots, Forgetful))
    assert (whole - forgetful).abs().max() > 1e-2


def test_a_spread_is_not_integrated_out():
    product = Product(TWO, Digital(0, weights=[1, -1], dates=2))
    assert not payoff_discontinuities(product).monotone
    assert Simulation(product).estimator.name != "conditional"


@pytest.mark.parametrize("name", [*PRODUCTS, "callable", "bermudan asian"])
def test_a_built_in_payoff_is_neither_traced_nor_tried_on_trial_paths(name, monkeypatch):
    for owner, method in ((Tracer, "__init__"), (Rollout, "continued")):
        monkeypatch.setattr(owner, method, lambda *_: pytest.fail("the payoff was guessed at"))
    exercised = {"callable": Autocall(**PHOENIX), "bermudan asian": Asian(1, dates=3)}
    product = PRODUCTS.get(name) or Product(TWO, exercised[name], exercise=Exercise(paths=256))
    if name == "dividend at maturity":  # its model is traced, and not its payoff
        monkeypatch.undo()
    assert Simulation(product, samples=8).run().delta.isfinite().all()


@pytest.mark.parametrize(
    ("payoff", "level"),
    [
        (Autocall(**PHOENIX), 0.8),
        (Autocall(**DAILY), 0.97),
        (Barrier(0.9, 0.8, dates=3, second_barrier=1.3, rebate=0.1), 0.9),
        (Barrier(1, 0.9, knock="in", kind="put", dates=3, rebate=0.1), 1),
        (Asian(1, digital=True, dates=3), 1),
    ],
)
def test_a_built_in_payoffs_own_ramps_leave_no_bias(payoff, level):
    hold_to_claim(Localised(1), Product(CEV(), payoff, max_step=1), level)
