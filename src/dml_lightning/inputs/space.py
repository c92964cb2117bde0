"""A pricer's inputs: their names, today's values, and where they are trained and tested."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.inputs.barriers import LiveSide
from dml_lightning.inputs.domain import Domain
from dml_lightning.inputs.spots import HighGamma, Scale, Spots
from dml_lightning.inputs.vary import Varied
from dml_lightning.models.base import as_tensor

GRID_POINTS = 121


@dataclass(frozen=True, eq=False)
class InputSpace:
    """The spots, then the numbers in `varied`, each uniform on its range."""

    spots: Spots
    varied: Varied
    centre: Tensor  #: today's spots: (assets,)
    deviations: Tensor  #: their σ√T, in their own units
    positive: bool  #: the model needs positive spots
    high_gamma: HighGamma
    payoff: Payoff
    stops_at_barriers: bool = False  #: `place` keeps to the domain's side of a continuous barrier

    @property
    def names(self) -> list[str]:
        """The names of the inputs, spots first."""
        several = [f"spot_{asset + 1}" for asset in range(len(self.centre))]
        return (several if len(several) > 1 else ["spot"]) + list(self.varied.inputs)

    @cached_property
    @torch.inference_mode(False)
    def domain(self) -> Domain:
        """Where a pricer is trained, searched for errors, and trusted. No draw changes it."""
        return self._whole if self.live_side is None else self.live_side.cut(self._whole)

    @cached_property
    @torch.inference_mode(False)
    def live_side(self) -> LiveSide | None:
        """The side of the payoff's continuous barriers to which the domain keeps."""
        today = self.varied.today(self.centre)
        return LiveSide.of(self.payoff, self.varied, today, self._whole, self._scale)

    @property
    def joint(self) -> bool:
        """Whether a spot depends on the other assets' normals too."""
        return self._scale.joint

    def place(self, normals: Tensor) -> Tensor:
        """Training inputs from independent standard normals, both (..., inputs)."""
        (low, high), assets = self._ends(normals), len(self.centre)
        parameters = torch.lerp(low, high, normal_cdf(normals[..., assets:]))
        normals = normals[..., :assets]
        if self.stops_at_barriers and self.live_side is not None:
            normals = self.live_side.truncated(normals, parameters)
        return torch.cat([self._scale.spots(normals), parameters], -1)

    def normals(self, inputs: Tensor) -> Tensor:
        """The inverse of `place`."""
        (low, high), assets = self._ends(inputs), len(self.centre)
        shares = ((inputs[..., assets:] - low) / (high - low)).clamp(1e-12, 1 - 1e-12)
        spots = self._scale.normals(inputs[..., :assets])
        if self.stops_at_barriers and self.live_side is not None:
            spots = self.live_side.untruncated(spots, inputs[..., assets:])
        return torch.cat([spots, torch.special.ndtri(shares)], -1)

    def test_inputs(self, points: int) -> Tensor:
        """Where errors are measured: an even grid for one input, else `points` fixed draws."""
        if len(self.names) == 1:
            shares = torch.linspace(0, 1, GRID_POINTS, dtype=torch.float64)[:, None]
        else:
            engine = torch.quasirandom.SobolEngine(len(self.names), scramble=True, seed=0)
            shares = engine.draw(points, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        (low, high), assets = self._ends(shares), len(self.centre)
        spots = self.spots.test_spots(self._scale, self.centre, shares[:, :assets])
        parameters = torch.lerp(low, high, shares[:, assets:])
        if (side := self.live_side) and side.knocks_in and not self.spots.test_range_given:
            spots = side.squeezed(spots, parameters)  # beyond it, the pricer flags the row
        rows = torch.cat([spots, parameters], 1)
        return self.domain.project(rows) if assets > 1 and not self.spots.test_range_given else rows

    @cached_property
    @torch.inference_mode(False)
    def _whole(self) -> Domain:
        """The domain, before any barrier cuts it."""
        direction = self.payoff.asset_weights(len(self.centre)) * self.deviations
        spots, (low, high) = self._scale.domain(direction), self._ends(self.centre)
        flags = spots.logarithmic
        return Domain(
            torch.cat([spots.low, low]),
            torch.cat([spots.high, high]),
            torch.cat([spots.centre, (low + high) / 2]),
            torch.block_diag(spots.ellipsoid, low.new_zeros(len(low), len(low))),
            None if flags is None else torch.cat([flags, torch.zeros_like(low)]),
        )

    @cached_property
    @torch.inference_mode(False)
    def _scale(self) -> Scale:
        scale = self.spots.scale(self.centre, self.deviations, self.positive)
        return self.spots.focus(scale, self.high_gamma)

    def _ends(self, like: Tensor) -> Tensor:
        """The lows and the highs of the parameters that vary."""
        return as_tensor(list(self.varied.ranges.values()), like).view(-1, 2).T
