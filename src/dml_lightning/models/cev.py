"""Constant elasticity of variance: a built-in use of the general Euler scheme."""

from collections.abc import Sequence

from torch import Tensor

from dml_lightning import checks
from dml_lightning.market.curves import Quote
from dml_lightning.models.euler import Euler


class CEV(Euler):
    """`dS = rate S dt + vol |S|^elasticity dW`, for independent assets."""

    vol: float
    elasticity: float
    continuous_coefficients = True

    def __init__(
        self, vol: float = 0.2, elasticity: float = 0.7, rate: Quote = 0.0, assets: int = 1
    ) -> None:
        super().__init__(_drift, _diffusion, assets, rate=rate, vol=vol, elasticity=elasticity)
        self.check()

    def check(self) -> None:
        checks.number("vol", self.vol, least=0)
        checks.number("elasticity", self.elasticity, least=0, most=1)

    def degeneracy(self) -> str | None:
        return "vol is 0" if self.vol == 0 else None

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        slips, spot = super().unit_slips(spots, maturity), max(map(abs, spots))
        if spot > 0 and (relative := self.vol * spot ** (self.elasticity - 1)) > 2.5:
            slips.append(
                f"vol is {self.vol:g}, which moves the spot by {relative:,.0%} a year. For 20%, "
                f"write {0.2 * self.vol / relative:.4g}."
            )
        return slips


def _drift(state: Tensor, time: Tensor, rate: Tensor) -> Tensor:
    return rate * state


def _diffusion(state: Tensor, time: Tensor, vol: Tensor, elasticity: Tensor) -> Tensor:
    return vol * state.abs() ** elasticity
