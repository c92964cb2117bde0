"""Calling functions that users wrote, so that their mistakes get a plain message."""

import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FrameType

import torch
from torch import Tensor

from dml_lightning.devices import require
from dml_lightning.errors import DmlError, InputError, UserCodeError

_LIBRARIES = (Path(__file__).parent, Path(torch.__file__).parent)
_HARMLESS = {"__init__", "__repr__", "__str__", "check", "describe_terms", "spot_levels"}

_RESHAPING = {"averages"}  # no method, but it changes what an option pays as much


def call_user(
    name: str,
    function: Callable[..., Tensor],
    shapes: Sequence[tuple[int, ...]],
    *arguments: Tensor,
) -> Tensor:
    """Return `function(*arguments)`, checked to be finite and of one of `shapes`."""
    return finite(name, call_shaped(name, function, shapes, *arguments))


def call_shaped(
    name: str,
    function: Callable[..., Tensor],
    shapes: Sequence[tuple[int, ...]],
    *arguments: Tensor,
) -> Tensor:
    """The part of `call_user` that reads no values, and so can run under `torch.vmap`."""
    given = tuple(arguments[0].shape)
    try:
        result = function(*arguments)
    except DmlError:
        raise
    except Exception as error:
        raise failure(f"The {name} failed on a tensor of shape {given}", error) from error
    if not isinstance(result, Tensor):
        raise InputError(f"The {name} returned {type(result).__name__}. Return a torch tensor.")
    if result.shape not in shapes:
        raise InputError(
            f"The {name} returned shape {tuple(result.shape)} for an input of shape {given}. "
            f"Return shape {' or '.join(map(str, shapes))}."
        )
    return result.to(arguments[0].dtype)


def failure(what: str, error: Exception, hint: str = "") -> UserCodeError:
    """`error` as a message that starts with `what`, and names the user's line."""
    frames = traceback.extract_tb(error.__traceback__)
    theirs = (each for each in frames if not _is_library(each.filename))
    frame = next(theirs, frames[-1])
    line = f"{Path(frame.filename).name} line {frame.lineno}"
    made = UserCodeError(f"{what}, at {line}: {type(error).__name__}: {error}{hint}")
    made.line = line
    return made


def returning_line(call: Callable[[], object]) -> str:
    """The file and the line from which `call` returns. It is called once more to see."""
    lines, profiler = [], sys.getprofile()

    def watch(frame: FrameType, event: str, _: object) -> None:
        if event == "return" and not _is_library(frame.f_code.co_filename):
            lines.append(f"{Path(frame.f_code.co_filename).name} line {frame.f_lineno}")

    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(profiler)
    return lines[-1] if lines else "an unknown line"


def _is_library(file: str) -> bool:
    # Hydra wraps the functions that a YAML file names.
    return any(map(Path(file).is_relative_to, _LIBRARIES)) or "hydra" in Path(file).parts[-3:-1]


def finite(name: str, result: Tensor) -> Tensor:
    """What a user's function returned, checked to be finite."""
    error = InputError(
        f"The {name} returned NaN or infinity. Look for a logarithm, root or division that "
        "leaves its domain, and clamp its argument."
    )
    require(result.detach().sum().isfinite(), error)
    return result


def takes(function: Callable[..., object], argument: str) -> bool:
    """Whether `function` has an argument of that name."""
    try:
        return argument in inspect.signature(function).parameters
    except ValueError:  # a built-in with no signature
        return False


def required(function: Callable[..., object], names: Sequence[str]) -> tuple[str, ...]:
    """Those of `names` that `function` needs after its first argument, having no default."""
    try:
        _, *later = inspect.signature(function).parameters.values()
    except ValueError:
        return ()
    return tuple(each.name for each in later if each.name in names and each.default is each.empty)


def customised(part: object) -> bool:
    """Whether a user's subclass, or the object itself, replaces a method of ours."""
    ours = [kind for kind in type(part).__mro__ if kind.__module__.startswith("dml_lightning.")]
    methods = {
        name
        for kind in ours
        for name, value in vars(kind).items()
        if inspect.isfunction(value) or isinstance(value, property)
    }
    return bool((methods - _HARMLESS | _RESHAPING) & (_users_names(part) | set(vars(part))))


def declares(part: object, flag: str) -> bool:
    """Whether `flag` is true of `part`. One that is `customised` does not inherit it from us."""
    return getattr(part, flag) is True and (flag in _users_names(part) or not customised(part))


def overrides(part: object, method: str) -> bool:
    """Whether a user's subclass, or the object itself, has its own `method`."""
    return method in _users_names(part) or method in vars(part)


def _users_names(part: object) -> set[str]:
    kinds = (kind for kind in type(part).__mro__ if kind is not object)
    theirs = (kind for kind in kinds if not kind.__module__.startswith("dml_lightning."))
    return {name for kind in theirs for name in vars(kind)}
