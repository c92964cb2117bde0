"""Options on the weighted sum of two lognormal assets, with no noise left.

Along the normal that lifts both assets, a leg has a closed form once the root is known at which
the sum meets the strike. What is left is smooth in the other normal, so Gauss-Hermite nodes
integrate it.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dml_lightning.contracts.legs import Leg, normal_cdf
from dml_lightning.models.base import Gaussian, as_tensor

#: Within these, the sum over the nodes is good to about 1e-7 of the spot or the payout.
LEAST_CORRELATION, MOST_DEVIATION, MOST_RATIO = 0.0, 1.5, 10.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_ITERATIONS = 50


def pair_value(legs: Sequence[Leg], law: Gaussian, weights: Tensor) -> Tensor:
    """The undiscounted price, (samples, paths), where `law` is that of the two log spots."""
    means, scales = torch.broadcast_tensors(law.mean + weights.log(), law.scale)
    correlation = means.new_zeros(())
    if law.mix is not None:
        correlation = (law.mix[..., 0, :] * law.mix[..., 1, :]).sum(-1)
    # Both are (assets, nodes or 1, samples, paths).
    means, scales = (each.movedim(-1, 0)[:, None] for each in (means, scales))
    apart = means.new_tensor(np.stack([_NODES, -_NODES]))[..., None, None]
    base = means + scales * ((1 - correlation) / 2).sqrt() * apart
    rise = scales * ((1 + correlation) / 2).sqrt()
    total = means.new_zeros(())
    for leg in legs:
        strike = as_tensor(leg.strike, means)
        root = _root(base, rise, strike.clamp(min=1e-30).log())
        value = normal_cdf(-leg.side * root)
        if not leg.digital:
            assets = (base + rise.square() / 2).exp() * normal_cdf(leg.side * (rise - root))
            value = leg.side * (assets.sum(0) - strike * value)
        total = total + leg.quantity * value
    return torch.tensordot(means.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi)), total, 1)


def _root(base: Tensor, rise: Tensor, level: Tensor) -> Tensor:
    """The t at which log Σ exp(base + rise t) is `level`. That is convex, so Newton is safe."""

    def improved(root: Tensor) -> Tensor:
        first, second = torch.addcmul(base, rise, root)
        slope = torch.lerp(rise[1], rise[0], (first - second).sigmoid())
        return root - (torch.logaddexp(first, second) - level) / slope

    with torch.no_grad():
        root = ((level - base) / rise).amin(0)
        for _ in range(_ITERATIONS):
            before, root = root, improved(root)
            if ((root - before).abs() <= 1e-3 * (1 + root.abs())).all():
                break
    return improved(improved(root))  # these two carry its first and second derivatives
