"""Against a real local Ray that declares two GPUs. The jobs themselves run on the CPU."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.commands.support import (
    NAME,
    OWN,
    SWEEP,
    cli,
    is_alive,
    order,
    program,
    started,
    state,
    statuses,
    summary,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("workspace")
GPUS = (*OWN, *SWEEP, "hydra/launcher=gpus")
TWO_GPUS = ("+hydra.launcher.init.num_gpus=2", "+hydra.launcher.init.num_cpus=4")
LOOPBACK_ONLY = ("unshare", "-rn", "sh", "-ec", 'ip link set lo up; exec "$@"', "sh")


@pytest.fixture
def isolated(tmp_path):
    """Run a program with no network but loopback, since Ray listens on many ports."""
    pytest.importorskip("ray")
    if not shutil.which("unshare") or subprocess.run([*LOOPBACK_ONLY, "true"]).returncode:
        pytest.skip("needs unshare, iproute2 and user namespaces")
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")  # else Ray asks which cloud this is
    environment = {key: value for key, value in os.environ.items() if key != "RAY_ADDRESS"}
    environment |= {
        "HOME": str(tmp_path),
        "CUDA_VISIBLE_DEVICES": "0,1",
        "RAY_USAGE_STATS_ENABLED": "0",
    }
    options = {"env": environment, "stderr": subprocess.PIPE, "text": True}
    return lambda *arguments: program(*LOOPBACK_ONLY, *arguments, **options)


@pytest.fixture
def sweep(isolated):
    return lambda *more: isolated(sys.executable, "-m", "dml_lightning", *GPUS, *TWO_GPUS, *more)


def together(first, second):
    return first["started"] < second["ended"] and second["started"] < first["ended"]


def test_without_ray_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    result = cli(*GPUS)
    assert result.status == 1 and "Install the 'ray' extra" in result.err


def test_a_machine_with_no_gpu_is_refused_before_ray_starts(monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    result = cli(*GPUS)
    assert result.status == 1 and "no GPU" in result.err
    assert not Path("sweep").exists()


@pytest.mark.slow
def test_jobs_that_run_together_get_different_gpus_and_the_rest_wait(sweep):
    waits = {name: order(name, "wait") for name in "abcd"}
    with sweep(f"{NAME}=a,b,c,d") as command:
        wait_until(lambda: sum(bool(started(name)) for name in waits) >= 2)
        assert sorted(state(f"sweep/{job}")["status"] for job in range(4)) == [
            *["queued"] * 2,
            *["running"] * 2,
        ]
        _, *others = sorted(waits, key=lambda name: not started(name))
        for name in others:  # one job keeps its GPU while the rest take turns on the other
            waits.pop(name).unlink()
        wait_until(lambda: all(map(started, others)))
        waits.popitem()[1].unlink()
        err = command.communicate()[1]
    assert command.returncode == 0, err
    ours = ("4 jobs in", "[", "Warning: ")
    assert not [
        line for line in err.splitlines() if not line.startswith(ours) and "token" not in line
    ]
    jobs = [state(f"sweep/{job}") for job in range(4)]
    assert {(job["device"], job["gpus"]) for job in jobs} == {("cpu", None)}
    pairs = [pair for pair in itertools.combinations(jobs, 2) if together(*pair)]
    assert len(pairs) == 3
    assert all(
        {first["offered_gpus"], second["offered_gpus"]} == {"0", "1"} for first, second in pairs
    )
    assert [status for _, status in statuses()] == ["FINISHED"] * 5


@pytest.mark.slow
def test_jobs_can_share_a_gpu_and_one_that_dies_stops_no_other(sweep):
    waits = [order(name, "wait") for name in "abcd"]
    order("b", "die")
    with sweep(f"{NAME}=a,b,c,d", "hydra.launcher.jobs_per_gpu=2") as command:
        wait_until(lambda: all(map(started, "abcd")))
        for file in waits:
            file.unlink()
        err = command.communicate()[1]
    assert command.returncode == 1 and "Traceback" not in err
    assert sorted(state(f"sweep/{job}")["offered_gpus"] for job in range(4)) == ["0", "0", "1", "1"]
    assert [row["status"] for row in summary()] == ["finished", "failed", "finished", "finished"]
    assert "worker died" in summary()[1]["error"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name
)
def test_workers_end_with_the_command(sweep, number):
    order("a", "wait")
    with sweep() as command:
        wait_until(lambda: started("a"))
        command.send_signal(number)
        command.wait()
        wait_until(lambda: not is_alive(started("a")[0]))
    if number != signal.SIGKILL:
        assert command.returncode == 128 + number
        assert statuses() == [("a", "KILLED"), ("sweep", "KILLED")]


CLUSTER = """
import os, subprocess, sys
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
import ray
cluster = ray.init(num_gpus=2, num_cpus=4, include_dashboard=False, object_store_memory=100 * 2**20)
address = "hydra.launcher.address=" + cluster.address_info["address"]
sys.exit(subprocess.call([sys.executable, "-m", "dml_lightning", *sys.argv[1:], address]))
"""


@pytest.mark.slow
def test_a_search_asks_for_as_many_trials_as_the_cluster_runs(isolated):
    wait = order("a", "wait")
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "lambda=interval(0.1,1)"]
    with isolated(sys.executable, "-c", CLUSTER, *GPUS, *search) as command:
        wait_until(lambda: started("a"))
        assert len(list(Path("sweep").glob("*/job.json"))) == 2
        wait.unlink()
        err = command.communicate()[1]
    assert command.returncode == 0, err


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the GPUs must be only declared")
def test_a_job_whose_gpu_torch_cannot_use_fails(sweep):
    with sweep("trainer.accelerator=auto") as command:
        err = command.communicate()[1]
    assert command.returncode == 1 and "a GPU that torch cannot use" in err


@pytest.mark.slow
def test_a_running_cluster_takes_the_jobs_and_its_needs_are_named(isolated):
    with isolated(sys.executable, "-c", CLUSTER, *GPUS) as command:
        err = command.communicate()[1]
    assert command.returncode == 0, err
    assert "shared folder" in err and "MLflow server" in err
    assert state("sweep/0")["offered_gpus"] in ("0", "1")
