"""What a path does between its steps: the Brownian bridge (Beaglehole, Dybvig and Zhou, 1997)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

Level = float | Tensor
_IMAGES = 6  # reflections on each side of a corridor
_WIDEST = 1.75  # a step's deviation, in corridors, past which under 3e-6 of the paths survive


@dataclass(frozen=True)
class Bridge:
    """The states at both ends of each step, and its variance: all (paths, steps, assets)."""

    start: Tensor
    end: Tensor
    variance: Tensor
    logarithmic: bool

    def survival(self, lower: Level | None = None, upper: Level | None = None) -> Tensor:
        """The chance that each asset stays between the levels throughout each step, given its ends.

        It falls to 0 continuously as either end nears a level.
        """
        variance = self.variance.clamp(min=1e-30)
        if isinstance(lower, int | float) and self.logarithmic and lower <= 0:
            lower = None
        if lower is not None and upper is not None:
            return self._between(self._state(lower), self._state(upper), variance)
        level, side = (upper, -1) if lower is None else (lower, 1)
        if level is None:
            return torch.ones_like(self.end)
        before, after = ((side * (end - self._state(level))).relu() for end in self._ends)
        return -torch.expm1(-2 * before * after / variance)

    def starts_between(self, lower: Level | None, upper: Level | None) -> Tensor:
        """Whether each asset's first step starts strictly between the levels: (paths, assets)."""
        first = self.start[:, 0]
        above = (
            torch.ones_like(first, dtype=torch.bool)
            if lower is None
            else first > self._state(lower)
        )
        return above if upper is None else above & (first < self._state(upper))

    def _between(self, lower: Level, upper: Level, variance: Tensor) -> Tensor:
        """The method of images, in units of the corridor's width."""
        width = upper - lower
        before, after = (((end - lower) / width).clamp(0, 1) for end in self._ends)
        rate = -2 / (variance / width**2).clamp(max=_WIDEST**2)
        total = torch.zeros_like(after)
        for image in range(-_IMAGES, _IMAGES + 1):
            total = total + (rate * image * (image + after - before)).exp()
            total = total - (rate * (image + before) * (image + after)).exp()
        return total.clamp(0, 1)

    @property
    def _ends(self) -> tuple[Tensor, Tensor]:
        return self.start, self.end

    def _state(self, level: Level) -> Level:
        if isinstance(level, Tensor) and self.logarithmic:
            return level.clamp(min=1e-30).log()
        return math.log(max(level, 1e-100)) if self.logarithmic else level
