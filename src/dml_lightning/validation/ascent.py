"""Gradient ascent on a pricer's error. With several inputs, draws alone miss the worst point."""

import torch
from torch import Tensor

from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.estimators.base import with_autograd
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.validation import batches

STEPS = 12
_FIRST_STEP, _LONGEST_STEP = 0.05, 0.25  # as shares of an input's range
_MOST_PATHS = 1024


@with_autograd()
def local_maxima(
    product: Product, pricer: Pricer, starts: Tensor, work: float, batch: int
) -> Tensor:
    """From each of `starts`, the point of the largest error on a way up its gradient.

    The true prices and deltas are rough ones, from the draws of `batch`, for about `work` seconds.
    So the points are only candidates, to be priced again on other paths.
    """
    estimator, domain = unbiased(product, 1)[0], pricer.training_range
    if not (len(starts) and (labelled := estimator.delta_inputs(product))):
        return starts
    paths = batches.affordable(work / STEPS / batches.work(product, estimator, len(starts)))
    normals = next(batches.draws(product, batch, min(paths, _MOST_PATHS) * batches.BATCHES))
    best, heights, width = starts.clone(), starts.new_zeros(len(starts)), domain.high - domain.low
    shares = ((starts - domain.low) / width).nan_to_num(0)
    # It takes only the gradient's signs, so neither units nor a noisy delta can throw it far.
    rule = torch.optim.Rprop([shares], _FIRST_STEP, (0.5, 1.5), (0, _LONGEST_STEP), maximize=True)
    for _ in range(STEPS):
        inputs = domain.project(domain.low + width * shares)
        true = batches.estimate(product, estimator, inputs, normals)
        price, delta = (each.mean(0) for each in pricer.evaluate(inputs, 1))
        errors = price - true["price"]
        higher = errors.abs() > heights
        best[higher], heights[higher] = inputs[higher], errors[higher].abs()
        shares.copy_(((inputs - domain.low) / width).nan_to_num(0))
        shares.grad = torch.zeros_like(shares)
        shares.grad[:, labelled] = (errors[:, None] * (delta - true["delta"]))[:, labelled].sign()
        rule.step()
    return best
