"""`hydra/launcher=slurm`: one job array, submitted with submitit."""

import getpass
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

from hydra.core.utils import JobReturn

from dml_lightning.app.jobs.task import Halted
from dml_lightning.app.sweeps.launchers.base import (
    Launcher,
    Work,
    failed,
    plain,
    require_extra,
    whole_number,
)
from dml_lightning.errors import DmlError, InputError, suggest
from dml_lightning.messages import tell, warn

_LONGEST_PAUSE = 30.0  # seconds between questions to the scheduler
_ABSENCES = 3  # answers in a row without the array, after which it has ended


class SlurmLauncher(Launcher):
    """Submits the jobs as an array. Further `options` go to submitit's SlurmExecutor."""

    on_cluster = True

    def __init__(
        self,
        array_parallelism: int = 8,
        gpus_per_node: int | None = 1,
        cpus_per_task: int = 1,
        timeout_min: int = 60,
        mem_gb: int | None = None,
        **options: Any,
    ) -> None:
        require_extra("submitit", "slurm")
        if not all(map(shutil.which, ("sbatch", "srun", "squeue", "scancel"))):
            raise InputError("Slurm's commands are not on the PATH. Launch from a login node.")
        from submitit.slurm.slurm import SlurmExecutor

        options, known = plain(options), sorted(SlurmExecutor._valid_parameters())
        for key in options.keys() - known:
            raise InputError(f"There is no setting 'hydra.launcher.{key}'. {suggest(key, known)}")
        if not isinstance(options.get("additional_parameters", {}), dict):
            raise InputError(
                "Write each sbatch option as +hydra.launcher.additional_parameters.KEY=VALUE."
            )
        options |= {
            "array_parallelism": whole_number("array_parallelism", array_parallelism),
            "gpus_per_node": whole_number("gpus_per_node", gpus_per_node or 0, least=0) or None,
            "cpus_per_task": whole_number("cpus_per_task", cpus_per_task),
            "time": whole_number("timeout_min", timeout_min),
            "mem": None if mem_gb is None else f"{whole_number('mem_gb', mem_gb)}GB",
        }
        if isinstance(options.get("setup"), str):
            options["setup"] = [options["setup"]]
        # Since Slurm 22.05, srun does not inherit the cores from sbatch.
        options["srun_args"] = [f"--cpus-per-task={cpus_per_task}", *options.get("srun_args", [])]
        asked = options | options.get("additional_parameters", {})
        self.gives_gpus = "gpu" in str(asked.get("gres")) or any(
            value for key, value in asked.items() if key.startswith(("gpus", "num_gpus"))
        )
        self.slots = array_parallelism
        self.options: dict[str, Any] = {"signal_delay_s": 10, "stderr_to_stdout": True}
        self.options |= {key: value for key, value in options.items() if value is not None}

    def setup(self, **arguments: Any) -> None:
        super().setup(**arguments)
        if set(str(self.folder)) & set("%\\\n"):
            raise InputError(
                f"Slurm cannot write to a path with %, \\ or a line break, such as {self.folder}. "
                "Set hydra.sweep.dir to another."
            )

    def take_over(self, folder: Path) -> None:
        scripts = f"{folder / '.submitit'}{os.sep}"
        for array in [
            key for key, script in (self._queue() or {}).items() if script.startswith(scripts)
        ]:
            tell("Cancelling the array that an earlier command left in the queue.")
            self._cancel(array)
            self._wait(array, lambda: False)

    def run(self, jobs: list[Work]) -> list[JobReturn]:
        import submitit

        executor = submitit.SlurmExecutor(self.folder / ".submitit", max_num_timeout=0)
        executor.update_parameters(**self.options)
        minutes = self.options["time"]
        try:
            submitted = executor.submit_array([_SlurmWork(job, minutes) for job in jobs])
        except submitit.core.utils.FailedJobError as error:
            raise DmlError(f"Slurm refused the jobs: {' '.join(str(error).split())}") from error
        array = submitted[0].job_id.partition("_")[0]
        try:
            tell(f"Submitted Slurm job {array}.")
            self._wait(array, lambda: all(job.paths.result_pickle.exists() for job in submitted))
        except BaseException:
            self._cancel(array)
            raise
        return [_result(job, minutes) for job in submitted]

    def _slurm(self, *command: str) -> subprocess.CompletedProcess[str]:
        """Run a command on the jobs' cluster, without the user's filters, which could hide them."""
        plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
        if clusters := self.options.get("additional_parameters", {}).get("clusters"):
            plain["SLURM_CLUSTERS"] = str(clusters)
        return subprocess.run(command, capture_output=True, text=True, check=False, env=plain)

    def _queue(self) -> dict[str, str] | None:
        """The script of each of the user's jobs and arrays, by id, or None if Slurm does not say.

        submitit asks sacct, and so waits for ever for a dead job on a cluster with no accounting.
        """
        flags = "--all", "--noheader", "--format=%F %o", f"--user={getpass.getuser()}"
        answer = self._slurm("squeue", *flags)
        lines = (line.partition(" ") for line in answer.stdout.splitlines())
        return None if answer.returncode else {array: script for array, _, script in lines}

    def _cancel(self, array: str) -> None:
        if self._slurm("scancel", array).returncode:
            warn(f"Could not cancel the array. Run: scancel {array}")

    def _wait(self, array: str, done: Callable[[], bool]) -> None:
        pause, ask_at, absences = 1.0, 0.0, 0
        while absences < _ABSENCES and not done():
            if time.monotonic() >= ask_at:
                queue = self._queue()
                absences = 0 if queue is None or array in queue else absences + 1
                pause = 1.0 if absences else min(1.5 * pause, _LONGEST_PAUSE)
                ask_at = time.monotonic() + pause
            time.sleep(1)


@dataclass(frozen=True)
class _SlurmWork:
    """A job that answers Slurm's signal, which comes before a pre-emption or the time limit."""

    work: Work
    minutes: int

    def __call__(self) -> JobReturn:
        from submitit import JobEnvironment

        number = getattr(signal, f"SIG{JobEnvironment.USR_SIG}")
        signal.signal(number, partial(self._stop, signal.getsignal(number)))
        try:
            return self.work()
        except Halted as halt:
            if halt.failure:
                return failed(halt.failure)
            sys.exit(1)  # with no result, so the command goes on waiting

    def _stop(self, submitits: Any, number: int, frame: FrameType | None) -> None:
        """submitit tells the two apart by the clock, and requeues a job that has time left."""
        from submitit.core.utils import UncompletedJobError

        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it follows, and is no user's interrupt
        try:
            submitits(number, frame)
        except SystemExit:
            raise Halted from None
        except UncompletedJobError:
            raise Halted(_out_of_time(self.minutes)) from None


def _out_of_time(minutes: int) -> str:
    return (
        f"Slurm stopped it at or near its time limit of {minutes} min. "
        "Raise hydra.launcher.timeout_min."
    )


def _result(job: Any, minutes: int) -> JobReturn:
    log, result = job.paths.stdout, job.paths.result_pickle
    saved: Any = pickle.loads(result.read_bytes()) if result.exists() else ("", None)
    outcome, value = saved
    if outcome == "success":
        return value
    if not log.exists():
        hint = "It left no log: do the nodes share the folder?"
    elif re.search("DUE TO TIME LIMIT|this job is timed-out", log.read_text(errors="replace")):
        return failed(_out_of_time(minutes))  # before it could take the signal itself
    else:
        hint = f"See {log}"
    return failed(
        f"Slurm job {job.job_id} {'failed' if outcome else 'ended with no result'}. {hint}"
    )
