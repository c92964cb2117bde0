"""The torch functions whose discontinuities are known, by name. Any other is taken to hide one.

A rule has the function's own arguments, with traced values in place of each tensor. A call
that does not fit the rule's signature, such as `div(rounding_mode=...)`, is unknown too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dml_lightning.tracing import traced_values
from dml_lightning.tracing.traced_values import ONE, TINY, ZERO, Traced, constant, derive, monotone

TracedArray = NDArray[Any]  #: of `Traced` objects
Rule = Callable[..., Any]
Dims = int | Sequence[int] | None


def each(function: Callable[..., Traced], *operands: Any) -> TracedArray:
    """Apply `function` element by element. An operand is an array of traced values, or a number."""
    arrays = [as_traced(operand) for operand in operands]
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def as_traced(operand: Any) -> TracedArray:
    """An array of traced values, from one or from a number."""
    known = isinstance(operand, np.ndarray | Traced)
    return np.asarray(operand if known else constant(operand), dtype=object)


def truth(traced: Traced) -> Traced:
    """Whether a number is not 0."""
    if traced.event or traced.constant:
        return traced if traced.event else constant(traced.low != 0)
    result = traced_values.stepwise([traced], "a test for equality")
    return derive([result], 0, 1)


def _unary(function: Callable[[Traced], Traced]) -> Rule:
    return lambda input: each(function, input)


def _binary(function: Callable[[Traced, Traced], Traced]) -> Rule:
    return lambda input, other: each(function, input, other)


def _logical(function: Callable[[Traced, Traced], Traced]) -> Callable[[Traced, Traced], Traced]:
    return lambda first, second: function(truth(first), truth(second))


def _stepwise(name: str) -> Rule:
    return lambda *operands: each(lambda *parts: traced_values.stepwise(parts, name), *operands)


def _exp(traced: Traced) -> Traced:
    result = monotone(traced, lambda value: max(math.exp(value), TINY) if value < 709 else math.inf)
    return traced_values.given_by(result, "exp", traced)


def _log(traced: Traced) -> Traced:
    result = monotone(traced, lambda value: math.log(value) if value else -math.inf, least=0)
    return traced_values.given_by(result, "log", traced)


def _bounded(low: float, high: float, direction: int = 1) -> Callable[[Traced], Traced]:
    """A smooth and monotone function, of which only the range is kept."""

    def rule(traced: Traced) -> Traced:
        return derive([traced], low, high, traced.trend and traced.trend * direction)

    return rule


def _divide(first: Traced, second: Traced) -> Traced:
    return first * traced_values.reciprocal(second)


def _power(base: Traced, exponent: Traced) -> Traced:
    if not exponent.constant:
        if base.low > 0:
            return _exp(exponent * _log(base))
        if not exponent.flat:
            return traced_values.stepwise([base, exponent], "a power of what can be 0")
        return replace(derive([base, exponent]), partial=base.low < 0)
    power = exponent.low
    if power <= 0:
        return traced_values.reciprocal(_power(base, constant(-power))) if power else ONE

    def raised(value: float) -> float:
        size = np.float64(abs(value)) ** power or (TINY if value else 0)
        return math.copysign(size, value)

    if power % 2 == 0:
        base = traced_values.absolute(base, kinked=False)
    return base if power == 1 else monotone(base, raised, least=-math.inf if power % 1 == 0 else 0)


def _clamp(input: TracedArray, min: Any = None, max: Any = None) -> TracedArray:
    floored = input if min is None else each(traced_values.maximum, input, min)
    return floored if max is None else each(traced_values.minimum, floored, max)


def _fibres(input: TracedArray, dim: Dims) -> tuple[TracedArray, list[int]]:
    """`input` with the axes `dim` joined as its last, and those axes."""
    listed = range(input.ndim) if dim is None else [dim] if isinstance(dim, int) else dim
    axes = sorted(axis % input.ndim for axis in listed or range(input.ndim))
    moved = np.moveaxis(input, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: input.ndim - len(axes)], -1), axes


def _reduction(function: Callable[[Traced, Traced], Traced], empty: Traced | None = None) -> Rule:
    def rule(
        input: TracedArray, dim: Dims = None, keepdim: bool = False, dtype: Any = None
    ) -> TracedArray:
        fibres, axes = _fibres(input, dim)
        if empty is not None:
            fibres = np.concatenate([np.full((*fibres.shape[:-1], 1), empty), fibres], -1)
        result = as_traced(np.frompyfunc(function, 2, 1).reduce(fibres, axis=-1))
        return np.expand_dims(result, axes) if keepdim else result

    return rule


def _running(function: Callable[[Traced, Traced], Traced]) -> Rule:
    return lambda input, dim, dtype=None: np.frompyfunc(function, 2, 1).accumulate(input, axis=dim)


def _mixed(first: Traced, second: Traced) -> Traced:
    """One of two numbers, or something between: an order statistic."""
    low, high = min(first.low, second.low), max(first.high, second.high)
    return derive(
        [first, second], low, high, traced_values.common_trend([first.trend, second.trend]), True
    )


def _size(first: Traced, second: Traced) -> Traced:
    """A continuous function of two numbers that is never negative."""
    return derive([first, second], low=0, kinked=True)


_sum, _order, _spread = _reduction(Traced.__add__), _reduction(_mixed), _reduction(_size, ZERO)


def _mean(
    input: TracedArray, dim: Dims = None, keepdim: bool = False, dtype: Any = None
) -> TracedArray:
    total = _sum(input, dim, keepdim)
    return each(Traced.__mul__, total, total.size / input.size)


def _position(input: TracedArray, dim: Dims = None, keepdim: bool = False) -> TracedArray:
    return _stepwise("the position of a largest or smallest value")(_order(input, dim, keepdim))


def _extreme(function: Callable[[Traced, Traced], Traced]) -> Rule:
    """`max` and `min`, in their three forms."""

    def rule(input: TracedArray, dim: Any = None, keepdim: bool = False, other: Any = None) -> Any:
        if isinstance(dim, np.ndarray) or other is not None:
            return each(function, input, dim if other is None else other)
        values = _reduction(function)(input, dim, keepdim)
        return values if dim is None else (values, _position(input, dim, keepdim))

    return rule


def _running_extreme(function: Callable[[Traced, Traced], Traced]) -> Rule:
    return lambda input, dim: (_running(function)(input, dim), _position(input, dim, True))


def _ranked(
    input: TracedArray, dim: int = -1, keepdim: bool = True
) -> tuple[TracedArray, TracedArray]:
    return _order(input, dim, keepdim), _position(input, dim, keepdim)


def _variance(
    input: TracedArray, dim: Dims = None, unbiased: Any = None, **options: Any
) -> TracedArray:
    return _spread(input, dim, options.get("keepdim", False))


def _norm(
    input: TracedArray, p: Any = 2, dim: Dims = None, keepdim: bool = False, **unset: Any
) -> TracedArray:
    if (p != "fro" and p < 1) or any(value is not None for value in unset.values()):
        raise TypeError("not a continuous norm")
    return _spread(each(traced_values.absolute, input), dim, keepdim)


def _difference(
    input: TracedArray, n: int = 1, dim: int = -1, **ends: TracedArray | None
) -> TracedArray:
    parts = (ends.get("prepend"), input, ends.get("append"))
    return np.diff(np.concatenate([part for part in parts if part is not None], dim), n, dim)


def _check(input: TracedArray) -> TracedArray:
    """One number for all paths is a check, which stops the run where it fails."""
    return _stepwise("a test for NaN")(input) if input.ndim else as_traced(0)


def _linear(
    input: TracedArray, weight: TracedArray, bias: TracedArray | None = None
) -> TracedArray:
    return each(Traced.__add__, input @ weight.T, 0 if bias is None else bias)


def _gather(input: TracedArray, dim: int, index: TracedArray) -> TracedArray:
    """For an index that depends on the path. The result is any of the entries along `dim`."""
    return each(lambda value, place: derive([value, place]), _order(input, dim, True), index)


def _look_up(table: TracedArray, index: TracedArray) -> TracedArray:
    """`table[index]`, for a list of numbers and an index that depends on the path."""
    if table.ndim != 1 or not isinstance(index, np.ndarray):
        raise TypeError("not a table")
    return _gather(table, 0, index)


_ELEMENTS: dict[str, Callable[[Traced], Traced]] = {
    "neg negative": partial(traced_values.scale, factor=-1),
    "abs absolute": traced_values.absolute,
    "exp": _exp,
    "expm1 special_expm1": lambda traced: _exp(traced) - ONE,
    "log": _log,
    "log2": lambda traced: traced_values.scale(_log(traced), 1 / math.log(2)),
    "log10": lambda traced: traced_values.scale(_log(traced), 1 / math.log(10)),
    "log1p special_log1p": lambda traced: _log(traced + ONE),
    "sqrt": lambda traced: _power(traced, constant(0.5)),
    "rsqrt": lambda traced: _power(traced, constant(-0.5)),
    "square": lambda traced: traced * traced,
    "reciprocal": traced_values.reciprocal,
    "sigmoid special_expit special_ndtr": _bounded(TINY, 1),
    "tanh erf special_erf": _bounded(-1, 1),
    "erfc special_erfc": _bounded(TINY, 2, direction=-1),
    "atan arctan asinh arcsinh sinh": _bounded(-math.inf, math.inf),
    "sin cos": lambda traced: derive([traced], -1, 1),
    "cosh": lambda traced: derive([traced], low=1),
    "logical_not invert bitwise_not": lambda traced: traced_values.negate(truth(traced)),
}
_PAIRS: dict[str, Callable[[Traced, Traced], Traced]] = {
    "mul multiply rmul": Traced.__mul__,
    "rsub": lambda first, second: second - first,
    "div divide truediv true_divide": _divide,
    "rdiv rtruediv": lambda first, second: _divide(second, first),
    "rpow": lambda first, second: _power(second, first),
    "maximum": traced_values.maximum,
    "minimum": traced_values.minimum,
    "logaddexp": lambda first, second: _log(_exp(first) + _exp(second)),
    "logical_and and bitwise_and": _logical(traced_values.both),
    "logical_or or bitwise_or": _logical(traced_values.either),
    "logical_xor xor bitwise_xor": _logical(lambda *pair: derive(pair, 0, 1)),
}
_OTHERS: dict[str, Rule] = {
    "add radd": lambda input, other, alpha=1: each(lambda a, b, c: a + b * c, input, other, alpha),
    "sub subtract": lambda input, other, alpha=1: each(
        lambda a, b, c: a - b * c, input, other, alpha
    ),
    "addcmul": lambda input, tensor1, tensor2, value=1: each(
        lambda a, b, c, d: a + b * c * d, input, tensor1, tensor2, value
    ),
    "lerp": lambda input, end, weight: each(lambda a, b, c: a + (b - a) * c, input, end, weight),
    "pow": lambda input, exponent: each(_power, input, exponent),
    "relu": lambda input, inplace=False: _clamp(input, 0),
    "clamp clip clamp_min": _clamp,
    "clamp_max": lambda input, max: _clamp(input, None, max),
    "softplus": lambda input: each(_bounded(TINY, math.inf), input),
    "silu gelu": lambda input, **options: each(lambda traced: derive([traced]), input),
    "where": lambda condition, input, other: each(traced_values.select, condition, input, other),
    "masked_fill": lambda input, mask, value: each(traced_values.select, mask, value, input),
    "sum": _reduction(Traced.__add__, ZERO),
    "mean": _mean,
    "prod": _reduction(Traced.__mul__, ONE),
    "amax": _reduction(traced_values.maximum),
    "amin": _reduction(traced_values.minimum),
    "max": _extreme(traced_values.maximum),
    "min": _extreme(traced_values.minimum),
    "any": _reduction(_logical(traced_values.either), ZERO),
    "all": _reduction(_logical(traced_values.both), ONE),
    "logsumexp": lambda input, *dims, **named: each(_log, _sum(each(_exp, input), *dims, **named)),
    "softmax": lambda input, dim, **options: _spread(input, dim, True),
    "var std": _variance,
    "norm": _norm,
    "cumsum": _running(Traced.__add__),
    "cumprod": _running(Traced.__mul__),
    "cummax": _running_extreme(traced_values.maximum),
    "cummin": _running_extreme(traced_values.minimum),
    "diff": _difference,
    "sort": lambda input, dim=-1, descending=False, stable=False: _ranked(input, dim),
    "topk": lambda input, k, dim=-1, largest=True, sorted=True: _ranked(input, dim),
    "kthvalue": lambda input, k, dim=-1, keepdim=False: _ranked(input, dim, keepdim),
    "median": lambda input, dim, keepdim=False: _ranked(input, dim, keepdim),
    "isfinite isnan isinf": _check,
    "argmax argmin": _position,
    "gather": _gather,
    "getitem": _look_up,
    "matmul mm mv bmm dot": lambda input, other: input @ other,
    "linear": _linear,
    "einsum": lambda equation, *operands: np.einsum(equation, *operands),
}
_STEPWISE = (
    "sign sgn floor ceil round trunc frac remainder mod fmod floor_divide floordiv heaviside"
)

RULES: dict[str, Rule] = {
    **{name: _unary(rule) for names, rule in _ELEMENTS.items() for name in names.split()},
    **{name: _binary(rule) for names, rule in _PAIRS.items() for name in names.split()},
    **{name: rule for names, rule in _OTHERS.items() for name in names.split()},
    **{name: _stepwise(f"{name}()") for name in _STEPWISE.split()},
}
