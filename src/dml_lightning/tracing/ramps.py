"""A payoff with each comparison turned into a ramp, and its logic into arithmetic."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap

from dml_lightning.tracing.calls import Call, Watcher, tensors
from dml_lightning.tracing.discontinuities import Layout

_AND = ("and", "logical_and", "bitwise_and")
_OR = ("or", "logical_or", "bitwise_or")
_XOR = ("xor", "logical_xor", "bitwise_xor")
_NOT = ("invert", "logical_not", "bitwise_not")


class Ramps(Watcher):
    """While it is active, a truth value that depends on the path is a number from 0 to 1.

    The result need not be continuous, as not all code can be read so. Trace it to find out.

    Args:
        layouts: Of the comparisons to change, by their number. None is for one between counts.
        widths: Of the ramps, for each of those with a layout: (outer, 1, inner).
    """

    def __init__(self, layouts: Mapping[int, Layout | None], widths: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.layouts, self.widths = layouts, widths

    def handle(self, call: Call) -> Any:
        if call.is_comparison and self.comparisons in self.layouts:
            return self._ramp(call)
        # Under vmap, a tensor does not tell whether the one that it wraps has a gradient.
        if not any(debug_unwrap(tensor).requires_grad for tensor in tensors(call.args)):
            return call.run()
        result = _soft(call.name, call.args, call.keywords)
        return call.run() if result is None else result

    def _ramp(self, call: Call) -> Tensor:
        first, second = map(_number, call.sides)
        distance = first - second
        if (width := self.widths.get(self.comparisons)) is not None:
            scaled = distance.reshape(len(width), -1, width.shape[2]) / width.to(distance)
            distance = scaled.reshape(distance.shape) + 0.5
        positive = distance.clamp(0, 1)
        return positive if call.outcome else 1 - positive


def _soft(name: str, args: Any, keywords: dict[str, Any]) -> Any:
    """The result of a call that expects truth values or counts, and gets soft ones. Else None."""
    if name in (*_AND, *_OR, *_XOR, "eq", "ne"):
        first, second = map(_number, args)
        if name in (*_AND, *_OR):
            return torch.minimum(first, second) if name in _AND else torch.maximum(first, second)
        differ = (first - second).abs().clamp(max=1)
        return 1 - differ if name == "eq" else differ
    if name in _NOT:
        return 1 - args[0]
    if name in ("any", "all"):
        return (torch.amax if name == "any" else torch.amin)(*args, **keywords).clamp(max=1)
    types = [given for given in (*args, *keywords.values()) if isinstance(given, torch.dtype)]
    if name in ("long", "int", "bool") or (
        name == "to" and types and not types[0].is_floating_point
    ):
        return args[0]
    if name == "where" and len(args) == 3 and args[0].is_floating_point():
        return _blend(*args)
    if name == "masked_fill" and args[1].is_floating_point():
        return _blend(args[1], args[2], args[0])
    if name == "setitem" and isinstance(args[1], Tensor) and args[1].is_floating_point():
        return args[0].copy_(_blend(args[1], args[2], args[0].clone()))
    return None


def _blend(share: Tensor, chosen: Any, otherwise: Any) -> Tensor:
    return share * chosen + (1 - share) * otherwise


def _number(value: Any) -> Tensor:
    given = isinstance(value, Tensor) and value.is_floating_point()
    return value if given else torch.as_tensor(value, dtype=torch.float64)
