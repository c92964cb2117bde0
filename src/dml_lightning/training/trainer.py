"""A quiet Lightning Trainer for one device."""

import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]

from dml_lightning import checks
from dml_lightning.errors import InputError, suggest
from dml_lightning.progress import progress_bar

_DEFAULTS = {
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def make_trainer(epochs: int, progress: bool = False, **arguments: Any) -> Trainer:
    """A Trainer with `arguments`, or an `InputError` that says which of them is wrong."""
    known = list(inspect.signature(Trainer.__init__).parameters)[1:]
    for name in arguments:
        if name not in known:
            raise InputError(
                f"Lightning's Trainer has no argument '{name}'. {suggest(name, known)}"
            )
    arguments = _DEFAULTS | {name: value for name, value in arguments.items() if value is not None}
    arguments["max_epochs"] = checks.count(
        "trainer.max_epochs", arguments.get("max_epochs", epochs)
    )
    if arguments.get("accelerator", "auto") == "auto":  # never Apple's GPU, which has no float64
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if arguments["accelerator"] in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError("There is no CUDA GPU here. Use trainer.accelerator=cpu.")
    # Left to itself, Lightning takes a Slurm job for one rank of a distributed fit.
    arguments.setdefault("plugins", [LightningEnvironment()])
    callbacks = arguments.get("callbacks", [])
    arguments["callbacks"] = [*(callbacks if checks.is_list(callbacks) else [callbacks])]
    if progress:
        arguments["callbacks"].append(_Progress())
    try:
        with quiet_lightning():
            trainer = Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
    if trainer.world_size > 1 or trainer.strategy.root_device.type == "mps":
        raise InputError(
            "A fit uses one CPU or CUDA device. Set trainer.devices=1, and spread a sweep over "
            "GPUs with hydra/launcher=gpus."
        )
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, and let its exit on Ctrl-C or SIGTERM be an interrupt."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    handler = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as error:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)  # Lightning leaves Ctrl-C ignored
        raise KeyboardInterrupt from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class _Progress(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = progress_bar("Fit", trainer.max_epochs or 0, shown=True)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()
