"""A call on the largest of several assets."""

from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.payoff import DateSetting, Payoff, SpotLevel
from dml_lightning.market.dates import Dates
from dml_lightning.user_code import customised


class MaxCall(Payoff):
    """(max S - strike)⁺ at maturity.

    >>> import torch
    >>> MaxCall(strike=100)(torch.tensor([[[90.0, 120.0]], [[95.0, 80.0]]]))
    tensor([20.,  0.])
    """

    never_negative = last_date_only = True

    def __init__(self, strike: float, dates: DateSetting = None) -> None:
        self.strike = checks.number("strike", strike)
        self.dates = 1 if dates is None else dates
        self.continuous = not customised(self)

    def __call__(self, path: Tensor) -> Tensor:
        return (path[:, -1].amax(-1) - self.strike).relu()

    def describe_terms(self) -> str:
        return f"call at {self.strike:g} on the largest asset"

    def spot_levels(self, spots: Tensor, dates: Dates) -> list[SpotLevel]:
        return [(spots.new_full(spots.shape, self.strike), dates.times[-1])]
