"""How much noise an estimator leaves for its time, from a pilot run."""

import torch

from dml_lightning.labels.analysis import probe
from dml_lightning.labels.estimators.base import Estimator, checked_estimate, with_autograd
from dml_lightning.product import Product

_SAMPLES = (256, 4_096)  # the fewest and the most, of two paths each
_WORK = 2**21  # draws, times the estimator's cost


@with_autograd()
def inefficiency(estimator: Estimator, product: Product) -> float:
    """The variance of one path's deltas, each in units of its spot's move, times its cost."""
    cost = estimator.cost(product)
    affordable = _WORK / (2 * cost * product.steps * product.dynamics.factors)
    inputs, draws = probe(product, int(min(max(affordable, _SAMPLES[0]), _SAMPLES[1])), 2)
    deltas = []
    for path in draws.split(1, 2):
        estimate = checked_estimate(estimator, product, inputs, path)
        delta = estimator.controlled(estimate, inputs.detach()).delta
        assert delta is not None
        deltas.append(delta[:, : product.assets] * product.loadings.norm(dim=1))
    variance = (deltas[0] - deltas[1]).square().mean() / 2
    return cost * variance.nan_to_num(torch.inf).item()
