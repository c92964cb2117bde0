"""Where a product's payoff and its steps can be discontinuous."""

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
    TINY,
    Discontinuity,
    Traced,
    TracedTrigger,
    constant,
    derive,
    term_bit,
)
from dml_lightning.tracing.tracer import Tracer

PATHS = 2  #: in a trace; the second shows along which axis a comparison has its paths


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
class Trace:
    """What tracing has proved of a piece of code. The defaults describe a smooth one."""

    hidden: str | None = None  #: the function through which it may be discontinuous unseen
    discontinuities: tuple[Discontinuity, ...] = ()
    kinked: bool = False
    #: The comparisons of numbers that depend on the path; None where those are flat, as counts are.
    layouts: dict[int, Layout | None] = field(default_factory=dict)
    positive: bool = False  #: it holds for positive spots alone
    nonnegative: bool = False  #: the result is never below 0

    @property
    def continuous(self) -> bool:
        return not (self.hidden or self.discontinuities)

    @property
    def triggers(self) -> list[TracedTrigger]:
        """All the triggers that make its discontinuities, in the order of the code."""
        return sorted(
            {
                trigger
                for discontinuity in self.discontinuities
                for trigger in discontinuity.triggers
            },
            key=_position,
        )

    @property
    def moves_with_inputs(self) -> bool:
        """Whether an input moves a trigger other than through the path, as today's spot may."""
        return any(trigger.distance.reads & (SPOTS | TERMS) for trigger in self.triggers)

    def moves_with_term(self, place: int) -> bool:
        """Whether the varied term at `place` in `Paths.terms` moves a trigger, as a strike may."""
        return any(trigger.distance.reads & term_bit(place) for trigger in self.triggers)


def trace_payoff(
    paths: Paths, value: Callable[[Tensor], Tensor] | None = None, positive: bool = False
) -> Trace:
    """Trace the payoff of `paths`, or another `value` of its states. It has 1 sample of `PATHS`.

    With `positive`, the states that are spots are taken to stay above 0.
    """
    try:
        states = torch.stack(paths.run()).detach().requires_grad_().clone()
        tracer, entries = Tracer(), states[:, 0, 0].numel()
        tracer.write(paths.start, _unknown([SPOTS] * paths.start.numel(), paths.start, path=False))
        for place, (name, term) in enumerate(paths.terms.items()):
            lows, highs = paths.term_ranges[name]
            tracer.write(term, _within(lows, highs, place))
        for latent in paths.latent_states():  # it is random, but no spot moves it
            tracer.write(latent, _unknown([TERMS] * latent.numel(), latent, path=False))
        bits = np.arange(PATHS * entries).reshape(PATHS, len(states), -1).swapaxes(0, 1)
        tracer.write(states, _unknown((1 << FIRST_ENTRY + int(bit) for bit in bits.flat), states))
        for spots in (paths.start, states) if positive else ():
            for each in tracer.read(spots[..., : paths.dynamics.assets]).flat:
                each.low = TINY
        result = tracer.read(tracer.trace(partial(value or paths.value, states)))[0, 0]
    except Exception:  # a fault of the code's own shows when it runs, with its cause
        return Trace("code that cannot be traced")
    layouts = {call: _layout(gaps, entries) for call, gaps in tracer.tested.items()}
    counts = {call for call, gaps in tracer.tested.items() if all(gap.flat for gap in gaps.flat)}
    mixes = result.reads >> FIRST_ENTRY + entries or any(
        layout is None for call, layout in layouts.items() if call not in counts
    )
    hidden = tracer.escape or result.hidden or ("code that mixes paths" if mixes else None)
    layouts |= dict.fromkeys(counts)
    nonnegative = result.low >= 0 and not (tracer.escape or result.partial)
    found = _fewest(result.discontinuities)
    return Trace(hidden, found, result.kinked, layouts, positive, nonnegative)


def trace_steps(paths: Paths, first: int = 1) -> Trace:
    """Trace the law of each step from `first` on. Those after step 0 start from a random state."""
    found, escape = [], None
    try:
        for step, before in list(zip(paths.steps, [paths.start, *paths.run()], strict=False))[
            first:
        ]:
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
    return Trace(escape or result.hidden, tuple(result.discontinuities), result.kinked)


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


def _fewest(discontinuities: Iterable[Discontinuity]) -> tuple[Discontinuity, ...]:
    """The fewest at the same places. A trigger that stands by itself need be in no other."""
    discontinuities = set(discontinuities)
    while True:
        alone = {
            trigger
            for discontinuity in discontinuities
            if len(discontinuity.triggers) == 1
            for trigger in discontinuity.triggers
        }
        rests = (
            (discontinuity.triggers - alone, discontinuity.last)
            for discontinuity in discontinuities
        )
        fewer = {
            Discontinuity(triggers, last or len(triggers) == 1)
            for triggers, last in rests
            if triggers
        }
        fewer |= {Discontinuity(frozenset([trigger]), True) for trigger in alone}
        if fewer == discontinuities:
            return tuple(
                sorted(
                    discontinuities,
                    key=lambda discontinuity: sorted(map(_position, discontinuity.triggers)),
                )
            )
        discontinuities = fewer


def _position(trigger: TracedTrigger) -> tuple[int, int]:
    return trigger.call, trigger.element
