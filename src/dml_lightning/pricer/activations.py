"""Activations with their derivatives in closed form."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

#: Yields the value, then the first, second and third derivative, each only when asked for.
Activation = Callable[[Tensor], Iterator[Tensor]]


def _sigmoid(value: Tensor) -> Iterator[Tensor]:
    share = torch.sigmoid(value)
    yield share
    slope = torch.addcmul(share, share, share, value=-1)
    yield slope
    yield slope * (1 - 2 * share)
    yield slope * (1 - 6 * slope)


def _softplus(value: Tensor) -> Iterator[Tensor]:
    yield functional.softplus(value)
    yield from _sigmoid(value)


def _tanh(value: Tensor) -> Iterator[Tensor]:
    result = torch.tanh(value)
    yield result
    slope = 1 - result * result
    yield slope
    yield -2 * result * slope
    yield slope * (4 - 6 * slope)


def _silu(value: Tensor) -> Iterator[Tensor]:
    lower = torch.zeros_like(value)
    for order, derivative in enumerate(_sigmoid(value)):
        yield torch.add(value * derivative, lower, alpha=order)
        lower = derivative


def _relu(value: Tensor) -> Iterator[Tensor]:
    yield torch.relu(value)
    yield (value > 0).to(value.dtype)
    yield torch.zeros_like(value)
    yield torch.zeros_like(value)


ACTIVATIONS: dict[str, Activation] = {
    "softplus": _softplus,
    "silu": _silu,
    "tanh": _tanh,
    "sigmoid": _sigmoid,
    "relu": _relu,
}
WITHOUT_GAMMA = ("relu",)
