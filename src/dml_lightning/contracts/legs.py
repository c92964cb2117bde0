"""Calls, puts and digitals: the legs that options are made of."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.models.base import as_tensor


@dataclass(frozen=True)
class Level:
    """The law of an underlying that is normal, or whose logarithm is."""

    mean: Tensor
    deviation: Tensor
    logarithmic: bool

    def distance(self, threshold: float | Tensor) -> Tensor:
        """How many deviations the mean lies above `threshold`."""
        threshold = as_tensor(threshold, self.mean)
        if self.logarithmic:
            threshold = threshold.clamp(min=1e-100).log()
        return (self.mean - threshold) / self.deviation.clamp(min=1e-50)


@dataclass(frozen=True)
class Leg:
    """`quantity` calls (`side` 1) or puts (`side` -1), vanilla or cash-or-nothing."""

    strike: float | Tensor
    side: int = 1
    digital: bool = False
    quantity: float = 1.0

    def expectation(self, level: Level) -> Tensor:
        """The undiscounted price, by Black's or Bachelier's formula.

        >>> level = Level(torch.tensor(-0.02), torch.tensor(0.2), logarithmic=True)
        >>> round(Leg(strike=1.0).expectation(level).item(), 4)
        0.0797
        """
        distance = self.side * level.distance(self.strike)
        exercised = normal_cdf(distance)
        if self.digital:
            return self.quantity * exercised
        if level.logarithmic:
            forward = (level.mean + level.deviation.square() / 2).exp()
            asset = forward * normal_cdf(distance + self.side * level.deviation)
            return self.quantity * self.side * (asset - self.strike * exercised)
        intrinsic = self.side * (level.mean - self.strike) * exercised
        return self.quantity * (intrinsic + level.deviation * normal_pdf(distance))


def checked_leg(strike: float, kind: str, digital: bool) -> Leg:
    """One call or put, from a user's settings."""
    side = 1 if checks.choice("kind", kind, ["call", "put"]) == "call" else -1
    return Leg(checks.number("strike", strike), side, checks.flag("digital", digital))


def normal_cdf(value: Tensor) -> Tensor:
    """Φ, accurate far into the left tail."""
    return torch.erfc(value * -math.sqrt(0.5)) * 0.5


def normal_pdf(value: Tensor) -> Tensor:
    """φ."""
    return (-0.5 * value.square()).exp() / math.sqrt(2 * math.pi)
