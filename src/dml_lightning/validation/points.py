"""Where to look for a pricer's worst error, beyond the product's test points."""

import math
from functools import partial

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.inputs.high_gamma import bends
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.validation import batches
from dml_lightning.validation.climb import summits

_NORMAL_GAP = 0.2  # the widest gap between two points, in the training inputs' standard normals
_DELTA_GAP = 0.15  # and in the pricer's delta, as a share of its range
_NARROW = 0.04  # a bend of this share of the spot can hide between two test points
_REACH = 3.0  # standard normals past the typical distance from the middle
_POOL = 2048
_SCREEN_PATHS = 64
_SUSPECTS = 32
_FEW_ASSETS = 8  # the Hessians of more take too much memory at many points


def today(product: Product) -> Tensor:
    """Today's inputs (1, inputs). A parameter whose own value is outside its range is central."""
    return product.today_inputs[None]


def probes(product: Product, pricer: Pricer, test: Tensor, dense: bool, seed: int = 0) -> Tensor:
    """Points in the training range, near the bends and out to its edges. `dense` gives more."""
    if len(product.inputs) == 1:
        found = _along_one_input(product, pricer, test, 8 if dense else 1)
    else:
        few = dense and product.assets <= _FEW_ASSETS
        found = _over_several(product, pricer, len(test) // (1 if few else 5), seed)
        found = torch.cat([found, _edges(pricer, len(found) // 8)]) if dense else found
    return found[~pricer.training_range.outside(found)]


def suspects(product: Product, pricer: Pricer, work: float) -> Tensor:
    """Where a few paths show the largest errors over several inputs, and the points uphill."""
    estimator = unbiased(product, 0)[0]
    affordable = work / (_SCREEN_PATHS * batches.work(product, estimator, 1))
    count = int(min(max(affordable / 3, _SUSPECTS), _POOL))
    pool = torch.cat([_over_several(product, pricer, count), _edges(pricer, count)])
    pool = pool[~pricer.training_range.outside(pool)]
    draws = batches.draws(product, batches.BATCHES, _SCREEN_PATHS * batches.BATCHES)
    rough = batches.average(partial(batches.estimate, product, estimator, pool), draws)["price"]
    errors = (values(pricer, pool, 0) - rough).abs()
    pool = pool[errors.argsort(descending=True)]
    starts = torch.cat([pool[: _SUSPECTS // 4], _first_in_each_part(pool, _SUSPECTS)])
    return torch.cat(
        [pool[: _SUSPECTS // 2], summits(product, pricer, starts, work, batches.BATCHES)]
    )


def _first_in_each_part(pool: Tensor, parts: int) -> Tensor:
    """One point from each part of the range. The very worst share a peak, or the paths' noise."""
    scaled = (pool / pool.std(0)).nan_to_num(0, 0, 0)
    anchors = scaled[torch.randperm(len(pool), generator=_generator())[:parts]]
    nearest = torch.cdist(scaled, anchors).argmin(1)
    return pool[(nearest[:, None] == nearest.unique()).int().argmax(0)]


def _edges(pricer: Pricer, count: int) -> Tensor:
    """Points of the training range with half of their inputs at an end, as far as it reaches."""
    covered = pricer.training_range
    shares = torch.rand(count, len(covered.low), generator=_generator(), dtype=torch.float64)
    return covered.pulled_in(torch.lerp(covered.low, covered.high, 2 * shares - 0.5))


def spread_out(product: Product, inputs: Tensor, count: int) -> Tensor:
    """About `count` of `inputs` that stand for them all."""
    if len(product.inputs) > 1:
        return inputs[torch.randperm(len(inputs), generator=_generator())[:count]]
    normals = product.normals(inputs).flatten().clamp(-3.5, 3.5)
    # Half of them follow the training spots, and half are even in their normals.
    ranks = normal_cdf(normals) + normals / 7
    wanted = torch.linspace(ranks.min(), ranks.max(), count, dtype=torch.float64)
    return inputs[(ranks - wanted[:, None]).abs().argmin(1).unique()]


def turning(pricer: Pricer, inputs: Tensor, spread: Tensor, ways: Tensor) -> Tensor:
    """How fast the deltas turn at `inputs`, each moved by the signs of its `ways`."""
    nudge = 0.02 * spread * ways.sign()
    turns = values(pricer, inputs + nudge, 1) - values(pricer, inputs - nudge, 1)
    return (turns * spread).square().sum(1).sqrt()


def _along_one_input(product: Product, pricer: Pricer, test: Tensor, density: int) -> Tensor:
    """The range's ends, the narrow bends, and enough between those and the test points."""
    low, high = pricer.training_range.low, pricer.training_range.high
    levels, widths = bends(product, _NARROW)
    steps = torch.linspace(-2, 2, 9, dtype=torch.float64)
    near = (levels * (1 + widths * steps))[widths[:, 0] < _NARROW].flatten()
    added = torch.cat([low, high, near[(near > low) & (near < high)]])
    anchors = torch.cat([added, test.flatten().clamp(low, high)]).unique()
    if len(anchors) < 2:
        return added[:, None]
    shares = torch.linspace(0, 1, 9, dtype=torch.float64)
    fine = torch.lerp(anchors[:-1, None], anchors[1:, None], shares)
    delta = values(pricer, fine.reshape(-1, 1), 1).view_as(fine)
    turns = delta.diff().abs().sum(1) / (_DELTA_GAP * (delta.max() - delta.min()) + 1e-300)
    gaps = product.normals(anchors[:, None]).flatten().clamp(-5, 5).diff() / _NORMAL_GAP
    counts = (density * turns.maximum(gaps)).nan_to_num(0).clamp(1, 16 * density).ceil().tolist()
    between = [
        torch.linspace(start, end, int(count) + 1, dtype=torch.float64)[1:-1]
        for start, end, count in zip(anchors.tolist(), anchors[1:].tolist(), counts, strict=False)
    ]
    return torch.cat([added, *between]).unique()[:, None]


def _over_several(product: Product, pricer: Pricer, count: int, seed: int = 0) -> Tensor:
    """`count` points out to the range's edge, and half as many near today and at the bends."""
    generator, assets, size = _generator(seed), product.assets, max(_POOL, 4 * count)
    normals = torch.randn(size, len(product.inputs), generator=generator, dtype=torch.float64)
    normals[:, assets:] *= 2  # the parameters' ends, where a price is steepest, count for more
    # Errors grow towards the edge, so the points reach as far as the farthest training spots do.
    shares = torch.rand(size, 1, generator=generator, dtype=torch.float64)
    radii = math.sqrt(assets) - 1 + (_REACH + 1) * shares
    spots = torch.nn.functional.normalize(normals[:, :assets]) * radii
    wide = product.place(torch.cat([spots, normals[:, assets:]], 1))
    near = wide[: count // 2].clone()
    moves = product.loadings.norm(dim=1) * math.sqrt(product.times[0] / product.maturity)
    near[:, :assets] = product.centre + moves * normals[: len(near), :assets]
    pool = wide[count:]
    scores = turning(pricer, pool, wide.std(0), normals[count:].roll(1, 0))
    scores *= ~pricer.training_range.outside(pool)
    return torch.cat([wide[:count], near, pool[scores.topk(count // 2).indices]])


def values(pricer: Pricer, inputs: Tensor, order: int) -> Tensor:
    """The pricer's prices, or for `order` 1 its deltas."""
    chunks = pricer.chunks(inputs, order)
    return torch.cat([pricer.evaluate(rows, order)[order].mean(0) for rows in chunks])


def _generator(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)
