"""Vanillas, digitals, barriers and Asians."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.knock import Knock as Knock
from dml_lightning.contracts.legs import Leg
from dml_lightning.contracts.option import Option as Option
from dml_lightning.contracts.option import Weights
from dml_lightning.contracts.payoff import DateSetting
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates

_KNOCK_TERMS = {"barrier": "level", "second_barrier": "second", "rebate": "rebate"}
_ADD_DATES = "Give its payoff dates: a count, as in dates=12, or a list, as in dates=[0.5,1]"


class Vanilla(Option):
    """(S - strike)⁺ at maturity, or (strike - S)⁺ for `kind="put"`."""

    def __init__(
        self, strike: float, kind: str = "call", weights: Weights = None, dates: DateSetting = None
    ) -> None:
        super().__init__([_leg(strike, kind, digital=False)], weights, dates)


class Digital(Option):
    """1 if S ends above the strike, or below it for `kind="put"`.

    >>> import torch
    >>> Digital(strike=1.1)(torch.tensor([[[1.0]], [[1.2]]]))
    tensor([0., 1.])
    """

    def __init__(
        self, strike: float, kind: str = "call", weights: Weights = None, dates: DateSetting = None
    ) -> None:
        super().__init__([_leg(strike, kind, digital=True)], weights, dates)


class Portfolio(Option):
    """`quantities` of calls, or of puts, at several `strikes`."""

    def __init__(
        self,
        strikes: Sequence[float],
        quantities: Sequence[float],
        kind: str = "call",
        weights: Weights = None,
        dates: DateSetting = None,
    ) -> None:
        strikes = checks.numbers("strikes", strikes)
        held = zip(strikes, checks.numbers("quantities", quantities, len(strikes)), strict=True)
        legs = [replace(_leg(strike, kind, False), quantity=quantity) for strike, quantity in held]
        super().__init__(legs, weights, dates)

    def named_numbers(self) -> dict[str, Any]:
        strikes, quantities = zip(*((leg.strike, leg.quantity) for leg in self.legs), strict=True)
        own = {name: value for name, value in super().named_numbers().items() if name != "strike"}
        return own | {"strikes": strikes, "quantities": quantities}

    def with_values(self, **values: Any) -> Self:
        terms = self.named_numbers() | values
        held = zip(self.legs, terms["strikes"], terms["quantities"], strict=True)
        legs = [replace(leg, strike=strike, quantity=quantity) for leg, strike, quantity in held]
        return super().with_values(**values, legs=legs)


class Barrier(Option):
    """An option that is knocked in or out on any date but the last.

    Args:
        watch_expiry: The last date is watched too.
        second_barrier: A barrier on the other side. Touching either one knocks.
        rebate: Paid by a knock-out when it is hit, or at maturity by a knock-in that never is.
        rebate_at_expiry: A knock-out's rebate waits until maturity.
        monitoring: "continuous" watches every instant, by the Brownian bridge. None is "discrete".
    """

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
    ) -> None:
        self.dates = dates
        level, rebate = checks.number("barrier", barrier), checks.number("rebate", rebate)
        side = 1 if checks.choice("direction", direction, ["down", "up"]) == "down" else -1
        knocks_in = checks.choice("knock", knock, ["out", "in"]) == "in"
        second = None if second_barrier is None else checks.number("second_barrier", second_barrier)
        watch = "discrete" if monitoring is None else monitoring
        always = checks.choice("monitoring", watch, ["discrete", "continuous"]) == "continuous"
        waits = checks.flag("rebate_at_expiry", rebate_at_expiry) or knocks_in
        at_hit = rebate != 0 and not waits
        watch_expiry = checks.flag("watch_expiry", watch_expiry)
        self.knock = Knock(level, side, knocks_in, second, watch_expiry, always, rebate, at_hit)
        self.exact_bridge = not at_hit  # within a step, the time of the hit is not known
        self._rebate_waits = waits
        self._check_order()
        super().__init__([_leg(strike, kind, digital)], weights)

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
                "monitoring=continuous takes one asset, of positive weight. For a basket, watch "
                "many dates, as in dates=252."
            )
        return weights

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        if len(dates.times) + dates.past == 1 and not (
            self.knock.watch_expiry or self.knock.continuous
        ):
            raise InputError(
                "The barrier is never watched: its only date is the expiry, which is left out. "
                f"{_ADD_DATES}. Or set monitoring=continuous, or watch_expiry=true."
            )
        return self, dates

    def special_term(self) -> str | None:
        terms = {
            "continuous monitoring": self.knock.continuous,
            "a barrier on the last date": self.knock.watch_expiry,
            "a second barrier": self.knock.second is not None,
            "a rebate": self.knock.rebate or "rebate" in vars(self),
        }
        return next((name for name, used in terms.items() if used), None)

    def describe_terms(self) -> str:
        knock, way = self.knock, "in" if self.knock.knocks_in else "out"
        name = f"{'down' if knock.side > 0 else 'up'}-and-{way}"
        levels = f"barrier {knock.level:g}"
        if knock.second is not None:
            name, levels = f"double knock-{way}", "barriers {:g} and {:g}".format(*knock.corridor)
        when = "on every date" + ("" if knock.watch_expiry else " but the last")
        text = f"{name} {super().describe_terms()}, {levels} watched "
        text += "at all times" if knock.continuous else when
        paid = "when hit" if knock.rebate_at_hit else "at maturity"
        return text + (f", rebate {knock.rebate:g} {paid}" if knock.rebate else "")

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        level, (lower, upper) = (self.asset_weights(len(spots)) @ spots).item(), self.knock.corridor
        notes = []
        if dates.past:
            notes.append(
                f"{dates.past_ones} on or before today. The barrier is taken not to have been hit "
                "so far."
            )
        if (lower is not None and level <= lower) or (upper is not None and level >= upper):
            outcome = "Today is not a watched date, so the option is priced as not yet knocked"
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


class Asian(Option):
    """An option on the arithmetic mean over the dates."""

    averages = True

    def __init__(
        self,
        strike: float,
        kind: str = "call",
        digital: bool = False,
        dates: DateSetting = None,
        weights: Weights = None,
    ) -> None:
        self.dates = dates
        super().__init__([_leg(strike, kind, digital)], weights)

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        return [] if dates.stated else [f"The Asian option averages one date alone. {_ADD_DATES}."]


def _leg(strike: float, kind: str, digital: bool) -> Leg:
    side = 1 if checks.choice("kind", kind, ["call", "put"]) == "call" else -1
    return Leg(checks.number("strike", strike), side, checks.flag("digital", digital))
