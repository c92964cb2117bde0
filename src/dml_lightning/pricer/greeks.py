"""What a pricer returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dml_lightning import checks
from dml_lightning.columns import delta_name, gamma_name

Array = NDArray[np.float64]
Gammas = bool | Literal["diagonal"]  #: every pair of spots, none, or each spot with itself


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
        diagonal: Callable[[], Array] | None = None,
    ) -> None:
        self.price, self.delta = price, gradient[:, :assets]
        self.sensitivities = {name: gradient[:, index] for index, name in enumerate(inputs)}
        self._spots, self._gamma, self._diagonal = inputs[:assets], gamma, diagonal

    @cached_property
    def gamma(self) -> Array:
        """By the spots: (n, assets, assets)."""
        return self._gamma()

    @cached_property
    def gamma_diagonal(self) -> Array:
        """Twice by each spot: (n, assets). It never holds the whole of `gamma`."""
        return self._diagonal() if self._diagonal else self.gamma.diagonal(axis1=1, axis2=2)

    def columns(self, gamma: Gammas = True) -> dict[str, NDArray[Any]]:
        """The values by their names in a table, with each distinct gamma once.

        `gamma` False leaves the gammas out, and "diagonal" leaves out the cross gammas.
        """
        columns = {"price": self.price}
        columns |= {delta_name(name): values for name, values in self.sensitivities.items()}
        if isinstance(gamma, str):
            checks.choice("gamma", gamma, ["diagonal"])
            names = (gamma_name(spot, spot) for spot in self._spots)
            return columns | dict(zip(names, self.gamma_diagonal.T, strict=True))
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
        outside: Whether each row lies outside the domain, where values cannot be trusted: (n,).
    """

    spread: Values | None
    outside: NDArray[np.bool_]

    def columns(self, gamma: Gammas = True) -> dict[str, NDArray[Any]]:
        spreads = {} if self.spread is None else self.spread.columns(gamma)
        named = {f"{name}_spread": values for name, values in spreads.items()}
        return super().columns(gamma) | named | {"outside_range": self.outside}
