"""A trial of a payoff's derivative, which may be unbiased in theory and still of no use."""

from collections.abc import Callable

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.labels.analysis import once_per_product, payoff_discontinuities, probe
from dml_lightning.labels.estimators.base import AutogradError, Estimate, Estimator
from dml_lightning.labels.estimators.conditional import Conditional
from dml_lightning.labels.estimators.localised import Localised, ramped_estimate, ramps_obstacle
from dml_lightning.labels.estimators.pathwise import Pathwise
from dml_lightning.product import Product

Labelling = Callable[[Product, Tensor, Tensor], Estimate]

STEEP = "the payoff rises so steeply that it is as good as discontinuous"
_DRAWS = 2**17
_SAMPLES = (256, 2_048)  # the fewest and the most
_FIRST_SPAN = 0.4  # of the spots' deviation up to the first date
_HALVINGS = 16
_COARSE_HALVINGS = 6  # a ramp that is still whole after these is one that few paths land on
_NEGLIGIBLE = 1e-5  # of the prices' size


@once_per_product
def pathwise_fault(product: Product) -> str | None:
    """What goes wrong on some paths with the best labels that differentiate a user's code."""
    found = payoff_discontinuities(product)
    if not product.properties.runs_users_payoff:
        return None
    kinds: list[Estimator] = [Pathwise()] if found.continuous else [Conditional(), Localised(1)]
    usable = [each for each in kinds if not (each.obstacle(product) or each.bias(product))]
    if not usable:
        return None
    try:
        return _fault(product, usable[0], found.continuous)
    except AutogradError:
        return "autograd fails on the payoff, as after a change in place (write x = x * y for *=)"
    except InputError:  # a fault of the payoff itself shows under any labels
        return "the payoff fails on the extreme paths that integrating it along one normal visits"


def _fault(product: Product, estimator: Estimator, continuous: bool) -> str | None:
    affordable = _DRAWS / (product.steps * product.dynamics.factors)
    samples = int(min(max(affordable, _SAMPLES[0]), _SAMPLES[1]))
    inputs, draws = probe(product, samples, 1)
    few = max(_SAMPLES[0], int(8 * samples / estimator.cost(product)))
    delta = estimator.estimate(product, inputs[:few], draws[:, :few]).delta
    if delta is None or not delta.isfinite().all():
        return "the payoff's derivative can be NaN, as when `where` masks a root or a logarithm"
    if continuous:
        steep = _has_a_cliff(product, estimator.estimate, inputs, draws)
    elif ramps_obstacle(product):
        steep = _has_a_cliff(product, estimator.estimate, inputs[:few], draws[:, :few])
    else:
        steep = _has_a_cliff(product, ramped_estimate, inputs, draws)
    return STEEP if steep else None


def _has_a_cliff(product: Product, label: Labelling, inputs: Tensor, draws: Tensor) -> bool:
    """Whether a continuous payoff rises by a step that its slopes on both sides cannot explain.

    Each path's inputs move over a span of their own, which is halved again and again towards the
    larger unexplained rise. That of a kink shrinks with the span. That of a tight ramp stays,
    however small its leg is beside the others.
    """
    start, span = inputs.detach(), _spans(product, inputs.detach())

    def at(share: Tensor) -> Tensor:
        """The share of the span, the value there, and its slope: (3, samples)."""
        found = label(product, (start + share[:, None] * span).requires_grad_(), draws)
        assert found.delta is not None
        return torch.stack([share, found.price, (found.delta * span).sum(1)])

    def unexplained(low: Tensor, high: Tensor) -> Tensor:
        return (high[1] - low[1] - (high[0] - low[0]) * (low[2] + high[2]) / 2).abs()

    low, high = at(start.new_zeros(len(start))), at(start.new_ones(len(start)))
    usual_slope, size = low[2].abs().quantile(0.99), low[1].square().mean().sqrt()
    for halving in range(1, _HALVINGS + 1):
        middle = at((low[0] + high[0]) / 2)
        lower_half = unexplained(low, middle) > unexplained(middle, high)
        low, high = torch.where(lower_half, low, middle), torch.where(lower_half, middle, high)
        left = unexplained(low, high)
        if not (left > _NEGLIGIBLE * size).any():
            return False
        slope = torch.maximum(low[2].abs(), high[2].abs()).clamp(min=usual_slope)
        if (
            halving >= _COARSE_HALVINGS
            and (left > 4 * slope / 2**halving + _NEGLIGIBLE * size).any()
        ):
            return True
    return False


def _spans(product: Product, inputs: Tensor) -> Tensor:
    """A move of each row, in a direction of its own. Varied numbers stay within their ranges."""
    spots, others = inputs[:, : product.assets], inputs[:, product.assets :]
    deviations = product.loadings.norm(dim=1) * (product.times[0] / product.maturity) ** 0.5
    if product.dynamics.logarithmic:
        deviations = deviations / product.centre * spots
    generator = torch.Generator().manual_seed(0)
    shares = torch.rand(spots.shape, generator=generator, dtype=spots.dtype)
    shares = shares if product.assets > 1 else torch.ones_like(shares)
    moved = torch.cat([_FIRST_SPAN * deviations * shares, 0.1 * (others.roll(1, 0) - others)], 1)
    unlabelled = [
        place for place, name in enumerate(product.inputs) if name in Pathwise().unlabelled(product)
    ]
    moved[:, unlabelled] = 0
    return moved
