"""Options on one underlying: a single asset, or a weighted sum of assets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.products.payoffs.base import Payoff
from dml_lightning.products.payoffs.legs import Leg

Weights = Sequence[float] | None


@dataclass(frozen=True)
class Knock:
    """A barrier watched on every date but the last. `side` is 1 if it lies below the spot."""

    level: float
    side: int
    knocks_in: bool


class Option(Payoff):
    """Legs on the weighted sum of the assets (their mean by default), with an optional barrier.

    Because it states where its jumps are, they can be integrated out.
    """

    dates: int | None = 1
    knock: Knock | None = None
    averages: bool = False  #: the legs pay on the mean over the dates, not on the last

    def __init__(self, legs: Sequence[Leg], weights: Weights = None) -> None:
        self.legs = list(legs)
        self.weights = None if weights is None else checks.numbers("weights", weights)
        if self.weights is not None and not any(self.weights):
            raise InputError("weights are all zero. Give at least one asset a weight.")
        jumps = self.knock is not None or any(leg.digital for leg in self.legs)
        self.continuous = not jumps and type(self).__call__ is Option.__call__

    def __call__(self, path: Tensor) -> Tensor:
        weights = self.asset_weights(path.shape[-1]).to(path)
        levels = path.squeeze(-1) * weights if len(weights) == 1 else path @ weights
        final = levels.mean(1) if self.averages else levels[:, -1]
        cash = torch.zeros_like(final)
        for leg in self.legs:
            distance = leg.side * (final - leg.strike)
            cash = cash + leg.quantity * (self.step(distance) if leg.digital else distance.relu())
        if self.knock is None:
            return cash
        alive = torch.ones_like(cash)
        if levels.shape[1] > 1:
            closest = levels[:, :-1].amin(1) if self.knock.side > 0 else levels[:, :-1].amax(1)
            alive = self.step(self.knock.side * (closest - self.knock.level))
        return cash * (1 - alive if self.knock.knocks_in else alive)

    def last_legs(self, earlier: Sequence[Tensor]) -> list[Leg]:
        """The payoff as legs on the last date's level alone, given the `earlier` levels."""
        if not self.averages:
            return self.legs
        dates, total = len(earlier) + 1, sum(earlier)
        return [
            replace(
                leg,
                strike=dates * leg.strike - total,
                quantity=leg.quantity if leg.digital else leg.quantity / dates,
            )
            for leg in self.legs
        ]

    def asset_weights(self, assets: int) -> Tensor:
        if self.weights is None:
            return super().asset_weights(assets)
        return torch.tensor(checks.numbers("weights", self.weights, assets), dtype=torch.float64)


class Vanilla(Option):
    """(S - strike)⁺ at maturity, or (strike - S)⁺ for `kind="put"`."""

    def __init__(self, strike: float, kind: str = "call", weights: Weights = None) -> None:
        super().__init__([_leg(strike, kind, digital=False)], weights)


class Digital(Option):
    """1 if S ends above the strike, or below it for `kind="put"`.

    >>> Digital(strike=1.1)(torch.tensor([[[1.0]], [[1.2]]]))
    tensor([0., 1.])
    """

    def __init__(self, strike: float, kind: str = "call", weights: Weights = None) -> None:
        super().__init__([_leg(strike, kind, digital=True)], weights)


class Portfolio(Option):
    """`quantities` of calls, or of puts, at several `strikes`."""

    def __init__(
        self,
        strikes: Sequence[float],
        quantities: Sequence[float],
        kind: str = "call",
        weights: Weights = None,
    ) -> None:
        strikes = checks.numbers("strikes", strikes)
        held = zip(strikes, checks.numbers("quantities", quantities, len(strikes)), strict=True)
        legs = [replace(_leg(strike, kind, False), quantity=quantity) for strike, quantity in held]
        super().__init__(legs, weights)


class Barrier(Option):
    """An option that is knocked in or out on any date but the last."""

    def __init__(
        self,
        strike: float,
        barrier: float,
        direction: str = "down",
        knock: str = "out",
        kind: str = "call",
        digital: bool = False,
        dates: int | None = None,
        weights: Weights = None,
    ) -> None:
        self.dates = dates
        self.knock = Knock(
            level=checks.number("barrier", barrier),
            side=1 if checks.choice("direction", direction, ["down", "up"]) == "down" else -1,
            knocks_in=checks.choice("knock", knock, ["out", "in"]) == "in",
        )
        super().__init__([_leg(strike, kind, digital)], weights)


class Asian(Option):
    """An option on the arithmetic mean over the dates."""

    averages = True

    def __init__(
        self,
        strike: float,
        kind: str = "call",
        digital: bool = False,
        dates: int | None = None,
        weights: Weights = None,
    ) -> None:
        self.dates = dates
        super().__init__([_leg(strike, kind, digital)], weights)


def _leg(strike: float, kind: str, digital: bool) -> Leg:
    side = 1 if checks.choice("kind", kind, ["call", "put"]) == "call" else -1
    return Leg(checks.number("strike", strike), side, checks.flag("digital", digital))
