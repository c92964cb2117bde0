"""Where a product's payoff and its steps can jump."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.formulas import ENTRY, TERM
from dml_lightning.tracing.rules import TracedArray, as_traced
from dml_lightning.tracing.traced_values import (
    FIRST_ENTRY,
    SPOTS,
    TERMS,
    Discontinuity,
    Traced,
    TracedTrigger,
    constant,
    derive,
    term_bit,
)
from dml_lightning.tracing.tracer import Tracer

PATHS = 2  #: in a traced chain; the second shows along which axis a comparison has its paths


@dataclass(frozen=True)
class Layout:
    """A comparison's elements in order, as (outer, paths, inner)."""

    outer: int
    inner: int

    def rows(self, distances: Tensor) -> Tensor:
        """`distances` as (outer × inner, paths)."""
        return distances.reshape(self.outer, -1, self.inner).transpose(1, 2).flatten(0, 1)

    def row(self, element: int) -> int:
        """The row of a traced element."""
        return element // (PATHS * self.inner) * self.inner + element % self.inner


@dataclass(frozen=True)
class Discontinuities:
    """What tracing has proved of a piece of code. The defaults describe a smooth one."""

    hidden: str | None = None  #: the function through which it may jump unseen
    jumps: tuple[Discontinuity, ...] = ()
    kinked: bool = False
    #: The comparisons of numbers that depend on the path; None where those are flat, as counts are.
    layouts: dict[int, Layout | None] = field(default_factory=dict)

    @property
    def continuous(self) -> bool:
        return not (self.hidden or self.jumps)

    @property
    def tests(self) -> list[TracedTrigger]:
        """All the tests that make its jumps, in the order of the code."""
        return sorted({test for jump in self.jumps for test in jump.tests}, key=_position)

    @property
    def moves_with_inputs(self) -> bool:
        """Whether an input moves a jump other than through the path, as today's spot may."""
        return any(test.distance.reads & (SPOTS | TERMS) for test in self.tests)

    def moves_with_term(self, place: int) -> bool:
        """Whether the varied term at `place` in `Paths.terms` moves a jump, as a strike would."""
        return any(test.distance.reads & term_bit(place) for test in self.tests)


def trace_payoff(chain: Paths, value: Callable[[Tensor], Tensor] | None = None) -> Discontinuities:
    """Trace the payoff of `chain`, or another `value` of its states. It has 1 sample of `PATHS`."""
    try:
        states = torch.stack(chain.run()).detach().requires_grad_().clone()
        tracer, entries = Tracer(), states[:, 0, 0].numel()
        tracer.write(chain.start, _unknown([SPOTS] * chain.start.numel(), chain.start, path=False))
        for place, (name, term) in enumerate(chain.terms.items()):
            lows, highs = chain.term_ranges[name]
            tracer.write(term, _within(lows, highs, place))
        bits = np.arange(PATHS * entries).reshape(PATHS, len(states), -1).swapaxes(0, 1)
        tracer.write(states, _unknown((1 << FIRST_ENTRY + int(bit) for bit in bits.flat), states))
        result = tracer.read(tracer.trace(partial(value or chain.value, states)))[0, 0]
    except Exception:  # a fault of the code's own shows when it runs, with its cause
        return Discontinuities("code that cannot be traced")
    layouts = {call: _layout(gaps, entries) for call, gaps in tracer.tested.items()}
    counts = {call for call, gaps in tracer.tested.items() if all(gap.flat for gap in gaps.flat)}
    mixes = result.reads >> FIRST_ENTRY + entries or any(
        layout is None for call, layout in layouts.items() if call not in counts
    )
    hidden = tracer.escape or result.hidden or ("code that mixes paths" if mixes else None)
    layouts |= dict.fromkeys(counts)
    return Discontinuities(hidden, _fewest(result.jumps), result.kinked, layouts)


def trace_steps(chain: Paths) -> Discontinuities:
    """Trace the law of each step of `chain` that starts from a random state."""
    found, escape = [], None
    try:
        for step, before in zip(chain.steps[1:], chain.run(), strict=False):
            state, tracer = before.detach().requires_grad_().clone(), Tracer()
            tracer.write(state, _unknown([1 << FIRST_ENTRY] * state.numel(), state))
            parts = tracer.trace(lambda: vars(step.law(state)))  # noqa: B023 (called at once)
            given = (part for part in parts.values() if part is not None)
            found += [traced for part in given for traced in tracer.read(part).flat]
            if escape := tracer.escape:
                break
    except Exception:
        escape = "code that cannot be traced"
    result = derive(found)
    return Discontinuities(escape or result.hidden, tuple(result.jumps), result.kinked)


def _unknown(reads: Iterable[int], like: Tensor, path: bool = True) -> TracedArray:
    formula = (ENTRY, ()) if path else None
    made = [Traced(trend=int(path), reads=bits, flat=not path, formula=formula) for bits in reads]
    return as_traced(np.array(made).reshape(like.shape))


def _within(lows: Tensor, highs: Tensor, place: int) -> TracedArray:
    """A term's entries, of which those with no range are constants."""
    pairs = zip(lows.flatten().tolist(), highs.flatten().tolist(), strict=True)
    return np.array(
        [
            Traced(
                low, high, reads=term_bit(place), formula=(TERM, (constant(place), constant(at)))
            )
            if low < high
            else constant(low)
            for at, (low, high) in enumerate(pairs)
        ]
    )


def _layout(distances: TracedArray, entries: int) -> Layout | None:
    """The layout in which each of the second path's elements reads what the first path's does."""
    reads: NDArray[Any] = np.array(
        [gap.reads >> FIRST_ENTRY for gap in distances.flat], dtype=object
    )
    for inner in range(1, len(reads) // PATHS + 1):
        if len(reads) % (PATHS * inner) == 0:
            first, second = reads.reshape(-1, PATHS, inner).swapaxes(0, 1)
            if (first << entries == second).all():
                return Layout(len(first), inner)
    return None


def _fewest(jumps: Iterable[Discontinuity]) -> tuple[Discontinuity, ...]:
    """Jumps that cover the same places. A test that is a jump by itself need be in no other."""
    jumps = set(jumps)
    while True:
        alone = {test for jump in jumps if len(jump.tests) == 1 for test in jump.tests}
        rests = ((jump.tests - alone, jump.last) for jump in jumps)
        fewer = {Discontinuity(tests, last or len(tests) == 1) for tests, last in rests if tests}
        fewer |= {Discontinuity(frozenset([test]), True) for test in alone}
        if fewer == jumps:
            return tuple(sorted(jumps, key=lambda jump: sorted(map(_position, jump.tests))))
        jumps = fewer


def _position(test: TracedTrigger) -> tuple[int, int]:
    return test.call, test.element
