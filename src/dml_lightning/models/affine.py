"""Affine coefficients for `Euler`: the basket of Berner, Dablander and Grohs (2020).

Both keep the paths as the last axis in memory, where torch is about three times as fast.
"""

from torch import Tensor


def drift(state: Tensor, time: Tensor, mu: Tensor) -> Tensor:
    """Σ_l mu[k, l] X_l + mu[k, last], for `mu` of shape (states, states + 1)."""
    return (mu[:, :-1] @ state.T + mu[:, -1:]).T


def diffusion(state: Tensor, time: Tensor, sigma: Tensor) -> Tensor:
    """Σ_l sigma[k, l, j] X_l + sigma[k, j, last], for (states, states, states + 1)."""
    slopes, levels = sigma[..., :-1].mT.flatten(0, 1), sigma[..., -1:].flatten(0, 1)
    return (slopes @ state.T + levels).T.unflatten(1, sigma.shape[:2])
