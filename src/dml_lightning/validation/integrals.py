"""Do an estimator's derivatives add up to its own prices?

Along a line through the inputs, the change in price is the integral of the delta, and the change
in delta that of the gamma. Each batch takes the integral at its own shifted nodes, so the mean is
free of quadrature error to speak of, and the batches' scatter holds what is left.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.product import Product
from dml_lightning.validation import batches
from dml_lightning.validation.batches import BATCHES

_REACH = 2.0  # of a line from the middle of the inputs, in their standard normals
_NUDGE = 1e-5  # of a line, to find how fast the inputs move along it
_SEGMENTS = 4
_NODES = 6  # in each segment
_STANDARD_ERRORS = 5.5  # with 15 degrees of freedom, once in 16,000 segments
_MATERIAL = 0.005  # of the change along the whole line
_UNSEEN = 1e-4  # of the largest value: so much can lie in an event too rare for the paths to show
_OWN_LINES = 2  # more parameters than these share one line


def points(product: Product) -> int:
    """How many inputs the check simulates from."""
    return len(_lines(product, range(len(product.inputs)))) * (_SEGMENTS * (_NODES + 1) + 1)


def biased(
    product: Product, estimator: Estimator, paths: int, cache_key: str | None
) -> Literal["delta", "gamma"] | None:
    """The lowest derivative that disagrees with the values below it, if one does."""
    lines, cells = _lines(product, estimator.delta_inputs(product)), _SEGMENTS * _NODES
    shifts = (torch.arange(BATCHES, dtype=torch.float64)[:, None] + 0.5) / BATCHES
    cell = torch.arange(cells)
    nodes = (cell + torch.where(cell % 2 == 0, shifts, 1 - shifts)) / cells
    ends = torch.linspace(0, 1, _SEGMENTS + 1, dtype=torch.float64).expand(BATCHES, -1)
    along = 2 * torch.cat([nodes, ends], 1) - 1
    normals, nudge = along[:, None, :, None] * lines[:, None], _NUDGE * lines[:, None]
    inputs = product.place(normals)  # (batches, lines, nodes and ends, inputs)
    rates = (product.place(normals + nudge) - product.place(normals - nudge)) / (2 * _NUDGE)
    moves = (rates * 2 / cells)[:, :, :cells]

    def batch(index: int) -> batches.Batch:
        rows = inputs[index].detach().flatten(0, 1)
        compute = partial(batches.estimate, product, estimator, rows)
        return batches.average(compute, batches.draws(product, index, paths))

    key = cache_key and f"{cache_key} integrals {paths}"
    found = batches.controlled(estimator, batches.run_batches(batch, key))
    assert found.delta is not None
    price, delta = (each.unflatten(1, (len(lines), -1)) for each in (found.price, found.delta))
    if _disagree(price[:, :, cells:], (delta[:, :, :cells] * moves).sum(-1)):
        return "delta"
    if found.gamma is None:
        return None
    assets, spots = product.assets, lines[:, : product.assets].any(1)
    mix = moves[..., :assets].mean((0, 2))[:, None]
    gamma = found.gamma.unflatten(1, (len(lines), -1))[:, :, :cells]
    rises = ((gamma * moves[..., None, :assets]).sum(-1) * mix).sum(-1)
    levels = (delta[:, :, cells:, :assets] * mix).sum(-1)
    return "gamma" if _disagree(levels[:, spots], rises[:, spots]) else None


def _lines(product: Product, labelled: Sequence[int]) -> Tensor:
    """Half of each line, (lines, inputs): all spots, the first spot alone, and the parameters."""
    axes, assets = torch.eye(len(product.inputs), dtype=torch.float64), product.assets
    lines = [axes[:assets].sum(0) / assets**0.5]
    lines += [axes[0]] if assets > 1 else []
    others = axes[[index for index in labelled if index >= assets]]
    lines += [*others] if len(others) <= _OWN_LINES else [others.sum(0)]
    return _REACH * torch.stack(lines)


def _disagree(levels: Tensor, rises: Tensor) -> bool:
    """Whether `rises` over the cells miss the changes in `levels`: (batches, lines, -1)."""
    changes, integrals = levels.diff(), rises.unflatten(2, (_SEGMENTS, _NODES)).sum(3)
    mismatch, stderr = batches.mean_and_stderr(integrals - changes)
    size = changes.mean(0).abs().maximum(integrals.mean(0).abs()).sum(1, keepdim=True)
    floor = _MATERIAL * size + _UNSEEN * levels.abs().max()
    return bool((mismatch.abs() > (_STANDARD_ERRORS * stderr).maximum(floor)).any())
