"""The localised score (after Fournié, Lasry, Lebuchoux, Lions and Touzi, 1999)."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.contract import Contract
from dml_lightning.errors import Unmet
from dml_lightning.labels.analysis import (
    once_per_product,
    payoff_discontinuities,
    probe,
    traced_paths,
)
from dml_lightning.labels.estimators.base import Estimate, differentiate, discontinuous_steps
from dml_lightning.labels.estimators.score import Malliavin
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.calls import distances
from dml_lightning.tracing.discontinuities import trace_payoff
from dml_lightning.tracing.ramps import Ramps

_WIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_TYPICAL_MOVE = 0.5  # of a built-in underlying up to one of its dates, as a share of its σ√T
_PILOT_SAMPLES = 2_048  # of two paths each
_PILOT_DRAWS = 2**20


class Localised(Malliavin):
    """Pathwise for the payoff with each discontinuity a ramp, and a score for the rest.

    The rest is 0 away from them, so the score adds little noise. It is unbiased at any `width` of
    the ramps, which is in standard deviations of the quantity compared. None takes the least
    noisy on a pilot run.
    """

    name = "localised"

    def __init__(self, width: float | None = None) -> None:
        super().__init__(control_variate=False)
        self.width = None if width is None else checks.number("width", width, above=0)

    def obstacle(self, product: Product) -> str | None:
        if reason := ramps_obstacle(product):
            return Unmet(reason)
        return super().obstacle(product)

    def bias(self, product: Product) -> str | None:
        return discontinuous_steps(product)

    def cost(self, product: Product) -> float:
        return super().cost(product) + 1

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        ramped = partial(_ramped, product, self.width or _pilot(product)[0])
        paths = product.chain(inputs, draws)
        path = torch.stack(paths.run())
        smooth, still = ramped(paths, path), path.detach()
        rest = paths.value(still)
        if rest.requires_grad:  # the inputs enter the payoff, and not only through the path
            rest = rest - ramped(paths, path.detach().requires_grad_())
        else:
            rest = rest - smooth.detach()
        price = smooth + rest * self.ratio(product, inputs, draws, still)
        return differentiate(price.mean(1), inputs, 1, product.assets)


def ramped_estimate(product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
    """Pathwise labels of the payoff with wide ramps, which has another price."""
    paths = product.chain(inputs, draws)
    smooth = _ramped(product, _WIDTHS[-2], paths, torch.stack(paths.run()))
    return differentiate(smooth.mean(1), inputs, 1, product.assets)


@once_per_product
def ramps_obstacle(product: Product) -> str | None:
    """Why ramps do not make the payoff continuous, if they do not."""
    found = payoff_discontinuities(product)
    if found.hidden:
        return f"the payoff may hide its discontinuities in {found.hidden}"
    if found.continuous or found.trace is None:
        return None
    paths = traced_paths(product)
    ramped = trace_payoff(paths, partial(_ramped, product, 1.0, paths), found.trace.positive)
    return None if ramped.continuous else "the payoff's comparisons cannot be made ramps"


def localising_pays(product: Product) -> bool:
    """Whether it leaves less noise than the plain score does, on the pilot run."""
    return _pilot(product)[1]


def _ramped(product: Product, width: float, paths: Paths, path: Tensor) -> Tensor:
    """The value of `path` with ramps that are `width` deviations wide."""
    trace, payoff = payoff_discontinuities(product).trace, paths.payoff
    if trace is None:  # a built-in payoff writes each discontinuity with `step`
        deviation = _TYPICAL_MOVE * (product.weights @ product.loadings).norm().item()
        return replace(paths, payoff=payoff.smoothed(width * deviation)).value(path)
    payoff = payoff.with_soft_logic() if isinstance(payoff, Contract) else payoff
    with Ramps(trace.layouts, {call: width * each for call, each in _deviations(product).items()}):
        return replace(paths, payoff=payoff).value(path)


def _pilot_run(product: Product) -> tuple[Tensor, Tensor]:
    affordable = _PILOT_DRAWS // (2 * product.steps * product.dynamics.factors)
    return probe(product, min(_PILOT_SAMPLES, max(affordable, 256)), 2)


@once_per_product
def _deviations(product: Product) -> dict[int, Tensor]:
    """Of each comparison's distances given the inputs: (outer, 1, inner)."""
    trace = payoff_discontinuities(product).trace
    layouts = {call: each for call, each in (trace.layouts if trace else {}).items() if each}
    found = {}
    with torch.no_grad():
        paths = product.chain(*_pilot_run(product))
        outer = {call: each.outer for call, each in layouts.items()}
        for call, values in distances(partial(paths.value, paths.run()), outer).items():
            pairs = values.double().reshape(layouts[call].outer, -1, 2, layouts[call].inner)
            deviation = pairs.var(2).mean(1, keepdim=True).sqrt().nan_to_num(0)
            found[call] = deviation.where(deviation > 0, deviation.max().item() or 1.0)
    return found


@once_per_product
def _pilot(product: Product) -> tuple[float, bool]:
    """The best width, and whether it beats the plain score."""
    inputs, draws = _pilot_run(product)
    units = product.loadings.norm(dim=1)

    def noise(estimator: Malliavin) -> float:
        """The mean square of the labels, which differs between estimators by their variance."""
        estimate = estimator.estimate(product, inputs, draws)
        delta = estimator.controlled(estimate, inputs.detach()).delta
        assert delta is not None
        return (delta[:, : product.assets] * units).square().mean().item()

    noises = {width: noise(Localised(width)) for width in _WIDTHS}
    best = min(noises, key=noises.__getitem__)
    return best, noises[best] < noise(Malliavin())
