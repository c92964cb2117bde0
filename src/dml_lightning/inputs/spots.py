"""Where a pricer is trained and tested."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.legs import normal_cdf, normal_pdf
from dml_lightning.errors import InputError

#: Finds where the price bends within the given share of the spot: the spots there, and the
#: bends' widths as shares of those. Both are (bends, assets).
Bends = Callable[[float], tuple[Tensor, Tensor]]

_TEST_RANGE = (0.4, 1.6)
_TEST_REACH = 2.91  # standard normals; about two of 1,024 training spots lie past it on each side
_STEEP = 0.08  # the usual spread resolves a bend that is wider than this share of the spot
_MOST_MOVED = 0.6  # the share of the spots that may move to the bends
_SHOULDERS = (1.5, 4.0)  # the deviations of the spots around a bend, in its widths


@dataclass(frozen=True)
class Scale:
    """Spots, or their logarithms, are `mean + spread × z`. Both are (assets,)."""

    mean: Tensor
    spread: Tensor
    logarithmic: bool

    def spots(self, normals: Tensor) -> Tensor:
        """The spots that standard `normals` give."""
        moved = self.mean.to(normals) + self.spread.to(normals) * normals
        return moved.exp() if self.logarithmic else moved

    def normals(self, spots: Tensor) -> Tensor:
        """The inverse of `spots`; 0 for an asset with no spread."""
        moved = (spots.log() if self.logarithmic else spots) - self.mean.to(spots)
        return moved / self.spread.to(spots).clamp(min=1e-300)


class Box(Scale):
    """Spots are uniform on `mean ± spread`."""

    def spots(self, normals: Tensor) -> Tensor:
        return super().spots(2 * normal_cdf(normals) - 1)

    def normals(self, spots: Tensor) -> Tensor:
        return torch.special.ndtri(((super().normals(spots) + 1) / 2).clamp(1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class Mixture(Scale):
    """Log spots are a mixture of normals. Each tensor is (assets, components)."""

    weights: Tensor

    def spots(self, normals: Tensor) -> Tensor:
        steps = torch.linspace(-9, 9, 289).to(normals)
        knots = self.mean.to(normals)[..., None] + self.spread.to(normals)[..., None] * steps
        knots = knots.flatten(1).sort().values  # (assets, knots)
        table = self._normals(knots.T)[0].T.contiguous()
        wanted = normals.detach().reshape(-1, len(knots)).T.contiguous()
        above = torch.searchsorted(table, wanted).clamp(1, knots.shape[1] - 1)
        logs = knots.gather(1, above).T.reshape(normals.shape)
        for _ in range(5):  # Newton's method, whose last step carries the gradient
            reached, slope = self._normals(logs.detach())
            logs = logs.detach() + (normals - reached) / slope
        return logs.exp()

    def normals(self, spots: Tensor) -> Tensor:
        return self._normals(spots.log())[0]

    def _normals(self, logs: Tensor) -> tuple[Tensor, Tensor]:
        """The normals of equal rank, and their slopes by `logs`."""
        spread, weights = self.spread.to(logs), self.weights.to(logs)
        distance = (logs[..., None] - self.mean.to(logs)) / spread
        below, above = ((weights * normal_cdf(side * distance)).sum(-1) for side in (1, -1))
        tail = torch.special.ndtri(below.minimum(above).clamp(min=1e-300))
        density = (weights * normal_pdf(distance) / spread).sum(-1)
        return torch.where(below < above, tail, -tail), density / normal_pdf(tail)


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

    def focus(self, scale: Scale, bends: Bends) -> Scale:
        """`scale` with more of its spots where the price bends, if these spots follow the price."""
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

    With no `spread` it is 0.3, and where vol and maturity make the price bend within a few
    percent of the spot, up to 60% of the spots move to those bends.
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

    def focus(self, scale: Scale, bends: Bends) -> Scale:
        if not self.follows:
            return scale
        levels, widths = bends(_STEEP)
        logs, widths = levels.clamp(min=1e-300).log().T, widths.clamp(min=1e-5).T
        covered = (logs - scale.mean[:, None]).abs() < _TEST_REACH * self.spread
        # A bend's pull grows from nothing, so that like contracts get like spots.
        pull = covered * ((_STEEP / widths).log() / math.log(3)).clamp(0, 1)
        if not pull.any():
            return scale
        moved = _MOST_MOVED * pull.amax(1, keepdim=True)
        shares = moved * pull / pull.sum(1, keepdim=True).clamp(min=1e-300) / len(_SHOULDERS)
        widened = self.spread * (1 + moved / 4)  # fewer spots must still reach as far
        return Mixture(
            torch.cat([scale.mean[:, None], *[logs] * len(_SHOULDERS)], 1),
            torch.cat([widened, *(each * widths.clamp(max=_STEEP) for each in _SHOULDERS)], 1),
            logarithmic=True,
            weights=torch.cat([1 - moved, *[shares] * len(_SHOULDERS)], 1),
        )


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
