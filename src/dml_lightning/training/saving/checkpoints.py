"""What a checkpoint holds beyond Lightning's own: only tensors and plain values."""

import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.pricer.pricer import Pricer

KEY = "dml_lightning"
INTERVAL_VARIABLE = "DML_LIGHTNING_CHECKPOINT_SECONDS"
_INTERVAL = 60.0


class ForeignCheckpointError(InputError):
    """A checkpoint that belongs to another fit."""

    def __init__(self) -> None:
        super().__init__(
            "The checkpoint comes from a fit of other labels or another network. Go on with the "
            "same product, seed, sizes and model, or start without it."
        )


def read(path: Path) -> dict[str, Any]:
    """The checkpoint at `path`. Nothing in it runs."""
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}.")
    try:
        with zipfile.ZipFile(path) as archive:
            whole = archive.testzip() is None
        found = torch.load(path, map_location="cpu", weights_only=True) if whole else None
    except Exception:  # each layer of the format has its own errors
        found = None
    if not isinstance(found, dict) or KEY not in found:
        raise InputError(f"{path} is damaged, or is no checkpoint of dml_lightning.")
    return found


def check_whole(checkpoint: dict[str, Any]) -> None:
    """Refuse to go on from a checkpoint that was saved with `save_weights_only`."""
    if "optimizer_states" not in checkpoint:
        raise InputError(
            "The checkpoint holds weights only, and no optimiser's state to go on from. Save with "
            "save_weights_only=false, or start a new fit from these weights with "
            "DifferentialModule.load_from_checkpoint(PATH)."
        )


def read_or_drop(path: Path) -> dict[str, Any] | None:
    """The checkpoint at `path`, if there is a whole one."""
    try:
        return read(path) if path.exists() else None
    except InputError:
        drop(path, "is damaged")
        return None


def drop(path: Path, cause: str) -> None:
    """Delete a checkpoint, and say why."""
    message = f"The checkpoint {path} {cause}, so the fit starts again."
    warnings.warn(message, LabelWarning, stacklevel=2)
    path.unlink()


def interval() -> float:
    """The seconds after which a job starts to save itself."""
    text = os.environ.get(INTERVAL_VARIABLE) or _INTERVAL
    try:
        seconds = float(text)
    except ValueError:
        raise InputError(f"{INTERVAL_VARIABLE} must be a number, not {text!r}.") from None
    return checks.number(INTERVAL_VARIABLE, seconds, least=0)


def check_same_units(saved: Pricer, fresh: Pricer) -> None:
    """Refuse `saved` weights that would mean something else in the place of `fresh` ones."""
    theirs, ours = saved.scaling.tensors(), fresh.scaling.tensors()
    same = (saved.inputs, saved.network, list(theirs)) == (fresh.inputs, fresh.network, list(ours))
    if not (same and all(close(theirs[name], ours[name]) for name in ours)):
        raise ForeignCheckpointError


def close(first: Tensor, second: Tensor) -> bool:
    """Whether two tensors differ only as another machine's rounding would make them."""
    if first.shape != second.shape:
        return False
    return bool(((first.cpu() - second.cpu()).norm() <= 1e-6 * first.cpu().norm()).item())


def set_position(checkpoint: dict[str, Any], epochs: int, batches: int) -> None:
    """Make the checkpoint resume after `epochs` whole epochs and `batches` more batches.

    Lightning's own counters depend on the hook that saved them. From some it skips an epoch's
    first hook, or the rest of an epoch that `max_steps` cut short.
    """
    loop = checkpoint["loops"]["fit_loop"]
    begun = epochs + (batches > 0)
    counts = {"ready": begun, "started": begun, "processed": epochs, "completed": epochs}
    loop["epoch_progress"] = {"total": counts, "current": dict(counts)}
    progress = loop["epoch_loop.batch_progress"]
    progress["total"] = dict.fromkeys(counts, progress["total"]["processed"])
    progress["current"], progress["is_last_batch"] = dict.fromkeys(counts, batches), False
    validation = loop["epoch_loop.val_loop.batch_progress"]
    validation["total"], validation["current"] = dict.fromkeys(counts, 0), dict.fromkeys(counts, 0)
    validation["is_last_batch"] = False
    for loader in loop["state_dict"].get("combined_loader", []):
        if "first" in loader:
            loader["first"] = batches
