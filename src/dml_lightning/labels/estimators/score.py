"""Estimators that differentiate the paths' density, and so tolerate any discontinuity."""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.option import Option
from dml_lightning.errors import Unmet, cause_of
from dml_lightning.labels.analysis import step_discontinuities
from dml_lightning.labels.density import density, noisy_log_density
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    differentiate,
    discontinuous_steps,
    missing_density,
    moving_breaks,
    moving_terms,
    unit_ratio,
    untracked_steps,
)
from dml_lightning.labels.smoother import cross_fit
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths, States

_SINGULAR_LATER = Unmet("the diffusion is singular on some later steps, so they have no score")


class ScoreEstimator(Estimator):
    """payoff × ∇p/p for delta, and payoff × ∇²p/p for gamma.

    With `control_variate`, a baseline fitted across the other samples is taken off the payoff.
    A baseline from the sample's own paths would be biased.
    """

    def __init__(
        self, gamma: bool = False, control_variate: bool = False, cross_gamma: bool | None = None
    ) -> None:
        self.order = 2 if checks.flag("gamma", gamma) else 1
        self._keep_cross_gamma(cross_gamma)
        self.control_variate = checks.flag("control_variate", control_variate)

    @abstractmethod
    def spot_ratio(self, product: Product, inputs: Tensor, draws: Tensor) -> Tensor:
        """A likelihood ratio of value 1 that carries the spots' score: (samples, paths)."""

    def scored(self, product: Product) -> list[str]:
        """The inputs, other than the spots, that it labels by the paths' density."""
        return product.varied.of("dynamics", "clock")

    def unlabelled(self, product: Product) -> dict[str, str]:
        return moving_terms(product) | super().unlabelled(product)

    def obstacle(self, product: Product) -> str | None:
        scored = self.scored(product)
        if product.properties.zero_variance_steps and product.dates > 1 and scored:
            return Unmet(
                "between two of the payoff's dates the variance can be 0, so the path has no "
                f"score in {' or '.join(scored)}",
                "Do not vary it, or use labels=auto.",
            )
        if scored and density(product).singular_step:
            return _SINGULAR_LATER
        return moving_breaks(product, self.order) or missing_density(product)

    def bias(self, product: Product) -> str | None:
        found = step_discontinuities(product)
        if self.scored(product) and (found.moved_by_inputs or found.hidden):
            return "a varied parameter may move a discontinuity in the SDE's coefficients"
        return untracked_steps(product)

    def _pathwise_bias(self, product: Product) -> str | None:
        """That of a score which lets the inputs move some states along the path."""
        if (
            self.order > 1
            and step_discontinuities(product).continuous
            and step_discontinuities(product).kinked
        ):
            return "the SDE's coefficients have kinks, and a gamma along the path misses them"
        return discontinuous_steps(product)

    def ratio(self, product: Product, inputs: Tensor, draws: Tensor, states: States) -> Tensor:
        """A likelihood ratio of value 1 that carries every input's score of the fixed `states`."""
        spots, parameters = inputs[:, : product.assets], inputs[:, product.assets :]
        ratio = self.spot_ratio(product, torch.cat([spots, parameters.detach()], 1), draws)
        if not self.scored(product):
            return ratio
        # A parameter, unlike a spot, enters every step.
        paths = product.chain(torch.cat([spots.detach(), parameters], 1), draws)
        moves = zip(paths.steps, [paths.start, *states], states, strict=False)
        densities = [step.law(before).log_density(after) for step, before, after in moves]
        return ratio * unit_ratio(torch.stack(densities).sum(0))

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        direct = product.vary or product.payoff.extra_arguments()
        paths = product.chain(inputs if direct else inputs.detach(), draws)
        with torch.no_grad():
            states = paths.run()
        ratio = self.ratio(product, inputs, draws, states)
        price = (paths.value(states) * ratio).mean(1)
        layout = self.order, product.assets, self.crosses(product)
        estimate = differentiate(price, inputs, *layout)
        if not self.control_variate:
            return estimate
        control = differentiate(ratio.mean(1), inputs, *layout)
        return replace(estimate, score=control.delta, curvature=control.gamma)

    def controlled(self, estimate: Estimate, inputs: Tensor) -> Estimate:
        if estimate.score is None or estimate.delta is None:
            return estimate
        baseline = Estimate(cross_fit(inputs, estimate.price[:, None])[:, 0])
        return self.with_baseline(estimate, baseline)

    def with_baseline(self, estimate: Estimate, baseline: Estimate) -> Estimate:
        if estimate.score is None or estimate.delta is None:
            return estimate
        level = baseline.price[..., None]
        estimate = replace(estimate, delta=estimate.delta - level * estimate.score)
        if estimate.gamma is None or estimate.curvature is None:
            return estimate
        gamma = torch.addcmul(estimate.gamma, level[..., None], estimate.curvature, value=-1)
        return replace(estimate, gamma=gamma)


class LikelihoodRatio(ScoreEstimator):
    """The paper's LRM, in which only the first step's density depends on the spots.

    A state with no noise, such as a running mean, carries the spots into the later steps too.
    With `average`, every asset gets the mean of the assets' labels, as in the paper's basket.
    """

    def __init__(
        self,
        gamma: bool = False,
        control_variate: bool = False,
        average: bool = False,
        cross_gamma: bool | None = None,
    ) -> None:
        super().__init__(gamma, control_variate, cross_gamma)
        self.average = checks.flag("average", average)
        self.name = "lrm_gamma" if gamma else "lrm"

    def spot_ratio(self, product: Product, inputs: Tensor, draws: Tensor) -> Tensor:
        return _mean_ratio(product.chain(inputs, draws[:1], merged=False), steps=1)

    def obstacle(self, product: Product) -> str | None:
        if density(product).noisy is None:
            return super().obstacle(product)
        return moving_breaks(product, self.order)

    def ratio(self, product: Product, inputs: Tensor, draws: Tensor, states: States) -> Tensor:
        if (noisy := density(product).noisy) is None:
            return super().ratio(product, inputs, draws, states)
        return unit_ratio(noisy_log_density(product.chain(inputs, draws), states, noisy))

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        estimate = super().estimate(product, inputs, draws)
        for per_asset in (estimate.delta, estimate.score):
            if self.average and per_asset is not None:
                per_asset[:, : product.assets] = per_asset[:, : product.assets].mean(1, True)
        return estimate

    def bias(self, product: Product) -> str | None:
        if density(product).noisy is not None and (reason := self._pathwise_bias(product)):
            return reason
        if not self.average or product.assets == 1:
            return super().bias(product)
        # The deltas are equal everywhere only if the price depends on the spots' plain sum.
        equal_weights = bool((product.weights == product.weights[0]).all())
        on_sum = isinstance(product.payoff, Option) and equal_weights
        if on_sum and product.properties.aggregates_steps and not product.dynamics.logarithmic:
            return None
        return "labels.average=true gives every asset the same delta, but their deltas differ"


class SpotScore(LikelihoodRatio):
    """LRM for a product whose model has inputs with no score. Those train on prices."""

    def __init__(self) -> None:
        super().__init__(control_variate=True)

    def scored(self, product: Product) -> list[str]:
        return []

    def unlabelled(self, product: Product) -> dict[str, str]:
        whole = LikelihoodRatio()
        reason = cause_of(whole.obstacle(product) or whole.bias(product) or _SINGULAR_LATER)
        return dict.fromkeys(whole.scored(product), reason) | super().unlabelled(product)


class Malliavin(ScoreEstimator):
    """A score spread over all steps up to the payoff's first date (Chen and Glasserman, 2007).

    It averages, over those steps, the estimator that is pathwise up to the step and LRM at it.
    Where the steps merge into one Gaussian step, that step's score is their best weighted
    average. Either way the variance does not grow as the steps shrink.
    """

    name = "malliavin"

    def __init__(
        self, gamma: bool = False, control_variate: bool = True, cross_gamma: bool | None = None
    ) -> None:
        super().__init__(gamma, control_variate, cross_gamma)

    def spot_ratio(self, product: Product, inputs: Tensor, draws: Tensor) -> Tensor:
        paths = product.chain(inputs, draws[: product.first_steps])
        return _mean_ratio(paths, steps=len(paths.steps))

    def cost(self, product: Product) -> float:
        return (
            1.0
            if product.properties.aggregates_steps
            else 1 + 2 * product.first_steps / product.steps
        )

    def obstacle(self, product: Product) -> str | None:
        if 0 < (density(product).singular_step or 0) < product.first_steps:
            return _SINGULAR_LATER
        return super().obstacle(product)

    def bias(self, product: Product) -> str | None:
        if product.first_steps > 1 and (reason := self._pathwise_bias(product)):
            return reason
        return super().bias(product)


def _mean_ratio(paths: Paths, steps: int) -> Tensor:
    state, total = paths.start, paths.start.new_zeros(())
    for step in paths.steps[:steps]:
        law = step.law(state)
        state = law.sample(step.noise)
        total = total + unit_ratio(law.log_density(state.detach()))
    return total / steps
