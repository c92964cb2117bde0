"""A quiet Lightning Trainer for one device."""

import inspect
import logging
import re
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]

from dml_lightning import checks
from dml_lightning.devices import full_precision
from dml_lightning.errors import InputError, suggest
from dml_lightning.progress import progress_bar

VALIDATION_RMSE = "validation_rmse"
_UNLOGGED_MONITOR = r"Early stopping conditioned on metric|`ModelCheckpoint\(monitor="
#: Lightning adds each of these unasked, and refuses one that is given while its switch is off.
_SWITCHES = {
    "enable_checkpointing": Checkpoint,
    "enable_progress_bar": ProgressBar,
    "enable_model_summary": ModelSummary,
}


def make_trainer(epochs: int, progress: bool = False, **arguments: Any) -> Trainer:
    """A Trainer with `arguments`, or an `InputError` that says which of them is wrong."""
    known = list(inspect.signature(Trainer.__init__).parameters)[1:]
    for name in arguments:
        if name not in known:
            raise InputError(
                f"Lightning's Trainer has no argument '{name}'. {suggest(name, known)}"
            )
    arguments = {name: value for name, value in arguments.items() if value is not None}
    arguments.setdefault("devices", 1)
    callbacks = arguments["callbacks"] = listed("callbacks", arguments.get("callbacks"), Callback)
    if arguments.get("logger") is not True:
        arguments["logger"] = listed("logger", arguments.get("logger"), Logger) or False
    for switch, kind in _SWITCHES.items():
        arguments.setdefault(switch, any(isinstance(each, kind) for each in callbacks))
    arguments.setdefault("num_sanity_val_steps", 0)
    arguments["max_epochs"] = checks.count(
        "trainer.max_epochs", arguments.get("max_epochs", epochs)
    )
    if arguments.get("accelerator", "auto") == "auto":  # never Apple's GPU, which has no float64
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if arguments["accelerator"] in ("gpu", "cuda") and not torch.cuda.is_available():
        raise InputError("There is no CUDA GPU here. Use trainer.accelerator=cpu.")
    # Left to itself, Lightning takes a Slurm job for one rank of a distributed fit.
    arguments.setdefault("plugins", [LightningEnvironment()])
    if progress:
        callbacks.append(_Progress())
    try:
        with quiet_lightning():
            trainer = Trainer(**arguments)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
    except ModuleNotFoundError as error:
        raise InputError(f"The trainer's settings need another package: {error}") from error
    check_device(trainer)
    if not listens(trainer, VALIDATION_RMSE):
        trainer.limit_val_batches = 0  # even an empty validation loop costs time in each epoch
    return trainer


def device_of(arguments: Mapping[str, Any]) -> torch.device:
    """Where a Trainer with `arguments` would fit."""
    placing = {name: arguments.get(name) for name in ("accelerator", "devices", "strategy")}
    return make_trainer(1, False, **placing).strategy.root_device


def listed(name: str, given: Any, kind: type) -> list[Any]:
    """One object, a list or a mapping of names to objects, as a list."""
    if isinstance(given, Mapping):
        given = given.values()
    found = given if checks.is_list(given) else [given]
    found = [each for each in found if each is not None and each is not False]
    for each in found:
        if not isinstance(each, kind):
            raise InputError(
                f"{name} holds {each!r}, which is no Lightning {kind.__name__}. In YAML, write "
                "`NAME: {_target_: CLASS}`."
            )
    return found


def monitors(trainer: Trainer, metric: str) -> bool:
    """Whether a callback names `metric`, to decide by it or to put it in a file's name."""
    return any(
        metric == getattr(each, "monitor", None) or f"{{{metric}" in str(vars(each).get("filename"))
        for each in trainer.callbacks  # type: ignore[attr-defined]
    )


def listens(trainer: Trainer, metric: str | None = None) -> bool:
    """Whether anything may read `metric`, or for None any metric."""

    def reads(callback: Callback) -> bool:
        if monitor := getattr(callback, "monitor", None):
            return metric in (None, monitor)
        package = type(callback).__module__.partition(".")[0]
        return package != "dml_lightning" and (package != "pytorch_lightning" or metric is None)

    named = metric is not None and monitors(trainer, metric)
    return bool(trainer.loggers) or named or any(map(reads, trainer.callbacks))  # type: ignore[attr-defined]


def check_device(trainer: Trainer) -> None:
    """Refuse several devices, and Apple's GPU."""
    if trainer.strategy.root_device.type == "mps":
        raise InputError(
            'Labels need float64, which Apple\'s GPU (MPS) lacks. Use Trainer(accelerator="cpu"), '
            "or trainer.accelerator=cpu."
        )
    if trainer.world_size > 1:
        raise InputError(
            "A fit uses one CPU or CUDA device. Set trainer.devices=1, and spread a sweep over "
            "GPUs with hydra/launcher=gpus."
        )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips, and let its exit on Ctrl-C or SIGTERM be an interrupt.

    Autograd is on inside, whatever the caller's mode.
    """
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    handler = signal.getsignal(signal.SIGINT)
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.inference_mode(False), torch.enable_grad():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            warnings.filterwarnings("error", _UNLOGGED_MONITOR)
            yield
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the trainer's settings: {error}") from error
    except (RuntimeError, UserWarning) as error:
        if re.match(_UNLOGGED_MONITOR, str(error)):
            raise InputError(
                f"{str(error).partition('. ')[0]}. Monitor loss or {VALIDATION_RMSE}."
            ) from error
        raise
    except SystemExit as error:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)  # Lightning leaves Ctrl-C ignored
        raise KeyboardInterrupt from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class FullPrecision(Callback):
    """Keeps TF32 off for the length of a fit, in a Trainer of the user's own."""

    def __init__(self) -> None:
        self._held = ExitStack()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._held.enter_context(full_precision())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._held.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._held.close()


class _Progress(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = progress_bar("Fit", trainer.max_epochs or 0, shown=True)
        self._bar.update(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar.close()
