"""A pricer's inputs: their names, today's values, and where they are trained and tested."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.inputs.spots import Bends, Scale, Spots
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
    high_gamma: Bends

    @property
    def names(self) -> list[str]:
        """The names of the inputs, spots first."""
        several = [f"spot_{asset + 1}" for asset in range(len(self.centre))]
        return (several if len(several) > 1 else ["spot"]) + list(self.varied.inputs)

    def place(self, normals: Tensor) -> Tensor:
        """Training inputs from independent standard normals, both (..., inputs)."""
        (low, high), assets = self._ends(normals), len(self.centre)
        parameters = torch.lerp(low, high, normal_cdf(normals[..., assets:]))
        return torch.cat([self._scale.spots(normals[..., :assets]), parameters], -1)

    def normals(self, inputs: Tensor) -> Tensor:
        """The inverse of `place`."""
        (low, high), assets = self._ends(inputs), len(self.centre)
        shares = ((inputs[..., assets:] - low) / (high - low)).clamp(1e-12, 1 - 1e-12)
        spots = self._scale.normals(inputs[..., :assets])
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
        return torch.cat([spots, torch.lerp(low, high, shares[:, assets:])], 1)

    @cached_property
    @torch.inference_mode(False)
    def _scale(self) -> Scale:
        scale = self.spots.scale(self.centre, self.deviations, self.positive)
        return self.spots.focus(scale, self.high_gamma)

    def _ends(self, like: Tensor) -> Tensor:
        """The lows and the highs of the parameters that vary."""
        return as_tensor(list(self.varied.ranges.values()), like).view(-1, 2).T
