"""The Heston model, in the paper's Euler scheme."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.products.dynamics.base import Dynamics, Gaussian, Step, as_tensor

_VARIANCE_FLOOR = 1e-30  # stands for 0, where the square root has no derivative


class Heston(Dynamics):
    """Stochastic variance, with full truncation: V⁺ = max(V, 0).

        log S' = log S + (rate - dividend - V⁺/2) Δt + √(V⁺ Δt) (rho ξ₁ + √(1 - rho²) ξ₂)
        V' = V + kappa (theta - V⁺) Δt + eta √(V⁺ Δt) ξ₁

    Given the variance path, which ξ₁ drives, the steps of log S are Gaussian in ξ₂. Stepping the
    logarithm keeps every spot positive.
    """

    logarithmic = merges = mixture = stalls = True

    def __init__(
        self,
        v0: float = 0.04,
        kappa: float = 1.0,
        theta: float = 0.04,
        eta: float = 0.15,
        rho: float = -0.7,
        rate: float = 0.0,
        dividend: float = 0.0,
        assets: int = 1,
    ) -> None:
        if assets != 1:
            raise InputError(f"Heston has one asset, not {assets}. Set assets=1.")
        self.v0: Any = v0
        self.kappa: Any = kappa
        self.theta: Any = theta
        self.eta: Any = eta
        self.rho: Any = rho
        self.rate = rate
        self.dividend: Any = dividend
        self.check()

    @property
    def factors(self) -> int:
        return 2

    def steps(self, draws: Tensor, interval: Tensor, merge: int) -> list[Step]:
        rho, variance = as_tensor(self.rho, draws), as_tensor(self.v0, draws)
        carry = (self.rate - self.dividend) * interval * merge
        steps = []
        for block in draws.split(merge):
            integrated = shared = own = draws.new_zeros(())
            for draw in block:
                accrued = variance.clamp(min=_VARIANCE_FLOOR) * interval
                deviation = accrued.sqrt()
                shock = deviation * draw[..., :1]
                integrated, shared = integrated + accrued, shared + shock
                own = torch.addcmul(own, deviation.detach(), draw[..., 1:])
                reversion = self.kappa * (self.theta * interval - accrued)
                variance = variance + reversion + self.eta * shock
            deviation = integrated.sqrt()
            shift = carry - integrated / 2 + rho * shared
            law = partial(_shifted, shift, (1 - rho.square()).sqrt() * deviation)
            steps.append(Step(law, own / deviation.detach()))
        return steps

    def check(self) -> None:
        for name in ("v0", "kappa", "theta", "eta"):
            checks.number(name, getattr(self, name), least=0)
        checks.number("rho", self.rho, least=-1, most=1)
        checks.number("rate", self.rate)
        checks.number("dividend", self.dividend)

    def degeneracy(self) -> str | None:
        if abs(self.rho) == 1:
            return f"rho is {self.rho:g}"
        return "v0 is 0" if self.v0 == 0 else None


def _shifted(shift: Tensor, scale: Tensor, state: Tensor) -> Gaussian:
    return Gaussian(state + shift, scale)
