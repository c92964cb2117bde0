"""A long fit saves itself, so that a job that is killed or pre-empted can go on."""

import math
import signal
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer

from dml_lightning.errors import LabelWarning
from dml_lightning.files import atomic_path
from dml_lightning.labels.labels import Labels
from dml_lightning.training.data import LabelData
from dml_lightning.training.saving import checkpoints


class Autosave(Callback):
    """Saves to `path` after each interval. From the first save on, so do SIGTERM and Ctrl-C.

    A signal waits for the step to end, since half a step cannot be resumed. A second does not.
    Labels that took longer than an interval to make are saved too.
    """

    def __init__(self, path: Path, data: LabelData, settings: dict[str, Any]) -> None:
        self.path, self.data, self.settings = path, data, settings
        self.interval = checkpoints.interval()
        self._due = time.monotonic() + self.interval
        self._long = self._finished = self._saving = self._slow_labels = False
        self._handlers: dict[int, Any] = {}
        self._signal: int | None = None

    def resumable(self) -> bool:
        """Whether `path` holds a checkpoint of this fit. Any other is dropped, with a warning."""
        if (whole := checkpoints.read_or_drop(self.path)) is None:
            return False
        saved = whole.get("autosave", {})
        if saved.get("settings") != self.settings:
            checkpoints.drop(self.path, "was made with other settings")
            return False
        if "labels" in saved and (fingerprint := self.data.fingerprint()) is not None:
            if not torch.allclose(
                saved["fingerprint"], torch.tensor(fingerprint, dtype=torch.float64)
            ):
                checkpoints.drop(self.path, "was made from other labels")
                return False
            self.data.made, self._slow_labels = Labels(**saved["labels"]), True
        return True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self._finished
        slow = self.data.seconds.get("label", 0) > self.interval
        self._slow_labels |= slow and self.data.parts == 1

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        due = self._signal or time.monotonic() >= self._due
        if due and batch_idx % trainer.accumulate_grad_batches == 0:
            self._defer_signals()
            self._save(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._long:
            self._finished = True
            self._save(trainer)
        self._release_signals()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._release_signals()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if not self._saving:  # it is a ModelCheckpoint's
            return
        saved = checkpoint["autosave"] = {"settings": self.settings, "finished": self._finished}
        if self._slow_labels and (fingerprint := self.data.fingerprint()) is not None:
            saved["fingerprint"] = torch.tensor(fingerprint, dtype=torch.float64)
            saved["labels"] = dict(vars(self.data.labels))

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        saved = checkpoint.get("autosave", {})
        self._finished = saved.get("finished", False) and saved["settings"] == self.settings

    def _save(self, trainer: Trainer) -> None:
        self._long = self._saving = True
        try:
            with atomic_path(self.path) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)
            self._due = time.monotonic() + self.interval
        except OSError as error:
            message = f"The fit goes on with no checkpoint, as {self.path} cannot be written"
            warnings.warn(f"{message}: {error.strerror}.", LabelWarning, stacklevel=1)
            self._due = math.inf
        finally:
            self._saving = False
        if self._signal:
            self._interrupt(self._signal)

    def _defer_signals(self) -> None:
        if self._handlers or threading.current_thread() is not threading.main_thread():
            return
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                self._handlers[number] = signal.signal(number, self._note_signal)

    def _note_signal(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT:
            self._interrupt(number)
        self._signal = number

    def _interrupt(self, number: int) -> None:
        self._release_signals()
        signal.raise_signal(number)
        raise KeyboardInterrupt  # Lightning's handler of SIGTERM would take one more step

    def _release_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
