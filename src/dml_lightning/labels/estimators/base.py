"""What every estimator provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.devices import checking_later
from dml_lightning.errors import DmlError, InputError, Unmet
from dml_lightning.labels.analysis import payoff_discontinuities, step_discontinuities
from dml_lightning.labels.density import density
from dml_lightning.product import Product
from dml_lightning.user_code import failure

CROSS_GAMMA_ASSETS = 32  #: past it, gamma is the Hessian's diagonal unless all is asked for


class AutogradError(InputError):
    """Autograd cannot differentiate a user's code."""


@dataclass(frozen=True)
class Estimate:
    """Means over each sample's paths."""

    price: Tensor  #: (samples,)
    delta: Tensor | None = None  #: (samples, inputs)
    gamma: Tensor | None = (
        None  #: (samples, assets, assets), or the diagonal as (samples, 1, assets)
    )
    score: Tensor | None = None  #: ∇p/p, a control variate of mean 0: (samples, inputs)
    curvature: Tensor | None = None  #: ∇²p/p, likewise: (samples, assets, assets)


class Estimator(ABC):
    """Labels as derivatives, by autograd, of a function whose mean is the price."""

    name: str  #: its option in the `labels` group; by default its class's name
    order: int = 1  #: the highest derivative it labels
    cross_gamma: bool | None = None  #: whether gamma is the whole Hessian; None decides by size

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "name"):
            cls.name = cls.__name__

    @abstractmethod
    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        """Labels at `inputs` (samples, inputs), from `draws` (steps, samples, paths, factors)."""

    def resolve(self, product: Product) -> tuple["Estimator", str | None]:
        """The estimator to run on `product`, with the reason if it was chosen automatically."""
        return self, None

    def obstacle(self, product: Product) -> str | None:
        """Why these labels do not exist for `product`, and what to do, if they do not."""
        return None

    def bias(self, product: Product) -> str | None:
        """Why these labels are biased on `product`, if they are."""
        return None

    def unlabelled(self, product: Product) -> dict[str, str]:
        """The inputs that it has no unbiased derivative by, each with the reason.

        Their columns of an `Estimate` are wrong, and are left out of the labels.
        """
        if not product.looped:
            return {}
        return dict.fromkeys(product.varied.of("payoff"), product.looped.rstrip("."))

    def delta_inputs(self, product: Product) -> list[int]:
        """The places of the inputs that get a derivative label."""
        left_out = self.unlabelled(product) if self.order else product.inputs
        return [place for place, name in enumerate(product.inputs) if name not in left_out]

    def crosses(self, product: Product) -> bool:
        """Whether its gammas hold the entries off the diagonal too."""
        few = product.assets <= CROSS_GAMMA_ASSETS
        return few if self.cross_gamma is None else self.cross_gamma

    def _keep_cross_gamma(self, wanted: bool | None) -> None:
        self.cross_gamma = None if wanted is None else checks.flag("cross_gamma", wanted)
        if wanted and self.order < 2:
            raise InputError("cross_gamma needs gamma labels. Set gamma=true too, or leave it out.")

    def controlled(self, estimate: Estimate, inputs: Tensor) -> Estimate:
        """One replication's `estimate`, with its control variates applied."""
        return estimate

    def with_baseline(self, estimate: Estimate, baseline: Estimate) -> Estimate:
        """`estimate` with its control variates applied, given an independent `baseline` of it."""
        return estimate

    def cost(self, product: Product) -> float:
        """About how many times the time of a plain path one of its paths takes."""
        return 1.0

    def allows_float32(self, product: Product) -> bool:
        """Whether its paths may be worked in float32, if a trial shows no harm."""
        return False

    def check(self, product: Product) -> None:
        """Raise `InputError` if these labels do not exist for `product`."""
        if reason := self.obstacle(product):
            raise InputError(f"labels={self.name} cannot be used: {reason}")


@contextmanager
def with_autograd() -> Iterator[None]:
    """Record derivatives, also inside a caller's `no_grad` or `inference_mode`."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def checked_estimate(
    estimator: Estimator, product: Product, inputs: Tensor, draws: Tensor
) -> Estimate:
    """`estimator.estimate`, outside any graph. A user's mistake in it gets a plain message."""
    who = f"labels={estimator.name}"
    try:
        with checking_later():
            found = estimator.estimate(product, inputs, draws)
    except DmlError:
        raise
    except Exception as error:
        if type(estimator).estimate.__module__.startswith("dml_lightning."):
            raise
        raise failure(f"{who} failed", error) from error
    if not isinstance(found, Estimate):
        raise InputError(f"{who} returned a {type(found).__name__}. Return an Estimate.")
    assets, samples = product.assets, len(inputs)
    shapes: dict[str, list[tuple[int, ...]]] = {
        "price": [(samples,)],
        "delta": [tuple(inputs.shape)],
        "gamma": [(samples, assets, assets), (samples, 1, assets)],
    }
    for order, (name, allowed) in enumerate(shapes.items()):
        value = getattr(found, name)
        if value is None and order == 0:
            raise InputError(f"{who} returned no price. Give it shape {allowed[0]}.")
        if value is not None and getattr(value, "shape", None) not in allowed:
            raise InputError(
                f"{who} returned a {name} of shape {tuple(getattr(value, 'shape', ()))}. Average "
                f"over each sample's paths, and return a tensor of shape {allowed[0]}."
            )
    given = {name: value for name, value in vars(found).items() if isinstance(value, Tensor)}
    return replace(found, **{name: value.detach() for name, value in given.items()})


def gradient(values: Tensor, inputs: Tensor, again: bool = False) -> Tensor:
    """The derivative of each sample's value by its own inputs; `again` allows a second one."""
    if not values.requires_grad:
        return torch.zeros_like(inputs)
    try:
        (result,) = torch.autograd.grad(
            values.sum(), inputs, create_graph=again, retain_graph=True, materialize_grads=True
        )
    except RuntimeError as error:
        if not any(words in str(error) for words in ("inplace operation", "not implemented")):
            raise
        raise AutogradError(
            f"Autograd fails on the payoff or the model: {str(error).partition(':')[0]}. "
            "Write x = x * y for *=, use functions that have a derivative, or set labels=auto."
        ) from error
    return result


def hessian(delta: Tensor, inputs: Tensor, assets: int, cross: bool = True) -> Tensor:
    """The symmetric part of the derivative of `delta` by the spots, or only its diagonal."""
    if not cross:
        diagonal = inputs.new_empty(len(inputs), 1, assets)
        for row in range(assets):
            diagonal[:, 0, row] = gradient(delta[:, row], inputs)[:, row]
        return diagonal
    rows = torch.stack([gradient(delta[:, row], inputs)[:, :assets] for row in range(assets)], 1)
    return (rows + rows.mT) / 2


def differentiate(
    values: Tensor, inputs: Tensor, order: int = 1, assets: int = 1, cross: bool = True
) -> Estimate:
    """`values` (samples,) with their derivatives by `inputs`, and for `order` 2 by the spots twice.

    The first `assets` inputs are spots. Without `cross`, gamma is the Hessian's diagonal.
    """
    delta = gradient(values, inputs, again=order > 1)
    gamma = hessian(delta, inputs, assets, cross) if order > 1 else None
    return Estimate(values.detach(), delta.detach(), gamma)


def unit_ratio(log_density: Tensor) -> Tensor:
    """A tensor of ones whose derivatives are ∇p/p and ∇²p/p."""
    return (log_density - log_density.detach()).exp()


def missing_density(product: Product) -> Unmet | None:
    """The requirement of all estimators that need a step's density."""
    if setting := product.degeneracy():
        return Unmet(
            f"{setting}, so no density and no score exist", "Change that, or use labels=none."
        )
    if density(product).singular_step == 0:
        return Unmet(
            "the diffusion is singular, as when a state has no noise, so no score exists",
            "Give every state noise of its own, or use labels=auto.",
        )
    return None


def untracked_steps(product: Product) -> str | None:
    """The bias shared by all derivative labels."""
    if density(product).untracked:
        return Unmet(
            "autograd cannot follow the SDE's coefficients, as after detach() or NumPy",
            "Write them in torch",
        )
    return None


def discontinuous_steps(product: Product) -> str | None:
    """The bias shared by all estimators that differentiate a step along the path."""
    found = step_discontinuities(product)
    if found.continuous or density(product).untracked:
        return untracked_steps(product)
    if found.hidden:
        return f"the SDE's coefficients may hide a discontinuity in {found.hidden}"
    return "the SDE's coefficients are discontinuous in the state"


def moving_terms(product: Product) -> dict[str, str]:
    """The varied terms of the payoff that a score cannot label, each with the reason."""
    found, inputs = payoff_discontinuities(product), product.varied.inputs
    reason = "a score misses the discontinuities that a term moves"
    if found.hidden:
        reason += f", and the payoff may hide one in {found.hidden}"
    names = product.varied.of("payoff")
    return {
        name: reason for name in names if found.hidden or inputs[name].number in found.moving_terms
    }


def moving_breaks(product: Product, order: int) -> str | None:
    """A score holds the path still, so no input may move a discontinuity or a kink."""
    found = payoff_discontinuities(product)
    if found.moved_by_inputs:
        return Unmet("the inputs move the payoff's discontinuities, and a score misses that")
    unproved = found.hidden or (order > 1 and found.kinked)
    return product.score_obstacle(order) if unproved else None
