"""A contract's named state: today's values, and the checks of what `advance` returns."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError, suggest

Value = bool | int | float
State = Mapping[str, Tensor]  #: each (paths,)
Changes = Mapping[str, Tensor | Value]
Cash = Tensor | float
_ARTICLES = {bool: "a bool", int: "an int", float: "a float"}


class BadResultError(Exception):
    """A fault in what `advance` returned. Its message follows the words "advance returned"."""


def kind_of(value: object) -> type | None:
    """`bool`, `int` or `float`, for one of those or a tensor of them."""
    if isinstance(value, Tensor):
        return bool if value.dtype == torch.bool else float if value.is_floating_point() else int
    if isinstance(value, bool | np.bool_):
        return bool
    return int if isinstance(value, Integral) else float if isinstance(value, Real) else None


def declared_values(state: object, contract: str) -> dict[str, Value]:
    """The values that a contract's class declares, with `alive`."""
    if not isinstance(state, Mapping):
        raise InputError(f"{contract}.state must map names to today's values, not be {state!r}.")
    values: dict[str, Value] = {"alive": True}
    for name, value in state.items():
        kind = kind_of(value)
        if kind is None or isinstance(value, Tensor) or (name == "alive" and kind is not bool):
            wanted = "a bool" if name == "alive" else "one bool, int or float"
            raise InputError(f"In {contract}.state, '{name}' must be {wanted}, not {value!r}.")
        values[name] = kind(value)
    return values


def given_values(given: object, declared: Mapping[str, Value]) -> dict[str, Value]:
    """A user's `state=`, with each value of its declared kind."""
    if not isinstance(given, Mapping):
        raise InputError(f"state must map names to values, such as {{alive:true}}, not {given!r}.")
    values: dict[str, Value] = {}
    for name, value in given.items():
        if name not in declared:
            raise InputError(f"The contract has no state '{name}'. {suggest(str(name), declared)}")
        setting, kind = f"state.{name}", kind_of(declared[name])
        if kind is bool:
            values[name] = checks.flag(setting, bool(value) if kind_of(value) is bool else value)
        elif kind is int:
            values[name] = checks.count(setting, value, least=-(2**53))
        else:
            values[name] = checks.number(setting, value)
    return values


def on_each_path(value: Value, kind: type | None, like: Tensor) -> Tensor:
    """`value` as a tensor (paths,) of that `kind`, for the spots `like` (paths, assets)."""
    dtype = torch.bool if kind is bool else torch.int64 if kind is int else like.dtype
    return torch.full(like.shape[:1], value, dtype=dtype, device=like.device)


def checked_result(
    result: Any, kinds: Mapping[str, type | None], like: Tensor, scalars: bool
) -> tuple[Cash, dict[str, Tensor]]:
    """The cash and the changes in `result`, with each change as a tensor (paths,).

    Args:
        kinds: Of each part of the state. None takes any.
        scalars: Whether a tensor of no shape may stand for all paths, as a varied term does.
    """
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
        raise BadResultError(
            f"a {type(result).__name__}. Return the date's cash and a dict of the state's "
            "changes, as in `return cash, {}`."
        )
    cash, changes = _shaped("cash", result[0], like, scalars), {}
    for name, value in result[1].items():
        if name not in kinds:
            raise BadResultError(
                f"the state '{name}', which is not declared. {suggest(str(name), kinds)} "
                "Each part must be in the class's `state`."
            )
        value, declared, kind = (
            _shaped(f"'{name}'", value, like, scalars),
            kinds[name],
            kind_of(value),
        )
        whole_number = kind is int and declared is float and not isinstance(value, Tensor)
        if declared and kind and kind is not declared and not whole_number:
            raise BadResultError(
                f"'{name}' as {_ARTICLES[kind]}, and it is declared as {_ARTICLES[declared]}. "
                f"Keep its kind, or declare it in `state` as {kind()!r}."
            )
        if not isinstance(value, Tensor):
            value = on_each_path(value, declared or kind, like)
        changes[name] = value.to(like.dtype) if kind is float else value
    return cash.to(like.dtype) if isinstance(cash, Tensor) else float(cash), changes


def _shaped(what: str, value: Any, like: Tensor, scalars: bool) -> Any:
    if kind_of(value) is None:
        raise BadResultError(f"{what} as a {type(value).__name__}. Return a torch tensor.")
    if not isinstance(value, Tensor) or value.shape == like.shape[:1]:
        return value
    if scalars and not value.ndim:
        return value.expand(len(like))
    if not value.ndim:
        raise BadResultError(
            f"{what} of shape (), as a sum or a minimum over all paths gives. Reduce over the "
            "assets alone, as in spots.amin(1). For one number on every path, add "
            ".expand(len(spots))."
        )
    raise BadResultError(
        f"{what} of shape {tuple(value.shape)}, for spots of shape {tuple(like.shape)}. Return "
        f"shape ({len(like)},), with one value for each path. The first asset is spots[:, 0]."
    )
