import json
import math
import re

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dml_lightning import (
    Bachelier,
    Barrier,
    BlackScholes,
    Digital,
    Euler,
    InputError,
    LabelFile,
    LognormalSpots,
    NormalSpots,
    Pathwise,
    Product,
    Simulation,
    UniformSpots,
    Vanilla,
    rmse,
    train,
    true_values,
    write_labels,
)
from dml_lightning.app.reports.predictions import write_predictions
from dml_lightning.contracts.legs import Leg, Level
from dml_lightning.validation import lines
from dml_lightning.validation.report import assess, table
from dml_lightning.validation.steps import step_bias
from tests.validation.planted import Planted, bump

DIGITAL = Product(BlackScholes(), Digital(1.1), maturity=1 / 3)
#: The same contract, in a form that has no exact method.
OWN_DIGITAL = Product(BlackScholes(), lambda path: path[:, -1, 0] > 1.1, maturity=1 / 3)


def euler_call(steps, **more):
    dynamics = Euler(lambda spot, time: 0 * spot, lambda spot, time: 0.5 * spot)
    return Product(dynamics, Vanilla(1), steps=steps, **more)


def test_it_finds_a_planted_error():
    pricer = Planted(DIGITAL, bump(0.01, at=1.05, width=0.05))
    report = assess(pricer, DIGITAL, estimator="lrm", device="cpu")
    assert report.metrics.items() >= rmse(pricer, true_values(DIGITAL)).items()
    expected = {
        "price_max_error": 0.01,
        "price_error_at_spot": 0.01 * math.exp(-0.5),
        "delta_max_error": 0.01 / 0.05 * math.exp(-0.5),
        "price_step_bias": 0,
    }
    assert {name: report.metrics[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    text = str(report)
    assert text.startswith(f"{DIGITAL.describe()}; labels=lrm on cpu.")
    assert re.search(r"price +0.1946[45] +0.18858 +61 bp .* 100 bp at 1.05\n", text)
    assert table(json.loads(json.dumps(report.to_dict(), allow_nan=False))) == text
    assert (report.notes, report.warnings) == ([], [])


@pytest.mark.parametrize("spots", [None, LognormalSpots(0.3)])
def test_it_finds_an_error_between_the_test_points_at_a_barrier(spots):
    product = Product(BlackScholes(0.1), Barrier(1, 0.975, dates=8), maturity=0.01, spots=spots)
    report = assess(Planted(product, bump(0.01, at=0.975, width=0.001)), product)
    assert report.metrics["price_rmse"] < 1e-7
    assert report.metrics["price_max_error"] == pytest.approx(0.01, rel=0.05)


def test_it_looks_where_the_pricer_bends_on_a_users_payoff():
    report = assess(Planted(OWN_DIGITAL, bump(0.1, 0.705, 0.001), DIGITAL), OWN_DIGITAL, paths=256)
    assert report.metrics["price_max_error"] == pytest.approx(0.1, rel=0.2)


def test_the_worst_error_covers_the_training_range_and_no_more():
    pricer = Planted(DIGITAL, lambda rows: 1e-3 * rows[:, 0] ** 4)
    report, edge = assess(pricer, DIGITAL), pricer.training_range.high.item()
    assert report.metrics["price_max_error"] == pytest.approx(1e-3 * edge**4)
    assert "Away from the training range's edge, the worst is 66 bp, at spot 1.6." in str(report)


def test_points_outside_the_training_range_are_named():
    spots = NormalSpots(test_range=[0.4, 1.6])
    product = Product(BlackScholes(), Digital(1), maturity=0.02, spots=spots)
    assert (
        "narrow product.spots.test_range"
        in assess(Planted(product, bump(0, 1, 1)), product).warnings[0]
    )
    product = Product(BlackScholes(), Digital(1), spots=UniformSpots(1.1, 1.3))
    assert assess(Planted(product, bump(0, 1, 1)), product).warnings == [
        "Today's inputs lie outside the training range."
    ]


def test_a_huge_gamma_in_a_corner_is_not_the_scale_of_the_errors():
    product = Product(BlackScholes(), Vanilla(1), vary={"maturity": [0, 1]})
    report = assess(Planted(product, bump(0.01, 1, 0.1)), product)
    largest = [each.values.gamma.max().item() for each in (report.truth, report.searched)]
    assert report.lines[-1]["scale"] == pytest.approx(largest[0]) and largest[1] > 2 * largest[0]


def test_the_relative_delta_error_is_free_of_units():
    def metrics(spot):
        dynamics = Bachelier([0.2 * each for each in spot], assets=2)
        payoff = Vanilla(2, weights=[1 / each for each in spot])
        product = Product(dynamics, payoff, spot, spots=NormalSpots())
        return assess(Planted(product, lambda rows: 0.01 * rows[:, 0] / spot[0]), product).metrics

    same, mixed = metrics([1, 1]), metrics([4200, 62])
    assert mixed["delta_relative_error"] == pytest.approx(same["delta_relative_error"])
    assert 0.005 < same["delta_relative_error"] < 0.02
    assert mixed["delta_rmse"] < same["delta_rmse"] / 1000
    assert {name for name in same if name.endswith("_rmse")} == {
        "price_rmse",
        "delta_rmse",
        "gamma_rmse",
    }


def test_the_reference_spends_paths_by_the_error_that_it_must_resolve():
    exact = Product(BlackScholes(0.5), Vanilla(1))
    rough = assess(Planted(OWN_DIGITAL, bump(0.1, 1, 0.2), DIGITAL), OWN_DIGITAL).metrics
    assert rough["reference_paths"] == 512
    assert 3 * rough["price_reference_stderr"] < rough["price_rmse"]
    assert rough["price_max_error"] == pytest.approx(0.1, rel=0.1)

    product = Product(BlackScholes(0.5), lambda path: (path[:, -1, 0] - 1).relu())
    pricer = Planted(product, bump(0, 1, 1), exact)
    small, large = (assess(pricer, Simulation(product, samples=n)) for n in (32, 256))
    assert 512 < small.metrics["reference_paths"] < large.metrics["reference_paths"]
    assert small.lines[0]["rmse"]["bound"] and "< is an upper bound" in str(small)
    assert "raise reference.paths" in small.notes[0] and not small.warnings
    assert assess(pricer, Simulation(product, samples=32), fit_seconds=59).metrics == small.metrics


def test_an_error_below_the_noise_is_bounded_from_above():
    product = Product(BlackScholes(), lambda path: path[:, :, 0].log().mean(1) > 0, steps=4)
    vol = 0.2 * math.sqrt(5 * 9 / 96)  # the geometric mean is lognormal
    exact = Product(BlackScholes(vol, dividend=0.0125 - vol**2 / 2), Digital(1))
    report = assess(Planted(product, bump(0.002, 1, 0.1), exact), product, paths=64)
    assert report.lines[0]["worst"]["bound"] and report.metrics["price_max_error"] > 0.002
    assert report.lines[0]["rmse"]["value"] > report.metrics["price_rmse"]
    assert "raise reference.paths" in report.warnings[0]


@given(st.floats(0, 1), st.floats(0, 1))
def test_a_size_never_flatters(measured, noise):
    size = lines.size(measured, noise)
    assert size["value"] >= measured
    assert size["value"] * (1 if size["bound"] else 5 / 3) >= (measured + 2 * noise) * (1 - 1e-12)


def test_the_step_bias_is_measured_and_the_advice_works():
    product, exact = euler_call(1), Product(BlackScholes(0.5), Vanilla(1))
    pricer = Planted(product, bump(0.005, 1, 0.3), exact)
    continuous = pricer.price
    pricer.price = lambda rows: Leg(1).expectation(Level(rows[:, 0], rows[:, 0] / 2, False))
    report = assess(pricer, product)
    inputs = report.searched.values.inputs[0]
    real = (pricer.price(inputs) - continuous(inputs)).abs()
    assert report.metrics["price_step_bias"] == pytest.approx(real.max().item(), rel=0.1)
    (line,) = report.warnings
    steps, left = re.search(r"product.steps=(\d+) would leave about ([\d.]+) bp", line).groups()
    after = step_bias(euler_call(int(steps)), inputs[real.argmax(), None], 0, work=0.1)
    assert after.bias.abs() < 1.5e-4 * float(left) < 1.5 * 0.005

    pricer.error = bump(0.3, 1, 0.5)
    assert not assess(pricer, product).warnings


def test_the_reference_can_be_turned_off(tmp_path):
    pricer = Planted(DIGITAL, bump(0, 1, 1))
    report = assess(pricer, OWN_DIGITAL, paths=0)
    assert (report.metrics, report.truth) == ({}, None)
    assert "not measured" in str(report)
    write_predictions(tmp_path, pricer, report)
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match="at least 16"):
        assess(pricer, OWN_DIGITAL, paths=3)


@pytest.mark.filterwarnings("ignore:The fit explains")
def test_it_takes_the_product_that_was_trained_on():
    dynamics = Euler(lambda spot, time: 0.1 * spot, lambda spot, time: 0.01 * spot)
    product = Product(dynamics, Vanilla(0))
    pricer = train(product, samples=32, paths=1, max_epochs=1, reference_paths=0)
    assert not pricer.report["contract"].startswith(product.describe())
    assert pricer.report["contract"].startswith(assess(pricer, product, paths=0).contract[:-1])
    with pytest.raises(InputError, match="takes spot, and not spot, vol"):
        assess(pricer, Product(BlackScholes(), Vanilla(1), vary={"vol": [0.1, 0.2]}))


def test_it_works_under_inference_mode():
    pricer = Planted(OWN_DIGITAL, bump(0.1, 1, 0.2), DIGITAL)
    with torch.inference_mode():
        inside = assess(pricer, OWN_DIGITAL).metrics
    assert inside == assess(pricer, OWN_DIGITAL).metrics


def test_a_label_file_is_measured_on_its_held_out_rows(tmp_path):
    product = Product(BlackScholes(), Vanilla(1), vary={"vol": [0.1, 0.3]})
    write_labels(tmp_path / "labels.csv", Simulation(product, samples=200).run())
    source = LabelFile(tmp_path / "labels.csv")
    pricer = train(source, max_epochs=3, reference_paths=0)
    report = assess(pricer, source)
    write_predictions(tmp_path, pricer, report)
    rows = pd.read_csv(tmp_path / "predictions.csv")
    errors = (rows["price"] - rows["true_price"])[~pricer.predict(rows).outside]
    assert report.metrics["price_max_error"] == pytest.approx(np.abs(errors).max())
    assert "40 held-out rows" in report.notes[0] and "today" not in str(report)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_state_with_no_noise_is_trained_and_measured_under_inference_mode():
    with torch.inference_mode():
        dynamics = Euler(
            drift=lambda state, time: torch.stack([0 * state[:, 0], state[:, 0]], 1),
            diffusion=lambda state, time: state * state.new_tensor([0.01, 0]),
            initial=[0],
        )
        product = Product(dynamics, Vanilla(0), steps=2)
        pricer = train(product, estimator=Pathwise(), samples=64, paths=4)
    price, delta = pricer.report["lines"][:2]
    assert (price["reference"], delta["reference"]) == pytest.approx((1, 1), abs=1e-3)
    assert pricer.report["metrics"]["price_error_at_spot"] < 0.01


def test_a_few_paths_find_a_far_error_among_several_inputs():
    dynamics = Bachelier(assets=2)
    exact = Product(dynamics, Vanilla(1), spots=NormalSpots())
    product = Product(dynamics, lambda path: (path[:, -1].mean(1) - 1).relu(), spots=NormalSpots())
    far = torch.tensor([1.6, 1.6], dtype=torch.float64)
    pricer = Planted(product, lambda x: 0.02 * (-(x - far).square().sum(1) / 0.02).exp(), exact)
    metrics = assess(pricer, product, paths=256).metrics
    assert metrics["price_max_error"] == pytest.approx(0.02, rel=0.15)


@pytest.mark.parametrize("simulated", [False, True])
def test_it_climbs_to_an_error_that_no_draw_reaches(simulated):
    market = {"dynamics": Bachelier(assets=12), "spots": UniformSpots(0.5, 1.5)}
    exact = Product(payoff=Vanilla(1), **market)
    own = Product(payoff=lambda path: (path[:, -1].mean(1) - 1).relu(), **market)
    signs = torch.tensor([1.0, -1] * 6, dtype=torch.float64)
    pricer = Planted(exact, lambda rows: 0.1 * ((rows - 1) @ signs - 6).div(2).exp())
    report = assess(pricer, own if simulated else exact, paths=1024)
    assert report.metrics["price_max_error"] == pytest.approx(0.1, rel=0.02)
    assert report.lines[0]["worst_tested"]["value"] < 0.05
    assert "Among the test points, the worst is" in str(report)
