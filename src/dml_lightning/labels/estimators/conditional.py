"""Conditional Monte Carlo."""

from collections.abc import Callable

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.contract import rolls_forward
from dml_lightning.devices import chunk_size
from dml_lightning.errors import Unmet
from dml_lightning.labels.analysis import (
    once_per_product,
    payoff_discontinuities,
    step_discontinuities,
)
from dml_lightning.labels.conditioning import closed_forms
from dml_lightning.labels.conditioning.declared_roots import DeclaredRoots
from dml_lightning.labels.conditioning.preintegration import Roots, preintegrated_value
from dml_lightning.labels.conditioning.traced_roots import TracedRoots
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
_ROLLED_PATHS = 32_768
_MOST_DISCONTINUITIES = 48  # each costs a call of the payoff
_FEWEST_PATHS = 512  # in one call, where memory allows: with fewer, Python takes the time


class Conditional(Estimator):
    """Integrate the payoff's discontinuities out, then differentiate pathwise.

    The price labels gain too. A built-in payoff declares its triggers, and a user's is traced.
    Some built-in options have a better formula.
    """

    name = "conditional"

    def __init__(self, gamma: bool = False, cross_gamma: bool | None = None) -> None:
        self.order = 2 if checks.flag("gamma", gamma) else 1
        self._keep_cross_gamma(cross_gamma)

    def obstacle(self, product: Product) -> str | None:
        if not by_formula(product) and (reason := general_obstacle(product)):
            return Unmet(reason)
        return missing_density(product)

    def bias(self, product: Product) -> str | None:
        if reason := discontinuous_steps(product):
            return reason
        if self.order > 1 and not _smooth(product):
            return "kinks remain, and a pathwise gamma misses them"
        return None

    def cost(self, product: Product) -> float:
        return 1.0 if by_formula(product) else _roots(product).cost

    def allows_float32(self, product: Product) -> bool:
        # Roots and survival chances need the precision, and so do labels with no noise.
        noisy = product.properties.conditionally_gaussian or not product.properties.aggregates_steps
        return self.order < 2 and noisy and product.dates == 1 and by_formula(product)

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        if by_formula(product):
            size = (
                chunk_size(_PAIR_SAMPLES, inputs.device)
                if product.assets == 2 and product.dynamics.logarithmic
                else len(inputs)
            )
            parts = []
            for start in range(0, len(inputs), size):
                some = inputs[start : start + size]
                own = draws if draws.shape[1] == 1 else draws[:, start : start + size]
                value = closed_forms.conditional_value(self._paths(product, some, own))
                parts.append(self._labels(product, some, value))
            return _combine(parts, torch.cat)
        roots, states = _roots(product), product.dates * product.assets
        held = _HELD_STATES // states // roots.graphs
        size = max(chunk_size(_CACHED_STATES, inputs.device) // states, min(_FEWEST_PATHS, held))
        if rolls_forward(product.payoff):  # it works on one date at a time
            size = max(size, min(chunk_size(_ROLLED_PATHS, inputs.device), held))
        rows, parts = max(1, size // draws.shape[2]), []
        for start in range(0, len(inputs), rows):
            some = inputs[start : start + rows]
            own = draws if draws.shape[1] == 1 else draws[:, start : start + rows]
            blocks = []
            for block in own.split(max(size, 1), 2):
                value = preintegrated_value(self._paths(product, some, block), roots, self.order)
                blocks.append(self._labels(product, some, value * (block.shape[2] / own.shape[2])))
            parts.append(_combine(blocks, lambda each: torch.stack(each).sum(0)))
        return _combine(parts, torch.cat)

    def _paths(self, product: Product, inputs: Tensor, draws: Tensor) -> Paths:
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
    """Why the payoff's discontinuities cannot be integrated out, if they cannot."""
    found = payoff_discontinuities(product)
    if found.hidden:
        return f"the payoff may hide its discontinuities in {found.hidden}"
    if found.nested:
        return "the payoff compares a quantity that is itself discontinuous"
    if not found.monotone:
        return (
            "the payoff compares a quantity that may not be monotone as all spots rise, such "
            "as a spread, a ratio or an abs()"
        )
    if (count := _roots(product).calls) > _MOST_DISCONTINUITIES:
        most = _MOST_DISCONTINUITIES
        return f"the payoff has {count:,} discontinuities, and at most {most} are integrated out"
    if product.additive or product.steps == 1:
        return None
    if product.dynamics.ex_dividends_given:
        return "cash dividends keep the payoff's discontinuities from being integrated out"
    return "the payoff's discontinuities cannot be integrated out of moves that depend on the state"


def by_formula(product: Product) -> bool:
    """Whether the product is a built-in option whose formula is the better way, or the only one."""
    if closed_forms.obstacle(product):
        return False
    return closed_forms.has_lower_variance(product) or general_obstacle(product) is not None


def _smooth(product: Product) -> bool:
    """Whether the conditional value has no kink, so that its second derivative is unbiased."""
    if by_formula(product):
        return not step_discontinuities(product).kinked
    found = payoff_discontinuities(product)
    # Two roots that cross make a kink. Those of one spot on one date keep their order.
    ordered = product.dates * product.assets == 1 and not found.moved_by_inputs
    return not found.kinked and (ordered or found.comparisons <= 1)


@once_per_product
def _roots(product: Product) -> Roots:
    found = payoff_discontinuities(product)
    return TracedRoots(found.trace) if found.trace else DeclaredRoots(found.triggers or [])


def _combine(parts: list[Estimate], join: Callable[[list[Tensor]], Tensor]) -> Estimate:
    given = (name for name, value in vars(parts[0]).items() if value is not None)
    return Estimate(**{name: join([getattr(part, name) for part in parts]) for name in given})
