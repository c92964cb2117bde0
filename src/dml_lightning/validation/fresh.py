"""A search for a pricer's worst error on fresh labels, by which a run decides whether to go on.

The likeliest points get a few paths. The worst of them, with neighbours and the points uphill, get
many more, and the worst of those more again. Only the last paths give the figure, so the choice
adds no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.sampling import stream_seed
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.validation import batches, points
from dml_lightning.validation.ascent import local_maxima

_SURVIVORS = (128, 16)  # points of the second and the last stage
_ASCENTS = 32
_SCRAMBLINGS = 8  # of the last stage, whose scatter is its standard error
_LEAST_PATHS = 256  # with fewer, the first stage would rank the points by their noise
_NUDGE = 0.15  # to a neighbour, in the inputs' standard normals


@dataclass(frozen=True)
class Check:
    """One pricer against fresh labels."""

    worst: float
    stderr: float  #: of `worst`
    rmse: float  #: over the first stage, with its labels' noise
    at: Tensor = field(kw_only=True)  #: the inputs of `worst`: (1, inputs)
    maxima: Tensor = field(kw_only=True)  #: where the search ended, inside the domain


def check_on_fresh_labels(
    product: Product, pricers: Sequence[Pricer], pool: Tensor, work: float, seed: int, exact: bool
) -> list[Check]:
    """Check `pricers` on the same labels, from `pool` (points, inputs), for about `work` seconds.

    With `exact`, the labels have no noise, and one path will do.
    """
    estimator, generator = unbiased(product, 0)[0], torch.Generator().manual_seed(seed)
    paths = work / 3 / batches.work(product, estimator, len(pool)) * len(pool)  # in each stage

    def errors(inputs: Tensor, stream: int, share: float = 1) -> Tensor:
        count = 1 if exact else batches.affordable(4 * share * paths / len(inputs)) // 4
        blocks = batches.draws(product, _batch(seed, stream), count * batches.BATCHES)
        found = batches.average(partial(batches.estimate, product, estimator, inputs), blocks)
        return torch.stack([points.values(each, inputs, 0) for each in pricers]) - found["price"]

    def worst(inputs: Tensor, misses: Tensor, count: int) -> Tensor:
        return inputs[misses.abs().topk(min(count, len(inputs))).indices.unique()]

    if not exact:
        count = max(2 * _SURVIVORS[0], int(paths / _LEAST_PATHS))
        pool = _likeliest(pricers, pool, count, generator)
    first = errors(pool, 0)
    candidates = product.normals(worst(pool, first, _SURVIVORS[0] // 2))
    nudges = torch.randn(candidates.shape, generator=generator, dtype=candidates.dtype)
    near = product.place(torch.cat([candidates, candidates + _NUDGE * nudges]))
    if len(product.inputs) > 1:
        share, ascents = 0 if exact else work / 4 / len(pricers), _ASCENTS // len(pricers)
        for pricer, misses in zip(pricers, first, strict=True):
            starts = worst(pool, misses, ascents)
            near = torch.cat([near, local_maxima(product, pricer, starts, share, _batch(seed, 99))])
    near = pricers[0].training_range.project(near)
    second = errors(near, 1)
    last, maxima = worst(near, second, _SURVIVORS[1] // len(pricers)), worst(near, second, _ASCENTS)
    if pricers[0].training_range.contains(today := points.today(product)):
        last = torch.cat([last, today])
    each = [errors(last, 2 + index, 1 / _SCRAMBLINGS) for index in range(_SCRAMBLINGS)]
    mean, stderr = batches.mean_and_stderr(torch.stack(each))
    largest, at = mean.abs().max(1)
    figures = largest, stderr.gather(1, at[:, None])[:, 0], first.square().mean(1).sqrt()
    rows = zip(torch.stack(figures, 1).tolist(), last[at].split(1), strict=True)
    return [Check(*row, at=where, maxima=maxima) for row, where in rows]


def _batch(seed: int, stream: int) -> int:
    return 2**32 + stream_seed(seed, stream)  # a reference's are numbered from 0


def _likeliest(
    pricers: Sequence[Pricer], pool: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Of `pool`, in equal parts: where gamma is highest, where the pricers differ, and any."""
    ways = torch.randn(pool.shape, generator=generator, dtype=pool.dtype)
    scores = [ways[:, 0].roll(1), points.turning(pricers[0], pool, pool.std(0), ways)]
    own, *others = (points.values(each, pool, 0) for each in pricers)
    scores += [(own - other).abs() for other in others]
    ranks = torch.stack(scores).argsort(descending=True).argsort().amin(0)
    return pool[ranks.argsort()[:count]]
