"""The model's steps, laid over the contract's dates."""

import heapq
import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Self

from dml_lightning.market.dates import SAME_TIME


@dataclass(frozen=True)
class Schedule:
    """Equal steps between each two stops. A stop is a date, or a time such as a dividend's.

    >>> Schedule.over([0.25, 1.0]).no_longer_than(0.4).grid
    (0.25, 0.625, 1.0)
    """

    stops: tuple[float, ...]
    counts: tuple[int, ...]  #: the steps from the stop before

    @classmethod
    def over(cls, dates: Sequence[float], others: Iterable[float] = ()) -> Self:
        """One step to each date, and to each of the `others` before the last."""
        stops = list(dates)
        for time in others:
            place = bisect_left(stops, time - SAME_TIME)
            if time > 0 and place < len(stops) and stops[place] > time + SAME_TIME:
                stops.insert(place, time)
        return cls(tuple(stops), (1,) * len(stops))

    @cached_property
    def grid(self) -> tuple[float, ...]:
        """The end of each step, in years."""
        spans = zip(self.stops, self._spans, self.counts, strict=True)
        return tuple(
            stop - span * (left / count)
            for stop, span, count in spans
            for left in reversed(range(count))
        )

    @cached_property
    def ends(self) -> tuple[int, ...]:
        """How many steps lie up to each stop."""
        return tuple(accumulate(self.counts))

    def steps_until(self, stop: float) -> int:
        """How many steps lie up to one stop."""
        return self.ends[bisect_left(self.stops, stop - SAME_TIME)]

    def spread(self, steps: int) -> Self:
        """With `steps` in all, shared so that the longest is as short as it can be."""
        counts, spans = list(self.counts), self._spans
        longest = [(-span / counts[index], index) for index, span in enumerate(spans)]
        heapq.heapify(longest)
        for _ in range(steps - sum(counts)):
            index = longest[0][1]
            counts[index] += 1
            heapq.heapreplace(longest, (-spans[index] / counts[index], index))
        return replace(self, counts=tuple(counts))

    def no_longer_than(self, years: float) -> Self:
        """With more steps wherever one is longer than `years`."""
        needed = (math.ceil(span / years * (1 - 1e-9)) for span in self._spans)
        return replace(self, counts=tuple(map(max, self.counts, needed)))

    def cut(self, parts: int) -> Self:
        """With each step cut into equal `parts`."""
        return replace(self, counts=tuple(count * parts for count in self.counts))

    @property
    def _spans(self) -> list[float]:
        return [end - start for start, end in pairwise((0.0, *self.stops))]


def round_step(years: float, steps: int) -> float:
    """A step of few digits, of which it takes `steps` to cover `years`.

    >>> round_step(1, 64)
    0.0158
    """
    ceiling = years / max(steps - 1, 0.5) * (1 - 1e-6)
    digits = -math.floor(math.log10(ceiling))
    while (step := round(math.floor(ceiling * 10**digits) / 10**digits, digits)) < years / steps:
        digits += 1
    return step
