"""The general labels equal the paper's formulas, path by path."""

import math

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from dml_lightning import (
    Bachelier,
    Barrier,
    BlackScholes,
    Digital,
    Heston,
    LikelihoodRatio,
    Pathwise,
    PathwiseLikelihoodRatio,
    Product,
    Smoothed,
    Vanilla,
)

markets = given(st.floats(0.05, 0.8), st.floats(-0.02, 0.1), st.floats(0.1, 3))


def one_path_each(product, estimator):
    """The labels, the spots (samples, assets) and the draws (steps, samples, factors)."""
    generator = torch.Generator().manual_seed(0)
    spots = 0.7 + 0.7 * torch.rand(200, product.assets, generator=generator).double()
    draws = torch.randn(
        product.steps, 200, 1, product.dynamics.factors, generator=generator
    ).double()
    labels = estimator.estimate(product, spots.clone().requires_grad_(), draws)
    return labels, spots.squeeze(1), draws[:, :, 0].squeeze(2)


def lognormal(spot, draws, vol, rate, interval):
    return (
        spot * ((rate - vol**2 / 2) * interval + vol * math.sqrt(interval) * draws).cumsum(0).exp()
    )


@markets
def test_digital(vol, rate, maturity):
    product = Product(BlackScholes(vol, rate), Digital(1.1), maturity=maturity)
    labels, spot, draws = one_path_each(product, LikelihoodRatio(gamma=True))
    final, draw, deviation = (
        lognormal(spot, draws, vol, rate, maturity)[0],
        draws[0],
        vol * maturity**0.5,
    )
    payoff = math.exp(-rate * maturity) * (final > 1.1).double()
    assert_close(labels.price, payoff)
    assert_close(labels.delta[:, 0], payoff * draw / (spot * deviation))
    assert_close(
        labels.gamma[:, 0, 0], payoff * (draw**2 - 1 - draw * deviation) / (spot * deviation) ** 2
    )
    assert not one_path_each(product, Pathwise())[0].delta.any()

    on_ramp = ((final - 1.1).abs() < deviation / 4).double()
    slope = math.exp(-rate * maturity) * on_ramp * final / spot / (deviation / 2)
    assert_close(
        one_path_each(product, Smoothed(width=0.5))[0].delta[:, 0], slope, rtol=1e-6, atol=0
    )


@markets
def test_call(vol, rate, maturity):
    product = Product(BlackScholes(vol, rate), Vanilla(1.1), maturity=maturity)
    labels, spot, draws = one_path_each(product, PathwiseLikelihoodRatio())
    final = lognormal(spot, draws, vol, rate, maturity)[0]
    delta = (final > 1.1) * final * math.exp(-rate * maturity) / spot
    assert_close(labels.delta[:, 0], delta)
    assert_close(labels.gamma[:, 0, 0], delta / spot * (draws[0] / (vol * maturity**0.5) - 1))
    assert_close(one_path_each(product, Pathwise())[0].delta[:, 0], delta)


@markets
def test_barrier(vol, rate, maturity):
    product = Product(BlackScholes(vol, rate), Barrier(1, 0.85), maturity=maturity, steps=4)
    labels, spot, draws = one_path_each(product, LikelihoodRatio())
    path = lognormal(spot, draws, vol, rate, maturity / 4)
    alive = math.exp(-rate * maturity) * (path[:-1].amin(0) > 0.85).double()
    score = draws[0] / (spot * vol * (maturity / 4) ** 0.5)
    assert_close(labels.delta[:, 0], alive * (path[-1] - 1).relu() * score)
    assert_close(
        one_path_each(product, Pathwise())[0].delta[:, 0], alive * (path[-1] > 1) * path[-1] / spot
    )


@markets
def test_basket(vol, rate, maturity):
    product = Product(Bachelier(vol, rate, assets=5), Digital(1.1), maturity=maturity)
    labels, spots, (draws,) = one_path_each(product, LikelihoodRatio())
    deviation = vol * maturity**0.5
    payoff = math.exp(-rate * maturity) * ((spots + deviation * draws).mean(1, True) > 1.1).double()
    assert_close(labels.delta, payoff * draws / deviation)
    averaged = one_path_each(product, LikelihoodRatio(average=True))[0].delta
    assert_close(averaged, labels.delta.mean(1, True).expand(-1, 5))


@given(st.floats(-0.95, 0.95), st.floats(0.05, 1), st.floats(0.02, 0.5))
def test_heston(rho, eta, interval):
    product = Product(Heston(eta=eta, rho=rho), Digital(1), maturity=10 * interval, steps=10)
    labels, spot, draws = one_path_each(product, LikelihoodRatio())
    level, variance, own = spot, torch.full_like(spot, 0.04), math.sqrt(1 - rho**2)
    for first, second in draws.mT:
        accrued = variance.relu() * interval
        level = level * (-accrued / 2 + accrued.sqrt() * (rho * first + own * second)).exp()
        variance = variance + 0.04 * interval - accrued + eta * accrued.sqrt() * first
    score = draws[0, :, 1] / (spot * own * math.sqrt(0.04 * interval))
    assert_close(labels.delta[:, 0], (level > 1) * score)
