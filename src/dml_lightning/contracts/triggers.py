"""The levels at which a built-in payoff is discontinuous. It declares them, so it is not traced."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

from torch import Tensor

Over = Literal["lowest", "highest", "mean"]
_MIRRORED: dict[Over, Over] = {"lowest": "highest", "highest": "lowest", "mean": "mean"}


@dataclass(frozen=True)
class Trigger:
    """The payoff is discontinuous where an underlying, taken `over` some dates, crosses `level`.

    The underlying is the worst of spot / `fixings`, or else the sum of the spots by `weights`.
    """

    level: float | Tensor
    dates: Sequence[int]  #: their places in the path
    terms: tuple[str, ...]  #: those that move it
    over: Over = "lowest"
    fixings: Tensor | None = None
    weights: Tensor | None = None

    def __post_init__(self) -> None:
        if (self.fixings is None) == (self.weights is None):
            raise TypeError("A Trigger takes either fixings or weights, each of shape (assets,).")

    @property
    def monotone(self) -> bool:
        """Whether it is crossed only once as all spots rise."""
        return self.weights is None or bool((self.weights >= 0).all() or (self.weights <= 0).all())

    @property
    def comparisons(self) -> int:
        """Of how many simple comparisons it is made."""
        dates = 1 if self.over == "mean" else len(self.dates)
        return dates * (1 if self.fixings is None else len(self.fixings))

    def rising(self) -> Self:
        """The same trigger, on an underlying that rises with the spots."""
        if self.weights is None or (self.weights >= 0).all():
            return self
        return replace(self, level=-self.level, weights=-self.weights, over=_MIRRORED[self.over])


@dataclass(frozen=True)
class Declared:
    """All of a payoff's triggers, and whether it has kinks between them."""

    triggers: Sequence[Trigger]
    kinked: bool = True
