"""Each estimator's mean against the truth, within its standard error."""

from dataclasses import replace
from functools import cache

import pytest
import torch

from benchmarks import jobs, term_sheets
from dml_lightning import (
    CEV,
    Antithetic,
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Conditional,
    Curve,
    Digital,
    Euler,
    FunctionPayoff,
    Heston,
    Independent,
    LikelihoodRatio,
    Localised,
    LocalVol,
    Malliavin,
    Merton,
    Pathwise,
    PathwiseLikelihoodRatio,
    Product,
    Simulation,
    Smoothed,
    Sobol,
    Vanilla,
)
from dml_lightning.labels.estimators.base import differentiate
from dml_lightning.testing import LIMIT, Trial, hold_each_to_claim
from dml_lightning.validation.exact import exact_price

ESTIMATORS = {
    "pathwise": Pathwise(),
    "lrm": LikelihoodRatio(control_variate=True),
    "lrm_gamma": LikelihoodRatio(gamma=True, control_variate=True),
    "pw_lr": PathwiseLikelihoodRatio(control_variate=True),
    "localised": Localised(width=1),
    "malliavin": Malliavin(gamma=True),
    "conditional": Conditional(),
    "conditional_gamma": Conditional(gamma=True),
}


def two_factor_diffusion(state, time):
    spot, vol = state[:, 0], 0.2 * state[:, 1].exp()
    rows = [vol * spot, 0 * spot], [-0.2 + 0 * spot, 0.3 + 0.1 * spot.tanh()]
    return torch.stack([torch.stack(row, 1) for row in rows], 1)


def forward_start_digital(path, spot):
    return (path[:, -1, 0] > 1.05 * spot[:, 0]) * (path[:, 0, 0] > 0.9) * spot[:, 0]


def struck_today(path, spot):
    return (path[:, :, 0].mean(1) - spot[:, 0] ** 2).relu()


def notional_set_today(path, spot):
    return (path[:, -1, 0] > 1.1) * spot[:, 0] ** 2


def corridor(path):
    return ((path[:, :, 0] - 1.1).abs() < 0.15).sum(1)


def two_vols(state, time):
    return torch.where(state < 1, 0.35, 0.15) * state


def with_running_mean(matrix):
    """The spot reverts to a running mean of itself, which has no noise."""

    def drift(state, time):
        return (state.flip(1) - state) * state.new_tensor([1.0, 3.0])

    def diffusion(state, time):
        vols = 0.3 * state * state.new_tensor([1.0, 0.0])
        return vols[:, :, None] * state.new_tensor([0.6, 0.8]) if matrix else vols

    return Euler(drift, diffusion, initial=[1])


UNEVEN = [0.2, 0.35, 1.0]
CURVES = BlackScholes(Curve([0.3, 1], [0.25, 0.2]), Curve([0.5, 1], [0.01, 0.05]))
DIVIDENDS = BlackScholes(cash_dividends={"times": [0.3], "values": [0.05]})
SURFACE = LocalVol(
    {"times": [0, 1], "spots": [0.5, 1.05, 1.5], "vols": [[0.4, 0.2, 0.2], [0.3, 0.2, 0.15]]}
)
MARKET = {"vol": [0.1, 0.4], "rate": [0, 0.1], "dividend": [0, 0.04], "maturity": [0.5, 1.5]}
HESTON = {
    "v0": [0.03, 0.09],
    "kappa": [0.5, 1.5],
    "theta": [0.03, 0.09],
    "eta": [0.1, 0.3],
    "rho": [-0.8, -0.2],
}
PRODUCTS = {
    **{name: f"product={name}" for name in ("call", "digital", "portfolio", "barrier", "heston")},
    "basket": "product=basket product.dynamics.assets=3 product.dynamics.correlation=0.3",
    "lognormal basket": "product=call product.dynamics.assets=2 product.dynamics.correlation=-0.3",
    "autocall": "product=autocall product.steps=4 product.dynamics.dividend=[0,0.02,0.05]",
    "asian": "product=asian product.steps=4 product.dynamics.rate=0.05",
    "asian digital": "product=asian product.steps=4 product.payoff.digital=true",
    "heston barrier": "product=heston product/payoff=barrier product.steps=4",
    "up and in put": Product(
        BlackScholes(rate=0.05), Barrier(1.2, 1.1, "up", "in", "put", dates=3), steps=6
    ),
    "local vol digital": Product(CEV(0.4, 0.2), Digital(1.1), steps=3),
    "local vol call": Product(CEV(0.4, 0.2, rate=0.05), Vanilla(1.1), steps=3),
    "steep local vol": Product(CEV(0.6, 1), Vanilla(1.1), steps=1),
    "vector sde": Product(
        Euler(lambda x, t: 0.1 * t * x, two_factor_diffusion, initial=[0]), Digital(1), steps=3
    ),
    "varied digital": Product(BlackScholes(), Digital(1.1), vary=MARKET),
    "varied call": Product(BlackScholes(), Vanilla(1.1), vary=MARKET),
    "varied barrier": Product(BlackScholes(), Barrier(1, 0.9), steps=3, vary=MARKET),
    "varied autocall": Product(BlackScholes(assets=2), Autocall(), steps=2, vary=MARKET),
    "varied heston": Product(Heston(), Digital(1), steps=3, vary=HESTON),
    "varied local vol": Product(
        CEV(), Digital(1.1), steps=2, vary={"elasticity": [0.2, 0.8], "maturity": [1, 2]}
    ),
    "uneven dates on curves": Product(CURVES, Barrier(1, 0.85, dates=UNEVEN), max_step=0.25),
    "uneven local vol steps": Product(CEV(0.3, 0.5), Barrier(1, 0.85, dates=UNEVEN), max_step=0.15),
    "cash dividend": Product(DIVIDENDS, Digital(1.1)),
    "vol surface": Product(SURFACE, Digital(1.1), steps=3),
    "merton barrier": Product(Merton(), Barrier(1, 0.85, dates=3, watch_expiry=True)),
    "varied merton": Product(
        Merton(), Digital(1.1), vary={"intensity": [0.5, 2], "vol": [0.1, 0.3]}
    ),
    "heston by moments": Product(Heston(eta=0.6), Barrier(1, 0.85, dates=2), max_step=0.25),
    "heston that stalls": Product(Heston(eta=0.8), Barrier(1, 0.85), steps=3),
    "rebate": Product(BlackScholes(rate=0.05), Barrier(1, 0.85, dates=3, rebate=0.1)),
    "double barrier": Product(BlackScholes(), Barrier(0.9, 0.8, dates=3, second_barrier=1.3)),
    "continuous barrier": Product(BlackScholes(), Barrier(1, 0.7, monitoring="continuous")),
    "continuous digital": Product(
        BlackScholes(),
        Barrier(1.1, 0.7, digital=True, monitoring="continuous"),
        steps=2,
        vary={"vol": [0.1, 0.3]},
    ),
    "phoenix": "product=phoenix product.payoff.dates=[0.2,0.4,0.6,0.8,1,1.2]",
    "tarf": Product(BlackScholes(), FunctionPayoff(term_sheets.tarf, dates=5)),
    "own digital": Product(BlackScholes(), lambda path: path[:, -1, 0] > 1.1),
    "lognormal basket digital": Product(BlackScholes([0.2, 0.3], assets=2), Digital(1.1)),
    "worst-of digital": Product(
        Bachelier(assets=2, correlation=-0.4), lambda path: (path[:, -1] > 0.9).all(1)
    ),
    "corridor": Product(BlackScholes(), corridor, steps=2),
    "jump set today": Product(BlackScholes(), forward_start_digital, steps=2),
    "kink set today": Product(BlackScholes(), struck_today, steps=2),
    "notional set today": Product(CEV(), FunctionPayoff(notional_set_today, dates=1), steps=2),
    "noiseless state": Product(with_running_mean(matrix=False), Digital(1.1), steps=3),
    "noiseless row": Product(with_running_mean(matrix=True), Vanilla(1.1), steps=3),
    "vol that jumps": Product(Euler(lambda x, t: 0 * x, two_vols), Vanilla(1), steps=3),
}
#: The spots, as multiples of the product's, where delta and gamma are far from 0; else 1.1.
LEVELS = {
    0.8: ["barrier", "heston", "autocall", "phoenix", "varied barrier", "varied heston"],
    0.9: ["varied autocall", "corridor", "double barrier", "heston by moments", "varied local vol"],
    0.95: [
        *("digital", "basket", "asian digital", "heston barrier", "tarf", "merton barrier"),
        *("cash dividend", "jump set today", "lognormal basket digital", "rebate"),
        *("uneven local vol steps", "noiseless state"),
    ],
    1.25: ["continuous digital", "own digital", "vol surface", "vector sde"],
    1.35: ["local vol digital"],
}
SLOW = {
    *("asian digital", "vector sde", "varied heston", "varied local vol", "noiseless state"),
    *("uneven local vol steps", "corridor", "lognormal basket digital"),
}


@cache
def product_of(name):
    made = PRODUCTS[name]
    return jobs.simulation(made).product if isinstance(made, str) else made


def trial(name, paths=256):
    level = next((level for level, names in LEVELS.items() if name in names), 1.1)
    return Trial(product_of(name), level, paths)


def mismatch(name, estimator):
    return trial(name).mismatch(trial(name).labels(estimator))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in PRODUCTS]
)
def test_every_estimator_that_claims_no_bias_has_none(name):
    product = product_of(name)
    claimed = {k: e for k, e in ESTIMATORS.items() if not (e.obstacle(product) or e.bias(product))}
    assert ("conditional" if name == "jump set today" else "lrm") in claimed
    hold_each_to_claim(trial(name), claimed)


@pytest.mark.parametrize(("delta", "gamma"), [(1.05, 1), (0.95, 1), (1, 2)])
@pytest.mark.parametrize("name", ["digital", "heston barrier", "local vol call"])
def test_the_same_test_catches_a_slightly_wrong_score(name, delta, gamma):
    class Wrong(LikelihoodRatio):
        def with_baseline(self, estimate, baseline):
            right = super().with_baseline(estimate, baseline)
            return replace(right, delta=delta * right.delta, gamma=gamma * right.gamma)

    with pytest.raises(AssertionError, match="is biased"):
        hold_each_to_claim(trial(name), {"wrong": Wrong(gamma=True, control_variate=True)})


@pytest.mark.parametrize("name", ["digital", "barrier", "heston", "basket", "autocall"])
@pytest.mark.parametrize("estimator", [Pathwise(), Smoothed(width=3)], ids=["pathwise", "smoothed"])
def test_the_same_test_catches_biased_estimators(name, estimator):
    assert estimator.bias(product_of(name))
    assert mismatch(name, estimator) > LIMIT


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("vol that jumps", Pathwise()),
        ("vol that jumps", Malliavin()),
        ("jump set today", LikelihoodRatio(control_variate=True)),
        ("kink set today", LikelihoodRatio(gamma=True, control_variate=True)),
        ("kink set today", PathwiseLikelihoodRatio()),
        ("lognormal basket", Conditional(gamma=True)),
    ],
)
def test_what_is_refused_or_warned_of_would_be_wrong(name, estimator):
    product = product_of(name)
    assert estimator.obstacle(product) or estimator.bias(product)
    with pytest.raises(AssertionError, match="is biased"):
        hold_each_to_claim(trial(name), {"wrong": estimator})


def test_the_same_test_catches_a_score_that_ignores_the_local_vol():
    class MeanOnly(LikelihoodRatio):
        def spot_ratio(self, product, inputs, draws):
            chain = product.chain(inputs, draws)
            law = chain.steps[0].law(chain.start)
            return (1 + (law.mean - law.mean.detach()) * draws[0] / law.scale.detach())[..., 0]

    assert (
        mismatch("steep local vol", MeanOnly())
        > LIMIT
        > mismatch("steep local vol", LikelihoodRatio())
    )


def weighted_mismatch(product, estimator, sampling):
    """Whole simulations: each label's error, weighted in two ways, in standard errors."""
    labels = Simulation(product, estimator, sampling, samples=64, paths=3, replications=200).run()
    inputs = labels.inputs.flatten(0, 1).requires_grad_()
    true = differentiate(exact_price(product)(inputs), inputs, 2, product.assets)
    misses = [
        labels.price.flatten() - true.price,
        labels.delta.flatten(0, 1)[:, 0] - true.delta[:, 0],
    ]
    if labels.gamma_pairs:
        misses.append(labels.gamma.flatten(0, 1)[:, 0] - true.gamma[:, 0, 0])
    weights = [1, (inputs[:, 0] > 1).double()]
    means = torch.stack([(miss * w).view(200, -1).mean(1) for miss in misses for w in weights])
    return (means.mean(1).abs() / means.std(1)).max().item() * 200**0.5


@pytest.mark.parametrize(
    "sampling", [Independent(), Antithetic(), Sobol()], ids=lambda s: type(s).__name__
)
@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("digital", LikelihoodRatio(gamma=True, control_variate=True)),
        ("portfolio", PathwiseLikelihoodRatio(control_variate=True)),
        ("up and in put", Malliavin()),
        ("basket", LikelihoodRatio(control_variate=True, average=True)),
    ],
)
def test_sampling_and_control_variates_add_no_bias(name, estimator, sampling):
    assert weighted_mismatch(product_of(name), estimator, sampling) < LIMIT


def test_the_same_test_catches_a_baseline_from_the_samples_own_paths():
    class OwnBaseline(LikelihoodRatio):
        def controlled(self, estimate, inputs):
            estimate.delta.sub_(estimate.price[:, None] * estimate.score)
            return estimate

    assert (
        weighted_mismatch(product_of("digital"), OwnBaseline(control_variate=True), Independent())
        > LIMIT
    )
