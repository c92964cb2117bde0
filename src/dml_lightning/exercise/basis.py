"""Functions of a contract's state, for least squares: a layer of units that are drawn."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import silu

from dml_lightning.devices import chunk_size

_SHARPNESS = (0.7, 8.0)  # the deviation of a unit's argument over the paths
_PROBED = 2048
_CACHED = 2**17  # values of the units at a time


@dataclass(frozen=True)
class Basis:
    """A constant, the standardised features, and SiLU units of them.

    Paths lie along the last axis. It works in float32, whose rounding only nudges a policy.
    """

    mean: Tensor  #: (features, 1)
    scale: Tensor
    weights: Tensor  #: (units, features)
    biases: Tensor  #: (units, 1)

    @classmethod
    def draw(
        cls,
        features: Tensor,
        units: int,
        generator: torch.Generator,
        chances: Tensor | None = None,
        pilot: tuple[Self, Tensor] | None = None,
    ) -> Self:
        """Units that each bend at one of the paths, picked by their `chances`.

        Given a `pilot` fit, as a basis and its coefficients, they face the ways in which that
        fit's gradient changes. So few are spent on features that do not matter.
        """
        mean, deviation = features.mean(1, True), features.std(1, correction=0, keepdim=True)
        scale = torch.where(deviation > 1e-9 * mean.abs(), 1 / deviation, 0)
        chances = torch.ones(features.shape[1]) if chances is None else chances.cpu()
        picked = torch.multinomial(chances, 2 * units, True, generator=generator)
        points = ((features[:, picked] - mean) * scale).float()
        directions = torch.randn(units, len(features), generator=generator, dtype=torch.float32)
        directions = directions.to(points)
        if pilot is not None:
            slopes = pilot[0]._gradients(points, pilot[1])
            turns = (slopes[:, :units] - slopes[:, units:]).T
            directions = turns + 0.1 * directions * turns.square().mean(0).sqrt()
        spread = (directions @ ((features[:, :_PROBED] - mean) * scale).float()).std(
            1, keepdim=True
        )
        least, most = map(math.log, _SHARPNESS)
        sharpness = torch.linspace(least, most, units, dtype=torch.float32).exp().to(points)
        weights = torch.where(spread > 0, directions * sharpness[:, None] / spread, 0)
        return cls(mean, scale, weights, -(weights * points[:, :units].T).sum(1, True))

    def __call__(self, features: Tensor) -> Tensor:
        """Every function: (1 + features + units, paths)."""
        points = self._points(features)
        functions = points.new_ones(1 + len(points) + len(self.weights), points.shape[1])
        functions[1 : 1 + len(points)] = points
        units = functions[1 + len(points) :]
        silu(torch.addmm(self.biases, self.weights, points, out=units), inplace=True)
        return functions

    def combine(self, coefficients: Tensor, features: Tensor) -> Tensor:
        """The sums (outputs, paths) that `coefficients` (outputs, functions) give."""
        points = self._points(features)
        weights, biases = self.weights.to(points), self.biases.to(points)
        level, linear, bent = coefficients.to(points).split([1, len(points), len(weights)], 1)
        blocks = points.split(chunk_size(_CACHED, points.device) // len(weights), 1)
        sums = [bent @ silu(torch.addmm(biases, weights, block)) for block in blocks]
        return torch.cat(sums, 1).addmm_(linear, points).add_(level)

    def _points(self, features: Tensor) -> Tensor:
        return ((features - self.mean.to(features)) * self.scale.to(features)).float()

    def _gradients(self, points: Tensor, coefficients: Tensor) -> Tensor:
        """Of one combination of the units, by the standardised `points`."""
        inner = torch.addmm(self.biases, self.weights, points)
        slopes = inner.sigmoid() * (1 + inner * (1 - inner.sigmoid()))
        return self.weights.T @ (coefficients[-len(inner) :, None].float() * slopes)
