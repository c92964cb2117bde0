"""What every payoff provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError


class Payoff(ABC):
    """Maps spots on the watched dates to undiscounted cash.

    The path has shape (paths, dates, assets). Its dates are evenly spaced and end at maturity;
    today is not one of them. Return (paths,) for cash at maturity, or (paths, dates) for cash on
    each date.
    """

    dates: int | None = None  #: how many dates it watches; None for every step
    continuous: bool = False  #: true only if it has no jump, so that pathwise deltas are unbiased
    ramp: float = 0.0  #: the width over which `step` rises, in the spot's units

    @abstractmethod
    def __call__(self, path: Tensor) -> Tensor:
        """The cash that each path pays."""

    def step(self, distance: Tensor) -> Tensor:
        """1 where `distance` is positive, else 0. Write jumps with it, and they can be smoothed."""
        if self.ramp == 0:
            return (distance > 0).to(distance.dtype)
        return (distance / self.ramp + 0.5).clamp(0, 1)

    def smoothed(self, ramp: float) -> Self:
        """A copy whose jumps are ramps."""
        changed = copy.copy(self)
        vars(changed)["ramp"] = ramp
        return changed

    def asset_weights(self, assets: int) -> Tensor:
        """The mix of assets that matters most, (assets,). It guides stratification."""
        return torch.full((assets,), 1 / assets, dtype=torch.float64)


class FunctionPayoff(Payoff):
    """A payoff from a plain function of the path. Further keywords are passed on to it."""

    def __init__(
        self,
        function: Callable[..., Tensor],
        dates: int | None = None,
        continuous: bool = False,
        **terms: object,
    ) -> None:
        if not callable(function):
            raise InputError(f"A payoff must be a function of the path, not {function!r}.")
        self.function, self.terms = function, terms
        self.dates = dates
        self.continuous = checks.flag("continuous", continuous)

    def __call__(self, path: Tensor) -> Tensor:
        return self.function(path, **self.terms)
