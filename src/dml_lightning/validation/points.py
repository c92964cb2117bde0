"""Where to look for a pricer's worst error, beyond the product's test points."""

import math
from functools import partial

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.inputs.high_gamma import high_gamma_regions
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.validation import batches
from dml_lightning.validation.ascent import local_maxima

_NORMAL_GAP = 0.2  # the widest gap between two points, in the training inputs' standard normals
_DELTA_GAP = 0.15  # and in the pricer's delta, as a share of its range
_NARROW = 0.04  # a high-gamma region of this share of the spot can hide between two test points
_POOL = 2048
_SCREEN_PATHS, _MOST_SCREEN_PATHS = 64, 1024
_CANDIDATES = 32
_FEW_ASSETS = 8  # the Hessians of more take too much memory at many points


def today(product: Product) -> Tensor:
    """Today's inputs (1, inputs). A parameter whose own value is outside its range is central."""
    return product.today_inputs[None]


def probes(product: Product, pricer: Pricer, test: Tensor, dense: bool, seed: int = 0) -> Tensor:
    """Points in the domain, where gamma is high and out to its edges. `dense` gives more."""
    if len(product.inputs) == 1:
        found = _along_one_input(product, pricer, test, 8 if dense else 1)
    else:
        few = dense and product.assets <= _FEW_ASSETS
        found = _over_several(product, pricer, len(test) // (1 if few else 5), seed)
    return found[pricer.training_range.contains(found)]


def candidates(product: Product, pricer: Pricer, work: float) -> Tensor:
    """Where a few paths show the largest errors over several inputs, and the points uphill."""
    estimator = unbiased(product, 0)[0]
    affordable = work / (_SCREEN_PATHS * batches.work(product, estimator, 1))
    count = int(min(max(affordable / 3, _CANDIDATES), _POOL))
    pool = _over_several(product, pricer, 3 * count // 2)
    pool = pool[pricer.training_range.contains(pool)]
    paths = batches.affordable(work / 2 / batches.work(product, estimator, len(pool)))
    paths = min(max(paths, _SCREEN_PATHS), _MOST_SCREEN_PATHS)  # few would rank by their noise
    draws = batches.draws(product, batches.BATCHES, paths * batches.BATCHES)
    rough = batches.average(partial(batches.estimate, product, estimator, pool), draws)["price"]
    errors = (values(pricer, pool, 0) - rough).abs()
    pool = pool[errors.argsort(descending=True)]
    starts = torch.cat([pool[: _CANDIDATES // 4], _first_in_each_part(pool, _CANDIDATES)])
    return torch.cat(
        [pool[: _CANDIDATES // 2], local_maxima(product, pricer, starts, work, batches.BATCHES)]
    )


def _first_in_each_part(pool: Tensor, parts: int) -> Tensor:
    """One point from each part of the domain. The very worst share a maximum, or their noise."""
    scaled = (pool / pool.std(0)).nan_to_num(0, 0, 0)
    anchors = scaled[torch.randperm(len(pool), generator=_generator())[:parts]]
    nearest = torch.cdist(scaled, anchors).argmin(1)
    return pool[(nearest[:, None] == nearest.unique()).int().argmax(0)]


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
    """The domain's ends, narrow high-gamma regions, and enough between those and the tests."""
    low, high = pricer.training_range.low, pricer.training_range.high
    levels, widths = high_gamma_regions(product, _NARROW)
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
    """`count` points out to the domain's edge, half as many near today, and at the most gamma."""
    generator, assets, size = _generator(seed), product.assets, max(_POOL, 4 * count)
    domain = pricer.training_range
    normals = torch.randn(size, len(product.inputs), generator=generator, dtype=torch.float64)
    # Errors grow towards the edge, so half of the points are draws that reach up to twice as far.
    reach = 1 + torch.rand(size, 1, generator=generator, dtype=torch.float64) ** 2
    drawn = domain.project(product.place(reach * normals))
    wide = torch.stack([drawn, domain.sample(size, seed + 1)], 1).flatten(0, 1)[:size]
    near = wide[: count // 2].clone()
    moves = product.loadings.norm(dim=1) * math.sqrt(product.times[0] / product.maturity)
    near[:, :assets] = product.centre + moves * normals[: len(near), :assets]
    pool = wide[count:]
    scores = turning(pricer, pool, wide.std(0), normals[count:].roll(1, 0))
    return torch.cat([wide[:count], near, pool[scores.topk(count // 2).indices]])


def values(pricer: Pricer, inputs: Tensor, order: int) -> Tensor:
    """The pricer's prices, or for `order` 1 its deltas."""
    chunks = pricer.chunks(inputs, order)
    return torch.cat([pricer.evaluate(rows, order)[order].mean(0) for rows in chunks])


def _generator(seed: int = 0) -> torch.Generator:
    return torch.Generator().manual_seed(seed)
