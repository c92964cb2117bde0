"""A program written for release 0.2.0 gets the same labels from the same seed."""

import json
import math
from importlib import import_module
from pathlib import Path

import pytest

from dml_lightning import train
from tests.released.program import cases, seeded_labels

RELEASED = json.loads(Path(__file__).with_name("labels_0.2.0.json").read_text(encoding="utf-8"))
CASES = cases()
# A spot past a continuous barrier gets its rebate now. The release discounted it by half a step.
RELEASED["continuous barrier"]["price"] = [
    0.05 if price == pytest.approx(0.05 * math.exp(-0.03 / 8)) else price
    for price in RELEASED["continuous barrier"]["price"]
]
pytestmark = pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")


@pytest.mark.parametrize("name", CASES)
def test_seeded_labels_are_those_of_the_release(name):
    # An exercise policy is fitted in float32, whose rounding differs between processors.
    tolerance = 2e-3 if CASES[name][0].exercise else 1e-7
    for kind, labels in seeded_labels(*CASES[name]).items():
        assert labels == pytest.approx(RELEASED[name][kind], abs=tolerance), kind


@pytest.mark.parametrize("name", ["own score", "own transitions", "own payoff", "own spots"])
def test_a_users_subclass_trains_a_pricer(name):
    product, estimator = CASES[name]
    report = train(product, estimator=estimator, samples=512, reference_paths=2048).report
    assert report["metrics"]["price_rmse"] < 0.03


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("cli", "main"),
        ("jobs.job", "Job"),
        ("products.chain", "Chain"),
        ("products.curves", "Curve"),
        ("products.dynamics.affine", "drift"),
        ("products.dynamics.base", "Grid"),
        ("products.exercise.terms", "Exercise"),
        ("products.payoffs.base", "Payoff"),
        ("products.payoffs.options", "Barrier"),
        ("products.product", "Product"),
        ("products.spots", "Scale"),
    ],
)
def test_a_released_module_path_gives_the_present_object(module, name):
    found = getattr(import_module(f"dml_lightning.{module}"), name)
    assert found is getattr(import_module(found.__module__), found.__name__)


def test_a_path_that_no_release_had_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        import_module("dml_lightning.products.dynamics.sabr")
