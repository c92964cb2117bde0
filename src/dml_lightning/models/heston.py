"""The Heston model."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market import curves
from dml_lightning.market.curves import Dividends, Quote
from dml_lightning.models import variance
from dml_lightning.models.base import Dynamics, Grid, Step, as_tensor, shifted
from dml_lightning.models.unit_errors import in_percent
from dml_lightning.user_code import customised

_SCHEMES = {"euler": variance.euler, "moments": variance.matched}
_MOST_DEFAULT_STEPS = 512


class Heston(Dynamics):
    """Stochastic variance.

        d log S = (rate - dividend - V/2) dt + √V (rho dW₁ + √(1 - rho²) dW₂)
        dV = kappa (theta - V) dt + eta √V dW₁

    Given the variance path, which W₁ drives, the steps of log S are Gaussian. `scheme` steps the
    variance: "euler" is the paper's, and "moments" has a far smaller bias. None takes the first
    where the product is given `steps` and no `max_step`, and else the second.
    """

    logarithmic = merges = mixture = stalls = additive_steps = continuous_coefficients = True
    latent_states = ("variance",)
    scheme: str | None = None

    def __init__(
        self,
        v0: float = 0.04,
        kappa: float = 1.0,
        theta: float = 0.04,
        eta: float = 0.15,
        rho: float = -0.7,
        rate: Quote = 0.0,
        dividend: Quote = 0.0,
        assets: int = 1,
        cash_dividends: Dividends = None,
        scheme: str | None = None,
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
        self.cash_dividends = curves.payments(cash_dividends, 1)
        self.scheme = None if scheme is None else checks.choice("scheme", scheme, _SCHEMES)
        self.check()

    @property
    def factors(self) -> int:
        return 2

    def with_scheme(self, steps_given: bool) -> Self:
        scheme = self.scheme or ("euler" if steps_given else "moments")
        stalls = scheme == "euler" or self.kappa * self.theta == 0 or customised(self)
        return self.with_values(scheme=scheme, stalls=stalls)

    def default_steps(self, maturity: float) -> int:
        """Steps that are short beside the times in which the variance reverts, and reaches 0."""
        reverted = max(self.kappa * maturity, 1e-9)
        mean = self.theta - (self.v0 - self.theta) * math.expm1(-reverted) / reverted
        steps = max(16, 8 * reverted, self.eta**2 * maturity / max(mean, 1e-9))
        return math.ceil(min(steps * (4 if self.scheme == "euler" else 1), _MOST_DEFAULT_STEPS))

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        coarse = grid.merged()
        flat = self.flat_between(coarse.times[:-1], coarse.times[1:])
        carries = (flat.rate - flat.dividend) * coarse.intervals
        terms = (as_tensor(term, draws) for term in (self.v0, self.kappa, self.theta, self.eta))
        moves = _SCHEMES[self.scheme or "euler"](draws[..., :1], grid.intervals, *terms)
        each, rho = zip(moves, draws[..., 1:], strict=True), as_tensor(self.rho, draws)
        steps = []
        for carry, driving in zip(carries, draws[..., :1].split(list(grid.blocks)), strict=True):
            integrated = shared = own = draws.new_zeros(())
            for (accrued, shock, level), draw in islice(each, len(driving)):  # noqa: B007
                integrated, shared = integrated + accrued, shared + shock
                own = torch.addcmul(own, accrued.detach().sqrt(), draw)
            deviation = integrated.sqrt()
            shift = carry - integrated / 2 + rho * shared
            law = partial(shifted, shift, (1 - rho.square()).sqrt() * deviation, None)
            # With the carry, a bridge stays continuous where the variance is 0.
            noise, whole = own / deviation.detach(), integrated + carry.square()
            moved = driving.sum(0) * len(driving) ** -0.5
            steps.append(Step(law, noise, whole, latent=level, latent_noise=moved))
        return steps

    def check(self) -> None:
        for name in ("v0", "kappa", "theta", "eta"):
            checks.number(name, getattr(self, name), least=0)
        checks.number("rho", self.rho, least=-1, most=1)
        self.rate = curves.quote("rate", self.rate)
        self.dividend = curves.quote("dividend", self.dividend)

    def degeneracy(self) -> str | None:
        if abs(self.rho) == 1:
            return f"rho is {self.rho:g}"
        return "v0 is 0" if self.v0 == 0 else None

    def describe_model(self) -> str:
        scheme = "matched moments" if self.scheme == "moments" else "the Euler scheme"
        return f"{type(self).__name__} by {scheme}"

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        slips = super().unit_slips(spots, maturity) + in_percent("dividend", self.dividend, 0.5)
        for name, value in (("v0", self.v0), ("theta", self.theta)):
            if value > 2:
                slips.append(
                    f"{name} is a variance, so {value:g} is a vol of {math.sqrt(value):.0%}. "
                    "For a vol of 20%, write 0.04."
                )
        return slips + in_percent("eta", self.eta, 8)
