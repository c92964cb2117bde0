"""What all options on one underlying share: a single asset, or a weighted sum of assets."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.knock import Knock
from dml_lightning.contracts.legs import Leg
from dml_lightning.contracts.payoff import DateSetting, Payoff, SpotLevel
from dml_lightning.contracts.triggers import Declared, Trigger
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates
from dml_lightning.user_code import customised

Weights = Sequence[float] | None


class Option(Payoff):
    """Legs on the weighted sum of the assets (their mean by default), paid at maturity."""

    dates: DateSetting = 1
    knock: Knock | None = None
    averages: bool = False  #: the legs pay on the mean over the dates, not on the last

    def __init__(
        self, legs: Sequence[Leg], weights: Weights = None, dates: DateSetting = None
    ) -> None:
        self.legs = list(legs)
        if dates is not None:
            self.dates = dates
        self.weights = None if weights is None else checks.numbers("weights", weights)
        if self.weights is not None and not any(self.weights):
            raise InputError("weights are all zero. Give at least one asset a weight.")
        knocks = self.knock is not None and not self.knock.continuous
        discontinuous = knocks or any(leg.digital for leg in self.legs)
        self.continuous = not discontinuous and not customised(self)
        rebate = 0 if self.knock is None else self.knock.rebate
        self.never_negative = min([rebate, *(leg.quantity for leg in self.legs)]) >= 0
        self.last_date_only = self.knock is None and not self.averages

    def __call__(self, path: Tensor, bridge: Any = None, discounts: Any = None) -> Tensor:
        return self.legs_cash(self.underlying_level(path.mean(1) if self.averages else path[:, -1]))

    def underlying_level(self, spots: Tensor) -> Tensor:
        """The weighted sum of `spots` (paths, assets)."""
        if spots.shape[-1] > 1:
            return spots @ self.asset_weights(spots.shape[-1]).to(spots)
        weight = self.asset_weights(1).item() if self.weights else 1
        return spots.squeeze(-1) if weight == 1 else spots.squeeze(-1) * weight

    def legs_cash(self, level: Tensor) -> Tensor:
        """What the legs pay on that `level` of the underlying."""
        cash = torch.zeros_like(level)
        for leg in self.legs:
            distance = leg.side * (level - leg.strike)
            cash = cash + leg.quantity * (self.step(distance) if leg.digital else distance.relu())
        return cash

    def declared_triggers(self, dates: int, assets: int) -> Declared:
        weights, digitals = self.asset_weights(assets), [leg for leg in self.legs if leg.digital]
        triggers = [
            Trigger(leg.strike, [dates - 1], ("strike",), weights=weights) for leg in digitals
        ]
        return Declared(triggers, kinked=len(digitals) < len(self.legs))

    def named_numbers(self) -> dict[str, Any]:
        own = {name: value for name, value in super().named_numbers().items() if name != "weights"}
        if len(self.legs) == 1:
            own["strike"] = self.legs[0].strike
        return own

    def with_values(self, **values: Any) -> Self:
        legs = self.legs
        if "strike" in values:
            legs = [replace(legs[0], strike=values["strike"])]
        return super().with_values(**{"legs": legs} | values)

    def last_legs(self, earlier: Sequence[Tensor]) -> list[Leg]:
        """The payoff as legs on the last date's level alone, given the `earlier` levels."""
        return self.legs

    def asset_weights(self, assets: int) -> Tensor:
        if self.weights is None:
            return super().asset_weights(assets)
        return torch.tensor(checks.numbers("weights", self.weights, assets), dtype=torch.float64)

    def describe_terms(self) -> str:
        names = [
            ("" if leg.quantity == 1 else f"{leg.quantity:g} × ")
            + f"{'digital ' * leg.digital}{'call' if leg.side > 0 else 'put'} at {leg.strike:g}"
            for leg in self.legs
        ]
        return ", ".join(names) if len(names) < 5 else f"{len(names)} options"

    def spot_levels(self, spots: Tensor, dates: Dates) -> list[SpotLevel]:
        weights = self.asset_weights(len(spots))
        today = weights @ spots
        if len(spots) > 1 and weights.min() >= 0 and spots.min() > 0:
            direction = spots / today  # a basket's assets rise together
        else:
            direction = weights / weights.square().sum()
        return [
            (spots + (level - today) * direction, time) for _, level, time in self._levels(dates)
        ]

    def unit_slips(self, spots: Tensor, covariance: Tensor, logarithmic: bool) -> list[str]:
        weights = self.asset_weights(len(spots))
        today, deviation = (weights @ spots).item(), (weights @ covariance @ weights).sqrt().item()
        far = {}
        for name, level, _ in self._levels(Dates((1.0,))):
            if level * today <= 0 or 0.5 <= (ratio := level / today) <= 2:
                continue
            distance = abs(today * math.log(ratio) if logarithmic else level - today)
            if distance > 6 * deviation or (logarithmic and not 1 / 30 < ratio < 30):
                far[name] = level
        return [
            f"{name} is {level:g}, far from the spot of {today:g}. Strikes and barriers are in the "
            "spot's units, and do not follow it: set them together."
            for name, level in far.items()
        ]

    def _levels(self, dates: Dates) -> list[tuple[str, float, float]]:
        """Each level of the underlying: its setting, its value, and when it is first tested."""
        return [("strike", float(leg.strike), dates.times[-1]) for leg in self.legs]
