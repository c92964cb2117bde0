"""An Asian option."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.contracts.contract import Contract, PastSpots
from dml_lightning.contracts.legs import Leg, checked_leg
from dml_lightning.contracts.option import Option, Weights
from dml_lightning.contracts.payoff import DateSetting
from dml_lightning.contracts.state import Cash, Changes, State, Value
from dml_lightning.contracts.triggers import Declared
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates


class Asian(Contract, Option, built_in=True):
    """An option on the arithmetic mean over the dates. Its state is the `average` so far.

    >>> from dml_lightning import BlackScholes, Product
    >>> seasoned = Asian(70, dates=[-0.1, 0, 0.1, 0.2], past_spots=[66, 69])
    >>> Product(BlackScholes(), seasoned, spot=72).payoff.todays_state()
    {'alive': True, 'average': 67.5}
    """

    state = MappingProxyType({"average": 0.0})
    averages = takes_chances = True

    def __init__(
        self,
        strike: float,
        kind: str = "call",
        digital: bool = False,
        dates: DateSetting = None,
        weights: Weights = None,
        state: Mapping[str, Value] | None = None,
        past_spots: PastSpots = None,
    ) -> None:
        Contract.__init__(self, state=state, past_spots=past_spots)
        self.dates = dates
        Option.__init__(self, [checked_leg(strike, kind, digital)], weights)

    def advance(self, date: int, spots: Tensor, state: State) -> tuple[Cash, Changes]:
        average = torch.lerp(state["average"], self.underlying_level(spots), 1 / (date + 1))
        return self.legs_cash(average) if date == self.last_date else 0.0, {"average": average}

    def last_legs(self, earlier: Sequence[Tensor]) -> list[Leg]:
        dates = self._dates.past + len(earlier) + 1
        total, alive = self._past_total + sum(earlier), self.todays_state()["alive"]
        return [
            replace(
                leg,
                strike=dates * leg.strike - total,
                quantity=alive * (leg.quantity if leg.digital else leg.quantity / dates),
            )
            for leg in self.legs
        ]

    def declared_triggers(self, dates: int, assets: int) -> Declared:
        on_last_date = super().declared_triggers(dates, assets)
        triggers = [
            replace(
                each, level=self._rest_needs(each.level, dates), dates=range(dates), over="mean"
            )
            for each in on_last_date.triggers
        ]
        return Declared(triggers, on_last_date.kinked)

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        if "average" in self._given and not dates.past:
            raise InputError(
                "state.average is the mean of the past fixings, and no date is past. List those in "
                "dates too: as calendar dates, or as years that are 0 or negative."
            )
        if dates.past and self._given and "average" not in self._given and self.past_spots is None:
            raise InputError(f"{dates.past_ones} past. Give state.average, or past_spots.")
        return super().on_dates(dates)

    def describe_terms(self) -> str:
        past = self._dates.past
        fixed = f", of which {past} averaged {self._past_total / past:.6g}" if past else ""
        return f"{Option.describe_terms(self)} on the mean over the dates{fixed}"

    def _levels(self, dates: Dates) -> list[tuple[str, float, float]]:
        levels = super()._levels(dates)
        if not dates.past:
            return levels
        needed = [(n, self._rest_needs(level, len(dates.times)), t) for n, level, t in levels]
        return [(name, level, time) for name, level, time in needed if level > 0]

    @property
    def _past_total(self) -> float:
        return self._dates.past * self.todays_state()["average"]

    def _rest_needs(self, strike: Any, dates: int) -> Any:
        """The mean over the `dates` to come at which the whole mean is `strike`."""
        return ((self._dates.past + dates) * strike - self._past_total) / dates
