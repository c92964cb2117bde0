"""Calling functions that users wrote, so that their mistakes get a plain message."""

import inspect
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor

from dml_lightning.errors import DmlError, InputError

_OURS = Path(__file__).parent


def call_user(
    name: str,
    function: Callable[..., Tensor],
    shapes: Sequence[tuple[int, ...]],
    *arguments: Tensor,
) -> Tensor:
    """Return `function(*arguments)`, checked to be finite and of one of `shapes`."""
    given = tuple(arguments[0].shape)
    try:
        result = function(*arguments)
    except DmlError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((f for f in frames if not Path(f.filename).is_relative_to(_OURS)), frames[-1])
        raise InputError(
            f"The {name} failed on a tensor of shape {given}, at {Path(frame.filename).name} "
            f"line {frame.lineno}: {type(error).__name__}: {error}"
        ) from error
    if not isinstance(result, Tensor):
        raise InputError(f"The {name} returned {type(result).__name__}. Return a torch tensor.")
    if result.shape not in shapes:
        raise InputError(
            f"The {name} returned shape {tuple(result.shape)} for an input of shape {given}. "
            f"Return shape {' or '.join(map(str, shapes))}."
        )
    result = result.to(arguments[0].dtype)
    if not result.detach().sum().isfinite():
        raise InputError(
            f"The {name} returned NaN or infinity. Look for a logarithm, root or division that "
            "leaves its domain, and clamp its argument."
        )
    return result


def takes(function: Callable[..., object], argument: str) -> bool:
    """Whether `function` has an argument of that name."""
    try:
        return argument in inspect.signature(function).parameters
    except ValueError:  # a built-in with no signature
        return False
