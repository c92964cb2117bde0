"""Hydra's task function: it runs anywhere, and leaves the job's outcome in its folder."""

import copy
import os
import socket
import sys
import traceback
from collections.abc import Sequence
from contextlib import chdir
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, flag_override

from dml_lightning.app.jobs import interrupts
from dml_lightning.app.jobs.folders import PRICER, TRACEBACK, JobFolder, State
from dml_lightning.app.jobs.plan import Point, explained, make_plan
from dml_lightning.errors import DmlError
from dml_lightning.files import write_text

INTERRUPTED = "Interrupted before it finished."


class Halted(BaseException):
    """A scheduler stops the job. It is no `Exception`, which a probe of the payoff would catch."""

    def __init__(self, failure: str | None = None) -> None:
        self.failure = failure  #: None if the job will be started again


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def with_hydra(config: DictConfig) -> DictConfig:
    """The running job's `config`, joined again to its `hydra` node."""
    whole = copy.deepcopy(config)
    with flag_override(whole, ["struct", "readonly"], False):
        whole.hydra = HydraConfig.get()
    OmegaConf.set_readonly(whole.hydra, False)
    return whole


@dataclass(frozen=True)
class Task:
    """Runs the job that is queued in Hydra's output folder, and returns its `validation_rmse`.

    Workers never talk to MLflow: the command that launched them publishes what they write.
    """

    import_folders: Sequence[Path] = ()
    launch_folder: Path = field(default_factory=Path.cwd)
    driver: tuple[str, int] = field(default_factory=_this_process)

    def allow_imports(self) -> None:
        """Let `_target_` name the user's modules. They come last, so they hide no library."""
        folders = dict.fromkeys(map(str, [*self.import_folders, self.launch_folder]))
        sys.path += [name for name in folders if name not in sys.path]

    def __call__(self, config: DictConfig) -> float | None:
        interrupts.check()
        folder = JobFolder(Path(HydraConfig.get().runtime.output_dir))
        # A worker that outlived a killed command may still be at this job: wait for it.
        with FileLock(folder.path / ".job.lock"):
            if (state := folder.state()) is None:
                raise DmlError(
                    f"{socket.gethostname()} cannot see {folder.path}. "
                    "Put hydra.sweep.dir on a folder that every node shares."
                )
            if state.status != "finished":
                self._attempt(with_hydra(config), folder, state)
        return folder.metrics().get("validation_rmse")

    def _attempt(self, config: DictConfig, folder: JobFolder, state: State) -> None:
        try:
            folder.start()
            self.allow_imports()
            from dml_lightning.app.jobs.record import run_and_record

            if state.number is not None:  # a launcher counts only the jobs that are left
                config.hydra.job.num = state.number
                HydraConfig.instance().set_config(config)
            with chdir(self.launch_folder):
                plan, job = make_plan(config, Point([]))
            plan.save(folder.path)
            if plan.refusal is not None:
                raise plan.refusal
            if plan.fingerprint != state.fingerprint:
                raise DmlError("Its settings, files or code were changed after the launch.")
            progress = self.driver == _this_process() and sys.stderr.isatty()
            with chdir(folder.path if config.hydra.job.chdir else self.launch_folder):
                device = run_and_record(job, plan, folder, progress)
        except Halted as halt:
            if halt.failure:
                folder.end("failed", halt.failure)
            else:
                folder.queue(state.fingerprint, state.number)
            raise
        except BaseException as error:
            if _is_interrupt(error) or interrupts.received():
                file = folder.path / PRICER
                kept = f" The best pricer so far is {file}." * file.exists()
                folder.end("interrupted", INTERRUPTED + kept)
                raise KeyboardInterrupt(kept) from None
            if not isinstance(error, DmlError):
                write_text(folder.path / TRACEBACK, traceback.format_exc())
            folder.end("failed", why := explained(error))
            raise DmlError(why) from None  # a SystemExit would end the whole sweep
        folder.end("finished", device=device)


def _is_interrupt(error: BaseException | None) -> bool:
    """Lightning turns an interrupt into a SystemExit, and an import into an ImportError."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None
