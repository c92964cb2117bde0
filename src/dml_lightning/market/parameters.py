"""The numbers in a setting: one number, a list or tensor of them, a curve, or a list of curves."""

import copy
import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dml_lightning.market.curves import Curve

Index = tuple[int, ...]


class Shared(list[Any]):
    """A list for which one number may stand, such as the assets' vols. None marks no entry."""


def entries(value: Any) -> dict[Index, float]:
    """Each number in `value` by its place. It is empty if `value` holds anything else.

    >>> entries([0.2, Curve([1, 2], [0.3, 0.25])])
    {(0,): 0.2, (1, 0): 0.3, (1, 1): 0.25}
    """
    if hasattr(value, "tolist"):  # of torch, NumPy or pandas
        value = value.tolist()
    if isinstance(value, Real) and not isinstance(value, bool):
        return {(): float(value)}
    parts = value.values if isinstance(value, Curve) else value
    if not isinstance(parts, list | tuple):
        return {}
    each = {place: entries(part) for place, part in enumerate(parts) if part is not None}
    if not isinstance(value, Shared) and not (len(each) == len(parts) and all(each.values())):
        return {}
    return {(place, *rest): one for place, part in each.items() for rest, one in part.items()}


def replaced(value: Any, changes: Mapping[Index, Any]) -> Any:
    """A copy of `value`, of the same kind, with other numbers at some places.

    >>> replaced([[1, 2], [3, 4]], {(1, 0): 9})
    [[1, 2], [9, 4]]
    """
    if not changes or () in changes:
        return changes.get((), value)
    if isinstance(value, Curve):
        curve = copy.copy(value)
        curve.values = replaced(value.values, changes)
        return curve
    if isinstance(value, Tensor):
        return torch.tensor(replaced(value.tolist(), changes), dtype=torch.float64)
    if isinstance(value, np.ndarray):
        return np.array(replaced(value.tolist(), changes))
    within: dict[int, dict[Index, Any]] = {}
    for (first, *rest), number in changes.items():
        within.setdefault(first, {})[tuple(rest)] = number
    return [replaced(part, within.get(place, {})) for place, part in enumerate(value)]


def dense(value: Any) -> Tensor | None:
    """`value` as a tensor, with 0 where it has no entry. None if it is ragged, or holds a curve."""
    if isinstance(value, Tensor):
        return value.detach().double()
    try:
        return torch.tensor(np.array(value, dtype=float)).nan_to_num()
    except (TypeError, ValueError):
        return None


def keyword_numbers(function: Callable[..., object]) -> dict[str, Any]:
    """The arguments of `function` that default to numbers. A `partial`'s keywords count."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in with no signature
        return {}
    return {each.name: each.default for each in arguments if entries(each.default)}
