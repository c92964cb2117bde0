"""Continuous barriers as limits of the inputs. No smooth network follows the kink at one."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from dml_lightning.contracts.barrier import Barrier
from dml_lightning.contracts.knock import Knock
from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.inputs.domain import Domain, affine
from dml_lightning.inputs.scales import Scale
from dml_lightning.inputs.vary import Part, Varied
from dml_lightning.user_code import customised

_FARTHEST = 7.0  # standard normals, past which a barrier is as good as absent
_INSIDE = 1e-12  # an end lies this share short of its barrier, at which the delta has two values
_CERTAIN = 1 - 1e-15


def continuous_knock(payoff: Payoff) -> Knock | None:
    """The barriers of a built-in option, if they are monitored continuously and not yet hit."""
    if not isinstance(payoff, Barrier) or customised(payoff) or not payoff.knock.continuous:
        return None
    return None if payoff.seasoned else payoff.knock


def term_form(varied: Varied, part: Part, number: str, otherwise: float) -> Tensor:
    """The `affine` form of a number of a one-asset product: its input, or else a constant."""
    slopes = [(each.part, each.number) == (part, number) for each in varied.inputs.values()]
    return torch.tensor([0, *slopes, 0 if any(slopes) else otherwise], dtype=torch.float64)


def untouched_forms(payoff: Payoff, knock: Knock, varied: Varied) -> Tensor:
    """For each barrier, an `affine` form that is positive while the spot has not reached it."""
    forms = [-knock.side * term_form(varied, "payoff", "barrier", knock.level)]
    forms[0][0] = knock.side * payoff.asset_weights(1)[0]
    if knock.second is not None:
        forms.append(knock.side * term_form(varied, "payoff", "second_barrier", knock.second))
        forms[1][0] = -forms[0][0]
    return torch.stack(forms)


@dataclass(frozen=True)
class LiveSide:
    """The spots at which no barrier is reached, or at which one has knocked in, if today's do."""

    forms: Tensor  #: `affine` forms, (barriers, inputs + 1), that are positive there
    knocks_in: bool
    scale: Scale  #: of the spot

    @classmethod
    def of(
        cls, payoff: Payoff, varied: Varied, today: Tensor, whole: Domain, scale: Scale
    ) -> Self | None:
        """None if there is no such barrier, or if it can leave no spot of the `whole` domain."""
        if (knock := continuous_knock(payoff)) is None:
            return None
        forms = untouched_forms(payoff, knock, varied)
        if knock.knocks_in and (reached := affine(forms, today[None])[0] <= 0).any():
            forms = -forms[reached]
        side = cls(forms, knock.knocks_in, scale)
        lower, upper = side._ends(torch.stack([whole.low, whole.high])[:, 1:], *whole.box)
        return side if lower.max() < upper.min() else None

    def cut(self, whole: Domain) -> Domain:
        """The part of the box `whole` that is on this side."""
        lower, upper = self._ends(
            torch.stack([whole.low, whole.high])[:, 1:], whole.low, whole.high
        )
        low, high = whole.low.clone(), whole.high.clone()
        low[0], high[0] = lower.min(), upper.max()
        moving = self.forms[self.forms[:, 1:-1].any(1)]
        return replace(Domain.between(low, high), barriers=moving if len(moving) else None)

    def truncated(self, normals: Tensor, parameters: Tensor) -> Tensor:
        """The spot's `normals` (..., 1), moved to this side.

        They gather at a barrier, as Chebyshev's nodes do at an end, since the delta there is
        fitted from one side only.
        """
        (lower, upper), (first, last) = self._ranks(parameters), self._angles
        heights = (first + (last - first) * normal_cdf(normals)).sin()
        shares = (heights - math.sin(first)) / (math.sin(last) - math.sin(first))
        return _normals(torch.lerp(lower, upper, shares))

    def untruncated(self, normals: Tensor, parameters: Tensor) -> Tensor:
        """The inverse of `truncated`."""
        (lower, upper), (first, last) = self._ranks(parameters), self._angles
        shares = ((normal_cdf(normals) - lower) / (upper - lower)).clamp(0, 1)
        heights = math.sin(first) + shares * (math.sin(last) - math.sin(first))
        return _normals((heights.asin() - first) / (last - first))

    def squeezed(self, spots: Tensor, parameters: Tensor) -> Tensor:
        """`spots` (points, 1), with their span narrowed to its part on this side, if it has one."""
        low, high = spots.aminmax(dim=0)
        lower, upper = self._ends(parameters, low, high)
        narrowed = torch.lerp(lower, upper, (spots - low) / (high - low))
        return narrowed.where(lower < upper, spots)

    @property
    def _angles(self) -> tuple[float, float]:
        """An arc over which the sine is flat at each end that is a barrier."""
        below, above = (bool((side * self.forms[:, 0] > 0).any()) for side in (1, -1))
        return -below * math.pi / 2, above * math.pi / 2

    def _ranks(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The shares of the draws that lie below each end: both (..., 1)."""
        low, high = self.scale.spots(parameters.new_tensor([[-_FARTHEST], [_FARTHEST]]))
        lower, upper = self._ends(parameters, low, high)
        return normal_cdf(self.scale.normals(lower)), normal_cdf(self.scale.normals(upper))

    def _ends(self, parameters: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and the highest spot (..., 1), within the first of `low` and of `high`."""
        lower, upper = (end[:1].expand(*parameters.shape[:-1], 1) for end in (low, high))
        for form in self.forms.to(parameters):
            root = -affine(form[None, 1:], parameters) / form[0]
            root = root + form[0].sign() * _INSIDE * (root.abs() + high[0] - low[0])
            lower, upper = (
                (lower.maximum(root), upper) if form[0] > 0 else (lower, upper.minimum(root))
            )
        return lower, upper


def _normals(ranks: Tensor) -> Tensor:
    normals: Tensor = torch.special.ndtri(ranks.clamp(1 - _CERTAIN, _CERTAIN))
    return normals
