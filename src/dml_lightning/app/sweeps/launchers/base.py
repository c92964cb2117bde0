"""What our launchers share. Each is a Hydra launcher, and so serves any sweeper."""

import importlib.util
import os
import pickle
import signal
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, run_job, setup_globals
from hydra.plugins import launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf, open_dict

from dml_lightning.app.jobs.task import Task
from dml_lightning.errors import DmlError, InputError

DIED = "Its worker died. It may have been killed, or run out of memory."
_UNUSABLE_GPU = (
    "The job was given a GPU that torch cannot use. Install a CUDA build of PyTorch that suits the "
    "node's driver, or set trainer.accelerator=cpu."
)


@dataclass(frozen=True)
class Work:
    """One of Hydra's jobs, for a worker to call."""

    place: Task  #: where the user's modules are, without which `shared` may not unpickle
    shared: bytes
    overrides: Sequence[str]
    number: int
    on_gpu: bool = False  #: the launcher gives it one

    def __call__(self) -> JobReturn:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray and submitit would go on
        self.place.allow_imports()
        os.chdir(self.place.launch_folder)
        context, task, master, singletons = pickle.loads(self.shared)
        setup_globals()
        Singleton.set_state(singletons)
        config = context.config_loader.load_sweep_config(master, list(self.overrides))
        with open_dict(config):
            config.hydra.job.num = config.hydra.job.id = self.number
        if self.on_gpu and OmegaConf.select(config, "trainer.accelerator") in ("auto", None):
            import torch

            if not torch.cuda.is_available():
                return failed(_UNUSABLE_GPU)
        return run_job(task, config, "hydra.sweep.dir", "hydra.sweep.subdir", context)


class Launcher(launcher.Launcher):
    """Hands jobs to an engine. The constructor refuses bad settings, before anything runs."""

    on_cluster = False
    gives_gpus = False
    slots = 1  #: jobs at a time, as far as its settings say

    @abstractmethod
    def run(self, jobs: list[Work]) -> list[JobReturn]:
        """Return when every job has ended, and leave none running if interrupted."""

    def capacity(self) -> int:
        """How many jobs it can run at a time, as things stand."""
        return self.slots

    def take_over(self, folder: Path) -> None:
        """End what a killed command left running for the sweep in `folder`."""

    def close(self) -> None:
        """End the workers, after the sweep's last batch."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        self._place: Any = getattr(task_function, "task", task_function)
        self.folder = Path(str(config.hydra.sweep.dir)).expanduser().absolute()
        self._shared = cloudpickle.dumps(
            (hydra_context, task_function, config, Singleton.get_state())
        )

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        numbered = enumerate(job_overrides, start=initial_job_idx)
        return self.run(
            [Work(self._place, self._shared, each, n, self.gives_gpus) for n, each in numbered]
        )


def plain(settings: Any) -> Any:
    """Hydra's containers as lists and dicts, which the engines expect."""
    return OmegaConf.to_container(OmegaConf.create(settings), resolve=True)


def failed(why: str) -> JobReturn:
    """What a job returns if its worker could not."""
    returned = JobReturn(status=JobStatus.FAILED)
    returned.return_value = DmlError(why)
    return returned


def require_extra(module: str, extra: str) -> None:
    """Refuse a plug-in whose engine is not installed."""
    if importlib.util.find_spec(module) is None:
        raise InputError(
            f"This needs {module}. Install the '{extra}' extra: in the project's "
            f'folder, pip install ".[{extra}]"'
        )


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the launcher's setting `name`, which must be a whole number from `least` up."""
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise InputError(f"hydra.launcher.{name} must be a whole number from {least}, not {value}.")
    return value
