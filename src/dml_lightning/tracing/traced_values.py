"""What can be proved about one number in a payoff, for every path at once.

This is abstract interpretation. Each rule takes what is known of the operands to what is known of
the result, and errs only towards knowing less. So a discontinuity that shows on one path in a
billion is still found.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

TINY = math.ulp(0.0)  #: the lower bound of a number that is positive, but may be as small as any
SPOTS, TERMS = 1, 2  #: the bits of `Traced.reads` for today's spots, and for the model's inputs
FIRST_ENTRY = 18  #: the bit of the path's first entry. Those before it are for the payoff's terms

#: Whether a number rises (1), falls (-1) or stays (0) as the whole path rises. None if unknown.
Trend = int | None


@dataclass(frozen=True, eq=False)
class TracedTrigger:
    """Whether `distance` is positive: one element of the code's `call`-th comparison."""

    distance: "Traced"
    call: int
    element: int


@dataclass(frozen=True)
class Discontinuity:
    """Where the `last` of some triggers switches as the path rises, or else the first."""

    triggers: frozenset[TracedTrigger]
    last: bool


@dataclass(frozen=True)
class Event:
    """That `every` test has the outcome paired with it, or else that at least one has."""

    every: bool
    outcomes: frozenset[tuple[TracedTrigger, bool]]

    def discontinuities(self) -> frozenset[Discontinuity]:
        """Triggers that switch the same way make one discontinuity, however many they are."""
        groups: dict[Trend, set[TracedTrigger]] = {}
        for trigger, outcome in self.outcomes:
            groups.setdefault(_times(trigger.distance.trend, 1 if outcome else -1), set()).add(
                trigger
            )
        return frozenset(
            Discontinuity(frozenset(triggers), len(triggers) == 1 or self.every == (trend == 1))
            for trend, triggers in groups.items()
        )


@dataclass(eq=False, slots=True)
class Traced:
    """All that is known of a number. It is never changed once it is made."""

    low: float = -math.inf
    high: float = math.inf
    trend: Trend = 0
    reads: int = 0  #: a bit for each input and each entry of the path that it depends on
    flat: bool = True  #: between its discontinuities, it does not depend on the path
    kinked: bool = False
    partial: bool = False  #: it can be NaN, of which its bounds and its trend say nothing
    discontinuities: frozenset[Discontinuity] = field(default_factory=frozenset)
    hidden: str | None = None  #: the function through which it may be discontinuous unseen
    event: Event | None = None  #: what it is the indicator of
    #: If it is `offset` plus a weighted sum of others, their weights. Then x + y - y is x.
    weights: "dict[Traced, float] | None" = None
    offset: float = 0.0
    #: The name of the torch function that gives it, and the operands, if it is so simple.
    formula: "tuple[str, tuple[Traced, ...]] | None" = None

    @property
    def constant(self) -> bool:
        return not self.reads

    @property
    def continuous(self) -> bool:
        return not (self.discontinuities or self.hidden)

    @property
    def sign(self) -> Trend:
        return 1 if self.low >= 0 else -1 if self.high <= 0 else None

    def linear(self) -> "tuple[dict[Traced, float], float]":
        """It as a weighted sum of traced values, and an offset."""
        if self.constant:
            return {}, self.low
        return ({self: 1.0}, 0.0) if self.weights is None else (self.weights, self.offset)

    def __add__(self, other: "Traced") -> "Traced":
        return _add(self, other)

    def __radd__(self, other: float) -> "Traced":
        return _add(constant(other), self)  # NumPy's einsum starts each sum from 0

    def __sub__(self, other: "Traced") -> "Traced":
        if self.constant and self.low == 1 and other.event:
            return negate(other)
        return _add(self, scale(other, -1))

    def __mul__(self, other: "Traced") -> "Traced":
        return _multiply(self, other)


def term_bit(place: int) -> int:
    """The bit of `Traced.reads` for one of the payoff's varied terms. Late ones share the last."""
    return 1 << min(2 + place, FIRST_ENTRY - 1)


def constant(value: float) -> Traced:
    """A number that depends on nothing."""
    return Traced(float(value), float(value))


ZERO, ONE = constant(0), constant(1)


def derive(
    operands: Sequence[Traced],
    low: float = -math.inf,
    high: float = math.inf,
    trend: Trend = None,
    kinked: bool = False,
) -> Traced:
    """A continuous function of `operands`."""
    result = Traced(-math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high)
    for each in operands:
        result.reads |= each.reads
        result.flat &= each.flat
        result.kinked |= each.kinked
        result.partial |= each.partial
        result.hidden = result.hidden or each.hidden
        if each.discontinuities:
            result.discontinuities = (
                result.discontinuities | each.discontinuities
                if result.discontinuities
                else each.discontinuities
            )
    result.kinked |= kinked and (not result.flat or bool(result.reads & SPOTS))
    result.trend = None if not result.continuous else 0 if result.flat else trend
    return result


def given_by(new: Traced, function: str, *operands: Traced) -> Traced:
    """`new`, with its formula. The order of the `operands` must not matter."""
    new.formula = function, tuple(sorted(operands, key=lambda operand: operand.constant))
    return new


def stepwise(operands: Sequence[Traced], name: str) -> Traced:
    """A discontinuous function, such as `floor`. On flat operands it adds no discontinuity."""
    result = derive(operands, kinked=True)
    return result if result.flat else hide(result, name)


def hide(traced: Traced, name: str) -> Traced:
    """A function of `traced`, called `name`, of which nothing is known."""
    if traced.constant:
        return traced
    return replace(derive([traced]), trend=None, hidden=traced.hidden or name)


def common_trend(trends: Sequence[Trend]) -> Trend:
    """The trend of a function that rises with each of its operands."""
    moving = set(trends) - {0}
    return 0 if not moving else moving.pop() if len(moving) == 1 else None


def scale(traced: Traced, factor: float) -> Traced:
    """`traced` times a number."""
    if factor == 1:
        return traced
    if traced.constant:
        return constant(traced.low * factor)
    low, high = sorted((_product(traced.low, factor), _product(traced.high, factor)))
    result = derive([traced], low, high, _times(traced.trend, (factor > 0) - (factor < 0)))
    if result.continuous:
        weights, offset = traced.linear()
        result.weights = {part: weight * factor for part, weight in weights.items()}
        result.offset = offset * factor
    return result


def monotone(
    traced: Traced, function: Callable[[float], float], direction: int = 1, least: float = -math.inf
) -> Traced:
    """A smooth `function` that rises (`direction` 1) or falls, and has no value below `least`."""
    if traced.constant and traced.low < least:
        return constant(math.nan)
    # A number that can pass the edge lands right on it with no probability.
    edge = math.nextafter(least, math.inf)
    low, high = sorted(function(end if end >= least else edge) for end in (traced.low, traced.high))
    result = derive([traced], low, high, _times(traced.trend, direction))
    result.partial |= traced.low < least
    return result


def maximum(first: Traced, second: Traced) -> Traced:
    """The larger of two."""
    if (first.low >= second.high or second.low >= first.high) and _numbers(first, second):
        return first if first.low >= second.high else second
    if first.event and second.event:
        return either(first, second)
    low, high = max(first.low, second.low), max(first.high, second.high)
    result = derive([first, second], low, high, common_trend([first.trend, second.trend]), True)
    return given_by(result, "clamp_min", first, second)


def minimum(first: Traced, second: Traced) -> Traced:
    """The smaller of two."""
    if (first.high <= second.low or second.high <= first.low) and _numbers(first, second):
        return first if first.high <= second.low else second
    if first.event and second.event:
        return both(first, second)
    low, high = min(first.low, second.low), min(first.high, second.high)
    result = derive([first, second], low, high, common_trend([first.trend, second.trend]), True)
    return given_by(result, "clamp_max", first, second)


def absolute(traced: Traced, kinked: bool = True) -> Traced:
    """|traced|. An even power of it is not `kinked`."""
    if traced.sign:
        return scale(traced, traced.sign)
    return derive([traced], 0, max(-traced.low, traced.high), None, kinked)


def reciprocal(traced: Traced) -> Traced:
    """1 / traced. Where that can be 1 / 0 it may hide a discontinuity, as in x / |x|."""
    if traced.low > 0 or traced.high < 0:
        side = 1 if traced.low > 0 else -1
        return monotone(traced, lambda value: 1 / value or side * TINY, -1)
    return (
        constant(math.inf) if traced.constant else stepwise([traced], "a division that can be by 0")
    )


def indicator(event: Event) -> Traced:
    """1 on the event, else 0."""
    tested = derive([trigger.distance for trigger, _ in event.outcomes], 0, 1)
    return replace(
        tested,
        trend=None,
        flat=True,
        discontinuities=tested.discontinuities | event.discontinuities(),
        event=event,
    )


def negate(traced: Traced) -> Traced:
    """Not, of a number that is 0 or 1."""
    if traced.event is None:
        return constant(not traced.low) if traced.constant else derive([traced], 0, 1)
    outcomes = frozenset((trigger, not outcome) for trigger, outcome in traced.event.outcomes)
    return replace(traced, event=Event(not traced.event.every, outcomes))


def both(first: Traced, second: Traced) -> Traced:
    """And, of two numbers that are 0 or 1."""
    return _connect(first, second, every=True)


def either(first: Traced, second: Traced) -> Traced:
    """Or, of two numbers that are 0 or 1."""
    return _connect(first, second, every=False)


def select(condition: Traced, chosen: Traced, otherwise: Traced) -> Traced:
    """`where`. If the two sides meet where the condition switches, it is only a kink."""
    if condition.constant:
        return chosen if condition.low else otherwise
    if condition.event and len(condition.event.outcomes) == 1:
        ((trigger, outcome),) = condition.event.outcomes
        above, below = (chosen, otherwise) if outcome else (otherwise, chosen)
        if (factor := _multiple(above - below, trigger.distance)) is not None:
            return below + scale(maximum(trigger.distance, ZERO), factor)
    low, high = min(chosen.low, otherwise.low), max(chosen.high, otherwise.high)
    return derive([condition, chosen, otherwise], low, high)


def _numbers(first: Traced, second: Traced) -> bool:
    return not (first.partial or second.partial)


def _connect(first: Traced, second: Traced, every: bool) -> Traced:
    for known, other in ((first, second), (second, first)):
        if known.constant:
            return other if bool(known.low) == every else known
    events = [each.event for each in (first, second) if each.event]
    if len(events) < 2 or any(e.every != every and len(e.outcomes) > 1 for e in events):
        return derive([first, second], 0, 1)
    event = Event(every, events[0].outcomes | events[1].outcomes)
    nested = (
        trigger.distance.discontinuities
        for trigger, _ in event.outcomes
        if trigger.distance.discontinuities
    )
    return replace(
        derive([first, second], 0, 1),
        discontinuities=event.discontinuities().union(*nested),
        event=event,
    )


def _add(first: Traced, second: Traced) -> Traced:
    low, high = first.low + second.low, first.high + second.high
    result = derive([first, second], low, high, common_trend([first.trend, second.trend]))
    if result.constant or not result.continuous:
        return result
    (weights, offset), (others, more) = first.linear(), second.linear()
    merged = weights | others
    if len(merged) < len(weights) + len(others):  # some parts may cancel
        sums = ((part, weights.get(part, 0) + others.get(part, 0)) for part in merged)
        merged = {part: weight for part, weight in sums if weight}
        parts = [constant(offset + more), *(scale(*pair) for pair in merged.items())]
        low, high = sum(part.low for part in parts), sum(part.high for part in parts)
        result = derive(parts, low, high, common_trend([part.trend for part in parts]))
    result.weights, result.offset = merged, offset + more
    return result


def _multiply(first: Traced, second: Traced) -> Traced:
    if first.constant or second.constant:
        return scale(second, first.low) if first.constant else scale(first, second.low)
    if first.event and second.event:
        return both(first, second)
    if first.event or second.event:
        return select(first, second, ZERO) if first.event else select(second, first, ZERO)
    if first is second:
        return monotone(absolute(first, kinked=False), lambda value: _product(value, value))
    ends = [_product(a, b) for a in (first.low, first.high) for b in (second.low, second.high)]
    trends = [_times(first.trend, second.sign), _times(second.trend, first.sign)]
    return derive([first, second], reduce(min, ends), reduce(max, ends), common_trend(trends))


def _multiple(traced: Traced, unit: Traced) -> float | None:
    """The number c for which `traced` is c × `unit`, if there is one."""
    (weights, offset), (units, unit_offset) = traced.linear(), unit.linear()
    if not (traced.continuous and unit.continuous and units and weights.keys() == units.keys()):
        return None
    pairs = [(weights[part], weight) for part, weight in units.items()]
    factor = pairs[0][0] / pairs[0][1] if pairs[0][1] else math.nan
    pairs.append((offset, unit_offset))
    return factor if all(math.isclose(a, factor * b, rel_tol=1e-12) for a, b in pairs) else None


def _product(first: float, second: float) -> float:
    """A product of bounds, in which 0 × ∞ is 0 and nothing else is."""
    if first == 0 or second == 0:
        return 0.0
    return first * second or math.copysign(TINY, first) * math.copysign(1, second)


def _times(first: Trend, second: Trend) -> Trend:
    if first == 0 or second == 0:
        return 0
    return None if first is None or second is None else first * second
