"""Run commands as a user would, and look at what they leave."""

import csv
import io
import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import requests

from dml_lightning.app.cli import main
from dml_lightning.store.destination import MLFLOW_DEFAULTS, Destination, absolute_uri

QUICK = ("samples=64", "paths=2", "optimizer.epochs=2", "trainer.accelerator=cpu")
OWN_FOLDER = Path(__file__).parent / "own"
SCRIPTED = ("product=scripted", "+hydra.job.env_set.INSIDE_JOB=1", "reference.paths=1024", *QUICK)
OWN = ("--config-dir", OWN_FOLDER / "conf", *SCRIPTED)
SWEEP = ("-m", "hydra.sweep.dir=sweep")
NAME = "product.payoff.name"

# Commands fork from a server that has done the slow imports.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    [
        *(
            f"dml_lightning.app.{name}"
            for name in ("sweeps.entry", "jobs.record", "reports.fit_plot")
        ),
        "dml_lightning.training.fit",
        "mlflow.store.tracking.sqlalchemy_store",
        "pytest",
        "torch._dynamo",
    ]
)


@dataclass
class Result:
    status: int
    out: str
    err: str


def cli(*arguments):
    """Run a command in this process."""
    status = 0
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Result(status, out.getvalue(), err.getvalue())


def succeed(*arguments):
    result = cli(*arguments)
    assert result.status == 0, result.out + result.err
    return result


class Command:
    """A command in a process group of its own, as in a terminal."""

    def __init__(self, log, *arguments):
        self._logs = [log.with_suffix(".out"), log.with_suffix(".err")]
        arguments = [str(argument) for argument in arguments]
        self._process = _FORKS.Process(target=_run, args=(arguments, dict(os.environ), self._logs))
        with patch.dict(os.environ, MLFLOW_DEFAULTS):  # the server imports MLflow before we can
            self._process.start()

    def wait_until(self, condition):
        wait_until(lambda: condition() or not self._process.is_alive())
        assert condition(), self.result()

    def send(self, number):
        """Ctrl-C reaches the whole group, and `kill` only the command."""
        (os.killpg if number == signal.SIGINT else os.kill)(self._process.pid, number)

    def result(self):
        wait_until(lambda: not self._process.is_alive())
        return Result(self._process.exitcode, *(log.read_text() for log in self._logs))

    def close(self):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.join()


def _run(arguments, environment, logs):
    os.setsid()
    os.environ.update(environment)
    for stream, log in zip((sys.stdout, sys.stderr), logs, strict=True):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), stream.fileno())
    signal.signal(signal.SIGINT, signal.default_int_handler)  # `make test &` would ignore it
    main(arguments)


def in_new_python(*arguments):
    """For joblib's launcher, whose idle workers a forked `Command` would wait for at its end."""
    command = [sys.executable, "-m", "dml_lightning", *arguments]
    ended = subprocess.run(command, capture_output=True, text=True)
    return Result(ended.returncode, ended.stdout, ended.stderr)


@contextmanager
def program(*arguments, **options):
    """Run a program for the length of a block, and leave none of its processes behind."""
    with subprocess.Popen(list(map(str, arguments)), process_group=0, **options) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def answers(address):
    try:
        return requests.get(address, timeout=60).ok
    except requests.ConnectionError:
        return False


def wait_until(condition):
    deadline = time.monotonic() + 300  # only so that a broken test ends
    while not condition():
        assert time.monotonic() < deadline, "What the test waits for never happened."
        time.sleep(0.05)


def order(name, action):
    """Tell the job of this name to wait, raise, exit or die, until the file is deleted."""
    file = Path(f"{name}.{action}")
    file.touch()
    return file


def started(name):
    """The process and the thread count of the job of this name, once it has started."""
    file = Path(f"{name}.started")
    return [int(word) for word in file.read_text().split()] if file.exists() else []


def is_alive(process):
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    status = Path(f"/proc/{process}/status")
    with suppress(OSError):  # a container may never collect an orphan
        return "zombie" not in status.read_text()
    return True


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def summary(folder="sweep"):
    with Path(folder, "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def state(job):
    return json.loads(Path(job, "job.json").read_text())


def client(uri=None):
    return Destination(absolute_uri(uri)).client()


def runs(uri=None):
    """Every run in the store, oldest first."""
    store = client(uri)
    experiments = [experiment.experiment_id for experiment in store.search_experiments()]
    return store.search_runs(experiments, order_by=["attributes.start_time"])


def statuses(uri=None):
    """The status of each run, by the name of its scripted job, or "sweep" for the parent."""
    return sorted((run.data.params.get(NAME, "sweep"), run.info.status) for run in runs(uri))
