"""Schemes for Heston's variance. For each step, they give ∫V dt, ∫√V dW and the next V."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

_FLOOR = 1e-30  # stands for 0, where the square root has no derivative
_LOWEST, _HIGHEST, _SPACING = -14.0, 30.0, 1 / 256  # of the table, in log(variance / mean²)

Moves = Iterator[tuple[Tensor, Tensor, Tensor]]


def euler(
    draws: Tensor, intervals: Tensor, level: Tensor, kappa: Tensor, theta: Tensor, eta: Tensor
) -> Moves:
    """The paper's full truncation: V' = V + kappa (theta - V⁺) Δt + eta √(V⁺ Δt) ξ."""
    for draw, interval in zip(draws, intervals, strict=True):
        accrued = level.clamp(min=_FLOOR) * interval
        shock = accrued.sqrt() * draw
        level = level + kappa * (theta * interval - accrued) + eta * shock
        yield accrued, shock, level


def matched(
    draws: Tensor, intervals: Tensor, level: Tensor, kappa: Tensor, theta: Tensor, eta: Tensor
) -> Moves:
    """V' = ((a + b ξ)⁺)², with the model's own conditional mean and variance.

    It is Andersen's (2008) quadratic step, truncated so that it also serves near 0. His exponential
    branch would make the paths jump with the parameters. ∫V dt is its best linear estimate from V
    and V', by Simpson's rule, which stays positive. ∫√V dW then follows from the SDE.
    """
    kappa, table = kappa.clamp(min=1e-9), torch.as_tensor(_table()).to(draws)
    (half, half_spread), (whole, whole_spread) = (
        _moments(time, kappa, theta) for time in (intervals / 2, intervals)
    )
    # All of these are affine in V. Their coefficients are worked out for all steps at once.
    simpson = (draws.new_tensor([0, 1]).view(2, 1, 1, 1, 1) + 4 * half + whole) * (intervals / 6)
    recalled = (4 * (-kappa * intervals / 2).exp() * half_spread + whole_spread) * (intervals / 6)
    lines = (zip(*each, strict=True) for each in (whole, whole_spread, simpson, recalled))
    for draw, *pairs in zip(draws, *lines, strict=True):
        mean, spread, expected, share = (torch.addcmul(at_0, level, slope) for at_0, slope in pairs)
        deviation = spread.sqrt()
        logarithm = 2 * (eta * deviation / mean.clamp(min=_FLOOR**0.5)).clamp(min=_FLOOR).log()
        surprise = deviation * _standardised(draw, logarithm, table)  # (V' - mean) / eta
        weighted = share / spread * surprise
        accrued = torch.addcmul(expected, eta, weighted)
        level = torch.addcmul(mean, eta, surprise).relu()
        yield accrued.clamp(min=_FLOOR), torch.addcmul(surprise, kappa, weighted), level


def _moments(time: Tensor, kappa: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of V after `time`, and its variance over eta²: each at V = 0, and its slope in V."""
    reverted = -torch.expm1(-kappa * time)
    least = theta * reverted.square() / (2 * kappa) + _FLOOR
    pairs = (theta * reverted, 1 - reverted), (least, (1 - reverted) * reverted / kappa)
    mean, spread = (torch.stack(torch.broadcast_tensors(*pair)) for pair in pairs)
    return mean, spread


def _standardised(draw: Tensor, logarithm: Tensor, table: Tensor) -> Tensor:
    """((a + b draw)⁺)² at mean 0 and variance 1, given the `logarithm` of its variance / mean²."""
    logarithm = logarithm.clamp(_LOWEST, _HIGHEST)
    with torch.no_grad():
        cell = ((logarithm - _LOWEST) / _SPACING).floor_()
        ends = table.index_select(0, cell.int().flatten()).T.reshape(4, *cell.shape)
        edge = cell.mul_(_SPACING).add_(_LOWEST)
    at_edge, slope = torch.addcmul(ends[0], ends[1], draw), torch.addcmul(ends[2], ends[3], draw)
    root = torch.addcmul(at_edge, slope, logarithm - edge).relu()
    return (root * root - 1) * (logarithm * -0.5).exp()


@cache
def _table() -> np.ndarray:
    """The a and b that give a mean of 1, and their slopes, at even steps of that logarithm."""
    shifts = np.sinh(np.linspace(9, -2.9, 100_001))  # a / b
    tail = torch.erfc(torch.from_numpy(-shifts / math.sqrt(2))).numpy() / 2
    density = np.exp(-(shifts**2) / 2) / math.sqrt(2 * math.pi)
    second = (shifts**2 + 1) * tail + shifts * density
    fourth = (shifts**4 + 6 * shifts**2 + 3) * tail + (shifts**3 + 5 * shifts) * density
    wanted = np.arange(_LOWEST, _HIGHEST + 2 * _SPACING, _SPACING)
    known = np.log(fourth / second**2 - 1)
    both = np.stack([np.interp(wanted, known, part / np.sqrt(second)) for part in (shifts, 1)], 1)
    return np.concatenate([both[:-1], np.diff(both, axis=0) / _SPACING], 1)
