"""Running code that was written for fixed numbers, where each sample has numbers of its own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

Tensors = Mapping[str, Tensor]
_FILLS = {"full": 2, "full_like": 2, "new_full": 3}  # the last of so many arguments is the value

#: Torch has no derivative for these. Like that of `sign`, it is 0 wherever it exists.
_STAIRCASES = {"heaviside", "floor_divide", "__floordiv__", "__rfloordiv__"}


class Interrupt(BaseException):
    """Ends a call early, with what was `found` in it. It passes the handlers of users' code."""

    def __init__(self, found: dict[int, Tensor], samples: int = 1) -> None:
        self.found = found
        self.samples = samples  #: if several, they are the leading axis of all that was found


def per_sample(
    function: Callable[[Tensors, Tensors], Tensor],
    numbers: Tensors,
    rows: Tensors,
    looped: bool = False,
) -> Tensor:
    """`function(numbers, rows)` for each sample, by `torch.vmap`: (samples, paths, ...).

    Args:
        numbers: Each (samples, ...). The function gets them without that axis.
        rows: Each (samples, paths, ...). The function gets one sample's paths.
        looped: Call it for one sample at a time, which any code allows.
    """

    def run(numbers: Tensors, rows: Tensors) -> Tensor:
        with _AsNumbers():
            return function(numbers, rows)

    def interruptible(numbers: Tensors, rows: Tensors) -> Tensor | dict[int, Tensor]:
        try:
            return run(numbers, rows)
        except Interrupt as early:
            return early.found

    if looped:
        pairs = zip(_unbound(numbers), _unbound(rows), strict=True)
        return torch.stack([run(*pair) for pair in pairs])
    result = torch.vmap(interruptible)(dict(numbers), dict(rows))
    if isinstance(result, dict):
        raise Interrupt(result, len(next(iter(numbers.values()))))
    return result


class _AsNumbers(TorchFunctionMode):
    """Lets tensors stand where torch wants plain numbers, and keeps their derivatives."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        name, named = getattr(func, "__name__", ""), kwargs or {}
        if name in ("clamp", "clip") and args and "out" not in named:
            bounds = dict(zip(("min", "max"), args[1:], strict=False)) | named
            low, high = bounds.get("min"), bounds.get("max")
            if _holds_tensor([low, high]):
                floored = args[0] if low is None else args[0].clamp(min=low)
                return floored if high is None else floored.clamp(max=high)
        elif name in ("tensor", "as_tensor", "new_tensor") and args and _holds_tensor(args[-1]):
            joined = _joined(args[-1])
            return joined.to(named.get("dtype") or (args[0] if len(args) > 1 else joined).dtype)
        elif name in _STAIRCASES:
            args = [each.detach() if isinstance(each, Tensor) else each for each in args]
        elif name in _FILLS and len(args) == _FILLS[name] and isinstance(args[-1], Tensor):
            zeros = func(*args[:-1], 0.0, **named)
            return args[-1] + (zeros.to(args[-1].dtype) if name == "full" else zeros)
        return func(*args, **named)


def _holds_tensor(value: Any) -> bool:
    listed = isinstance(value, list | tuple)
    return any(map(_holds_tensor, value)) if listed else isinstance(value, Tensor)


def _joined(value: Any) -> Tensor:
    """Nested lists of numbers and tensors, as one tensor."""
    if isinstance(value, list | tuple):
        return torch.stack([_joined(each) for each in value])
    return value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64)


def _unbound(tensors: Tensors) -> list[Tensors]:
    each = zip(*(tensor.unbind() for tensor in tensors.values()), strict=True)
    return [dict(zip(tensors, sample, strict=True)) for sample in each]
