"""Built-in options as smooth functions of the inputs, with their kinks integrated out too.

That leaves less noise than pre-integration on few dates, and allows a gamma.
"""

import math
from typing import Any

import torch
from torch import Tensor

from dml_lightning.contracts.knock import Knock
from dml_lightning.contracts.legs import Level
from dml_lightning.contracts.option import Option
from dml_lightning.labels.conditioning import two_assets
from dml_lightning.market.curves import numbers_in
from dml_lightning.models.base import Gaussian
from dml_lightning.models.brownian import BlackScholes
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths

_MOST_DATES = 24  # one-step survival gets noisier as the steps shrink, and pre-integration does not


def obstacle(product: Product) -> str | None:
    """Why no formula here holds for the product, if none does."""
    if reason := product.special_term():
        return reason
    if not isinstance(product.payoff, Option):
        return "the payoff is no built-in option"
    if is_pair(product):
        return None
    if product.dynamics.logarithmic and (product.assets > 1 or product.weights[0] <= 0):
        return "the underlying is neither normal nor lognormal"
    if product.properties.zero_variance_steps and product.dates > 1:
        return "the variance can be 0 between two dates"
    return None


def is_pair(product: Product) -> bool:
    """Whether it is an option on two Black-Scholes assets, within the limits of `pair`."""
    plain = type(product.dynamics) is BlackScholes and getattr(product.payoff, "knock", 1) is None
    if not (plain and (product.assets, product.dates) == (2, 1) and product.weights.min() > 0):
        return False
    cases: list[Any] = product.extreme_models
    vols = [vol for case in cases for vol in numbers_in(case.vol)]
    return (
        not product.degeneracy()
        and max(vols) * math.sqrt(product.longest) <= two_assets.MOST_DEVIATION
        and max(vols) <= two_assets.MOST_RATIO * min(vols)
        and min(case.correlation.min() for case in cases) >= two_assets.LEAST_CORRELATION
    )


def has_lower_variance(product: Product) -> bool:
    """Whether the formula leaves less noise than the general labels do, for the time."""
    whole_move = product.properties.aggregates_steps or product.steps == product.dates
    averages = getattr(product.payoff, "averages", False)
    return whole_move and product.dates <= _MOST_DATES and not averages


def conditional_value(paths: Paths) -> Tensor:
    """The discounted payoff of each path, (samples, paths), with the last step in closed form.

    On a barrier's dates the path is drawn from the law of survivors and weighted by the chance
    of surviving: the one-step survival of Glasserman and Staum (2001).
    """
    option = own_terms(paths)
    value = _surviving_value(paths, option, option.knock)
    if option.knock is not None and option.knock.knocks_in:
        value = _surviving_value(paths, option, None) - value
    return value * paths.discounts[..., -1]


def own_terms(paths: Paths) -> Option:
    """The paths' option, with each term that is an input as (samples, 1)."""
    terms = {name: each.movedim(0, -1).unsqueeze(-1) for name, each in paths.terms.items()}
    option = paths.payoff.with_values(**terms) if terms else paths.payoff
    assert isinstance(option, Option)
    return option


def _surviving_value(paths: Paths, option: Option, knock: Knock | None) -> Tensor:
    dynamics, state = paths.dynamics, paths.start
    weights = option.asset_weights(dynamics.assets).to(state)
    survival, earlier = state.new_ones(()), []
    for index, step in enumerate(paths.steps[:-1], start=1):
        law, noise, monitored = step.law(state), step.noise, index in paths.ends
        if monitored and knock is not None:
            level, direction = _level(law, weights, dynamics.logarithmic)
            chance, noise = _survive(level, direction, noise, knock)
            survival = survival * chance
        state = law.sample(noise)
        if monitored and option.averages:
            earlier.append(dynamics.observe(state) @ weights)
    law = paths.steps[-1].law(state)
    if dynamics.logarithmic and dynamics.assets == 2:
        return two_assets.pair_value(option.last_legs([]), law, weights)
    level, _ = _level(law, weights, dynamics.logarithmic)
    return survival * sum(leg.expectation(level) for leg in option.last_legs(earlier))


def _level(law: Gaussian, weights: Tensor, logarithmic: bool) -> tuple[Level, Tensor | None]:
    """The law of the underlying, and the unit noise that raises it (None if that is just 1)."""
    if logarithmic and law.mix is None and law.mean.shape[-1] == 1:
        unweighted = weights.is_cpu and weights.item() == 1  # asking would make a GPU wait
        mean = law.mean if unweighted else law.mean + weights.log()
        return Level(mean.squeeze(-1), law.scale.squeeze(-1), logarithmic), None
    weights = torch.nn.functional.pad(weights, (0, law.mean.shape[-1] - len(weights)))
    loading = weights * law.scale
    if law.mix is not None:
        loading = (loading.unsqueeze(-1) * law.mix).sum(-2)
    deviation = loading.square().sum(-1).clamp(min=1e-100).sqrt()
    return Level(law.mean @ weights, deviation, logarithmic), loading / deviation.unsqueeze(-1)


def _survive(
    level: Level, direction: Tensor | None, noise: Tensor, knock: Knock
) -> tuple[Tensor, Tensor]:
    """The chance of surviving a step, and `noise` moved to the same quantile among survivors."""
    along = noise.squeeze(-1) if direction is None else (noise * direction).sum(-1)
    root = knock.side * math.sqrt(0.5)
    chance = torch.erfc(level.distance(knock.level) * -root) * 0.5
    # Φ(-moved) = chance × Φ(-along), in terms of the error function, which is vectorised.
    quantile = (1 - chance * torch.erfc(along * root)).clamp(-1 + 1e-15, 1 - 1e-15)
    moved = torch.erfinv(quantile) / root
    if direction is None:
        return chance, moved.unsqueeze(-1)
    return chance, noise + direction * (moved - along).unsqueeze(-1)
