"""The script and its submission against stand-in commands, and then a real Slurm.

`with_slurm.sh` starts a Slurm for the tests marked `slurm`.
"""

import json
import os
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
    started,
    state,
    statuses,
    succeed,
    summary,
    wait_until,
)

pytestmark = pytest.mark.usefixtures("workspace")
SLURM = (*OWN, *SWEEP, "hydra/launcher=slurm")


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Put a Slurm on the PATH that takes a script, runs nothing, and has an empty queue."""

    def write(command, script):
        file = tmp_path / "bin" / command
        file.parent.mkdir(exist_ok=True)
        file.write_text(f"#!/bin/sh\n{script}\n")
        file.chmod(0o755)

    for command in ("srun", "squeue", "scancel"):
        write(command, "")
    write("sbatch", 'cp "$1" submitted.sh; echo Submitted batch job 7')
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return write


def test_the_script_is_one_capped_array_with_a_gpu_for_each_job(stand_in):
    options = ["array_parallelism=2", "partition=gpu", "mem_gb=4", "setup=['module load cuda']"]
    options = [f"hydra.launcher.{option}" for option in options]
    extra = "+hydra.launcher.additional_parameters.nice=5"
    result = cli(*SLURM, "seed=1,2,3", *options, extra)
    flags = ["array=0-2%2", "gpus-per-node=1", "partition=gpu", "mem=4GB", "time=60", "nice=5"]
    expected = {"module load cuda", *(f"#SBATCH --{flag}" for flag in flags)}
    assert expected <= set(Path("submitted.sh").read_text().splitlines())
    assert "--cpus-per-task=1" in Path("submitted.sh").read_text().rpartition("srun")[2]
    assert "shared folder" in result.err and "MLflow server" in result.err
    assert result.status == 1
    assert "Slurm job 7_2 ended with no result" in summary()[2]["error"]


def test_filters_and_a_gap_in_the_queue_do_not_end_the_wait(stand_in, monkeypatch):
    """The array is hidden unless asked for plainly, and even then is only in the second answer."""
    monkeypatch.setenv("SQUEUE_PARTITION", "other")
    visible = '[ -z "$SQUEUE_PARTITION" ] && [ "$1" = --all ] && [ -e submitted.sh ]'
    stand_in("squeue", f"{visible} && echo >> asked && [ $(wc -l < asked) = 2 ] && echo 7 x; true")
    cli(*SLURM, "+hydra.launcher.additional_parameters.job_name=mine")
    assert len(Path("asked").read_text()) == 5  # a gap, the array, then three answers without it


def test_slurms_own_reason_for_a_refusal_is_shown(stand_in):
    stand_in("sbatch", "echo 'sbatch: error: invalid partition specified: x' >&2; exit 1")
    result = cli(*SLURM, "hydra.launcher.partition=x")
    assert result.status == 1 and "invalid partition" in summary()[0]["error"]
    assert statuses() == [("a", "FAILED"), ("sweep", "FAILED")]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+hydra.launcher.partiton=x", "Did you mean 'partition'?"),
        ("hydra.launcher.timeout_min=0", "timeout_min must be"),
        ("hydra.launcher.additional_parameters=x", "additional_parameters"),
        ("hydra.sweep.dir='100%'", "Slurm cannot write"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_is_written(stand_in, override, message):
    result = cli(*SLURM, override)
    assert result.status == 1 and message in result.err
    assert [file.name for file in Path().iterdir()] == ["mlflow.db"]


def test_a_machine_with_no_slurm_is_refused(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    result = cli(*SLURM)
    assert result.status == 1 and "login node" in result.err


@pytest.fixture
def node(stand_in):
    """Let the stand-in run one job in the background, and start it again when it is requeued."""
    stand_in("srun", 'while [ "$1" != "$PYTHON" ]; do shift; done; exec "$@"')
    stand_in("scontrol", 'echo "$@" > requeued')
    stand_in("squeue", "[ -e running ] && echo 7 x; true")
    run = "bash submitted.sh >> sweep/.submitit/7_0_log.out 2>&1"
    again = f"{run}; [ -e requeued ] && cp sweep/0/job.json between.json && {run}; rm running"
    names = f"export SLURM_JOB_ID=7 PYTHON={sys.executable}"
    start = f'cp "$1" submitted.sh; touch running; ({again}) > /dev/null 2>&1 &'
    stand_in("sbatch", f"{names}; {start} echo Submitted batch job 7")


@pytest.mark.slow
@pytest.mark.parametrize("minutes", [60, 1], ids=["pre-empted", "out of time"])
def test_slurms_signal_means_a_wait_or_names_the_time_limit(node, start, minutes):
    wait = order("a", "wait")
    command = start(*SLURM, f"hydra.launcher.timeout_min={minutes}")
    command.wait_until(lambda: started("a"))
    os.kill(first := started("a")[0], signal.SIGUSR2)
    wait_until(lambda: not is_alive(first))
    wait.unlink()
    result = command.result()
    if minutes == 1:
        assert result.status == 1 and "Raise hydra.launcher.timeout_min" in summary()[0]["error"]
        assert not Path("requeued").exists()
    else:
        assert result.status == 0 and "failed" not in result.err
        assert json.loads(Path("between.json").read_text())["status"] == "queued"
        assert statuses() == [("a", "FINISHED"), ("sweep", "FINISHED")]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.is_available(), reason="the GPU must be only declared")
@pytest.mark.parametrize("gpus", [0, 1])
def test_a_job_fails_only_if_it_asked_for_the_gpu_that_torch_cannot_use(node, gpus):
    result = cli(*SLURM, "trainer.accelerator=auto", f"hydra.launcher.gpus_per_node={gpus}")
    assert result.status == gpus == result.err.count("a GPU that torch cannot use")


def queue(*flags):
    return subprocess.check_output(["squeue", "--me", "--noheader", "--array", *flags]).splitlines()


@pytest.mark.slurm
def test_a_real_array_keeps_to_its_cap_and_outlives_a_job_that_dies(start):
    waits = [order(name, "wait") for name in "ab"]
    order("b", "die")
    command = start(*SLURM, f"{NAME}=a,b,c", "hydra.launcher.array_parallelism=2")
    command.wait_until(lambda: started("a") and started("b"))
    assert {state(f"sweep/{job}")["offered_gpus"] for job in (0, 1)} == {"0", "1"}
    assert queue("--states=PENDING", "--format=%r") == [b"JobArrayTaskLimit"]
    for file in waits:
        file.unlink()
    assert command.result().status == 1
    assert [row["status"] for row in summary()] == ["finished", "failed", "finished"]
    assert Path(summary()[1]["error"].rpartition("See ")[2]).exists()
    assert [status for _, status in statuses()] == ["FINISHED", "FAILED", "FINISHED", "FAILED"]


@pytest.mark.slurm
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_a_real_array_is_cancelled_and_resumed(start, number):
    wait = order("b", "wait")
    arguments = [*SLURM, f"{NAME}=a,b"]
    command = start(*arguments)
    command.wait_until(lambda: started("b") and ("a", "FINISHED") in statuses())
    command.send(number)
    assert command.result().status != 0
    first = started("b")
    if number == signal.SIGINT:
        wait_until(lambda: not queue())

    finished = state("sweep/0")
    command = start(*arguments)
    command.wait_until(lambda: started("b") not in (first, []))
    assert len(queue()) == 1
    wait.unlink()
    assert command.result().status == 0
    assert state("sweep/0") == finished
    assert statuses() == [(name, "FINISHED") for name in ("a", "b", "sweep")]
    assert "2 already finished" in succeed(*arguments).err


@pytest.mark.slurm
def test_a_real_job_that_runs_out_of_time_names_the_setting():
    order("a", "wait")
    assert cli(*SLURM, "hydra.launcher.timeout_min=2").status == 1
    assert "limit of 2 min. Raise hydra.launcher.timeout_min" in summary()[0]["error"]
