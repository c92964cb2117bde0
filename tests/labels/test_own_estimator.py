"""An estimator from outside the package, on public names alone."""

import inspect
from dataclasses import replace

import pytest
import torch

from dml_lightning import (
    Auto,
    BlackScholes,
    Digital,
    Estimate,
    Estimator,
    InputError,
    Product,
    Simulation,
    Vanilla,
    differentiate,
)
from dml_lightning.testing import hold_to_claim
from examples.conf.finite_differences import FiniteDifferences

DIGITAL = Product(BlackScholes(), Digital(1))
HIDDEN = Product(BlackScholes(), lambda path: path[:, :, 0].mean(1).floor(), steps=64)


def test_the_example_holds_to_its_claim_and_a_wide_bump_does_not():
    hold_to_claim(FiniteDifferences(), DIGITAL)
    with pytest.raises(AssertionError, match="finite_differences is biased"):
        hold_to_claim(FiniteDifferences(bump=0.1), DIGITAL)


@pytest.mark.parametrize("factor", [0.95, 1.05, float("nan")])
def test_a_slightly_wrong_delta_is_caught(factor):
    class Wrong(FiniteDifferences):
        def estimate(self, product, inputs, draws):
            right = super().estimate(product, inputs, draws)
            return replace(right, delta=factor * right.delta)

    with pytest.raises(AssertionError, match="is biased"):
        hold_to_claim(Wrong(), DIGITAL)


def test_too_much_noise_is_a_failure_and_not_a_pass():
    with pytest.raises(AssertionError, match="too noisy"):
        hold_to_claim(FiniteDifferences(bump=1e-3), DIGITAL, most=256)


def test_auto_takes_a_candidate_only_where_it_is_the_most_efficient():
    auto = Auto(candidates=[FiniteDifferences(bump=0.05)])
    chosen = Simulation(HIDDEN, auto)
    assert chosen.estimator.name == "finite_differences" and "pilot run (lrm" in chosen.reason
    assert Simulation(DIGITAL, auto).estimator.name == "conditional"


def test_auto_leaves_out_a_candidate_that_reports_a_bias():
    class Honest(FiniteDifferences):
        def bias(self, product):
            return "its bump is wide"

    chosen = Simulation(HIDDEN, Auto(candidates=[Honest(bump=0.05)]))
    assert chosen.estimator.name == "lrm" and "reported an obstacle or a bias" in chosen.reason


def test_one_with_no_name_and_labels_that_keep_their_graph_works():
    class Plain(Estimator):
        def estimate(self, product, inputs, draws):
            paths = product.chain(inputs, draws)
            price = paths.value(paths.run()).mean(1)
            return Estimate(price, differentiate(price, inputs).delta)

    simulation = Simulation(Product(BlackScholes(), Vanilla(1)), Plain(), samples=8)
    assert simulation.estimator.name == "Plain" and not simulation.run().price.requires_grad


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda inputs: inputs[:, 0], "returned a Tensor. Return an Estimate"),
        (lambda inputs: Estimate(inputs), r"price of shape \(7, 1\).*shape \(7,\)"),
        (lambda inputs: Estimate(inputs[:, 0], inputs[:, 0]), r"delta of shape \(7,\)"),
    ],
)
def test_a_wrong_result_gets_the_fix(result, message):
    class Mistaken(Estimator):
        def estimate(self, product, inputs, draws):
            return result(inputs)

    with pytest.raises(InputError, match=message):
        Simulation(DIGITAL, Mistaken()).dry_run()


def test_an_exception_names_the_users_line():
    class Failing(Estimator):
        def estimate(self, product, inputs, draws):
            return torch.cat([inputs, draws])

    line = inspect.getsourcelines(Failing)[1] + 2
    with pytest.raises(InputError, match=f"test_own_estimator.py line {line}: RuntimeError"):
        Simulation(DIGITAL, Failing()).dry_run()
