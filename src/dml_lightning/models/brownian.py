"""Black-Scholes and Bachelier: correlated Brownian motions, stepped exactly."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market import curves
from dml_lightning.market.curves import Dividends, Quote, Quotes
from dml_lightning.market.parameters import Shared, dense
from dml_lightning.models.base import Dynamics, Gaussian, Grid, Step, as_tensor, shifted
from dml_lightning.models.correlation import correlation_matrix
from dml_lightning.models.unit_errors import in_percent, lognormal_vol_errors

MAX_ASSETS = 500
_NOT_DEFINITE = (
    "The correlation matrix must be positive definite throughout vary, the ends included. "
    "Narrow the ranges, so that they keep away from 1 and from strong negative values."
)
Correlation = float | Sequence[Sequence[float]]


class Brownian(Dynamics, ABC):
    """States whose drift and covariance depend on the time alone."""

    merges = exact_scheme = exact_bridge = additive_steps = continuous_coefficients = True
    _by_asset: Sequence[str] = ("vol", "dividend")
    correlation_note: str | None = None  #: how the matrix was repaired
    asset_names: list[str] | None = None  #: if a Series or a DataFrame gave any

    @torch.inference_mode(False)
    def __init__(
        self,
        vol: Quotes = 0.2,
        rate: Quote = 0.0,
        assets: int = 1,
        correlation: Correlation = 0.0,
    ) -> None:
        self.assets = checks.count("assets", assets, most=MAX_ASSETS)
        self.vol: Any = vol
        self.rate = rate
        self.correlation, self.correlation_note = correlation_matrix(correlation, self.assets)
        by_asset = {name: getattr(self, name, None) for name in self._by_asset}
        self.asset_names = checks.asset_names(correlation=correlation, **by_asset)
        self.check()
        self._factorise()
        if self._singular and self._vols_drift_apart():
            raise InputError(
                "A vol curve for each asset needs a correlation matrix that is not singular. "
                "Move the correlation towards 0, or give all assets one curve."
            )

    def _factorise(self) -> None:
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

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        moves = self._moves(grid.merged())
        if len(grid.blocks) < len(draws):
            draws = self._merged_noise(draws, grid, moves)
        shared = moves.mix is None or moves.mix.ndim < 5
        mixes: Any = [moves.mix] * len(draws) if shared else moves.mix
        each = zip(moves.mean, moves.scale, mixes, draws, strict=True)
        return [
            Step(partial(shifted, shift, scale, mix), noise) for shift, scale, mix, noise in each
        ]

    def _moves(self, grid: Grid) -> Gaussian:
        """The law of each draw's move, with the draws as the leading axis."""
        start, end, years = grid.times[:-1], grid.times[1:], grid.intervals
        flat = self.flat_between(start, end)
        vol = as_tensor(flat.vol, years)
        mix = None if self._mix is None else self._mix.to(years)
        if self._vols_drift_apart():  # over a step, they are less correlated than at any instant
            shares, variances = curves.pieces(self.vol, start, end, power=2)
            vols = variances.sqrt()
            overlap = torch.einsum("...k,...ki,...kj->...ij", shares, vols, vols)
            overlap = overlap / (vol.unsqueeze(-1) * vol.unsqueeze(-2))
            mix = torch.linalg.cholesky(self.correlation.to(years) * overlap)
        return Gaussian(flat.drift(vol) * years, vol * years.sqrt(), mix)

    def _merged_noise(self, draws: Tensor, grid: Grid, merged: Gaussian) -> Tensor:
        """The noise by which each `merged` move equals the sum of its block's moves."""
        if not curves.curves_in(self.vol):
            years = grid.intervals[:, :1].detach()  # a varied maturity stretches all steps alike
            return grid.totals(draws * years.sqrt()) / grid.totals(years).sqrt()
        fine, zero = self._moves(grid), draws.new_zeros(())
        apart = self._vols_drift_apart()
        total = grid.totals(Gaussian(zero, fine.scale, fine.mix if apart else None).sample(draws))
        return Gaussian(zero, merged.scale, merged.mix if apart else None).noise(total).detach()

    def _vols_drift_apart(self) -> bool:
        several = self._mix is not None and isinstance(self.vol, list)
        return several and bool(curves.curves_in(self.vol))

    def parameters(self) -> list[str]:
        return ["vol", "rate"]

    def named_numbers(self) -> dict[str, Any]:
        found = super().named_numbers()
        if self.assets > 1:
            rows = enumerate(self.correlation.tolist(), start=1)
            found["correlation"] = Shared(Shared([None] * skip + row[skip:]) for skip, row in rows)
        return found

    def with_values(self, **values: Any) -> Self:
        changed = super().with_values(**values)
        if (given := values.get("correlation")) is None:
            return changed
        upper: Any = given if isinstance(given, Tensor) else dense(given)
        upper = upper[..., None] if upper.ndim == 3 else upper  # one number for each sample
        upper = upper.expand(*upper.shape[:-2], self.assets, self.assets).triu(1)
        changed.correlation = upper + upper.mT + torch.eye(self.assets).to(upper)
        if upper.ndim == 2:
            changed._factorise()
            return changed
        changed._mix, failed = torch.linalg.cholesky_ex(changed.correlation)
        if failed.any():
            raise InputError(_NOT_DEFINITE)
        return changed

    def check_values(self, **values: object) -> None:
        super().check_values(**values)
        if "correlation" in values and self.with_values(**values)._singular:
            raise InputError(_NOT_DEFINITE)

    def check(self) -> None:
        self.vol = curves.quote("vol", self.vol, self.assets, least=0)
        self.rate = curves.quote("rate", self.rate)

    def degeneracy(self) -> str | None:
        if min(curves.numbers_in(self.vol)) == 0:
            return "vol is 0"
        if any(min(curve.forwards(2)) <= 1e-12 for curve in curves.curves_in(self.vol)):
            return "the vol curve has a forward variance of 0"
        return "the correlation matrix is singular" if self._singular else None


class BlackScholes(Brownian):
    """dS = (rate - dividend) S dt + vol S dW for each asset.

    `vol`, `rate` and `dividend` may each be a `Curve`. On the `times` of `cash_dividends`, the spot
    falls by their `values`.
    """

    logarithmic = True

    def __init__(
        self,
        vol: Quotes = 0.2,
        rate: Quote = 0.0,
        dividend: Quotes = 0.0,
        assets: int = 1,
        correlation: Correlation = 0.0,
        cash_dividends: Dividends = None,
    ) -> None:
        self.dividend: Any = dividend
        super().__init__(vol, rate, assets, correlation)
        if cash_dividends is not None:
            self.cash_dividends = curves.payments(cash_dividends, self.assets)

    def drift(self, vol: Tensor) -> Tensor:
        return as_tensor(self.rate, vol) - as_tensor(self.dividend, vol) - vol.square() / 2

    def parameters(self) -> list[str]:
        return [*super().parameters(), "dividend"]

    def check(self) -> None:
        super().check()
        self.dividend = curves.quote("dividend", self.dividend, self.assets)

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        return [
            *lognormal_vol_errors(self.vol, maturity),
            *super().unit_slips(spots, maturity),
            *in_percent("dividend", self.dividend, 0.5),
        ]


class Bachelier(Brownian):
    """dS = vol dW for each asset, with vol in the spot's units.

    As in the paper, the assets are forwards: the rate discounts, and adds no drift.
    """

    def drift(self, vol: Tensor) -> Tensor:
        return torch.zeros_like(vol)

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        errors = super().unit_slips(spots, maturity)
        vol, spot = max(curves.numbers_in(self.vol)), min(map(math.fabs, spots))
        if 0 < vol < min(1, spot / 200):
            errors.append(
                f"A Bachelier vol is in the spot's units, so {vol:g} is {vol / spot:.2%} of the "
                f"spot. For {vol:.0%}, write {vol * spot:g}."
            )
        return errors
