"""Merton's jump diffusion, stepped exactly."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.market.curves import Dividends, Quote, Quotes
from dml_lightning.models.base import Gaussian, Grid, Step, as_tensor
from dml_lightning.models.brownian import BlackScholes, Correlation

_RAREST = 1e-13  # counts of jumps that are less likely are never drawn


class Merton(BlackScholes):
    """Black-Scholes with lognormal jumps (Merton, 1976).

    Each asset jumps on its own, `intensity` times a year on average. The logarithm of a jump has
    mean `jump_mean` and deviation `jump_deviation`, and the drift makes up for the jumps. A step
    takes three draws for each asset: the diffusion, the number of jumps, and their total size.
    """

    mixture, exact_bridge = True, False
    _by_asset = ("vol", "dividend", "intensity", "jump_mean", "jump_deviation")

    def __init__(
        self,
        vol: Quotes = 0.2,
        rate: Quote = 0.0,
        intensity: float | Sequence[float] = 0.5,
        jump_mean: float | Sequence[float] = -0.1,
        jump_deviation: float | Sequence[float] = 0.15,
        dividend: Quotes = 0.0,
        assets: int = 1,
        correlation: Correlation = 0.0,
        cash_dividends: Dividends = None,
    ) -> None:
        self.intensity: Any = intensity
        self.jump_mean: Any = jump_mean
        self.jump_deviation: Any = jump_deviation
        super().__init__(vol, rate, dividend, assets, correlation, cash_dividends)

    @property
    def factors(self) -> int:
        return 3 * self.assets

    def drift(self, vol: Tensor) -> Tensor:
        intensity, mean, deviation = self.jump_terms(vol)
        return super().drift(vol) - intensity * torch.expm1(mean + deviation.square() / 2)

    def jump_terms(self, like: Tensor) -> tuple[Tensor, ...]:
        """The intensity, and the mean and deviation of a jump's logarithm."""
        terms = self.intensity, self.jump_mean, self.jump_deviation
        return tuple(as_tensor(term, like) for term in terms)

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        diffusion, arrivals, sizes = draws.split(self.assets, -1)
        intensity, mean, deviation = self.jump_terms(draws)
        expected = intensity * grid.intervals
        counts = _poisson(expected.detach(), arrivals.detach())
        jumps = grid.totals(counts * mean + counts.sqrt() * deviation * sizes)
        weights: Any = [None] * len(grid.blocks)
        if expected.requires_grad:  # a count has no derivative, so its probability carries it
            log_chance = grid.totals(counts * expected.clamp(min=1e-30).log() - expected).sum(-1)
            weights = (log_chance - log_chance.detach()).exp()
        each = zip(super().transitions(diffusion, grid), jumps, weights, strict=True)
        return [
            Step(partial(_jumped, step, jump), step.noise, weight=weight)
            for step, jump, weight in each
        ]

    def parameters(self) -> list[str]:
        return [*super().parameters(), "intensity", "jump_mean", "jump_deviation"]

    def check(self) -> None:
        super().check()
        per_asset = partial(checks.per_asset, assets=self.assets)
        self.intensity = per_asset("intensity", self.intensity, least=0, most=1_000)
        self.jump_mean = per_asset("jump_mean", self.jump_mean, least=-5, most=5)
        self.jump_deviation = per_asset("jump_deviation", self.jump_deviation, least=0, most=3)


def poisson_chances(expected: Tensor) -> Tensor:
    """The chance of 0, 1, 2, ... events, along a new first axis, as far as any counts."""
    most = expected.max().item()
    counts = torch.arange(math.ceil(most + 8 * math.sqrt(most) + 10)).to(expected)
    counts = counts.view(-1, *[1] * expected.ndim)
    return (counts * expected.clamp(min=1e-30).log() - expected - torch.lgamma(counts + 1)).exp()


def _poisson(expected: Tensor, normals: Tensor) -> Tensor:
    """Poisson counts at the quantiles of standard `normals`."""
    counts = torch.zeros_like(expected + normals)
    for more in poisson_chances(expected).flip(0).cumsum(0).flip(0)[1:]:
        reached = (normals > -torch.special.ndtri(more.clamp(max=1))) & (more > _RAREST)
        if not reached.any():
            break
        counts += reached
    return counts


def _jumped(diffusion: Step, jump: Tensor, state: Tensor) -> Gaussian:
    return diffusion.law(state + jump)
