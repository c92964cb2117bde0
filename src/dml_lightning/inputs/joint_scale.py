"""Spots of several assets that are drawn together, so as to cover a whole box."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.inputs.domain import Domain
from dml_lightning.inputs.scales import Scale
from dml_lightning.recipe import RECIPE

_EVEN_KNOTS, _REGION_KNOTS = 65, 33
_EDGE = 1 - 1e-14  # of a position; at 1 its offset would be infinite


@dataclass(frozen=True)
class JointScale(Scale):
    """The box `mean ± spread`, from a common level and a dispersion of random size around it.

    Independent draws never make a joint crash, and with many assets never reach a corner. Here the
    normals' mean gives the level, and the length of the rest gives the dispersion, which is about
    lognormal. Each asset's offset y then has the position y / √(1 + y²), between -1 and 1. So a
    small dispersion is a joint move, and a large one is near a corner.

    The map is continuous and has an inverse, which the audit needs.
    """

    dispersions: tuple[float, float]  #: of the offsets, two deviations below and above the median
    knots: Tensor  #: spots from a little below the box to a little above it: (assets, knots)
    positions: Tensor  #: those of the knots, from -1 to 1

    joint = True

    @classmethod
    def over(
        cls, low: Tensor, high: Tensor, move: float, logs: Tensor, widths: Tensor, shares: Tensor
    ) -> Self:
        """For the box from `low` to `high`, and assets whose σ√T is the share `move` of their spot.

        The `shares` of each asset's positions go to lognormals around `logs`, of deviations
        `widths`: all (assets, regions). The rest are spread evenly.
        """
        recipe = RECIPE.joint_spots
        margin = recipe.margin * (high - low)
        first, last = (low - margin).maximum(0.9 * low)[:, None], (high + margin)[:, None]
        even = torch.lerp(first, last, torch.linspace(0, 1, _EVEN_KNOTS).to(low))
        near = logs[..., None] + widths[..., None] * torch.linspace(-4, 4, _REGION_KNOTS).to(low)
        knots = torch.cat([even, near.flatten(1).exp().clamp(first, last)], 1).sort().values
        below = (1 - shares.sum(1, keepdim=True)) * (knots - first) / (last - first)
        for log, width, share in zip(logs.T, widths.T, shares.T, strict=True):
            below += share[:, None] * normal_cdf((knots.log() - log[:, None]) / width[:, None])
        positions = 2 * (below - below[:, :1]) / (below[:, -1:] - below[:, :1]) - 1
        least = recipe.least_dispersion * min(max(move, recipe.moves[0]), recipe.moves[1])
        dispersions = least, recipe.most_dispersion
        return cls((low + high) / 2, (high - low) / 2, False, dispersions, knots, positions)

    def spots(self, normals: Tensor) -> Tensor:
        level, rest, size = _split(normals)
        dispersion = self._median * size**self._power
        offsets = level * self._level_spread(dispersion) + dispersion * rest / size
        return _interpolated(offsets / (1 + offsets.square()).sqrt(), self.positions, self.knots)

    def normals(self, spots: Tensor) -> Tensor:
        positions = _interpolated(spots, self.knots, self.positions).clamp(-_EDGE, _EDGE)
        level, rest, dispersion = _split(positions / (1 - positions.square()).sqrt())
        size = (dispersion / self._median) ** (1 / self._power)
        return level / self._level_spread(dispersion) + size * rest / dispersion

    def domain(self, direction: Tensor) -> Domain:
        return Domain.between(self.mean - self.spread, self.mean + self.spread)

    @property
    def _median(self) -> float:
        return math.sqrt(self.dispersions[0] * self.dispersions[1])

    @property
    def _power(self) -> float:
        """The logarithm of the normals' size has a deviation of about 1 / √(2 (assets - 1))."""
        wanted = math.log(self.dispersions[1] / self.dispersions[0]) / 4
        return wanted * math.sqrt(2 * (len(self.mean) - 1))

    def _level_spread(self, dispersion: Tensor) -> Tensor:
        """It grows with the dispersion, so that a corner may have any number of low assets."""
        recipe = RECIPE.joint_spots
        squares = recipe.level**2 + (recipe.level_by_dispersion * dispersion).square()
        return (len(self.mean) * squares).sqrt()


def _split(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean along the last axis, what is left, and the standard deviation of that."""
    mean = values.mean(-1, keepdim=True)
    variance = (values - mean).square().sum(-1, keepdim=True) / (values.shape[-1] - 1)
    return mean, values - mean, variance.clamp(min=1e-60).sqrt()


def _interpolated(points: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """Linearly, at `points` (..., assets), from `values` at `known`: both (assets, knots)."""
    known, values = known.to(points), values.to(points)
    columns = points.reshape(-1, len(known)).T.contiguous()
    above = torch.searchsorted(known, columns.detach()).clamp(1, known.shape[1] - 1)
    start, end = known.gather(1, above - 1), known.gather(1, above)
    shares = (columns - start) / (end - start).where(end > start, 1)
    found = torch.lerp(values.gather(1, above - 1), values.gather(1, above), shares)
    return found.T.reshape(points.shape)
