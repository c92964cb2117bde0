"""A trial of the payoff's derivative, which may be unbiased in theory and still of no use."""

import torch

from dml_lightning.errors import InputError
from dml_lightning.labels.analysis import once_per_product, payoff_discontinuities, probe
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.estimators.conditional import Conditional, by_formula
from dml_lightning.labels.estimators.localised import Localised
from dml_lightning.labels.estimators.pathwise import Pathwise
from dml_lightning.product import Product

_BUMP = 0.02  # of the spots' deviation up to the first date
_DRAWS = 2**17
_PRECISION = 1e-4  # of a price label; its roots are not exact


@once_per_product
def pathwise_fault(product: Product) -> str | None:
    """What goes wrong on some paths with the best labels that differentiate the payoff."""
    kinds = (
        [Pathwise()]
        if payoff_discontinuities(product).continuous
        else [Conditional(), Localised(1)]
    )
    sound = [each for each in kinds if not (each.obstacle(product) or each.bias(product))]
    if product.payoff.continuous or by_formula(product) or not sound:
        return None
    try:
        return _fault(product, sound[0])
    except InputError:  # a fault of the payoff itself shows under any labels
        return "the payoff fails on the extreme paths that integrating its jumps out would visit"
    except RuntimeError:
        return "autograd fails on the payoff, as after a change in place (write x = x * y for *=)"


def _fault(product: Product, estimator: Estimator) -> str | None:
    affordable = _DRAWS // (product.steps * product.dynamics.factors)
    inputs, draws = probe(product, min(2_048, max(affordable, 256)), 1)
    delta = estimator.estimate(product, inputs, draws).delta
    if delta is None or not delta.isfinite().all():
        return "the payoff's derivative can be NaN, as when `where` masks a root or a logarithm"
    if isinstance(estimator, Localised):  # its price labels jump
        return None
    # The pathwise deltas of a call spread of one pip are nearly all 0. They then differ from those
    # of a small bump, on the same paths, by as much as their own size.
    deviations = product.loadings.norm(dim=1) * (product.times[0] / product.maturity) ** 0.5
    if product.dynamics.logarithmic:
        deviations = deviations / product.centre * inputs.detach()[:, : product.assets]
    shares = _BUMP * torch.linspace(1, 0.5, product.assets).double()  # unequal, to move a spread
    bump = torch.nn.functional.pad(deviations * shares, (0, len(product.vary)))
    up, down = (estimator.estimate(product, inputs + side, draws).price for side in (bump, -bump))
    slope = (delta * bump).sum(1)
    if ((up - down) / 2 - slope).norm() > 0.7 * slope.norm() + _PRECISION * up.norm():
        return "the payoff rises so steeply that it is as good as a jump"
    return None
