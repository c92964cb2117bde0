"""The localised score (after Fournié, Lasry, Lebuchoux, Lions and Touzi, 1999)."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from dml_lightning import checks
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
_PILOT_SAMPLES = 2_048  # of two paths each
_PILOT_DRAWS = 2**20


class Localised(Malliavin):
    """Pathwise for the payoff with each jump a ramp, and a score for the rest of the payoff.

    The rest is 0 away from the jumps, so the score adds little noise. It is unbiased at any
    `width` of the ramps, which is in standard deviations of the quantity compared. None takes the
    least noisy on a pilot run.
    """

    name = "localised"

    def __init__(self, width: float | None = None) -> None:
        super().__init__(control_variate=False)
        self.width = None if width is None else checks.number("width", width, above=0)

    def obstacle(self, product: Product) -> str | None:
        if reason := ramps_obstacle(product):
            return f"{reason}. Use labels=auto."
        return super().obstacle(product)

    def bias(self, product: Product) -> str | None:
        return discontinuous_steps(product)

    def cost(self, product: Product) -> float:
        return super().cost(product) + 1

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        width = self.width or _pilot(product)[0]
        widths = {call: width * each for call, each in _deviations(product).items()}
        chain = product.chain(inputs, draws)
        path = torch.stack(chain.run())
        smooth, still = _ramped(product, widths, chain, path), path.detach()
        rest = chain.value(still)
        if rest.requires_grad:  # the inputs enter the payoff, and not only through the path
            rest = rest - _ramped(product, widths, chain, path.detach().requires_grad_())
        else:
            rest = rest - smooth.detach()
        price = smooth + rest * self.ratio(product, inputs, draws, still)
        return differentiate(price.mean(1), inputs, 1, product.assets)


@once_per_product
def ramps_obstacle(product: Product) -> str | None:
    """Why ramps do not make the payoff continuous, if they do not."""
    if hidden := payoff_discontinuities(product).hidden:
        return f"the payoff may hide its jumps in {hidden}"
    if payoff_discontinuities(product).continuous:
        return None
    chain = traced_paths(product)
    ramped = trace_payoff(chain, partial(_ramped, product, _deviations(product), chain))
    return None if ramped.continuous else "the payoff's comparisons cannot be made ramps"


def localising_pays(product: Product) -> bool:
    """Whether it leaves less noise than the plain score does, on the pilot run."""
    return _pilot(product)[1]


def _ramped(product: Product, widths: Mapping[int, Tensor], chain: Paths, path: Tensor) -> Tensor:
    with Ramps(payoff_discontinuities(product).layouts, widths):
        return chain.value(path)


def _pilot_run(product: Product) -> tuple[Tensor, Tensor]:
    affordable = _PILOT_DRAWS // (2 * product.steps * product.dynamics.factors)
    return probe(product, min(_PILOT_SAMPLES, max(affordable, 256)), 2)


@once_per_product
def _deviations(product: Product) -> dict[int, Tensor]:
    """Of each comparison's distances given the inputs: (outer, 1, inner)."""
    layouts = {call: each for call, each in payoff_discontinuities(product).layouts.items() if each}
    found = {}
    with torch.no_grad():
        chain = product.chain(*_pilot_run(product))
        outer = {call: each.outer for call, each in layouts.items()}
        for call, values in distances(partial(chain.value, chain.run()), outer).items():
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
