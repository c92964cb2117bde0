"""Pre-integration (Griewank, Kuo, Leövey and Sloan, 2018): discontinuities, integrated out.

Given the rest of the noise, each trigger of the payoff is crossed at one value of one normal, its
root. Between sorted roots the payoff is continuous. So the sum, over those intervals, of the
interval's probability times the payoff at a random point inside it has the payoff's mean, and is
continuous in everything that moves the path or the roots. Autograd can then differentiate it.
"""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.simulation.paths import Paths
from dml_lightning.sorting import ascending

SLOPE_POINTS = 4
_NEGLIGIBLE = 1e-11  # an interval's probability


class Roots(Protocol):
    """Finds a payoff's roots, from its declared triggers or from its traced ones."""

    #: A call's graph spans every date, so many intervals share `SLOPE_POINTS` of them.
    costly_slopes: bool

    @property
    def count(self) -> int: ...

    @property
    def calls(self) -> int:
        """About how many calls of the payoff a path takes."""

    @property
    def graphs(self) -> int: ...

    @property
    def cost(self) -> float: ...

    def tested_steps(self, paths: Paths) -> list[int]: ...

    def locate(self, paths: Paths, line: Line, order: int) -> Tensor: ...

    def value_along(self, paths: Paths, line: Line) -> Callable[[Tensor], Tensor]:
        """The map from a position on the line to each path's discounted payoff there."""


def preintegrated_value(paths: Paths, roots: Roots, order: int = 1) -> Tensor:
    """Each path's discounted payoff, (samples, paths), with derivatives right to `order`."""
    if not roots.count:
        return paths.value(paths.run())
    line = Line.through(paths, roots.tested_steps(paths))
    with torch.enable_grad():
        located = roots.locate(paths, line, order)
    edges = normal_cdf(ascending(located))
    lower = torch.cat([torch.zeros_like(edges[:1]), edges])
    chances = torch.cat([edges, torch.ones_like(edges[:1])]) - lower
    share, value_at = normal_cdf(line.drawn), roots.value_along(paths, line)

    def pay(below: Tensor, chance: Tensor, within: Tensor) -> Tensor:
        """The payoff at a share of the way through an interval's probability."""
        centred = (2 * torch.addcmul(below, chance, within) - 1).clamp(-1 + 1e-15, 1 - 1e-15)
        return value_at(torch.erfinv(centred) * math.sqrt(2))

    total, matter = chances.new_zeros(()), (chances.flatten(1).amax(1) > _NEGLIGIBLE).tolist()
    many = order == 1 and len(chances) > SLOPE_POINTS
    sampled = many and roots.costly_slopes
    for index, (below, chance) in enumerate(zip(lower.unbind(), chances.unbind(), strict=True)):
        if not matter[index]:
            continue
        with torch.set_grad_enabled(not sampled):
            cash = pay(below, chance, share)
        if many and not sampled and index == 0:
            # The lowest interval holds a note's put, so its slope gets a second point.
            mirrored = (pay(below, chance, 1 - share) - cash) / 2
            cash = cash + (mirrored - mirrored.detach())
        total = torch.addcmul(total, chance, cash)
    # Σ chance × ∇cash is a mean over t, so a few stratified points stand for all the intervals.
    for stratum in range(SLOPE_POINTS * sampled):
        quantile = ((stratum + share) / SLOPE_POINTS).clamp(1e-15, 1 - 1e-15)
        interval = (edges < quantile).sum(0, keepdim=True, dtype=torch.uint8).long()
        below, chance = lower.gather(0, interval)[0], chances.gather(0, interval)[0]
        cash = pay(below, chance, ((quantile - below) / chance).detach())
        total = total + (cash - cash.detach()) / SLOPE_POINTS
    return total
