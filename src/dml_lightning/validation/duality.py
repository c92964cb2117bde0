"""How far an exercise policy is from the best one, and where it exercises."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.devices import chunk_size, simulation_device
from dml_lightning.exercise.rollout import Rollout
from dml_lightning.labels.estimators.hedged import HedgedPrices
from dml_lightning.product import Product
from dml_lightning.validation import batches

_SEED = 2**62 - 1  # of no policy, label or reference
_OUTER = (128, 4096)
_INNER = (16, 1024)
_CHUNK_DRAWS = 2**20
_SHOWN_PATHS = 8192
_SHOWN_SPOTS = 240


@dataclass(frozen=True)
class Boundary:
    """Where a policy on one asset exercises, on paths from the training spots."""

    times: Tensor  #: the exercise dates
    edges: Tensor  #: of the bins of the spot
    shares: Tensor  #: of the live paths that exercise: (bins, dates), NaN where there are none


@torch.no_grad()
def dual_gap(product: Product, inputs: Tensor, work: float) -> tuple[float, float]:
    """The most that a better policy could gain at `inputs` (1, inputs), with its standard error.

    It is the dual bound of Andersen and Broadie (2004), less the policy's own value. With m the
    amount less the policy's true continuation value, and p its chance of exercise, that is the
    mean of the largest (1 - pₖ) mₖ - Σ pⱼ mⱼ over the dates k, with j < k and m = 0 at maturity.
    Nested paths estimate each m without bias, so their noise can only widen the gap.
    """
    feature = product.exercise
    assert feature is not None
    policy, device = feature.policy(), simulation_device()
    generator, inputs = torch.Generator(device).manual_seed(_SEED), inputs.to(device)
    steps, factors = (
        feature.terms.steps_until(product.times, product.grid),
        product.dynamics.factors,
    )
    each_date = work / batches.work(product, HedgedPrices(), 1) / (len(steps) / 2)
    outer = int(min(max(math.sqrt(4 * each_date), _OUTER[0]), _OUTER[1]))
    inner = int(min(max(each_date / outer, _INNER[0]), _INNER[1]))
    draws = inputs.new_empty(product.steps, outer, 1, factors).normal_(generator=generator)
    outlooks = policy.outlooks(_rollout(product, inputs, draws), hedged=False)
    # A holder gains nothing by taking 0 for what cannot be worth less (Broadie and Cao, 2008).
    skips = feature.terms.side > 0 and product.nonnegative and feature.terms.amounts[0] is None
    taken, largest = draws.new_zeros(outer), draws.new_full((outer,), -math.inf)
    at_once = max(1, chunk_size(_CHUNK_DRAWS, device) // (inner * product.steps * factors))
    for period, seen in enumerate(outlooks[1:], start=1):
        chance, known = seen.chance(policy.blur), steps[period]
        rows = torch.arange(outer, device=device)
        rows = rows[(seen.amount > 0) | (chance > 0) if skips else slice(None)]
        for some in rows.split(at_once):
            if not len(some):
                continue
            nested = draws[:, some].repeat(1, 1, inner, 1)
            nested[known:] = torch.randn(nested[known:].shape, generator=generator, device=device)
            going_on = policy.value(
                policy.outlooks(_rollout(product, inputs, nested), first=period)
            )
            gain = feature.terms.side * (seen.amount[some] - going_on.view(-1, inner).mean(1))
            taken[some] += chance[some] * gain
            largest[some] = largest[some].maximum(gain - taken[some])
    gap, stderr = batches.mean_and_stderr(largest.maximum(-taken))
    return gap.item(), stderr.item()


@torch.no_grad()
def boundary(product: Product, today: Tensor) -> Boundary:
    """The policy's choices, with every input but the spot as it is `today` (1, inputs)."""
    feature = product.exercise
    assert feature is not None
    policy, generator = feature.policy(), torch.Generator().manual_seed(_SEED)
    paths = min(_SHOWN_PATHS, 8 * _CHUNK_DRAWS // (product.steps * product.dynamics.factors))
    shapes = (paths, len(product.inputs)), (product.steps, paths, 1, product.dynamics.factors)
    start, draws = (torch.randn(s, generator=generator, dtype=torch.float64) for s in shapes)
    inputs = torch.cat([product.place(start)[:, :1], today[:, 1:].expand(paths, -1)], 1)
    rollout, dates = _rollout(product, inputs, draws), feature.terms.starts[1:]
    spots = torch.stack([rollout.spots[date].flatten() for date in dates])
    ends = spots.quantile(spots.new_tensor([0.01, 0.97]), 1)
    edges = torch.linspace(ends[0].min(), ends[1].max(), _SHOWN_SPOTS + 1, dtype=torch.float64)
    shares = []
    for seen, places in zip(
        policy.outlooks(rollout, False, first=1), torch.bucketize(spots, edges), strict=True
    ):
        live = (seen.continuation != 0).double()
        chosen, count = (
            places.bincount(each, _SHOWN_SPOTS + 2)[1:-1] for each in (live * seen.chance(0), live)
        )
        shares.append(chosen / count)
    times = edges.new_tensor([product.times[date - 1] for date in dates])
    return Boundary(times, edges, torch.stack(shares, 1))


def _rollout(product: Product, inputs: Tensor, draws: Tensor) -> Rollout:
    assert product.exercise is not None
    inputs = inputs.expand(draws.shape[1], -1)
    chain = product.chain(inputs, draws)
    return product.exercise.rollout(chain, chain.run(), inputs)
