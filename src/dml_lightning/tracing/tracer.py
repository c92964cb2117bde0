"""Running code once, with a traced value beside each number that depends on the path."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dml_lightning.tracing import traced_values
from dml_lightning.tracing.calls import Call, Watcher, tensors
from dml_lightning.tracing.rules import RULES, TracedArray, as_traced, each, truth
from dml_lightning.tracing.traced_values import (
    TERMS,
    Event,
    Traced,
    TracedTrigger,
    constant,
    derive,
)

Result = TypeVar("Result")

_DESCRIPTIONS = {
    *("shape", "size", "dim", "ndim", "len", "numel", "stride", "is_contiguous", "layout"),
    *("dtype", "is_floating_point", "device", "is_cuda", "requires_grad", "hash", "repr"),
}
_FROM_SHAPE = {  # their first argument lends only its shape, type and device
    *("zeros_like", "ones_like", "full_like", "empty_like"),
    *("new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"),
}
_CASTS = {"to", "type", "type_as", "as_tensor", "double", "float", "long", "int", "bool", "cpu"}
_MOVES = {  # they copy the entries of their first argument, or put zeros between them
    *("getitem", "clone", "contiguous", "reshape", "flatten", "flip", "roll", "repeat", "tile"),
    *("repeat_interleave", "index_select", "gather", "tril", "triu", "diag_embed", "pad"),
    *("cat", "concat", "concatenate", "stack", "hstack", "vstack", "column_stack"),
}
_DETACHING = {"detach", "data"}
_RANDOM = ("rand", "normal", "bernoulli", "uniform", "poisson", "multinomial", "exponential")
_LOGIC = {"and", "or", "xor", "invert", "bitwise_and", "bitwise_or", "bitwise_xor", "bitwise_not"}


class Tracer(Watcher):
    """Keeps the traced values by storage, so that views and changes in place need no rules."""

    def __init__(self) -> None:
        super().__init__()
        self.escape: str | None = None  #: how a number got out of sight, if one did
        self.tested: dict[int, TracedArray] = {}  #: the distances of each comparison, by its number
        self._facts: dict[int, TracedArray] = {}
        self._seen: dict[int, Tensor] = {}  # held, so that no address is used twice
        self._triggers: dict[object, TracedTrigger] = {}

    def trace(self, code: Callable[[], Result]) -> Result:
        """Run `code`, whose inputs have been given their traced values by `write`."""
        with _Census(self._seen):
            code()
        with self:
            result = code()
        for tensor in tensors(result):
            self._admit(tensor)
        return result

    def read(self, tensor: Tensor) -> TracedArray:
        """The traced values of a tensor's entries."""
        if _address(tensor) not in self._facts:
            return _constants(tensor)
        return as_traced(self._facts[_address(tensor)][self._places(tensor)])

    def write(self, tensor: Tensor, known: TracedArray) -> None:
        """Set the traced values of a tensor's entries."""
        if not tensor.numel():
            return
        if _address(tensor) not in self._facts:
            whole = torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage())
            filled = whole.numel() == known.size
            self._facts[_address(tensor)] = known.flatten() if filled else _constants(whole)
            self._seen[_address(tensor)] = tensor
        self._facts[_address(tensor)][self._places(tensor).flatten()] = known.flatten()

    def handle(self, call: Call) -> Any:
        if call.name in _DESCRIPTIONS:
            return call.run()
        if call.name.startswith(_RANDOM):
            self._lose(f"random numbers ({call.name})")
        operands = list(tensors((call.args, call.kwargs)))
        if call.name in _FROM_SHAPE or (call.name in _CASTS and call.args):
            operands = operands[1:] if call.name in _FROM_SHAPE else list(tensors(call.args[0]))
        for tensor in operands:
            self._admit(tensor)
        if any(map(self._varies, operands)):
            result = self._follow(call, operands)
        else:
            result = call.run()
            changed = call.args[0] if call.name == "setitem" else result if call.in_place else ()
            for tensor in tensors(changed):
                if _address(tensor) in self._facts:
                    self.write(tensor, _constants(tensor))
        self._seen.update((_address(tensor), tensor) for tensor in tensors(result))
        return result

    def _follow(self, call: Call, operands: list[Tensor]) -> Any:
        """Make a call on numbers that vary, and give its result their traced values."""
        if call.name in _DETACHING and not call.in_place:
            result = call.run().clone()
            self.write(result, each(_detached, self.read(operands[0])))
            return result
        changes = call.in_place or call.name == "setitem"
        known = self._deduce(call) if changes else None
        result = call.run()
        outputs = list(tensors(call.args[0] if call.name == "setitem" else result))
        types = {_address(tensor): tensor.dtype for tensor in operands}
        if outputs and not changes:
            indices = (tensor for tensor in operands[1:] if not tensor.is_floating_point())
            views = all(types.get(_address(output)) == output.dtype for output in outputs)
            if views and not any(map(self._varies, indices)) and torch.is_grad_enabled():
                return result
            known = self._deduce(call)
        parts = known if isinstance(known, tuple) else (known,)
        if known is None or len(parts) != len(outputs):
            self._lose(_spelling(call))
            return result
        for output, part in zip(outputs, parts, strict=True):
            self.write(output, _stored(as_traced(part), output))
        return result

    def _deduce(self, call: Call) -> Any:
        """The traced values of a call's results, or None if no rule knows them."""
        name, args, keywords = call.name, call.args, call.keywords
        try:
            if call.is_comparison:
                return self._compare(call)
            if name in ("eq", "ne"):
                differ = each(_differ, *map(self._translate, args))
                return differ if name == "ne" else each(traced_values.negate, differ)
            if name in _CASTS or name in ("copy", "fill"):
                return self._translate(args[name not in _CASTS])
            if name == "setitem":
                return self._assign(*args)
            if name == "index_copy":
                target, dim, index, source = args
                return self._assign(target, (*[slice(None)] * (dim % target.ndim), index), source)
            if name in _MOVES and not any(map(self._varies, tensors((args[1:], keywords)))):
                return self._move(call)
            bits = {tensor.dtype == torch.bool for tensor in tensors(args)}
            if (name in _LOGIC and bits != {True}) or (name == "getitem" and True in bits):
                return None  # bits of integers, or a result whose very size depends on the path
            named = {key: self._translate(value) for key, value in keywords.items()}
            with np.errstate(all="ignore"):
                return RULES[name](*map(self._translate, args), **named)
        except (KeyError, TypeError, ValueError, IndexError, ArithmeticError):
            return None

    def _compare(self, call: Call) -> TracedArray:
        gaps = self.tested[self.comparisons] = each(
            Traced.__sub__, *map(self._translate, call.sides)
        )
        results = [self._trigger(gap, element) for element, gap in enumerate(gaps.flat)]
        positive = np.array(results, dtype=object).reshape(gaps.shape)
        return positive if call.outcome else each(traced_values.negate, positive)

    def _trigger(self, distance: Traced, element: int) -> Traced:
        if distance.partial and not distance.flat:
            return traced_values.hide(
                distance, "a comparison with a root or logarithm that can be NaN"
            )
        if distance.low > 0 or distance.high <= 0:
            return constant(distance.low > 0)
        if distance.flat:
            return derive([distance], 0, 1, kinked=True)
        weights, offset = distance.linear()
        key = frozenset(weights.items()), offset  # the same trigger twice is one discontinuity
        trigger = self._triggers.setdefault(key, TracedTrigger(distance, self.comparisons, element))
        return traced_values.indicator(Event(True, frozenset([(trigger, True)])))

    def _move(self, call: Call) -> TracedArray:
        """Make the same call on the entries' numbers, to see where each one goes."""
        args, keywords, filler = list(call.args), call.keywords, None
        if call.name == "pad":
            filler = args.pop() if len(args) == 4 else keywords.pop("value", None)
        pool = [constant(filler or 0)]
        if isinstance(args[0], Tensor):
            args[0] = _enumerated(self.read(args[0]), pool)
        else:
            args[0] = [_enumerated(self.read(tensor), pool) for tensor in args[0]]
        return as_traced(np.array(pool, dtype=object)[call.function(*args, **keywords).numpy()])

    def _assign(self, target: Tensor, index: Any, value: Any) -> TracedArray | None:
        before, values = self.read(target), as_traced(self._translate(value))
        if not any(map(self._varies, tensors(index))):
            pool: list[Traced] = []
            places = _enumerated(before, pool)
            places[index] = _enumerated(values, pool)
            return as_traced(np.array(pool, dtype=object)[places.numpy()])
        if isinstance(index, Tensor) and index.dtype == torch.bool and not values.ndim:
            mask = self.read(index).reshape(*index.shape, *[1] * (target.ndim - index.ndim))
            return each(traced_values.select, mask, values, before)
        return None

    def _translate(self, argument: Any) -> Any:
        if isinstance(argument, np.ndarray):
            argument = torch.as_tensor(argument)
        return self.read(argument) if isinstance(argument, Tensor) else argument

    def _admit(self, tensor: Tensor) -> None:
        """Decide what a tensor is that no call in sight has made."""
        if not tensor.numel() or _address(tensor) in self._facts:
            return
        # An array from NumPy is a constant, for no traced number gets into NumPy unnoticed.
        if _address(tensor) not in self._seen and tensor.untyped_storage().resizable():
            self._lose("compiled code")
        if _from_inputs(tensor):
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._facts[_address(tensor)] = np.array([Traced(reads=TERMS) for _ in range(size)])

    def _varies(self, tensor: Tensor) -> bool:
        tracked = _address(tensor) in self._facts
        return tracked and not all(traced.constant for traced in self.read(tensor).flat)

    def _places(self, tensor: Tensor) -> NDArray[np.int64]:
        """Where each entry lies in its storage."""
        layout = tensor.shape, tensor.stride(), tensor.storage_offset()
        return torch.arange(len(self._facts[_address(tensor)])).as_strided(*layout).numpy()

    def _lose(self, how: str) -> None:
        self.escape = self.escape or how


class _Census(Watcher):
    """Notes the tensors that a first run uses. One that is new in a second run was made by it."""

    def __init__(self, seen: dict[int, Tensor]) -> None:
        super().__init__()
        self.seen = seen

    def handle(self, call: Call) -> Any:
        self.seen.update((_address(used), used) for used in tensors((call.args, call.kwargs)))
        return call.run()


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _from_inputs(tensor: Tensor) -> bool:
    """Whether it was computed from the pricer's inputs. A network's own weights were not."""
    origin = tensor if tensor._base is None else tensor._base
    return origin.grad_fn is not None


def _constants(tensor: Tensor) -> TracedArray:
    return as_traced(np.frompyfunc(constant, 1, 1)(tensor.detach().double().numpy()))


def _enumerated(known: TracedArray, pool: list[Traced]) -> Tensor:
    """Add `known` to `pool`, and return its places there."""
    pool.extend(known.flat)
    return torch.arange(len(pool) - known.size, len(pool)).view(known.shape)


def _stored(known: TracedArray, tensor: Tensor) -> TracedArray:
    """`known`, as `tensor` holds it: in its type, and with the very value of each constant."""
    exact = tensor.dtype in (torch.float32, torch.float64)

    def store(traced: Traced, value: float) -> Traced:
        if traced.constant:
            return constant(value)
        if not torch.is_grad_enabled():
            return traced_values.hide(traced, "code that runs without gradients")
        if exact or traced.event:
            return traced
        rounded = traced_values.stepwise([traced], f"a cast to {tensor.dtype}")
        return truth(rounded) if tensor.dtype == torch.bool else rounded

    values = tensor.detach().double().numpy()
    if known.size < values.size:  # one rule stood for several numbers, as for the ranks of a sort
        known = each(_distinct, np.broadcast_to(known, values.shape))
    return as_traced(np.frompyfunc(store, 2, 1)(np.broadcast_to(known, values.shape), values))


def _distinct(traced: Traced) -> Traced:
    """Another number of which the same is known, so that the two do not cancel."""
    return traced if traced.event else replace(traced, weights=None, offset=0.0, formula=None)


def _detached(traced: Traced) -> Traced:
    return traced if traced.event else traced_values.hide(traced, "detach()")


def _differ(first: Traced, second: Traced) -> Traced:
    if first.event and second.constant and second.low in (0, 1):
        return traced_values.negate(first) if second.low else first
    return truth(first - second)


def _spelling(call: Call) -> str:
    if call.name in ("getitem", "setitem"):
        return "indexing by values of the path"
    return "an `if` on the path" if call.name == "bool" else f"{call.name}()"
