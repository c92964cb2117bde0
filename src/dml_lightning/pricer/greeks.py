"""What a pricer returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dml_lightning.columns import delta_name, gamma_name

Array = NDArray[np.float64]


class Values:
    """A price and its derivatives for each of n rows. Gamma is computed when first read.

    Attributes:
        price: (n,).
        delta: By the spots: (n, assets).
        sensitivities: The first derivative by every input, by its name: each (n,).
    """

    def __init__(
        self,
        inputs: Sequence[str],
        assets: int,
        price: Array,
        gradient: Array,
        gamma: Callable[[], Array],
    ) -> None:
        self.price, self.delta = price, gradient[:, :assets]
        self.sensitivities = {name: gradient[:, index] for index, name in enumerate(inputs)}
        self._spots, self._gamma = inputs[:assets], gamma

    @cached_property
    def gamma(self) -> Array:
        """By the spots: (n, assets, assets)."""
        return self._gamma()

    def columns(self, gamma: bool = True) -> dict[str, NDArray[Any]]:
        """The values by their names in a table, with each distinct gamma once."""
        columns = {"price": self.price}
        columns |= {delta_name(name): values for name, values in self.sensitivities.items()}
        for row, first in enumerate(self._spots if gamma else []):
            for column, second in enumerate(self._spots[row:], start=row):
                columns[gamma_name(first, second)] = self.gamma[:, row, column]
        return columns

    def __repr__(self) -> str:
        return f"{type(self).__name__}(price={self.price!r}, delta={self.delta!r})"


class Greeks(Values):
    """The mean over a pricer's replications.

    Attributes:
        spread: The standard deviations over the replications, or None if there is only one.
        outside: Whether each row lies outside the training range: (n,).
    """

    spread: Values | None
    outside: NDArray[np.bool_]

    def columns(self, gamma: bool = True) -> dict[str, NDArray[Any]]:
        spreads = {} if self.spread is None else self.spread.columns(gamma)
        named = {f"{name}_spread": values for name, values in spreads.items()}
        return super().columns(gamma) | named | {"outside_range": self.outside}
