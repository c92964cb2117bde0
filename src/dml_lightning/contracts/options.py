"""Options that pay on their last date alone: vanillas, digitals and portfolios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from dml_lightning import checks
from dml_lightning.contracts.legs import checked_leg
from dml_lightning.contracts.option import Option, Weights
from dml_lightning.contracts.payoff import DateSetting


class Vanilla(Option):
    """(S - strike)⁺ at maturity, or (strike - S)⁺ for `kind="put"`."""

    def __init__(
        self, strike: float, kind: str = "call", weights: Weights = None, dates: DateSetting = None
    ) -> None:
        super().__init__([checked_leg(strike, kind, digital=False)], weights, dates)


class Digital(Option):
    """1 if S ends above the strike, or below it for `kind="put"`.

    >>> import torch
    >>> Digital(strike=1.1)(torch.tensor([[[1.0]], [[1.2]]]))
    tensor([0., 1.])
    """

    def __init__(
        self, strike: float, kind: str = "call", weights: Weights = None, dates: DateSetting = None
    ) -> None:
        super().__init__([checked_leg(strike, kind, digital=True)], weights, dates)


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
        legs = [
            replace(checked_leg(strike, kind, False), quantity=quantity)
            for strike, quantity in held
        ]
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
