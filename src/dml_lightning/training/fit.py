"""Fit a module to its data, with a quiet Trainer."""

import os
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback

from dml_lightning.devices import full_precision
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.training.data import LabelData
from dml_lightning.training.module import DifferentialModule
from dml_lightning.training.saving import checkpoints
from dml_lightning.training.saving.autosave import Autosave
from dml_lightning.training.trainer import listed, make_trainer, quiet_lightning


def fit(
    module: DifferentialModule,
    data: LabelData,
    progress: bool = False,
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    **trainer: Any,
) -> Pricer:
    """Fit `module` to `data`. Further keywords go to Lightning's Trainer.

    Args:
        checkpoint: A fit of over a minute saves itself here, and one that finds the file goes on
            from it. It is left for the caller to delete.
        ckpt_path: A checkpoint to go on from, such as a ModelCheckpoint's.
    """
    if ckpt_path is not None and ckpt_path not in ("last", "best"):
        ckpt_path = Path(ckpt_path).expanduser()
        checkpoints.check_whole(checkpoints.read(ckpt_path))

    def run(start: Any, *more: Callback) -> Pricer:
        callbacks = [*listed("callbacks", trainer.get("callbacks"), Callback), *more]
        runner = make_trainer(
            module.optimizer.epochs, progress, **trainer | {"callbacks": callbacks}
        )
        with quiet_lightning(), full_precision():
            runner.fit(module, datamodule=data, ckpt_path=start)
            return module.pricer()

    if checkpoint is None:
        return run(ckpt_path)
    limits = {name: str(trainer.get(name)) for name in ("precision", "max_epochs", "max_steps")}
    autosave = Autosave(Path(checkpoint).expanduser(), data, module.settings() | limits)
    if autosave.resumable():
        try:
            return run(autosave.path, autosave)
        except checkpoints.ForeignCheckpointError:
            checkpoints.drop(autosave.path, "was made from other labels")
    return run(ckpt_path, autosave)
