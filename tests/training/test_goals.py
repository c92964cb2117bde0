"""target_error and max_seconds."""

import csv
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks import honesty, targets
from dml_lightning import (
    Auto,
    Bachelier,
    BlackScholes,
    Digital,
    Heston,
    InputError,
    Job,
    Loss,
    Model,
    Pathwise,
    Pricer,
    Product,
    UniformSpots,
    Vanilla,
    train,
)
from dml_lightning.app.jobs import refine
from dml_lightning.app.jobs.goal import Goal, Outcome, Round
from dml_lightning.pricer.training_range import TrainingRange
from dml_lightning.training.rounds.placement import ErrorMap, Placed
from dml_lightning.training.rounds.warm_start import carried
from dml_lightning.validation.findings import Report
from dml_lightning.validation.fresh import check_on_fresh_labels
from tests.commands.support import succeed
from tests.training.support import DIGITAL, prices, shorten_rounds
from tests.validation.planted import Planted


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    shorten_rounds(monkeypatch, 0.15)


def noisy(target=4e-4, loss=None):
    return Job(DIGITAL, estimator=Auto(noisy=True), target_error=target, paths=4, loss=loss)


@pytest.fixture(scope="module")
def unbroken():
    with pytest.MonkeyPatch.context() as patch:
        shorten_rounds(patch, 0.15)
        return noisy().run()


def test_rounds_grow_until_the_target_is_really_met(unbroken):
    first, *_, last = unbroken.outcome.rounds
    assert first.error > 4e-4 > unbroken.metrics["price_max_error"]
    assert last.samples > first.samples and last.paths > first.paths
    assert unbroken.metrics["target_met"] == 1
    assert "target_error=0.0004 was reached." in unbroken.pricer.report["notes"]


@pytest.mark.parametrize("weighting", ["scale", "noise"])
def test_rounds_gain_under_any_weighting(weighting):
    first, *_, last = noisy(2e-3, Loss(1, 0, weighting)).fit().outcome.rounds
    assert last.error < 2e-3 < first.error


def test_no_true_value_enters_the_rounds(unbroken, monkeypatch):
    monkeypatch.setattr("dml_lightning.validation.reference.Reference.__init__", None)
    assert torch.equal(prices(noisy().fit().pricer), prices(unbroken.pricer))


def test_a_killed_run_goes_on_from_its_last_round(unbroken, tmp_path, monkeypatch):
    def kill(pricer, last):
        seen.append(last)
        if len(seen) == 2:
            raise KeyboardInterrupt

    seen = []
    monkeypatch.setenv("DML_LIGHTNING_CHECKPOINT_SECONDS", "0.001")
    with pytest.raises(KeyboardInterrupt):
        noisy().fit(checkpoint=tmp_path / "rounds.ckpt", keep=kill)
    resumed = noisy().fit(checkpoint=tmp_path / "rounds.ckpt")
    assert resumed.outcome.rounds[:2] == seen
    assert torch.equal(prices(resumed.pricer), prices(unbroken.pricer))


def test_ctrl_c_returns_the_best_pricer_and_says_that_the_target_was_missed(monkeypatch):
    def interrupted(self, *arguments):
        if self.rounds:
            raise KeyboardInterrupt
        whole(self, *arguments)

    whole = refine.Refinement._round
    monkeypatch.setattr(refine.Refinement, "_round", interrupted)
    with pytest.warns(match="target_error=1e-05 was not reached.*best pricer is kept"):
        pricer = train(DIGITAL, estimator=Auto(noisy=True), target_error=1e-5)
    assert any("stopped at Ctrl-C" in note for note in pricer.report["notes"])
    assert pricer.report["metrics"]["price_max_error"] < 0.01


@pytest.mark.slow
def test_ctrl_c_on_the_command_line_leaves_a_pricer(workspace, start):
    command = start("labels=noisy", "max_seconds=600", "hydra.run.dir=run")
    command.wait_until(Path("run/pricer.safetensors").exists)
    command.send(signal.SIGINT)
    result = command.result()
    assert result.status and "Traceback" not in result.err
    pricer = Pricer.load("run/pricer.safetensors")
    assert pricer.predict([1.1]).price == pytest.approx(0.477, abs=0.002)
    assert "did not finish" in pricer.report["warnings"][0]


def test_the_rounds_are_written_down(workspace):
    assert "was reached" in succeed("target_error=0.01", "hydra.run.dir=run").out
    with Path("run/rounds.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1]["error"]) < 0.01


def test_steps_that_are_too_coarse_are_named_as_the_limit():
    product = Product(Heston(eta=0.8), Digital(1.0), steps=4)
    result = Job(product, target_error=0.002).run()
    assert result.metrics["target_met"] == 0
    assert "limits it is the time steps" in result.report.warnings[-1]


@pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")
def test_biased_labels_are_named_as_the_limit():
    report = Job(DIGITAL, estimator=Pathwise(), target_error=0.01, max_seconds=0.01).run().report
    assert "limits it is the bias of the labels" in report.warnings[-1]


def test_the_report_is_no_kinder_than_exact_fresh_labels():
    product = Product(BlackScholes(), Vanilla(1.0), vary={"vol": [0.1, 0.3]})
    metrics = Job(product, target_error=0.1).run().metrics
    assert metrics["price_max_error"] >= metrics["validation_max_error"] * (1 - 1e-9)


@pytest.mark.parametrize(("noisy", "limit"), [(False, "the network"), (True, "label noise")])
def test_the_reference_can_refute_a_target(noisy, limit):
    report = Report("", lines=[{"name": "price", "worst": {"value": 0.002, "bound": False}}])
    Outcome(Goal(0.001, None), [Round(1, 9, 9, 9, 1e-4, 0, noisy)], 0, "", 1).judge(report)
    assert report.metrics["target_met"] == 0
    assert f"What limits it is {limit}" in report.warnings[0]


def test_fresh_labels_find_the_worst_error():
    result = Job(DIGITAL, estimator=Auto(noisy=True), samples=128).run()
    covered = result.pricer.training_range
    pool = torch.linspace(covered.low.item(), covered.high.item(), 512).double()[:, None]
    [found] = check_on_fresh_labels(DIGITAL, [result.pricer], pool, 0.1, 0, exact=True)
    assert found.worst == pytest.approx(result.metrics["price_max_error"], rel=0.02)


def test_new_samples_go_where_the_error_is():
    simulation, one = Job(DIGITAL).source, torch.ones(1).double()
    errors = ErrorMap(0 * one, one, torch.tensor([[0.9], [1.1]]), torch.tensor([1.0, 9.0]))
    covered = TrainingRange.around(torch.tensor([[[0.5], [1.5]]]).double())
    normals = Placed(simulation.sampling, covered, errors, False).normals(DIGITAL, 1024, 0)
    spots = DIGITAL.place(normals)
    assert (spots > 1).double().mean() > 0.7 and not covered.outside(spots).any()


def test_fresh_labels_climb_to_a_corner_and_new_samples_follow():
    product = Product(Bachelier(assets=12), Vanilla(1), spots=UniformSpots(0.5, 1.5))
    pricer = Planted(product, lambda rows: 0.1 * (rows.sum(1) - 18).div(2).exp())
    [found] = check_on_fresh_labels(product, [pricer], product.test_inputs(512), 0.1, 0, True)
    assert found.worst == pytest.approx(0.1, rel=0.02)
    even = ErrorMap(*torch.ones(2, 12).double(), torch.zeros(1, 12), torch.ones(1))
    placed = Placed(Job(product).source.sampling, pricer.training_range, even, True, found.maxima)
    spots = product.place(placed.normals(product, 1024, 0))
    assert (spots.amin(1) > 1.4).sum() > 16 and not pricer.training_range.outside(spots).any()


def test_a_wider_network_starts_from_the_same_prices():
    product = Product(BlackScholes(), Vanilla(1.0), vary={"vol": [0.1, 0.4]})
    narrow, wide = (
        Job(product, samples=256, model=Model(width), seed=width, max_epochs=3).fit().pricer
        for width in (4, 9)
    )
    inputs = product.test_inputs(64).numpy()
    grown = Pricer(**wide.parts() | {"weights": carried(narrow, wide, torch.tensor(inputs)[None])})
    np.testing.assert_allclose(grown.predict(inputs).price, narrow.predict(inputs).price, atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"target_error": 0}, "target_error must be"),
        ({"max_seconds": "soon"}, "max_seconds must be"),
        ({"max_seconds": 5, "max_epochs": 3}, "trainer.max_epochs is for a single fit"),
        ({"target_error": 1, "pilot": {"lambdas": [1, 2]}}, "pilot.lambdas is for a single fit"),
    ],
)
def test_bad_goals_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        Job(DIGITAL, **settings)


@pytest.mark.slow
def test_a_target_that_is_said_to_be_met_is_met(monkeypatch):
    monkeypatch.undo()
    found = [targets.measure(honesty.SEED, index) for index in range(6)]
    assert max(each.ratio for each in found if each.met) < 1.5
