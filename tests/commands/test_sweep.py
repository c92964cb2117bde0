import hashlib
import json
import shlex
import shutil
import signal
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest

from dml_lightning import Digital, Heston, Pricer, Product, rmse, true_values
from dml_lightning.messages import estimate
from tests.commands.support import (
    NAME,
    OWN,
    OWN_FOLDER,
    QUICK,
    SCRIPTED,
    SWEEP,
    cli,
    client,
    order,
    runs,
    started,
    state,
    statuses,
    succeed,
    summary,
)

pytestmark = pytest.mark.usefixtures("workspace")
VERSION = version("dml-lightning")
ALL_FINISHED = [(name, "FINISHED") for name in ("a", "b", "c", "sweep")]


def test_a_sweep_leaves_a_table_a_plot_and_a_parent_with_a_child_for_each_job():
    result = succeed("labels=lrm", *QUICK, *SWEEP, "lambda=0.1,10")
    rows = summary()
    assert [(float(row["lambda"]), row["status"]) for row in rows] == [
        (0.1, "finished"),
        (10, "finished"),
    ]
    for row in rows:
        saved = json.loads(Path("sweep", row["folder"], "metrics.json").read_text())
        assert float(row["delta_rmse"]) == saved["delta_rmse"]
    assert not any(line.startswith("*") for line in result.out.splitlines())
    assert "No winner: with one fit for each setting" in result.out and "best:" not in result.out
    assert {(row["weights"], row["version"]) for row in rows} == {("141.0", VERSION)}
    assert result.err.splitlines()[:3] == [
        "2 jobs in sweep",
        "[1/2] lambda=0.1 finished",
        "[2/2] lambda=10 finished",
    ]

    parent, *children = runs()
    assert {run.info.status for run in runs()} == {"FINISHED"}
    assert [run.data.params["lambda"] for run in children] == ["0.1", "10"]
    assert children[0].info.run_name == "lambda=0.1 digital lrm"
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    files = {file.path for file in client().list_artifacts(parent.info.run_id)}
    assert files == {f"summary.{suffix}" for suffix in ("csv", "md", "tex", "png", "pdf")}
    assert {run.data.tags["version"] for run in children} == {VERSION}

    advised = shlex.split(result.out.partition("To look closer: dml-lightning ")[2].splitlines()[0])
    assert "± is one standard error, from 8 fits" in succeed(*advised).out
    errors = pd.read_csv("sweep/2/replications.csv")
    assert list(errors.seed) == list(range(8))
    for name in ("price_rmse", "validation_rmse"):
        assert errors[name].mean() == pytest.approx(float(summary()[0][name]))


def test_jobs_on_one_product_are_scored_on_the_finest_of_their_references():
    """The biased labels' error shows on few paths, and the unbiased ones' needs more."""
    settings = ["product=heston", "product.steps=2", "samples=256", "replications=2", *SWEEP]
    succeed(*settings, "labels=pathwise")
    [alone] = summary()
    result = succeed(*settings, "labels=pathwise,conditional")
    biased, unbiased = summary()
    paths = float(unbiased["reference_paths"])
    assert float(alone["reference_paths"]) < float(biased["reference_paths"]) == paths
    assert float(biased["price_reference_stderr"]) == pytest.approx(
        float(unbiased["price_reference_stderr"])
    )
    assert result.out.count("The reference is Monte Carlo") == 1

    product = Product(Heston(scheme="euler"), Digital(strike=1.0), steps=2)
    afresh = rmse(Pricer.load("sweep/0"), true_values(product, int(paths)))["price_rmse"]
    assert float(biased["price_rmse"]) == pytest.approx(afresh, rel=1e-9)
    assert float(alone["price_rmse"]) != pytest.approx(afresh, rel=1e-6)
    assert runs()[1].data.metrics["price_rmse"] == float(biased["price_rmse"])


@pytest.mark.slow
def test_an_error_under_the_references_noise_is_a_bound_in_the_tables_and_in_mlflow():
    settings = ["product=heston", "product.steps=2", "samples=256", "reference.paths=16"]
    result = succeed(*settings, "replications=2", *SWEEP, "lambda=1,2")
    row = summary()[0]
    measured, noise = float(row["price_rmse"]), float(row["price_reference_stderr"])
    assert float(row["price_rmse_bound"]) == pytest.approx(bound := measured + 2 * noise)
    for text in (result.out, *(Path(f"sweep/summary.{s}").read_text() for s in ("md", "tex"))):
        assert f"< {estimate(bound)}" in text and estimate(measured) not in text
    assert "noise hides the differences" in result.out and "reference.paths=256" in result.out
    parent, first, _ = runs()
    logged = [first.data.metrics[f"price_rmse{end}"] for end in ("", "_is_bound", "_measured")]
    assert logged == pytest.approx([bound, 1, measured])
    assert f"< {bound:.3g}" in parent.data.tags["mlflow.note.content"]


def test_an_unknown_figure_is_refused_before_any_job():
    result = cli(*QUICK, *SWEEP, "figure=table")
    assert result.status == 1 and "figure cannot be 'table'" in result.err
    assert not Path("sweep").exists()


def test_failing_jobs_are_rows_with_a_reason_and_only_they_run_again():
    orders = [order("a", "raise"), order("b", "exit")]
    result = cli(*OWN, *SWEEP, f"{NAME}=a,b,c")
    assert result.status == 1
    assert "2 of 3 jobs failed" in result.err and "Traceback" not in result.out + result.err
    rows = summary()
    assert [row["status"] for row in rows] == ["failed", "failed", "finished"]
    assert "told to fail" in rows[0]["error"] and rows[0]["price_rmse"] == ""
    assert statuses() == [("a", "FAILED"), ("b", "FAILED"), ("c", "FINISHED"), ("sweep", "FAILED")]

    finished = state("sweep/2")
    for file in orders:
        file.unlink()
    succeed(*OWN, *SWEEP, f"{NAME}=a,b,c")
    assert state("sweep/2") == finished
    assert statuses() == ALL_FINISHED
    assert not any("error" in run.data.tags for run in runs())


def test_one_bad_value_is_a_failed_row_and_all_bad_values_are_refused():
    assert cli(*QUICK, *SWEEP, "lambda=-1,-2").status == 1
    assert not Path("sweep").exists() and not runs()
    assert cli(*QUICK, *SWEEP, "lambda=-1,lots,1").status == 1
    rows = summary()
    assert [(row["lambda"], row["status"]) for row in rows] == [
        ("-1", "failed"),
        ("lots", "failed"),
        ("1", "finished"),
    ]
    assert "lambda must be at least 0" in rows[0]["error"]


@pytest.mark.parametrize(
    "number",
    [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow), signal.SIGKILL],
    ids=lambda number: number.name,
)
def test_a_stopped_sweep_resumes_with_no_duplicate_or_running_run(start, number):
    arguments = [*OWN, *SWEEP, f"{NAME}=a,b,c"]
    wait = order("b", "wait")
    command = start(*arguments)
    command.wait_until(lambda: started("b") and ("b", "RUNNING") in statuses())
    command.send(number)
    result = command.result()
    if number != signal.SIGKILL:
        assert result.status == 128 + number
        assert "hydra.sweep.dir=sweep" in result.err and "Traceback" not in result.err
        assert [row["status"] for row in summary()] == ["finished", "failed", "failed"]
        assert statuses() == [("a", "FINISHED"), ("b", "KILLED"), ("sweep", "KILLED")]

    finished = state("sweep/0")
    wait.unlink()
    assert "3 jobs in sweep, 1 already finished" in succeed(*arguments).err
    assert state("sweep/0") == finished
    assert [row["status"] for row in summary()] == ["finished"] * 3
    assert statuses() == ALL_FINISHED


def test_a_job_is_reused_only_if_its_settings_are_the_same():
    def folders(*overrides):
        succeed(*QUICK, *SWEEP, *overrides)
        return [row["folder"] for row in summary()]

    assert folders("lambda=1") == ["0"]
    first = state("sweep/0")
    assert folders("lambda=2,1.0") == ["1", "0"]
    assert folders("lambda=1", "product.dynamics.vol=0.3") == ["2"]
    assert state("sweep/0") == first
    assert len(runs()) == 4


@pytest.mark.slow
def test_a_job_is_not_reused_once_its_yaml_or_its_payoffs_code_has_changed(start):
    shutil.copytree(OWN_FOLDER, "own")
    module = Path("own/scripted_payoffs.py")
    for folder, file, old, new in [
        ("0", module, "", ""),
        ("1", module, "> 1)", "> 1.05)"),
        ("2", Path("own/conf/product/scripted.yaml"), "name: a", "name: b"),
    ]:
        file.write_text(file.read_text().replace(old, new))
        assert start("--config-dir", "own/conf", *SCRIPTED, *SWEEP).result().status == 0
        assert [row["folder"] for row in summary()] == [folder]


def test_a_second_command_on_a_busy_sweep_is_refused(start):
    order("a", "wait")
    start(*OWN, *SWEEP).wait_until(lambda: started("a"))
    result = cli(*OWN, *SWEEP)
    assert result.status == 1 and "Another command is working" in result.err
    assert state("sweep/0")["status"] == "running"


def test_odd_text_stays_text_in_the_summary_in_mlflow_and_in_the_command_that_resumes():
    text, folder = "=1+1' or name != '$x^", "my (odd) sweep, 100% 'a'=b"
    arguments = [*OWN, "-m", f'{NAME}="{text}",b', f'tracking.experiment="{text}"']
    fail = order("b", "raise")
    advice = cli(*arguments, f'hydra.sweep.dir="{folder}"').err.rpartition("command with ")[2]
    fail.unlink()
    assert "1 already finished" in succeed(*arguments, *shlex.split(advice)).err
    assert [row[NAME] for row in summary(folder)] == [f"'{text}", "b"]
    assert statuses() == [(text, "FINISHED"), ("b", "FINISHED"), ("sweep", "FINISHED")]
    assert client().get_experiment(runs()[0].info.experiment_id).name == text


def test_a_users_experiment_sweeps_its_grids_without_the_flag():
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\n"
        "hydra:\n"
        "  mode: MULTIRUN\n"
        "  sweeper:\n"
        "    grids: [{labels: none}, {labels: smoothed, labels.width: 2}]\n"
    )
    succeed("--config-dir=conf", "experiment=mine", "hydra.sweep.dir=sweep", *QUICK)
    cells = [(row["labels"], row["labels.width"]) for row in summary()]
    assert cells == [("none", ""), ("smoothed", "2")]
    assert runs()[0].info.run_name == "experiment mine"


def test_a_label_file_is_tracked_by_its_hash_and_an_edited_one_is_fitted_again():
    succeed("simulate", "labels.csv", "samples=256")
    file, hashes = Path("labels.csv"), []
    for folder in ("0", "1"):
        succeed("product=file", "product.path=labels.csv", "optimizer.epochs=2", *SWEEP)
        assert [row["folder"] for row in summary()] == [folder]
        hashes.append(hashlib.sha256(file.read_bytes()).hexdigest())
        file.write_text("".join(file.read_text().splitlines(keepends=True)[:-1]))
    assert [run.data.params["hashes.path"] for run in runs()[1:]] == hashes
