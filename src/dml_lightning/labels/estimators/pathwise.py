"""Estimators that differentiate the payoff along each path."""

from dataclasses import replace

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.labels.analysis import payoff_discontinuities
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    differentiate,
    discontinuous_steps,
    gradient,
    hessian,
    missing_density,
    moving_breaks,
    unit_ratio,
)
from dml_lightning.labels.smoother import cross_fit
from dml_lightning.product import Product


class NoLabels(Estimator):
    """Prices alone: standard machine learning."""

    name, order = "none", 0

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        return Estimate(_mean_payoff(product, inputs.detach(), draws))

    def allows_float32(self, product: Product) -> bool:
        return True


class Pathwise(Estimator):
    """∇h(x, ξ) with the draws held fixed (Huge and Savine, 2020)."""

    name = "pathwise"

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        return differentiate(_mean_payoff(product, inputs, draws), inputs, 1, product.assets)

    def allows_float32(self, product: Product) -> bool:
        return self.order < 2

    def bias(self, product: Product) -> str | None:
        if payoff_discontinuities(product).continuous:
            return discontinuous_steps(product)
        return "the payoff may be discontinuous, and a pathwise derivative misses that"


class Smoothed(Pathwise):
    """Pathwise labels of the payoff with each discontinuity as a ramp, `width` σ√T wide."""

    name = "smoothed"

    def __init__(self, width: float = 1.0) -> None:
        self.width = checks.number("width", width, above=0)

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        deviation = (product.weights @ product.loadings).norm().item()
        return super().estimate(product.smoothed(self.width * deviation), inputs, draws)

    def bias(self, product: Product) -> str | None:
        if payoff_discontinuities(product).continuous:
            return discontinuous_steps(product)
        return "a ramp has another price than the discontinuity"


class PathwiseLikelihoodRatio(Pathwise):
    """Pathwise deltas δ, and the hybrid gamma ∇δ + δ ∇log p with the path held fixed."""

    name, order = "pw_lr", 2

    def __init__(self, control_variate: bool = False, cross_gamma: bool | None = None) -> None:
        self._keep_cross_gamma(cross_gamma)
        self.control_variate = checks.flag("control_variate", control_variate)

    def obstacle(self, product: Product) -> str | None:
        return moving_breaks(product, self.order) or missing_density(product)

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        # A change in `inputs` is absorbed by the first step's noise, so the path stays fixed.
        # A change in `bump` moves the path.
        paths = product.chain(inputs, draws)
        law = paths.steps[0].law(paths.start)
        first = law.sample(paths.steps[0].noise).detach()
        ratio = unit_ratio(law.log_density(first))
        bump = torch.zeros_like(inputs, requires_grad=True)
        moved = product.chain(inputs + bump, draws)
        moved.steps[0] = replace(moved.steps[0], noise=law.noise(first))
        price = (moved.value(moved.run()) * ratio).mean(1)
        delta = gradient(price, bump, again=True)
        gamma = hessian(delta, inputs, product.assets, self.crosses(product))
        score = gradient(ratio.mean(1), inputs) if self.control_variate else None
        return Estimate(price.detach(), delta.detach(), gamma, score)

    def controlled(self, estimate: Estimate, inputs: Tensor) -> Estimate:
        if estimate.score is None or estimate.delta is None or estimate.gamma is None:
            return estimate
        delta = cross_fit(inputs, estimate.delta[:, : estimate.gamma.shape[-1]])
        return self.with_baseline(estimate, Estimate(estimate.price, delta))

    def with_baseline(self, estimate: Estimate, baseline: Estimate) -> Estimate:
        if estimate.score is None or baseline.delta is None or estimate.gamma is None:
            return estimate
        assets = estimate.gamma.shape[-1]
        if estimate.gamma.shape[-2] < assets:
            control = baseline.delta[..., None, :assets] * estimate.score[..., None, :assets]
            return replace(estimate, gamma=estimate.gamma - control)
        control = baseline.delta[..., :assets, None] * estimate.score[..., None, :assets]
        return replace(estimate, gamma=(control + control.mT).mul_(-0.5).add_(estimate.gamma))


def _mean_payoff(product: Product, inputs: Tensor, draws: Tensor) -> Tensor:
    paths = product.chain(inputs, draws)
    return paths.value(paths.run()).mean(1)
