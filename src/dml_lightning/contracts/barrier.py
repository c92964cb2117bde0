"""A barrier option."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts import seasoning
from dml_lightning.contracts.contract import Contract, PastSpots, rolls_forward
from dml_lightning.contracts.knock import Knock
from dml_lightning.contracts.legs import checked_leg
from dml_lightning.contracts.option import Option, Weights
from dml_lightning.contracts.payoff import DateSetting
from dml_lightning.contracts.scenario import Observation
from dml_lightning.contracts.state import Cash, Changes, State, Value
from dml_lightning.contracts.triggers import Declared, Over, Trigger
from dml_lightning.errors import InputError
from dml_lightning.market.dates import ADD_DATES, Dates

_KNOCK_TERMS = {"barrier": "level", "second_barrier": "second", "rebate": "rebate"}


class Barrier(Contract, Option, built_in=True):
    """An option that is knocked in or out on any date but the last. Its state is `knocked`.

    Args:
        watch_expiry: The last date is monitored too.
        second_barrier: A barrier on the other side. Touching either one knocks.
        rebate: Paid by a knock-out when it is hit, or at maturity by a knock-in that never is.
        rebate_at_expiry: A knock-out's rebate waits until maturity.
        monitoring: "continuous" covers every instant, by the Brownian bridge. None is "discrete".
    """

    state = MappingProxyType({"knocked": False})
    assumes_uneventful_past = takes_chances = True
    may_pay_later = False
    knock: Knock

    def __init__(
        self,
        strike: float,
        barrier: float,
        direction: str = "down",
        knock: str = "out",
        kind: str = "call",
        digital: bool = False,
        dates: DateSetting = None,
        weights: Weights = None,
        watch_expiry: bool = False,
        second_barrier: float | None = None,
        rebate: float = 0.0,
        rebate_at_expiry: bool = False,
        monitoring: str | None = None,
        state: Mapping[str, Value] | None = None,
        past_spots: PastSpots = None,
    ) -> None:
        Contract.__init__(self, state=state, past_spots=past_spots)
        self.dates = dates
        level, rebate = checks.number("barrier", barrier), checks.number("rebate", rebate)
        side = 1 if checks.choice("direction", direction, ["down", "up"]) == "down" else -1
        knocks_in = checks.choice("knock", knock, ["out", "in"]) == "in"
        second = None if second_barrier is None else checks.number("second_barrier", second_barrier)
        watch = "discrete" if monitoring is None else monitoring
        always = checks.choice("monitoring", watch, ["discrete", "continuous"]) == "continuous"
        waits = checks.flag("rebate_at_expiry", rebate_at_expiry) or knocks_in
        if always and past_spots is not None:
            raise InputError(
                "past_spots cannot show whether a continuous barrier was hit. If it was, give "
                "state={knocked:true}."
            )
        at_hit = rebate != 0 and not waits
        watch_expiry = checks.flag("watch_expiry", watch_expiry)
        self.knock = Knock(level, side, knocks_in, second, watch_expiry, always, rebate, at_hit)
        self.exact_bridge = not at_hit  # within a step, the time of the hit is not known
        self._rebate_waits = waits
        self._check_order()
        Option.__init__(self, [checked_leg(strike, kind, digital)], weights)

    def advance(
        self, date: int, spots: Tensor, state: State, observation: Observation | None = None
    ) -> tuple[Cash, Changes]:
        knock, level, last = self.knock, self.underlying_level(spots), date == self.last_date
        before = state["knocked"].to(level)
        if knock.continuous:
            survival, rebates = self._survival(observation)
            knocked, rebates = 1 - (1 - before) * survival, (1 - before) * rebates
        elif knock.watch_expiry or not last:
            knocked = torch.maximum(before, 1 - knock.clear(level, self.step))
            rebates = knocked - before if knock.rebate_at_hit else before
        else:
            knocked, rebates = before, torch.zeros_like(before)

        changes = {"knocked": knocked}
        if self._ends_when_hit and not self.ramp:  # under a ramp, `knocked` alone scales the cash
            changes["alive"] = torch.minimum(state["alive"], 1 - knocked)
        if self.averages:
            level = changes["average"] = self._average(date, level, state, observation)

        cash: Cash = knock.rebate * rebates if knock.rebate_at_hit else 0.0
        if last:
            live = knocked if knock.knocks_in else 1 - knocked
            cash = cash + self.legs_cash(level) * live
            if knock.has_rebate and not knock.rebate_at_hit:
                cash = cash + knock.rebate * (1 - live)
        return cash, changes

    def todays_state(self) -> dict[str, Value]:
        state = super().todays_state()
        return state | {"alive": False} if state["knocked"] and self._ends_when_hit else state

    def exercisable(self, state: State) -> Tensor:
        return state["alive"] * (1 if self.knock.knocks_in else 1 - state["knocked"])

    def ending_on(self, date: int) -> Self:
        """Exercise comes after that date's barrier, and forgoes a rebate due at maturity."""
        rebate = self.knock.rebate if self.knock.rebate_at_hit else 0.0
        knock = replace(self.knock, watch_expiry=True, rebate=rebate)
        return super().ending_on(date)._with(knock=knock)

    def declared_triggers(self, dates: int, assets: int) -> Declared:
        legs, knock = super().declared_triggers(dates, assets), self.knock
        if knock.continuous:  # the bridge's survival has no discontinuity
            return Declared(legs.triggers)
        monitored = range(dates if knock.watch_expiry else dates - 1)
        # Only the first hit counts, and its date only where the rebate is paid on it.
        spans = (
            [[date] for date in monitored] if knock.rebate_at_hit else [monitored] * bool(monitored)
        )
        sides: tuple[Over, Over] = (
            ("lowest", "highest") if knock.side > 0 else ("highest", "lowest")
        )
        levels = zip(("barrier", "second_barrier"), (knock.level, knock.second), sides, strict=True)
        barriers = [
            Trigger(level, span, (name,), over, weights=self.asset_weights(assets))
            for name, level, over in levels
            if level is not None
            for span in spans
        ]
        return Declared([*barriers, *legs.triggers], legs.kinked)

    def from_spots(self, spots: Tensor) -> Self:
        if self.averages and self._dates.past:
            raise InputError("A barrier on an average cannot have past dates. Write a Contract.")
        if self.knock.continuous or not rolls_forward(self):
            return self
        if self._dates.fixes_today and not self.knows_its_past:
            return self._replaying(spots[None])
        return super().from_spots(spots)

    def _declared_state(self) -> dict[str, Value]:
        return super()._declared_state() | ({"average": 0.0} if self.averages else {})

    def _average(
        self, date: int, level: Tensor, state: State, observation: Observation | None
    ) -> Tensor:
        """For a subclass that sets `averages`. Continuous monitoring has all steps on one date."""
        if self.knock.continuous and observation is not None:
            return self.underlying_level(observation.monitored.mean(1))
        return torch.lerp(state["average"], level, 1 / (date + 1))

    @property
    def _ends_when_hit(self) -> bool:
        rebate_waits = self.knock.has_rebate and not self.knock.rebate_at_hit
        return not (self.knock.knocks_in or rebate_waits)

    def _own_places(self, dates: int) -> Sequence[int]:
        return [dates - 1] if self.knock.continuous else super()._own_places(dates)

    def _survival(self, observation: Observation | None) -> tuple[Tensor, Tensor]:
        if observation is None or observation.bridge is None:
            raise InputError("A barrier with continuous monitoring needs `bridge` and `discounts`.")
        return self.knock.survival(*observation.bridge, (self.weights or [1.0])[0])

    def named_numbers(self) -> dict[str, Any]:
        own = {name: getattr(self.knock, field) for name, field in _KNOCK_TERMS.items()}
        return super().named_numbers() | {name: at for name, at in own.items() if at is not None}

    def with_values(self, **values: Any) -> Self:
        own = {field: values[name] for name, field in _KNOCK_TERMS.items() if name in values}
        if "rebate" in values:
            own["rebate_at_hit"] = not self._rebate_waits
        knock = replace(self.knock, **own)
        return super().with_values(**values, knock=knock, exact_bridge=not knock.rebate_at_hit)

    def check_values(self, **values: Any) -> None:
        self.with_values(**values)._check_order()

    def _check_order(self) -> None:
        level, side, second = self.knock.level, self.knock.side, self.knock.second
        if second is not None and side * (second - level) <= 0:
            raise InputError(
                f"With direction={'down' if side > 0 else 'up'}, second_barrier must lie "
                f"{'above' if side > 0 else 'below'} the barrier, {level:g}, not at {second:g}."
            )

    def extra_arguments(self) -> tuple[str, ...]:
        own = super().extra_arguments()
        return tuple({*own, "bridge", "discounts"}) if self.knock.continuous else own

    def asset_weights(self, assets: int) -> Tensor:
        weights = super().asset_weights(assets)
        if self.knock.continuous and (assets > 1 or weights[0] < 0):
            raise InputError(
                "monitoring=continuous takes one asset, of positive weight. For a basket, list "
                "many dates, as in dates=252."
            )
        return weights

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        if len(dates.times) + dates.past == 1 and not (
            self.knock.watch_expiry or self.knock.continuous
        ):
            raise InputError(
                "The barrier is never monitored: its only date is the expiry, which is left out. "
                f"{ADD_DATES}. Or set monitoring=continuous, or watch_expiry=true."
            )
        return super().on_dates(dates)

    def special_term(self) -> str | None:
        terms = {
            "continuous monitoring": self.knock.continuous,
            "a barrier on the last date": self.knock.watch_expiry,
            "a second barrier": self.knock.second is not None,
            "a rebate": self.knock.rebate or "rebate" in vars(self),
            "a barrier that has been hit": self.seasoned,
        }
        return next((name for name, used in terms.items() if used), None)

    def describe_terms(self) -> str:
        knock, way = self.knock, "in" if self.knock.knocks_in else "out"
        name = f"{'down' if knock.side > 0 else 'up'}-and-{way}"
        levels = f"barrier {knock.level:g}"
        if knock.second is not None:
            name, levels = f"double knock-{way}", "barriers {:g} and {:g}".format(*knock.corridor)
        when = "on every date" + ("" if knock.watch_expiry else " but the last")
        text = f"{name} {Option.describe_terms(self)}, {levels} monitored "
        text += "continuously" if knock.continuous else when
        paid = "when hit" if knock.rebate_at_hit else "at maturity"
        text += f", rebate {knock.rebate:g} {paid}" if knock.rebate else ""
        return text + seasoning.described(self.todays_state(), self._declared_state())

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        level, (lower, upper) = (self.asset_weights(len(spots)) @ spots).item(), self.knock.corridor
        notes = super().spot_notes(spots, dates)
        if dates.past > (self._replayed is not None) and not self.knows_its_past:
            notes.append(
                f"{dates.past_ones} on or before today. The barrier is taken not to have been hit "
                "before today. If it was, give past_spots, or state={knocked:true}."
            )
        past = (lower is not None and level <= lower) or (upper is not None and level >= upper)
        if past and not self.seasoned:
            outcome = "Today is not a monitored date, so the option is priced as not yet knocked"
            if self.knock.continuous:
                outcome = "The option is priced as knocked"
            notes.append(
                f"The spot, {level:g}, is already past the barrier. {outcome} "
                f"{'in' if self.knock.knocks_in else 'out'}. Check direction and barrier."
            )
        return notes

    def _levels(self, dates: Dates) -> list[tuple[str, float, float]]:
        first = dates.times[0]
        if self.knock.continuous:  # the price then has a kink at the barrier, but no step
            first = dates.times[-1]
        barriers = {"barrier": self.knock.level, "second_barrier": self.knock.second}
        own = [(name, level, first) for name, level in barriers.items() if level is not None]
        return super()._levels(dates) + own
