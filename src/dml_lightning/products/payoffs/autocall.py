"""A worst-of autocallable note."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.products.payoffs.base import Payoff


class Autocall(Payoff):
    """A note of notional 1 on the worst performance, spot / fixing, among the assets.

    On the first date where that is above `trigger`, the note redeems at 1 plus `coupon` for each
    date so far. If it never is, the note pays 1 at maturity, less the put `(put_strike - worst)⁺`
    where the worst has ended below `knock_in`. The fixings do not move with the spots.
    """

    def __init__(
        self,
        fixings: float | Sequence[float] = 1.0,
        trigger: float = 1.0,
        coupon: float = 0.02,
        knock_in: float = 0.7,
        put_strike: float = 1.0,
        dates: int | None = None,
    ) -> None:
        listed = fixings if checks.is_list(fixings) else [fixings]
        self.fixings = checks.numbers("fixings", listed, above=0)
        self.trigger = checks.number("trigger", trigger, above=0)
        self.coupon = checks.number("coupon", coupon)
        self.knock_in = checks.number("knock_in", knock_in, least=0)
        self.put_strike = checks.number("put_strike", put_strike, least=0)
        self.dates = dates

    def asset_fixings(self, spots: Tensor) -> Tensor:
        """The fixings, checked against `spots` (..., assets)."""
        if len(self.fixings) > 1:
            checks.numbers("fixings", self.fixings, spots.shape[-1])
        return spots.new_tensor(self.fixings)

    def __call__(self, path: Tensor) -> Tensor:
        fixings = self.asset_fixings(path)
        unit = fixings.mean()  # `step` takes distances in the spot's units
        alive, cash = path.new_ones(len(path)), []
        for date, worst in enumerate((path / fixings).amin(-1).unbind(1), start=1):
            called = alive * self.step(unit * (worst - self.trigger))
            cash.append(called * (1 + self.coupon * date))
            alive = alive - called
        loss = self.step(unit * (self.knock_in - worst)) * (self.put_strike - worst).relu()
        cash[-1] = cash[-1] + alive * (1 - loss)
        return torch.stack(cash).T
