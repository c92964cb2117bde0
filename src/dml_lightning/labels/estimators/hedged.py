"""Labels under an exercise policy, with its learned hedges as a control variate."""

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import Unmet
from dml_lightning.exercise.feature import ExerciseFeature
from dml_lightning.labels.analysis import exercise_discontinuities, once_per_product
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    differentiate,
    discontinuous_steps,
)
from dml_lightning.labels.estimators.score import Malliavin
from dml_lightning.labels.estimators.trial import pathwise_fault
from dml_lightning.product import Product

_WIDTH = 2.0


class Hedged(Malliavin):
    """For a product with early exercise: its cash less the policy's hedges, of mean 0.

    The policy's boundary is localised: the deltas are pathwise for a policy whose boundary is a
    ramp, and a score takes the rest. That is unbiased at any `width` of the ramp, which is in
    moves of one period. Where the payoff is discontinuous too, the score takes all that is left
    unhedged.
    """

    name = "hedged"

    def __init__(self, width: float | None = None) -> None:
        super().__init__(control_variate=False)
        self.width = _WIDTH if width is None else checks.number("width", width, above=0)

    def obstacle(self, product: Product) -> str | None:
        if product.exercise is None:
            return Unmet("the product has no early exercise, and so no hedges")
        return super().obstacle(product)

    def bias(self, product: Product) -> str | None:
        return discontinuous_steps(product) if localises(product) else super().bias(product)

    def unlabelled(self, product: Product) -> dict[str, str]:
        kind = Estimator if localises(product) else Malliavin
        return kind.unlabelled(self, product)

    def cost(self, product: Product) -> float:
        twice = localises(product) and _feature(product).policy().blur > 0
        return super().cost(product) + twice

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        feature = _feature(product)
        policy, paths = feature.policy(), product.chain(inputs, draws)
        states = paths.run()
        still = [state.detach() for state in states]
        if localises(product):
            seen = policy.outlooks(feature.rollout(paths, states, inputs))
            base = policy.value(seen, self.width)
            if policy.blur:  # the inputs enter the policy, and not only through the path
                seen = policy.outlooks(feature.rollout(paths, still, inputs, still=True))
                rest = policy.value(seen) - policy.value(seen, self.width)
            else:
                with torch.no_grad():
                    rest = policy.value(seen) - base
        else:
            seen = policy.outlooks(feature.rollout(paths, still, inputs, still=True))
            base = seen[0].continuation.detach()
            rest = policy.value(seen) - base
            if product.first_steps > 1 and not product.properties.aggregates_steps:
                # This score holds only for what ignores the steps before the first date.
                base, rest = base - seen[0].hedge.detach(), rest + seen[0].hedge
        ratio = self.ratio(product, inputs, draws, still)
        shape = still[-1].shape[:2]
        price = paths.weighted(base.view(shape) + rest.view(shape) * ratio)
        return differentiate(price.mean(1), inputs, 1, product.assets)


class HedgedPrices(Hedged):
    """The price labels of `Hedged`, with no time spent on derivatives."""

    def __init__(self) -> None:
        self.order = 0

    def obstacle(self, product: Product) -> str | None:
        return None if product.exercise else super().obstacle(product)

    def bias(self, product: Product) -> str | None:
        return None

    def cost(self, product: Product) -> float:
        return 1.0

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        feature, inputs = _feature(product), inputs.detach()
        policy, paths = feature.policy(), product.chain(inputs, draws)
        rollout = feature.rollout(paths, paths.run(), inputs)
        return Estimate(policy.value(policy.outlooks(rollout)).view(rollout.shape).mean(1))


@once_per_product
def localises(product: Product) -> bool:
    """Whether the policy's boundary is the only discontinuity."""
    plain = _feature(product).plain
    assert isinstance(plain, Product)
    return exercise_discontinuities(product).continuous and not pathwise_fault(plain)


def _feature(product: Product) -> ExerciseFeature:
    assert product.exercise is not None
    return product.exercise
