"""A worst-of autocallable note."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.contract import Contract, PastSpots
from dml_lightning.contracts.payoff import DateSetting, SpotLevel
from dml_lightning.contracts.scenario import Observation
from dml_lightning.contracts.state import Cash, Changes, State, Value
from dml_lightning.contracts.triggers import Declared, Trigger
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates
from dml_lightning.market.parameters import Shared, entries
from dml_lightning.models.base import as_tensor

PerDate = float | Sequence[float]
_SETTINGS = ("missed_coupons", "knocked_in")  # parts of the state that are attributes too
_BOUNDS = {
    **{name: {"above": 0} for name in ("fixings", "trigger")},
    **{name: {"least": 0} for name in ("knock_in", "put_strike", "coupon_barrier")},
}


class Autocall(Contract, built_in=True):
    """A note of notional 1 on the worst performance, spot / fixing, among the assets.

    On the first date where that is above `trigger`, the note redeems at 1 plus `coupon` for each
    date so far. If it never is, the note pays 1 at maturity, less the put `(put_strike - worst)⁺`
    where the worst has ended below `knock_in`. The fixings do not move with the spots.
    Its state is `missed_coupons` and `knocked_in`.

    Args:
        trigger: One level, or one for each date.
        non_call: How many of the first dates cannot redeem.
        coupon_barrier: Makes it a phoenix, which redeems at 1 and pays `coupon` on each date where
            the worst is above this level. One level, or one for each date.
        memory: A phoenix's coupon also pays those missed since the last one.
        missed_coupons: How many coupons are owed today.
        knock_in_daily: The put is live if the worst closes below `knock_in` on any trading day.
        knocked_in: It has done so already.
    """

    state = MappingProxyType({"missed_coupons": 0, "knocked_in": False})
    assumes_uneventful_past = takes_chances = True
    may_pay_later = False

    def __init__(
        self,
        fixings: float | Sequence[float] = 1.0,
        trigger: PerDate = 1.0,
        coupon: float = 0.02,
        knock_in: float = 0.7,
        put_strike: float = 1.0,
        dates: DateSetting = None,
        non_call: int = 0,
        coupon_barrier: PerDate | None = None,
        memory: bool = False,
        missed_coupons: int = 0,
        knock_in_daily: bool = False,
        knocked_in: bool = False,
        state: Mapping[str, Value] | None = None,
        past_spots: PastSpots = None,
    ) -> None:
        super().__init__(state=state, past_spots=past_spots)
        self.missed_coupons = checks.count("missed_coupons", missed_coupons, least=0)
        self.knocked_in = checks.flag("knocked_in", knocked_in)
        for name, value in self._overrides().items():
            if name in _SETTINGS and getattr(self, name) not in (0, value):
                raise InputError(f"{name} and state.{name} differ. Give one of them.")
            if name in _SETTINGS:
                setattr(self, name, value)
        listed = fixings if checks.is_list(fixings) else [fixings]
        self.fixings = checks.numbers("fixings", listed, above=0)
        self.trigger: Any = _levels("trigger", trigger, above=0)
        self.coupon = checks.number("coupon", coupon)
        self.knock_in = checks.number("knock_in", knock_in, least=0)
        self.put_strike = checks.number("put_strike", put_strike, least=0)
        self.dates = dates
        self.non_call = checks.count("non_call", non_call, least=0)
        self.coupon_barrier: Any = None
        if coupon_barrier is not None:
            self.coupon_barrier = _levels("coupon_barrier", coupon_barrier, least=0)
        self.memory = checks.flag("memory", memory)
        missed_coupons = checks.count("missed_coupons", self.missed_coupons, least=0)
        self.knock_in_daily = checks.flag("knock_in_daily", knock_in_daily)
        if memory and coupon_barrier is None:
            raise InputError("memory needs a coupon_barrier, below which a coupon is missed.")
        if missed_coupons and coupon_barrier is not None and not memory:
            raise InputError("missed_coupons are paid only with memory=true. Set that, or 0.")
        if self.knocked_in and not knock_in_daily:
            raise InputError("knocked_in needs knock_in_daily=true: else only maturity knocks in.")
        self.never_negative = self.coupon >= 0 and self.put_strike <= 1

    def todays_state(self) -> dict[str, Value]:
        return super().todays_state() | {name: getattr(self, name) for name in _SETTINGS}

    def asset_fixings(self, spots: Tensor) -> Tensor:
        """The fixings, checked against `spots` (..., assets)."""
        if isinstance(self.fixings, list) and len(self.fixings) > 1:
            checks.numbers("fixings", self.fixings, spots.shape[-1])
        return as_tensor(self.fixings, spots)

    def named_numbers(self) -> dict[str, Any]:
        own = super().named_numbers()
        for name in own.keys() & {"trigger", "coupon_barrier"}:
            own[name] = Shared(self._by_date(name, self._count))
            own[name][: self._dates.past] = [None] * self._dates.past
        own["trigger"][: self.non_call] = [None] * self.non_call
        unused = ["non_call", "missed_coupons", *["knock_in"] * self.knocked_in]
        return {name: value for name, value in own.items() if name not in unused}

    def with_values(self, **values: Any) -> Self:
        for name in values.keys() & {"trigger", "coupon_barrier"}:
            if isinstance(values[name], list):  # the dates on which it is not tested keep theirs
                pairs = zip(values[name], self._by_date(name, self._count), strict=True)
                values[name] = [own if given is None else given for given, own in pairs]
        return super().with_values(**values)

    def check_values(self, **values: Any) -> None:
        for name, value in values.items():
            each = value if isinstance(value, list) else [value]
            if bound := _BOUNDS.get(name):
                checks.numbers(name, list(entries(Shared(each)).values()), None, **bound)

    def advance(
        self, date: int, spots: Tensor, state: State, observation: Observation | None = None
    ) -> tuple[Cash, Changes]:
        fixings, last = self.asset_fixings(spots), date == self.last_date
        worst = _worst(spots / fixings)
        unit = fixings.mean() if self.ramp else None  # a ramp's width is in the spot's units

        def positive(distance: Tensor) -> Tensor:
            return self.step(distance if unit is None else unit * distance)

        changes, missed = {}, state["missed_coupons"].to(worst)
        called: Cash = 0.0
        if date >= self.non_call:
            called = positive(worst - self._on(date, "trigger"))
            changes["alive"] = state["alive"] * (1 - called)
        if self.coupon_barrier is None:
            cash = called * (1 + self.coupon * (missed + (date + 1)))
        else:
            earned = positive(worst - self._on(date, "coupon_barrier"))
            owed = missed + 1 if self.memory else 1
            coupons = earned * owed
            cash = called + self.coupon * coupons
            if self.memory:
                changes["missed_coupons"] = owed - coupons
        if self.knock_in_daily or last:
            lowest = self._lowest(observation, fixings) if self.knock_in_daily else worst
            knocked = torch.maximum(state["knocked_in"], positive(self.knock_in - lowest))
            changes["knocked_in"] = knocked
        if last:
            cash = cash + (1 - called) * (1 - knocked * (self.put_strike - worst).relu())
        return cash, changes

    def declared_triggers(self, dates: int, assets: int) -> Declared:
        fixings, found = self.asset_fixings(torch.ones(assets, dtype=torch.float64)), []
        on_worst = partial(Trigger, fixings=fixings.expand(assets))
        for date, place in enumerate(self._own_places(dates), start=self._dates.past):
            for name in ("trigger", "coupon_barrier"):
                level = self._on(date, name)
                if level is not None and (name != "trigger" or date >= self.non_call):
                    found.append(on_worst(level, [place], (name, "fixings")))
        if not self.knocked_in:
            days = range(dates) if self.knock_in_daily else [dates - 1]
            found.append(on_worst(self.knock_in, days, ("knock_in", "fixings")))
        return Declared(found)

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        if not dates.stated:
            raise InputError(
                "The autocall has no dates on which to redeem early. Give its payoff dates: a "
                "count, as in dates=8, or a list, as in dates=[0.5,1,1.5]."
            )
        count = dates.past + len(dates.times)
        for name in ("trigger", "coupon_barrier"):
            self._by_date(name, count)
        if self.non_call > count:
            raise InputError(
                f"non_call counts dates, so it is at most {count}, not {self.non_call}."
            )
        if dates.past and self.missed_coupons and self.coupon_barrier is None:
            raise InputError(
                "The past dates already count towards the coupon. "
                "Leave them out, or set missed_coupons=0."
            )
        bound = super().on_dates(dates)[0]
        if not self.knock_in_daily or self.knocked_in:
            return bound, dates
        days = tuple(dates.trading_days())
        places = [days.index(time) for time in dates.times]
        return bound._with(_places=places), replace(dates, times=days)

    def from_spots(self, spots: Tensor) -> Self:
        if self.past_spots is None:
            return self
        replayed = super().from_spots(spots)
        found = Contract.todays_state(replayed)
        return replayed._with(**{name: getattr(self, name) or found[name] for name in _SETTINGS})

    def describe_terms(self) -> str:
        coupon = f"coupons of {self.coupon:g} paid on redemption"
        if self.coupon_barrier is not None:
            coupon = f"coupon {self.coupon:g} above {_span(self.coupon_barrier)}"
        knock_in = f"knock-in {self.knock_in:g} {'daily' if self.knock_in_daily else 'at maturity'}"
        parts = [
            f"worst-of autocall, redeemed above {_span(self.trigger)}"
            + (f" from date {self.non_call + 1}" if self.non_call else ""),
            coupon + (" with memory" if self.memory else ""),
            *([f"{self.missed_coupons} missed"] if self.missed_coupons else []),
            "knocked in" if self.knocked_in else knock_in,
        ]
        return ", ".join(parts)

    def spot_levels(self, spots: Tensor, dates: Dates) -> list[SpotLevel]:
        fixings, count = self.asset_fixings(spots).expand_as(spots), dates.past + len(dates.times)
        triggers, barriers = (self._by_date(name, count) for name in ("trigger", "coupon_barrier"))
        first = {self.knock_in: dates.trading_days()[0] if self.knock_in_daily else dates.times[-1]}
        for date, time in enumerate(dates.times, start=dates.past):
            for level in (triggers[date] if date >= self.non_call else None, barriers[date]):
                if level is not None:
                    first[level] = min(time, first.get(level, time))
        return [(level * fixings, time) for level, time in first.items() if level > 0]

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        worst, notes = (
            (spots / self.asset_fixings(spots)).min().item(),
            super().spot_notes(spots, dates),
        )
        if self.past_spots is not None and self.knock_in_daily and not self.knocked_in:
            notes.append(
                "past_spots shows no knock-in, but holds only the note's own dates. If it knocked "
                "in on another day, set knocked_in=true."
            )
        if dates.past and self.past_spots is None and self.todays_state()["alive"]:
            owed = (
                f", and to owe {self.missed_coupons} coupons (missed_coupons)"
                if self.memory
                else ""
            )
            notes.append(
                f"{dates.past_ones} on or before today. The note is taken not to have redeemed "
                f"so far{owed}."
            )
        if self.knock_in_daily and not self.knocked_in and worst < self.knock_in:
            notes.append(
                f"The worst performance, {worst:.3g}, is below knock_in, but today is not "
                "monitored. If the note has knocked in, set knocked_in=true."
            )
        return notes

    def unit_slips(self, spots: Tensor, covariance: Tensor, logarithmic: bool) -> list[str]:
        slips = super().unit_slips(spots, covariance, logarithmic)
        for name in ("trigger", "knock_in", "coupon_barrier", "put_strike", "coupon"):
            value = getattr(self, name) or 0
            largest = max(value) if isinstance(value, list) else value
            if largest > (0.5 if name == "coupon" else 3):
                whole = "notional" if name == "coupon" else "fixings"
                slips.append(
                    f"{name} is a share of the {whole}, so {largest:g} is {largest:,.0%}. "
                    f"For {largest:g}%, write {largest / 100:g}."
                )
        levels = spots / self.asset_fixings(spots)
        if not 0.1 < levels.min() <= levels.max() < 10:
            slips.append(
                f"The spots are {levels.min():.3g} to {levels.max():.3g} times their fixings. "
                "Give fixings in the spot's units: they do not follow the spot."
            )
        return slips

    def _on(self, date: int, name: str) -> Any:
        """One date's trigger or coupon barrier."""
        return self._by_date(name, self._count)[date]

    def _lowest(self, observation: Observation | None, fixings: Tensor) -> Tensor:
        """The worst performance on any day since the date before."""
        if observation is None:
            raise InputError("A daily knock-in needs the observation. Pass it on to `advance`.")
        return (observation.monitored / fixings).amin((1, 2))

    def _by_date(self, name: str, dates: int) -> list[Any]:
        levels = getattr(self, name)
        if isinstance(levels, Tensor) and levels.ndim:
            return list(levels)
        if not isinstance(levels, list):
            return [levels] * dates
        if len(levels) != dates:
            raise InputError(
                f"{name} must hold one level for each of the {dates} dates, not {len(levels)}. "
                "Past dates and those of the non-call period count too."
            )
        return levels


def _worst(performances: Tensor) -> Tensor:
    return performances.amin(-1) if performances.shape[-1] > 1 else performances.squeeze(-1)


def _levels(name: str, given: object, **bounds: float) -> float | list[float]:
    if checks.is_list(given):
        return checks.numbers(name, given, None, **bounds)
    return checks.number(name, given, **bounds)


def _span(levels: float | list[float]) -> str:
    return f"{levels[0]:g} to {levels[-1]:g}" if isinstance(levels, list) else f"{levels:g}"
