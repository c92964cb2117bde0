"""Where a pricer is trained and tested."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from dml_lightning import checks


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


class Spots(ABC):
    """Training spots as an increasing function of independent standard normals.

    One asset is tested evenly across `test_range`, in multiples of the product's spot. Several
    are tested on draws whose spread is two thirds of the training spread.
    """

    def __init__(self, spread: float, test_range: Sequence[float]) -> None:
        self.spread = checks.number("spread", spread, above=0)
        self.test_range = checks.interval("test_range", test_range, above=0)

    @abstractmethod
    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        """How to place each asset, given its spot and its σ√T in the spot's units.

        `positive` says that the dynamics need positive spots.
        """


class LognormalSpots(Spots):
    """spot · exp(spread z - spread²/2)."""

    def __init__(self, spread: float = 0.3, test_range: Sequence[float] = (0.4, 1.6)) -> None:
        super().__init__(spread, test_range)

    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        spread = centre.new_full(centre.shape, self.spread)
        return Scale(centre.log() - self.spread**2 / 2, spread, logarithmic=True)


class NormalSpots(Spots):
    """spot + spread σ√T z, or the same for the spot's logarithm where spots must be positive."""

    def __init__(self, spread: float = 1.5, test_range: Sequence[float] = (0.4, 1.6)) -> None:
        super().__init__(spread, test_range)

    def scale(self, centre: Tensor, deviation: Tensor, positive: bool) -> Scale:
        if positive:
            return Scale(centre.log(), self.spread * deviation / centre, logarithmic=True)
        return Scale(centre, self.spread * deviation, logarithmic=False)
