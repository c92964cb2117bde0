"""`hydra/sweeper=optuna`."""

import signal
import sys
from pathlib import Path

import pytest

from tests.commands.support import (
    NAME,
    OWN,
    QUICK,
    SWEEP,
    cli,
    in_new_python,
    order,
    runs,
    started,
    state,
    succeed,
    summary,
)

pytestmark = pytest.mark.usefixtures("workspace")
SEARCH = (*SWEEP, "hydra/sweeper=optuna")
LAMBDA = "lambda=tag(log,interval(0.1,10))"


def trials(count):
    return f"hydra.sweeper.n_trials={count}"


def test_a_search_leaves_the_usual_summary_and_runs_and_can_be_extended():
    space = [LAMBDA, "labels=lrm,none", "model.width=int(interval(4,6))"]
    result = succeed(*QUICK, *SEARCH, *space, trials(3))
    first, fitted = summary(), state("sweep/2")
    assert all(0.1 <= float(row["lambda"]) <= 10 and row["model.width"] in "456" for row in first)
    best = min(first, key=lambda row: float(row["validation_rmse"]))
    assert "No winner" in result.out and "optuna" not in result.out.partition("closer:")[2]
    assert f"lowest:  sweep/{best['folder']}/pricer.safetensors" in result.out

    assert "3 already finished" in succeed(*QUICK, *SEARCH, *space, trials(4)).err
    assert summary()[:3] == first and state("sweep/2") == fitted
    assert len({row["lambda"] for row in summary()}) == 4
    assert [run.info.status for run in runs()] == ["FINISHED"] * 5
    assert Path("sweep/summary.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_the_search_goes_where_the_metric_is_better(direction):
    """Pathwise deltas are biased on a digital, so a larger lambda does more harm."""
    sweeper = [f"hydra.sweeper.direction={direction}", "+hydra.sweeper.sampler.n_startup_trials=5"]
    settings = ["labels=pathwise", "recipe=paper", "samples=256", "optimizer.epochs=40"]
    succeed(*settings, *SEARCH, LAMBDA, trials(14), *sweeper)
    late = sorted(float(row["lambda"]) for row in summary()[-7:])
    assert (late[3] < 1) == (direction == "minimize")


@pytest.mark.slow
def test_a_killed_search_takes_up_its_trials(start):
    wait = order("a", "wait")
    arguments = [*OWN, *SEARCH, LAMBDA, trials(2)]
    command = start(*arguments)
    command.wait_until(lambda: started("a"))
    command.send(signal.SIGKILL)
    command.result()
    killed = state("sweep/0")["fingerprint"]
    wait.unlink()
    succeed(*arguments)
    assert [(row["folder"], row["status"]) for row in summary()] == [(n, "finished") for n in "01"]
    assert state("sweep/0")["fingerprint"] == killed and len(runs()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["cpus", "joblib"])
def test_a_search_under_a_launcher_outlives_a_failed_trial(launcher):
    order("b", "raise")
    options = [f"hydra/launcher={launcher}", "hydra.launcher.n_jobs=2", "hydra.sweeper.n_jobs=2"]
    assert in_new_python(*OWN, *SEARCH, LAMBDA, f"{NAME}=a,b", trials(6), *options).status == 1
    assert len(summary()) == 6
    assert {(row[NAME], row["status"]) for row in summary()} == {("a", "finished"), ("b", "failed")}


@pytest.mark.slow
def test_a_search_on_true_values_is_warned_of():
    result = succeed(*QUICK, *SEARCH, LAMBDA, trials(1), "hydra.sweeper.metric=price_error_at_spot")
    assert "will flatter the pricer" in result.err


@pytest.mark.slow
def test_a_search_maximises_a_metric_of_the_users_which_its_table_shows():
    Path("scores.py").write_text("def size(pricer, labels):\n    return pricer.weights.shape[1]\n")
    own = ["+metrics.delta_error._target_=scores.size", "hydra.sweeper.metric=delta_error"]
    brute = ["hydra.sweeper.sampler.name=BruteForceSampler", "hydra.sweeper.direction=maximize"]
    result = succeed(*QUICK, *SEARCH, "model.width=2,3", *own, *brute)
    [widest] = [row for row in summary() if row["model.width"] == "3"]
    assert widest["delta_error"] == widest["weights"] and "flatter" not in result.err
    assert "delta_error" in result.out.splitlines()[0].split()
    assert f"highest: sweep/{widest['folder']}/" in result.out and "seed=range(0,8,1)" in result.out


@pytest.mark.slow
def test_a_sampler_that_runs_out_of_points_ends_the_search():
    brute = (*QUICK, *SEARCH, "hydra.sweeper.sampler.name=BruteForceSampler")
    refused = cli(*brute, LAMBDA)
    assert refused.status == 1 and "lists of values" in refused.err and not Path("sweep").exists()
    for _ in range(2):  # and again on resuming
        assert "tried every point, after 2 trials" in succeed(*brute, "lambda=1,2").err
        assert sorted(row["lambda"] for row in summary()) == ["1", "2"]


def test_without_optuna_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    assert "Install the 'optuna' extra" in cli(*SEARCH, LAMBDA).err
