"""Maps from standard normals to training spots, each asset by itself, and what they cover."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf, normal_pdf
from dml_lightning.inputs.domain import Domain

_TAIL = 1e-3  # the share of the draws that may lie beyond each limit of a domain
_JOINT_REACH = 3.7  # standard normals; 16,384 draws hold about two past it on each side
_BOX_REACH = 3.9  # the same for uniform spots, which leaves five assets their whole box


@dataclass(frozen=True)
class Scale:
    """Spots, or their logarithms, are `mean + spread × z`. Both are (assets,)."""

    mean: Tensor
    spread: Tensor
    logarithmic: bool

    joint: ClassVar[bool] = False  #: a spot moves with the other assets' normals too

    def spots(self, normals: Tensor) -> Tensor:
        """The spots that standard `normals` give."""
        moved = self.mean.to(normals) + self.spread.to(normals) * normals
        return moved.exp() if self.logarithmic else moved

    def normals(self, spots: Tensor) -> Tensor:
        """The inverse of `spots`; 0 for an asset with no spread."""
        moved = (spots.log() if self.logarithmic else spots) - self.mean.to(spots)
        return moved / self.spread.to(spots).clamp(min=1e-300)

    def domain(self, direction: Tensor) -> Domain:
        """The spots that the draws cover: an interval for one asset, and else an ellipsoid.

        Many normals lie far from the middle, but not far along any one direction. So the ellipsoid
        is drawn in along `direction` (assets,), the mix of normals that matters most to the payoff.
        """
        assets = len(direction)
        reach = -torch.special.ndtri(direction.new_tensor(_TAIL / assets))
        low, high = self.spots(torch.stack([-reach, reach])[:, None].expand(2, assets))
        if assets == 1:
            return Domain.between(low, high)
        logarithmic = self.logarithmic and bool(low.min() > 0)
        centre = (low * high).sqrt() if logarithmic else (low + high) / 2
        spread = ((high / low).log() if logarithmic else high - low) / (2 * reach)
        radius, unit = _radius(assets), torch.nn.functional.normalize(direction, dim=0)
        drawn_in = max(1 / _JOINT_REACH - 1 / radius, 0) * unit.outer(unit)
        of_normals = torch.eye(assets).to(low) / radius + drawn_in
        ellipsoid = torch.where(spread > 0, 1 / spread, 0)[:, None] * of_normals
        return Domain(low, high, centre, ellipsoid, torch.ones_like(low) if logarithmic else None)


class Box(Scale):
    """Spots are uniform on `mean ± spread`."""

    def spots(self, normals: Tensor) -> Tensor:
        return super().spots(2 * normal_cdf(normals) - 1)

    def normals(self, spots: Tensor) -> Tensor:
        return torch.special.ndtri(((super().normals(spots) + 1) / 2).clamp(1e-12, 1 - 1e-12))

    def domain(self, direction: Tensor) -> Domain:
        """The box, less the joint moves along `direction` that many assets' draws never make."""
        box = Domain.between(self.mean - self.spread, self.mean + self.spread)
        unit = torch.nn.functional.normalize(direction, dim=0)
        reach = _BOX_REACH / math.sqrt(3)  # in spreads, since a uniform's deviation is 1 / √3
        if unit.abs().sum() <= reach:
            return box
        return replace(box, ellipsoid=(unit / self.spread).outer(unit) / reach)


@dataclass(frozen=True)
class Mixture(Scale):
    """Log spots are a mixture of normals. Each tensor is (assets, components)."""

    weights: Tensor

    def spots(self, normals: Tensor) -> Tensor:
        steps = torch.linspace(-9, 9, 289).to(normals)
        knots = self.mean.to(normals)[..., None] + self.spread.to(normals)[..., None] * steps
        knots = knots.flatten(1).sort().values  # (assets, knots)
        table = self._normals(knots.T)[0].T.contiguous()
        wanted = normals.detach().reshape(-1, len(knots)).T.contiguous()
        above = torch.searchsorted(table, wanted).clamp(1, knots.shape[1] - 1)
        logs = knots.gather(1, above).T.reshape(normals.shape)
        for _ in range(5):  # Newton's method, whose last step carries the gradient
            reached, slope = self._normals(logs.detach())
            logs = logs.detach() + (normals - reached) / slope
        return logs.exp()

    def normals(self, spots: Tensor) -> Tensor:
        return self._normals(spots.log())[0]

    def _normals(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The normals of equal rank, and their slopes by `logs`."""
        spread, weights = self.spread.to(logs), self.weights.to(logs)
        distance = (logs[..., None] - self.mean.to(logs)) / spread
        below, above = ((weights * normal_cdf(side * distance)).sum(-1) for side in (1, -1))
        tail = torch.special.ndtri(below.minimum(above).clamp(min=1e-300))
        density = (weights * normal_pdf(distance) / spread).sum(-1)
        return torch.where(below < above, tail, -tail), density / normal_pdf(tail)


def _radius(assets: int) -> float:
    """The length that so many normals pass with the chance `_TAIL` (Wilson and Hilferty, 1931)."""
    variance, quantile = 2 / (9 * assets), -torch.special.ndtri(torch.tensor(_TAIL)).item()
    return math.sqrt(assets * (1 - variance + quantile * math.sqrt(variance)) ** 3)
