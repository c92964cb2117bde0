"""Black-Scholes and Bachelier: correlated Brownian motions, stepped exactly."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.products.dynamics.base import Dynamics, Gaussian, Step, as_tensor

MAX_ASSETS = 500
PerAsset = float | Sequence[float]
Correlation = float | Sequence[Sequence[float]]


class Brownian(Dynamics):
    """States that move by a constant drift and a constant covariance."""

    merges = True

    def __init__(
        self,
        vol: PerAsset = 0.2,
        rate: float = 0.0,
        assets: int = 1,
        correlation: Correlation = 0.0,
    ) -> None:
        self.assets = checks.count("assets", assets, most=MAX_ASSETS)
        self.vol: Any = vol
        self.rate = rate
        self.correlation = correlation_matrix(correlation, self.assets)
        self.check()
        eigenvalues, axes = torch.linalg.eigh(self.correlation)
        self._singular = bool(eigenvalues[0] < 1e-10)
        self._mix: Tensor | None = None
        if self._singular:
            self._mix = axes * eigenvalues.clamp(min=0).sqrt()
        elif self.correlation.triu(1).any():
            self._mix = torch.linalg.cholesky(self.correlation)

    @abstractmethod
    def drift(self, vol: Tensor) -> Tensor:
        """The states' drift for each year."""

    def steps(self, draws: Tensor, interval: Tensor, merge: int) -> list[Step]:
        if merge > 1:
            draws = draws.unflatten(0, (-1, merge)).sum(1) / math.sqrt(merge)
        vol = as_tensor(self.vol, draws)
        shift, scale = self.drift(vol) * interval * merge, vol * (interval * merge).sqrt()
        mix = None if self._mix is None else self._mix.to(draws)
        return [Step(lambda state: Gaussian(state + shift, scale, mix), noise) for noise in draws]

    def parameters(self) -> list[str]:
        return ["vol", "rate"]

    def check(self) -> None:
        self.vol = checks.per_asset("vol", self.vol, self.assets, least=0)
        self.rate = checks.number("rate", self.rate)

    def degeneracy(self) -> str | None:
        if torch.tensor(self.vol).min() == 0:
            return "vol is 0"
        return "the correlation matrix is singular" if self._singular else None


class BlackScholes(Brownian):
    """dS = (rate - dividend) S dt + vol S dW for each asset."""

    logarithmic = True

    def __init__(
        self,
        vol: PerAsset = 0.2,
        rate: float = 0.0,
        dividend: PerAsset = 0.0,
        assets: int = 1,
        correlation: Correlation = 0.0,
    ) -> None:
        self.dividend: Any = dividend
        super().__init__(vol, rate, assets, correlation)

    def drift(self, vol: Tensor) -> Tensor:
        return as_tensor(self.rate, vol) - as_tensor(self.dividend, vol) - vol.square() / 2

    def parameters(self) -> list[str]:
        return [*super().parameters(), "dividend"]

    def check(self) -> None:
        super().check()
        self.dividend = checks.per_asset("dividend", self.dividend, self.assets)


class Bachelier(Brownian):
    """dS = vol dW for each asset, with vol in the spot's units.

    As in the paper, the assets are forwards: the rate discounts, and adds no drift.
    """

    def drift(self, vol: Tensor) -> Tensor:
        return torch.zeros_like(vol)


def correlation_matrix(correlation: Any, assets: int) -> Tensor:
    """A checked (assets, assets) matrix, from a matrix or from one number for every pair."""
    if checks.is_list(correlation):
        rows = [checks.numbers("Each row of correlation", row, assets) for row in correlation]
        if len(rows) != assets:
            raise InputError(f"correlation needs {assets} rows, one an asset, not {len(rows)}.")
        matrix = torch.tensor(rows, dtype=torch.float64)
        if not torch.allclose(matrix, matrix.T) or (matrix.diagonal() - 1).abs().max() > 1e-9:
            raise InputError("correlation must be symmetric, with ones on its diagonal.")
    else:
        value = checks.number("correlation", correlation, least=-1, most=1)
        matrix = torch.full((assets, assets), value, dtype=torch.float64).fill_diagonal_(1)
    if torch.linalg.eigvalsh(matrix)[0] < -1e-10:
        raise InputError(
            "correlation is not positive semidefinite. Move it towards 0: one number for "
            f"{assets} assets must be at least {-1 / (assets - 1):.4g}."
        )
    return matrix
