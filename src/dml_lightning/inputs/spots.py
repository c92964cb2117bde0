"""Where a pricer is trained and tested."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.inputs.joint_scale import JointScale
from dml_lightning.inputs.scales import Box, Mixture
from dml_lightning.inputs.scales import Scale as Scale

#: Finds the high-gamma regions that are narrower than the given share of the spot: the spots there,
#: and the regions' widths as shares of those. Both are (regions, assets), and today's come first.
HighGamma = Callable[[float], tuple[Tensor, Tensor]]

_TEST_RANGE = (0.4, 1.6)
_TEST_REACH = 2.91  # standard normals; about two of 1,024 training spots lie past it on each side
_STEEP = (
    0.08  # the usual spread resolves a high-gamma region that is wider than this share of the spot
)
_MOST_MOVED = 0.6  # the share of the spots that may move to narrower ones
_SHOULDERS = (1.5, 4.0)  # the deviations of the spots around such a region, in its widths


class Spots(ABC):
    """Training spots as an increasing function of independent standard normals.

    One asset is tested evenly across `test_range`, in multiples of the product's spot. None
    takes as much of 0.4 to 1.6 as the training spots cover. Several assets are tested on draws
    whose spread is two thirds of the training spread.
    """

    positive: bool = False  #: it needs a positive spot
    test_range_given: bool = True

    def __init__(self, spread: float, test_range: Sequence[float] | None) -> None:
        self.spread = checks.number("spread", spread, above=0)
        self.test_range_given = test_range is not None
        self.test_range = checks.interval(
            "test_range", _TEST_RANGE if test_range is None else test_range, above=0
        )

    @abstractmethod
    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        """How to place each asset, given its spot and its σ√T in the spot's units.

        `positive` says that the dynamics need positive spots.
        """

    def focus(self, scale: Scale, high_gamma: HighGamma) -> Scale:
        """`scale` with more of its spots where gamma is high, if these spots follow the price."""
        return scale

    def test_spots(self, scale: Scale, centre: Tensor, shares: Tensor) -> Tensor:
        """Test spots from `shares` (points, assets), which are uniform on [0, 1]."""
        if len(centre) > 1:
            return scale.spots(torch.special.ndtri(shares) / 1.5)
        low, high = sorted(centre.item() * end for end in self.test_range)
        least, most = scale.spots(centre.new_tensor([[-_TEST_REACH], [_TEST_REACH]]))[:, 0].tolist()
        if low == high or not (self.test_range_given or (least < high and low < most)):
            low, high = least, most
        elif not self.test_range_given and least < most:
            low, high = max(low, least), min(high, most)
        return torch.lerp(centre.new_tensor(low), centre.new_tensor(high), shares)


class LognormalSpots(Spots):
    """spot · exp(spread z - spread²/2).

    With no `spread`, one asset takes 0.3, and several are drawn together over the whole box of
    `test_range`. Where vol and maturity then make gamma high within a few percent of a level, up to
    60% of the spots move there.
    """

    positive = True
    follows: bool = False  #: no spread was given, so the spots follow the price

    def __init__(
        self, spread: float | None = None, test_range: Sequence[float] | None = None
    ) -> None:
        super().__init__(0.3 if spread is None else spread, test_range)
        self.follows = spread is None and type(self).scale is LognormalSpots.scale

    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        spread = centre.new_full(centre.shape, self.spread)
        return Scale(centre.log() - self.spread**2 / 2, spread, logarithmic=True)

    def focus(self, scale: Scale, high_gamma: HighGamma) -> Scale:
        if not self.follows:
            return scale
        levels, widths = (each.T for each in high_gamma(_STEEP))
        logs, widths = levels.clamp(min=1e-300).log(), widths.clamp(min=1e-5)
        low, high = (levels[:, :1] * end for end in self.test_range)
        covered = (levels > low) & (levels < high)
        if len(levels) == 1:
            covered = (logs - scale.mean[:, None]).abs() < _TEST_REACH * self.spread
        # A region's pull grows from nothing, so that like contracts get like spots.
        pull = covered * ((_STEEP / widths).log() / math.log(3)).clamp(0, 1)
        moved = _MOST_MOVED * pull.amax(1, keepdim=True)
        shares = moved * pull / pull.sum(1, keepdim=True).clamp(min=1e-300) / len(_SHOULDERS)
        logs, shares = logs.repeat(1, len(_SHOULDERS)), shares.repeat(1, len(_SHOULDERS))
        spreads = torch.cat([each * widths.clamp(max=_STEEP) for each in _SHOULDERS], 1)
        if len(levels) > 1:
            box = low[:, 0], high[:, 0]
            return JointScale.over(*box, widths[:, 0].mean().item(), logs, spreads, shares)
        if not pull.any():
            return scale
        widened = self.spread * (1 + moved / 4)  # fewer spots must still reach as far
        return Mixture(
            torch.cat([scale.mean[:, None], logs], 1),
            torch.cat([widened, spreads], 1),
            logarithmic=True,
            weights=torch.cat([1 - moved, shares], 1),
        )

    def test_spots(self, scale: Scale, centre: Tensor, shares: Tensor) -> Tensor:
        if scale.joint:
            return scale.domain(centre).project(scale.spots(torch.special.ndtri(shares)))
        return super().test_spots(scale, centre, shares)


class NormalSpots(Spots):
    """spot + spread σ√T z, or the same for the spot's logarithm where spots must be positive."""

    def __init__(self, spread: float = 1.5, test_range: Sequence[float] | None = None) -> None:
        super().__init__(spread, test_range)

    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        if positive:
            return Scale(centre.log(), self.spread * deviation / centre, logarithmic=True)
        return Scale(centre, self.spread * deviation, logarithmic=False)


class UniformSpots(Spots):
    """A box from `low` to `high` times the spot, for training and test alike.

    Each end is one number for all assets, or a list with one for each.
    """

    def __init__(
        self, low: float | Sequence[float] = 0.4, high: float | Sequence[float] = 1.6
    ) -> None:
        super().__init__(1.0, None)
        self.low, self.high = low, high
        listed = (len(list(end)) for end in (low, high) if checks.is_list(end))  # type: ignore[arg-type]
        self._ends(max(listed, default=1))

    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        low, high = self._ends(len(centre))
        if not centre.all():
            raise InputError(
                "A box in multiples of a spot of 0 is empty. Use product/spots=normal."
            )
        if positive and low.min() <= 0:
            raise InputError(f"low must be above 0 where spots are positive, not {self.low}.")
        return Box(centre * (low + high) / 2, centre.abs() * (high - low) / 2, logarithmic=False)

    def test_spots(self, scale: Scale, centre: Tensor, shares: Tensor) -> Tensor:
        return scale.mean + scale.spread * (2 * shares - 1)

    def _ends(self, assets: int) -> tuple[Tensor, Tensor]:
        low, high = (
            torch.tensor(checks.per_asset(name, end, assets), dtype=torch.float64)
            for name, end in (("low", self.low), ("high", self.high))
        )
        if (low >= high).any():
            raise InputError(f"low must be below high, not {self.low} and {self.high}.")
        return low, high
