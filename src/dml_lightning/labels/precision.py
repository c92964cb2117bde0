"""Paths in float32, which take half the time, where its rounding is lost in their noise."""

import torch
from torch import Tensor

from dml_lightning.devices import checking_later
from dml_lightning.errors import InputError
from dml_lightning.labels.analysis import probe
from dml_lightning.labels.estimators.base import Estimate, Estimator
from dml_lightning.product import Product

_SAMPLES, _PATHS = 256, 4
_MOST_ROUNDING = {"price": 1e-4, "delta": 1e-2}  # as a share of the noise; a kink's side can flip


def float32_is_safe(product: Product, estimator: Estimator) -> bool:
    """Whether on some trial paths each label in float32 is all but that in float64."""
    if not estimator.allows_float32(product):
        return False
    inputs, draws = probe(product, _SAMPLES, _PATHS)
    if (single := in_float32(product, estimator, inputs, draws.float())) is None:
        return False
    double, mirrored = (estimator.estimate(product, inputs, each) for each in (draws, -draws))
    for name, share in _MOST_ROUNDING.items():
        if (exact := getattr(double, name)) is not None:
            others = (getattr(each, name) for each in (single, mirrored))
            rounding, noise = ((each - exact).norm(dim=0) for each in others)
            if not (rounding <= share * noise + 1e-7 * exact.norm(dim=0)).all():
                return False
    return True


def in_float32(
    product: Product, estimator: Estimator, inputs: Tensor, draws: Tensor
) -> Estimate | None:
    """The estimate from float32 `draws`, as float64. None if it overflows, or the code objects."""
    try:
        with checking_later():
            found = estimator.estimate(product, inputs.detach().float().requires_grad_(), draws)
    except (InputError, RuntimeError):
        return None
    given = {name: value for name, value in vars(found).items() if value is not None}
    if not all(torch.isfinite(value).all() for value in given.values()):
        return None
    return Estimate(**{name: value.double() for name, value in given.items()})
