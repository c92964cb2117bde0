"""The built-in terms: the errors against each kind of label, and a penalty on negative gamma."""

import torch
from torch import Tensor

from dml_lightning.columns import delta_name, gamma_name
from dml_lightning.errors import InputError
from dml_lightning.training.terms.arguments import Inputs, TensorGreeks
from dml_lightning.training.terms.base import LossTerm


class PriceError(LossTerm):
    """The price less its label. A subclass in `Loss(terms=)` takes its place."""

    name = "price"

    def residuals(self, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
        return greeks.price - inputs.labels["price"]


class DeltaError(LossTerm):
    """Each first derivative less its label. A subclass in `Loss(terms=)` takes its place."""

    name = "delta"

    def residuals(self, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
        named = {delta_name(name): each for name, each in greeks.sensitivities.items()}
        return _misses("delta", named, inputs)


class GammaError(LossTerm):
    """Each gamma less its label. A subclass in `Loss(terms=)` takes its place."""

    name = "gamma"

    def residuals(self, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
        spots = list(inputs)[: greeks.gamma.shape[1]]
        named = {
            gamma_name(first, second): greeks.gamma[:, row, column]
            for row, first in enumerate(spots)
            for column, second in enumerate(spots)
        }
        return _misses("gamma", named, inputs)


class NegativeGamma(LossTerm):
    """A penalty on negative gamma, for a price that is known to be convex in each spot."""

    def residuals(self, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
        return greeks.gamma_diagonal.clamp(max=0)


def _misses(kind: str, values: dict[str, Tensor], inputs: Inputs) -> Tensor:
    """Those of `values` that have a label, less that label: (n, labels)."""
    misses = [values[name] - label for name, label in inputs.labels.items() if name in values]
    if not misses:
        raise InputError(
            f"A loss term needs {kind} labels, and the fit has none. Choose labels that have "
            "them, with a lambda above 0, or drop the term."
        )
    return torch.stack(misses, 1)
