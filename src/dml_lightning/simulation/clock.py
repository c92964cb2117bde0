"""How the inputs `maturity` and `time` move a product's steps and dates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.market.dates import SAME_TIME, Dates
from dml_lightning.models.base import Dynamics

_SHORTEST = 1e-10  # a share of a span that stands for none of it, where √t has no derivative


@dataclass(frozen=True)
class Clock:
    """Times stay counted from the product's today, so curves and coefficients keep their dates."""

    stretch: Tensor  #: of all times: one number, or (samples, 1, 1)
    age: Tensor | None  #: the time at which the paths start: (samples, 1, 1)
    first: float  #: the first date or ex-date. The steps before it give way to `age`

    def __call__(self, times: Tensor) -> Tensor:
        """Where the product's own `times` lie for each sample."""
        stretch = self.stretch.clamp(min=_SHORTEST)
        if self.age is None:
            return times * stretch
        age = torch.minimum(self.age, self.first * stretch * (1 - _SHORTEST))
        return times * stretch + age * (1 - times / self.first).clamp(min=0)


def check_clock(
    ranges: dict[str, tuple[float, float]], dynamics: Dynamics, first: float, dates: Dates
) -> None:
    """Refuse ranges over which the price is not one smooth function. `first` is as in `Clock`."""
    maturity = dates.times[-1]
    if "maturity" in ranges and dates.payment is not None:
        raise InputError(
            "'maturity' cannot vary for a contract that pays after its last date. Vary time."
        )
    if "maturity" in ranges and dynamics.ex_dividends_given:
        raise InputError(
            "'maturity' cannot vary with cash dividends: the price is discontinuous at each "
            "ex-date. Use a dividend yield, or vary time."
        )
    if "time" not in ranges:
        return
    if dynamics.even_steps_only:
        raise InputError(
            f"'time' cannot vary: {type(dynamics).__name__}.steps always starts today. "
            "Write it as `transitions(draws, grid)`."
        )
    shortest = ranges.get("maturity", (maturity,))[0]
    if ranges["time"][1] > (limit := first * shortest / maturity) + SAME_TIME:
        at = " at the shortest maturity" if "maturity" in ranges else ""
        raise InputError(
            f"time ages the trade only up to its next date or ex-date, {limit:.10g} years from "
            f"today{at}, and not to {ranges['time'][1]:g}. End its range there."
        )
