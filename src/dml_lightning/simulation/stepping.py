"""A model's steps along a schedule, with the cash dividends between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market.curves import curves_in
from dml_lightning.market.dates import MAX_DATES, SAME_TIME, evenly_spaced
from dml_lightning.models.base import Dynamics, Gaussian, Grid, Step, ex_dividend
from dml_lightning.simulation.clock import Clock
from dml_lightning.simulation.schedule import Schedule

MAX_STEPS = 2_000  # as a setting; dates and max_step may lead to MAX_DATES
MAX_DRAWS_PER_PATH = 20_000  # Sobol points have at most 21,201 dimensions


@dataclass(frozen=True)
class Stepping:
    """Where a product's steps lie, which of them end on a date, and which on an ex-date."""

    schedule: Schedule
    dates: Sequence[float] | None  #: None if every step ends on one
    dividends: Mapping[float, Sequence[float]]  #: the cash of each asset, by ex-date

    @classmethod
    def lay(
        cls,
        dynamics: Dynamics,
        dates: Sequence[float],
        steps: int | None,
        longest: float,
        continuous: bool,
    ) -> Self:
        """At least `steps` over `dates`, none of them over `longest` years."""
        dividends = _dividends(dynamics, dates[-1])
        knots = list(dividends)
        if continuous:  # a bridge is exact only while the drift and the vol stay the same
            curves = (
                curve
                for value in dynamics.curve_parameters().values()
                for curve in curves_in(value)
            )
            knots += [time for curve in curves for time in curve.times]
            if any(time > dates[-1] - SAME_TIME for time in dividends):
                raise InputError(
                    "A level with continuous monitoring cannot have a cash dividend at its "
                    "maturity. Move one of the two by a day."
                )
        if steps is not None and steps < len(dates):
            raise InputError(
                f"steps must be at least the payoff's {len(dates)} dates, not {steps}. "
                "Leave steps out, or set it to null."
            )
        schedule = Schedule.over(dates, knots).spread(steps or 0).no_longer_than(longest)
        if (total := schedule.ends[-1]) > MAX_DATES:
            raise InputError(
                f"This needs {total:,} steps, past the limit of {MAX_DATES:,}. "
                "Raise max_step, or monitor fewer dates."
            )
        checks.count("steps × factors", total * dynamics.factors, most=MAX_DRAWS_PER_PATH)
        plain = evenly_spaced(schedule.stops) and not (dividends or dynamics.curve_parameters())
        if dynamics.even_steps_only and not plain:
            raise InputError(
                f"{type(dynamics).__name__}.steps takes one interval for all steps, so it cannot "
                "have uneven dates, curves or cash dividends. Write it as "
                "`transitions(draws, grid)`, or do without those."
            )
        return cls(schedule, None if continuous else dates, dividends)

    def cut(self, parts: int) -> Self:
        """With each step cut into equal `parts`."""
        return replace(self, schedule=self.schedule.cut(parts))

    @cached_property
    def stops(self) -> tuple[int, ...]:
        """How many steps lie up to each point that no aggregated step may pass."""
        ends = self.schedule.ends
        return tuple(range(1, ends[-1] + 1)) if self.dates is None else ends

    def steps(
        self, dynamics: Dynamics, draws: Tensor, clock: Clock, aggregated: bool
    ) -> tuple[list[Step], tuple[int, ...]]:
        """The steps for `draws`, at the times of `clock`, and `Paths.ends`."""
        count, aggregated = len(draws), aggregated and dynamics.merges
        stops = self.stops if aggregated else range(1, self.stops[-1] + 1)
        reached = [*(stop for stop in stops if stop < count), count]
        blocks = [end - start for start, end in pairwise([0, *reached])]
        if dynamics.even_steps_only:
            interval = clock(draws.new_tensor(self.schedule.stops[-1])) / self.stops[-1]
            steps = dynamics.steps(draws, interval, blocks[0])
        else:
            times = draws.new_tensor((0, *self.schedule.grid[:count])).view(-1, 1, 1, 1)
            steps = dynamics.transitions(draws, Grid(clock(times), blocks))
        places = {stop: place for place, stop in enumerate(stops, start=1)}
        for stop, cash in self._cash.items():
            if stop < count:
                after = steps[places[stop]]
                law = partial(_after_dividend, after, draws.new_tensor(cash))
                steps[places[stop]] = replace(after, law=law)
        return steps, tuple(places[end] for end in self._date_ends)

    def dividends_on_dates(self, like: Tensor) -> Tensor | None:
        """The cash that goes ex on each date, (dates, 1, 1, assets), if any does."""
        paid = [self._cash.get(end) for end in self._date_ends]
        if (some := next(filter(None, paid), None)) is None:
            return None
        return like.new_tensor([cash or [0] * len(some) for cash in paid])[:, None, None]

    def total_dividends(self, like: Tensor) -> Tensor:
        """The cash of each asset up to maturity."""
        return sum(map(like.new_tensor, self.dividends.values()), torch.zeros_like(like))

    @cached_property
    def _date_ends(self) -> Sequence[int]:
        return (
            self.stops if self.dates is None else list(map(self.schedule.steps_until, self.dates))
        )

    @cached_property
    def _cash(self) -> dict[int, Sequence[float]]:
        return {self.schedule.steps_until(time): cash for time, cash in self.dividends.items()}


def _dividends(dynamics: Dynamics, maturity: float) -> dict[float, list[float]]:
    """The cash dividends after today, up to and at `maturity`."""
    found: dict[float, list[float]] = {}
    for asset, paid in enumerate(dynamics.cash_dividends if dynamics.ex_dividends_given else ()):
        for time, cash in zip(paid.times, paid.values, strict=True) if paid else ():
            if cash and 0 < time <= maturity + SAME_TIME:
                time = next((known for known in found if abs(known - time) <= SAME_TIME), time)
                found.setdefault(time, [0.0] * dynamics.assets)[asset] += cash
    return found


def _after_dividend(step: Step, cash: Tensor, state: Tensor) -> Gaussian:
    return step.law(ex_dividend(state, cash))
