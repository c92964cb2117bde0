"""An SDE of your own: local volatility, which rises as the spot falls."""

import torch
from torch import Tensor


def drift(state: Tensor, time: Tensor, rate: Tensor) -> Tensor:
    """From `state` (paths, states) and `time` (paths, 1) to (paths, states)."""
    return rate * state


def diffusion(state: Tensor, time: Tensor, vol: Tensor, skew: Tensor) -> Tensor:
    """The score depends on the spot through this too, and autograd accounts for it."""
    return vol * (1 - skew * torch.tanh(2 * (state - 1))) * state
