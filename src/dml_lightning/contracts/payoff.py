"""What every payoff provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.triggers import Declared
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates, When
from dml_lightning.market.parameters import dense, entries, keyword_numbers
from dml_lightning.user_code import declares, required

DateSetting = int | Sequence[When] | None
SpotLevel = tuple[Tensor, float]  #: the spots at a level, (assets,), and when it is first tested
_EXTRAS = ("spot", "dates", "discounts", "bridge")


class Payoff(ABC):
    """Maps spots on its dates to undiscounted cash.

    The path has shape (paths, dates, assets). The last date is the maturity, and today is not one
    of them. Return (paths,) for cash at maturity, or (paths, dates) for cash on each date.

    After the path, `__call__` may name any of these arguments, with no default:

    - `spot`, today's spots: (paths, assets);
    - `dates`, in years from today, and their `discounts`: both (paths, dates);
    - `bridge`, a `Bridge`, to monitor a level continuously. Every step is then a date.

    Any attribute that holds numbers can be an input of the pricer. `__call__` then sees one
    sample's paths at a time, and the attribute is a tensor of its own shape.
    """

    dates: DateSetting = None  #: a list, a count of evenly spaced ones, or None for `steps` of them
    never_negative: bool = False  #: no path of positive spots pays less than 0
    exact_bridge: bool = False  #: its use of `bridge` gives one price whatever the steps
    last_date_only: bool = False  #: it reads no earlier spots, so it has no memory
    continuous: bool = (
        False  #: true only if it has no discontinuity, so that pathwise deltas are unbiased
    )
    ramp: float = 0.0  #: the width over which `step` rises, in the spot's units

    @abstractmethod
    def __call__(self, path: Tensor) -> Tensor:
        """The cash that each path pays."""

    def step(self, distance: Tensor) -> Tensor:
        """1 where `distance` is positive, else 0. Unlike a comparison, it can be smoothed."""
        if self.ramp == 0:
            return (distance > 0).to(distance.dtype)
        return (distance / self.ramp + 0.5).clamp(0, 1)

    def smoothed(self, ramp: float) -> Self:
        """A copy whose `step` is a ramp."""
        changed = copy.copy(self)
        vars(changed)["ramp"] = ramp
        return changed

    def named_numbers(self) -> dict[str, Any]:
        """The terms, of which each entry may be an input."""
        return numeric_terms({name: each for name, each in vars(self).items() if name[0] != "_"})

    def with_values(self, **values: Any) -> Self:
        """A copy with some terms replaced."""
        changed = copy.copy(self)
        vars(changed).update(values)
        return changed

    def check_values(self, **values: Any) -> None:  # noqa: B027 (most have no bounds)
        """Raise `InputError` unless inputs may reach these values."""

    def asset_weights(self, assets: int) -> Tensor:
        """The mix of assets that matters most, (assets,). It guides stratification."""
        return torch.full((assets,), 1 / assets, dtype=torch.float64)

    def extra_arguments(self) -> tuple[str, ...]:
        """The names of what it takes beside the path."""
        return required(self.__call__, _EXTRAS)

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        """The payoff, checked against its `dates`, and all the dates that its path must hold."""
        if dates.past and not declares(self, "last_date_only"):
            raise InputError(
                f"{dates.past_ones} on or before today, and this payoff does not know the spots "
                "of the past. List only the later dates, or write it as a Contract with past_spots."
            )
        return self, dates

    def from_spots(self, spots: Tensor) -> Self:
        """The payoff on its dates, given today's `spots` (assets,), with its past accounted for."""
        return self

    def declared_triggers(self, dates: int, assets: int) -> Declared | None:
        """Where it is discontinuous on a path of that size. None leaves that to tracing."""
        return None

    def special_term(self) -> str | None:
        """A term that the hand-written conditional formulas do not cover."""
        return None

    def describe_terms(self) -> str:
        """What it pays and monitors, in a few words."""
        return type(self).__name__

    def spot_levels(self, spots: Tensor, dates: Dates) -> list[SpotLevel]:
        """Its strikes, barriers and triggers, where they are known. `spots` are today's."""
        return []

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        """What a user should know of how it is read at today's `spots`."""
        return []

    def unit_slips(self, spots: Tensor, covariance: Tensor, logarithmic: bool) -> list[str]:
        """Warnings of terms that seem wrong, given the spots' `covariance` at maturity."""
        return []


class FunctionPayoff(Payoff):
    """A payoff from a plain function of the path. Further keywords are passed on to it."""

    def __init__(
        self,
        function: Callable[..., Tensor],
        dates: DateSetting = None,
        continuous: bool = False,
        **terms: object,
    ) -> None:
        if not callable(function):
            raise InputError(f"A payoff must be a function of the path, not {function!r}.")
        self.function, self.terms = function, terms
        self.dates = dates
        self.continuous = checks.flag("continuous", continuous)

    def __call__(self, path: Tensor, **extras: object) -> Tensor:
        return self.function(path, **self.terms, **extras)

    def named_numbers(self) -> dict[str, Any]:
        return numeric_terms(keyword_numbers(self.function) | self.terms)

    def with_values(self, **values: Any) -> Self:
        return super().with_values(terms=self.terms | values)

    def extra_arguments(self) -> tuple[str, ...]:
        return required(self.function, [name for name in _EXTRAS if name not in self.terms])

    def describe_terms(self) -> str:
        function = getattr(self.function, "func", self.function)  # a partial's own
        name = getattr(function, "__name__", type(function).__name__)
        return "your payoff" if name == "<lambda>" else name


def numeric_terms(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of `settings` that hold numbers which could be inputs."""
    return {
        name: value
        for name, value in settings.items()
        if name not in ("dates", "ramp") and entries(value) and dense(value) is not None
    }
