"""Conditional Monte Carlo."""

from collections.abc import Callable

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.labels.analysis import (
    payoff_discontinuities,
    preintegration,
    step_discontinuities,
)
from dml_lightning.labels.conditioning import closed_forms
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    differentiate,
    discontinuous_steps,
    missing_density,
)
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths

_CACHED_STATES = 2**18  # in one call of the payoff, so that its tensors stay in the cache
_HELD_STATES = 2**24  # in all the calls whose graphs are held at once
_PAIR_SAMPLES = 2_048  # at a time, as each has its own nodes
_FEWEST_PATHS = 512  # in one call, where memory allows: with fewer, Python takes the time


class Conditional(Estimator):
    """Integrate the payoff's jumps out, then differentiate pathwise. The price labels gain too.

    The jumps are found by tracing the payoff. Some built-in options have a better formula.
    """

    name = "conditional"

    def __init__(self, gamma: bool = False, cross_gamma: bool | None = None) -> None:
        self.order = 2 if checks.flag("gamma", gamma) else 1
        self._keep_cross_gamma(cross_gamma)

    def obstacle(self, product: Product) -> str | None:
        if not by_formula(product) and (reason := general_obstacle(product)):
            return f"{reason}. Use labels=auto."
        return missing_density(product)

    def bias(self, product: Product) -> str | None:
        if reason := discontinuous_steps(product):
            return reason
        if self.order > 1 and not _smooth(product):
            return "kinks remain, and a pathwise gamma misses them"
        return None

    def cost(self, product: Product) -> float:
        if by_formula(product):
            return 1.0
        plan = preintegration(product)
        return plan.graphs + len(plan.analysis.jumps) / 2 + len(plan.cuts.groups)

    def allows_float32(self, product: Product) -> bool:
        # Roots and survival chances need the precision, and so do labels with no noise.
        noisy = product.dynamics.mixture or not product.dynamics.merges
        return self.order < 2 and noisy and product.dates == 1 and by_formula(product)

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        if by_formula(product):
            size = (
                _PAIR_SAMPLES
                if product.assets == 2 and product.dynamics.logarithmic
                else len(inputs)
            )
            parts = []
            for start in range(0, len(inputs), size):
                some = inputs[start : start + size]
                own = draws if draws.shape[1] == 1 else draws[:, start : start + size]
                value = closed_forms.conditional_value(self._chain(product, some, own))
                parts.append(self._labels(product, some, value))
            return _combine(parts, torch.cat)
        plan, states = preintegration(product), product.dates * product.assets
        size = max(
            _CACHED_STATES // states, min(_FEWEST_PATHS, _HELD_STATES // states // plan.graphs)
        )
        rows, parts = max(1, size // draws.shape[2]), []
        for start in range(0, len(inputs), rows):
            some = inputs[start : start + rows]
            own = draws if draws.shape[1] == 1 else draws[:, start : start + rows]
            blocks = []
            for block in own.split(max(size, 1), 2):
                value = plan.value(self._chain(product, some, block), self.order)
                blocks.append(self._labels(product, some, value * (block.shape[2] / own.shape[2])))
            parts.append(_combine(blocks, lambda each: torch.stack(each).sum(0)))
        return _combine(parts, torch.cat)

    def _chain(self, product: Product, inputs: Tensor, draws: Tensor) -> Paths:
        return product.chain(inputs if self.order else inputs.detach(), draws)

    def _labels(self, product: Product, inputs: Tensor, values: Tensor) -> Estimate:
        if self.order == 0:
            return Estimate(values.detach().mean(1))
        return differentiate(
            values.mean(1), inputs, self.order, product.assets, self.crosses(product)
        )


class ConditionalPrices(Conditional):
    """The price labels of `Conditional`, with no time spent on derivatives."""

    def __init__(self) -> None:
        self.order = 0

    def bias(self, product: Product) -> str | None:
        return None


def general_obstacle(product: Product) -> str | None:
    """Why the jumps that tracing finds cannot be integrated out, if they cannot."""
    plan = preintegration(product)
    if plan.obstacle or product.additive or product.steps == 1:
        return plan.obstacle
    if product.dynamics.ex_dividends_given:
        return "cash dividends keep the payoff's jumps from being integrated out"
    return "the payoff's jumps cannot be integrated out of moves that depend on the state"


def by_formula(product: Product) -> bool:
    """Whether the product is a built-in option whose formula is the better way, or the only one."""
    if closed_forms.obstacle(product):
        return False
    return closed_forms.has_lower_variance(product) or general_obstacle(product) is not None


def _smooth(product: Product) -> bool:
    """Whether the conditional value has no kink, so that its second derivative is unbiased."""
    if by_formula(product):
        return not step_discontinuities(product).kinked
    analysis = payoff_discontinuities(product)
    # Two roots that cross make a kink. Those of one spot on one date keep their order.
    ordered = product.dates * product.assets == 1 and not analysis.moves_with_inputs
    return not analysis.kinked and (ordered or len(analysis.tests) <= 1)


def _combine(parts: list[Estimate], join: Callable[[list[Tensor]], Tensor]) -> Estimate:
    given = (name for name, value in vars(parts[0]).items() if value is not None)
    return Estimate(**{name: join([getattr(part, name) for part in parts]) for name in given})
