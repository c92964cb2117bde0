"""Where gamma is high: around a payoff's levels, over the move until each is first monitored."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.user_code import call_user

# Multiples of the spot. Torch would start its threads for them, and a later fork would then hang.
_SCANNED = torch.from_numpy(np.exp(np.linspace(-1, 1, 4097)))
_MAX_SCANNED_VALUES = 2**23
_MAX_FOUND = 6


class Contract(Protocol):
    """What `high_gamma_regions` reads of a product."""

    @property
    def payoff(self) -> Any: ...
    @property
    def dynamics(self) -> Any: ...
    @property
    def times(self) -> Sequence[float]: ...
    @property
    def timed_levels(self) -> Sequence[tuple[Tensor, float]]: ...
    @property
    def maturity(self) -> float: ...
    @property
    def vary(self) -> Mapping[str, Sequence[float]]: ...
    @property
    def centre(self) -> Tensor: ...
    @property
    def loadings(self) -> Tensor: ...


def high_gamma_regions(product: Contract, within: float) -> tuple[Tensor, Tensor]:
    """The spots at each region, and its widths as shares of them. Both are (regions, assets).

    Today's spot is the first. A payoff that names no levels is scanned for them, if any could
    be narrower than `within`.
    """
    centre = product.centre
    at_maturity = product.loadings.norm(dim=1) / centre.abs() * _shrinkage(product)
    found = [(centre, product.maturity)]
    if product.timed_levels:
        found += product.timed_levels
    elif at_maturity.min() * (product.times[0] / product.maturity) ** 0.5 < within:
        found += _scan(product, at_maturity.mean().item())
    levels = torch.stack([level for level, _ in found])
    low, high = product.vary.get("time", (0, 0))
    found = [(level, max(time - (low + 2 * high) / 3, 0)) for level, time in found]
    return levels, torch.stack(
        [at_maturity * (time / product.maturity) ** 0.5 for _, time in found]
    )


def _shrinkage(product: Contract) -> float:
    """A typical σ√T over the inputs that vary, as a share of the product's own."""
    share = 1.0
    own = {"maturity": product.maturity, "vol": getattr(product.dynamics, "vol", None)}
    for name, power in (("maturity", 0.5), ("vol", 1.0)):
        if name in product.vary and isinstance(value := own[name], float) and value > 0:
            low, high = product.vary[name]
            share *= ((2 * low + high) / 3 / value) ** power
    return share


def _scan(product: Contract, deviation: float) -> list[tuple[Tensor, float]]:
    """The payoff's discontinuities and kinks, and when each is monitored, from simple paths.

    Flat paths show the strikes. Paths that are flat after the first date show the barriers.
    """
    centre, dates, found = product.centre, len(product.times), []
    if len(_SCANNED) * dates * len(centre) > _MAX_SCANNED_VALUES:
        return []

    def breaks(later: Tensor) -> Tensor:
        path = (later[:, None, None] * centre).expand(len(_SCANNED), dates, -1).clone()
        path[:, 0] = _SCANNED[:, None] * centre
        with torch.no_grad():
            cash = call_user("payoff", product.payoff, [(len(path),), path.shape[:2]], path)
        return _breaks(cash.reshape(len(path), -1).sum(1))

    with suppress(InputError):  # a payoff may need more than a path, or refuse a flat one
        found += [(multiple * centre, product.maturity) for multiple in _peaks(breaks(_SCANNED))]
        if dates > 1:
            ends = (deviation * torch.linspace(-2, 2, 12, dtype=torch.float64)).exp()
            each = torch.stack([breaks(end[None]) for end in ends])
            # An average's break moves with the later dates. A barrier's stays where it is.
            steady = each.amax(0) * ((each > 0).sum(0) > 1)
            found += [(multiple * centre, product.times[0]) for multiple in _peaks(steady)]
    return found


def _breaks(cash: Tensor) -> Tensor:
    """The size of each second difference that stands out from those a few points away, else 0."""
    sizes = torch.nn.functional.pad(cash.diff(n=2).abs(), (1, 1))
    smooth = sizes.roll(3).maximum(sizes.roll(-3))
    sizes[:5] = sizes[-5:] = 0
    return sizes * (sizes > 4 * smooth + 1e-9 * cash.abs().max())


def _peaks(sizes: Tensor) -> list[float]:
    """The multiples of the spot at the largest local peaks of `sizes`."""
    peaks = sizes * ((sizes >= sizes.roll(1)) & (sizes > sizes.roll(-1)))
    largest = peaks.topk(_MAX_FOUND)
    return _SCANNED[largest.indices[largest.values > 0]].tolist()
