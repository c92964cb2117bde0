"""Calls to torch, as a `TorchFunctionMode` sees them, and the comparisons among them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dml_lightning.per_sample import Interrupt

_AUGMENTED = {"iadd", "isub", "imul", "idiv", "itruediv", "ipow", "iand", "ior", "ixor", "imod"}
_NUMPY_WORDS = {"axis": "dim", "keepdims": "keepdim"}
#: Each comparison as the test `side × (input - other) > 0`, and the outcome that makes it true.
_ORDERS = {
    **dict.fromkeys(("gt", "greater"), (1, True)),
    **dict.fromkeys(("lt", "less"), (-1, True)),
    **dict.fromkeys(("ge", "greater_equal"), (-1, False)),
    **dict.fromkeys(("le", "less_equal"), (1, False)),
}


@dataclass(frozen=True)
class Call:
    """One call, under a name that its spellings share: `a += b` and `torch.add` are both "add"."""

    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    name: str
    in_place: bool

    def run(self) -> Any:
        """Make the call as it was written."""
        return self.function(*self.args, **self.kwargs)

    @property
    def keywords(self) -> dict[str, Any]:
        """`kwargs`, in torch's own words."""
        return {_NUMPY_WORDS.get(key, key): value for key, value in self.kwargs.items()}

    @property
    def is_comparison(self) -> bool:
        return self.name in _ORDERS and len(self.args) == 2 and not (self.in_place or self.kwargs)

    @property
    def sides(self) -> tuple[Any, Any]:
        """The two operands of a comparison, whose difference is tested for being positive."""
        first, second = self.args[:: _ORDERS[self.name][0]]
        return first, second

    @property
    def outcome(self) -> bool:
        """The outcome of that trigger which makes the comparison true."""
        return _ORDERS[self.name][1]


class Watcher(TorchFunctionMode):
    """Passes each call to `handle`. During it, `comparisons` is the number of earlier ones."""

    comparisons = 0

    def handle(self, call: Call) -> Any:
        """The result of `call`."""
        raise NotImplementedError

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.where and len(args) > 1:
            func, args = torch.where, (args[1], args[0], *args[2:])
        spelt = getattr(func, "__name__", "")
        spelt = func.__self__.__name__ if spelt == "__get__" else spelt  # a property, such as .T
        name = "and" if spelt == "__rand__" else "or" if spelt == "__ror__" else spelt.strip("_")
        in_place = (spelt.endswith("_") and not spelt.endswith("__")) or name in _AUGMENTED
        in_place = in_place or kwargs.get("out") is not None or bool(kwargs.get("inplace"))
        call = Call(func, args, kwargs, name[1:] if name in _AUGMENTED else name, in_place)
        result = self.handle(call)
        self.comparisons += call.is_comparison
        return result


def tensors(nested: Any) -> Iterator[Tensor]:
    """The tensors in an argument or a result, however it is nested."""
    if isinstance(nested, Tensor):
        yield nested
    elif isinstance(nested, slice):
        yield from tensors((nested.start, nested.stop, nested.step))
    elif isinstance(nested, list | tuple | dict):
        for item in nested.values() if isinstance(nested, dict) else nested:
            yield from tensors(item)


def distances(code: Callable[[], object], wanted: Mapping[int, int]) -> dict[int, Tensor]:
    """The distances whose signs the `wanted` comparisons test. `code` stops at the last of them.

    `wanted` gives each one's `Layout.outer`, and the results lie as (outer, paths, inner).
    """
    try:
        with _Recorder(wanted):
            code()
    except Interrupt as done:
        return {
            call: each.reshape(done.samples, wanted[call], -1).transpose(0, 1)
            if done.samples > 1
            else each
            for call, each in done.found.items()
        }
    return {}


class _Recorder(Watcher):
    def __init__(self, wanted: Mapping[int, int]) -> None:
        super().__init__()
        self.wanted = wanted
        self.found: dict[int, Tensor] = {}

    def handle(self, call: Call) -> Any:
        if call.is_comparison and self.comparisons in self.wanted:
            first, second = call.sides
            self.found[self.comparisons] = first - second
            if len(self.found) == len(self.wanted):
                raise Interrupt(self.found)
        return call.run()
