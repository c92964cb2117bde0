"""One row's price and first derivatives in NumPy, whose calls cost a small part of torch's."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from dml_lightning.pricer.exact_values import ExactValues
from dml_lightning.pricer.greeks import Array
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.scaling import Scaling

_SOFTPLUS_THRESHOLD = 20  # past it, torch's softplus is the identity


def _share(sums: Array) -> Array:
    """The sigmoid, in a form that cannot overflow."""
    share: Array = 0.5 + 0.5 * np.tanh(0.5 * sums)
    return share


def _silu(sums: Array) -> tuple[Array, Array]:
    share = _share(sums)
    value = sums * share
    return value, share + value - value * share


def _softplus(sums: Array) -> tuple[Array, Array]:
    return np.where(sums > _SOFTPLUS_THRESHOLD, sums, np.logaddexp(0, sums)), _share(sums)


def _sigmoid(sums: Array) -> tuple[Array, Array]:
    share = _share(sums)
    return share, share - share * share


def _tanh(sums: Array) -> tuple[Array, Array]:
    value = np.tanh(sums)
    return value, 1 - value * value


def _relu(sums: Array) -> tuple[Array, Array]:
    return np.maximum(sums, 0), np.heaviside(sums, 0)


#: Each gives the value and the slope.
_ACTIVATIONS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "softplus": _softplus,
    "silu": _silu,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "relu": _relu,
}


class RowNetwork:
    """One replication of the built-in network, with its scaling folded into the outer layers."""

    def __init__(
        self, network: Network, weights: Tensor, scaling: Scaling, exact: ExactValues, index: int
    ) -> None:
        layers = network.layers(weights.detach()[index : index + 1])
        *hidden, (last, offset) = [(m[0].numpy(), bias[0, :, 0].numpy()) for m, bias in layers]
        hidden[0] = hidden[0][0] @ scaling.projection[index].numpy().T, hidden[0][1]
        scale = scaling.price_scale[index].item()
        self._hidden, self._activation = hidden, _ACTIVATIONS[network.activation]
        self._mean, self._exact = scaling.input_mean[index].numpy(), exact
        self._last = scale * last[0]
        self._offset = scale * offset.item() + scaling.price_mean[index].item()
        self._stretches = []
        if (transform := scaling.warp) is not None:
            parts = (each[index].T.contiguous().numpy() for each in vars(transform).values())
            self._stretches = list(zip(*parts, strict=True))

    def evaluate(self, row: Array) -> tuple[float, Array]:
        """The price at `row` (inputs,), and its gradient (inputs,)."""
        units, slopes = row - self._mean, []
        rates: Array | float = 1.0
        for centre, slope, height in self._stretches:
            distance = slope * (row - centre)
            units += height * np.arcsinh(distance)
            rates = rates + height * slope / np.hypot(1, distance)
        for matrix, bias in self._hidden:
            units, slope = self._activation(matrix.dot(units) + bias)
            slopes.append(slope)
        price = self._last.dot(units) + self._offset
        if price < 0 and self._exact.nonnegative:
            price = 0.0
            if self._exact.flat_floor:
                return price, np.zeros(len(row))
        gradient = self._last
        for matrix, _ in reversed(self._hidden):
            gradient = (gradient * slopes.pop()).dot(matrix)
        return price, gradient * rates if self._stretches else gradient
