"""Contracts on several Black-Scholes assets, with prices from code outside the package.

Part of the first date's noise lifts every log spot equally. Given the rest of a path, a payoff on
a mean, a rank or the worst of the spots has a closed form in that one normal. Sobol points then
average a smooth function.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch.special import ndtr

from benchmarks.contracts import Market, draw_option
from dml_lightning import (
    Autocall,
    BlackScholes,
    FunctionPayoff,
    LognormalSpots,
    Product,
    UniformSpots,
    Vanilla,
)

SPOT, RATE = 100.0, 0.02
#: Levels of spots (..., assets) that double when all the spots do.
LEVELS = {
    "mean": lambda spots: spots.mean(-1),
    "geometric mean": lambda spots: spots.log().mean(-1).exp(),
    "worst": lambda spots: spots.amin(-1),
    "best": lambda spots: spots.amax(-1),
    "mean of the worst two": lambda spots: spots.topk(2, largest=False).values.mean(-1),
}


@dataclass(frozen=True)
class Contract:
    """A product, and the map from spots (points, assets) and a number of paths to true prices."""

    kind: str
    product: Product
    price: Callable[[torch.Tensor, int], torch.Tensor]
    notional: float


class Assets:
    """Assets of one correlation, seen on evenly spaced dates."""

    def __init__(self, vols, correlation, rate, maturity, dates=1):
        self.dynamics = BlackScholes(list(vols), rate, 0, len(vols), correlation)
        vols, self.dates, years = torch.tensor(vols), dates, maturity / dates
        links = correlation + (1 - correlation) * torch.eye(len(vols)).double()
        self.covariance, self.drift = links * vols.outer(vols) * years, (rate - vols**2 / 2) * years
        self.lift = self.covariance.inverse().sum().rsqrt().item()  #: the deviation of all alike
        self.discounts = torch.exp(-rate * years * torch.arange(1, dates + 1).double())
        self.growth = cache(self._growth)

    def _growth(self, paths):
        """Each spot's growth without the common lift: (paths, dates, assets)."""
        engine = torch.quasirandom.SobolEngine(self.dates * len(self.drift), True, seed=paths)
        shares = engine.draw(paths, dtype=torch.float64).clamp(1e-10, 1 - 1e-10)
        normals = torch.special.ndtri(shares).view(paths, self.dates, -1)
        moves = normals @ _root(self.covariance)
        moves[:, 0] = normals[:, 0] @ _root(self.covariance - self.lift**2)
        return (self.drift + moves).cumsum(1).exp()


def option(assets, level, strike, side, digital, spots, paths):
    """A call (`side` 1) or a put on the `level` of the last date's spots."""
    levels, lift = LEVELS[level](spots[:, None] * assets.growth(paths)[:, -1]), assets.lift
    distance = (levels / strike).log() / lift
    cash = ndtr(side * distance)
    if not digital:
        cash = side * (
            levels * math.exp(lift**2 / 2) * ndtr(side * (distance + lift)) - strike * cash
        )
    return assets.discounts[-1] * cash.mean(1)


def note(assets, terms, spots, paths):
    """A phoenix with memory, as the chances that the common normal lies between two roots."""
    worst = (spots[:, None, None] / SPOT * assets.growth(paths)).amin(-1)
    alive, unpaid, value = torch.ones_like(worst[..., 0]), [], 0

    def root(level, date):
        return (level / worst[..., date]).log() / assets.lift

    for date, discount in enumerate(assets.discounts):
        missed, stays = (ndtr(root(terms[name], date)) for name in ("coupon_barrier", "trigger"))
        unpaid.append(alive)  # for each coupon so far, the chance that it is still owed
        coupons = sum((chance - missed).relu() for chance in unpaid)
        value = value + discount * (terms["coupon"] * coupons + (alive - stays).relu())
        unpaid, alive = [chance.minimum(missed) for chance in unpaid], alive.minimum(stays)
    below = root(terms["knock_in"], -1)  # it pays the worst if the normal is under all these roots
    for date in range(assets.dates):
        below = below.minimum(root(terms["trigger"], date))
    delivered = worst[..., -1] * math.exp(assets.lift**2 / 2) * ndtr(below - assets.lift)
    return (value + discount * (alive - ndtr(below) + delivered)).mean(1)


def mean_call(count=5):
    """A call at the money on the mean of `count` assets, for one year."""
    assets = Assets(np.linspace(0.2, 0.35, count), 0.5, RATE, 1)
    product = Product(assets.dynamics, Vanilla(SPOT), SPOT, 1)
    price = partial(option, assets, "mean", SPOT, 1, False)
    return Contract(f"call on the mean of {count}", product, price, SPOT)


def worst_put(count):
    """A user's put at the money on the worst of `count` assets, for one year."""
    assets = Assets(np.linspace(0.2, 0.35, count), 0.5, RATE, 1)
    payoff = FunctionPayoff(lambda path: (SPOT - path[:, -1].amin(1)).relu(), 1)
    price = partial(option, assets, "worst", SPOT, -1, False)
    product = Product(assets.dynamics, payoff, SPOT, 1)
    return Contract(f"put on the worst of {count}", product, price, SPOT)


def phoenix(count=4):
    """A two-year phoenix with quarterly dates and memory."""
    assets = Assets(np.linspace(0.2, 0.35, count), 0.5, RATE, 2, dates=8)
    terms = {"trigger": 1.0, "coupon": 0.02, "coupon_barrier": 0.7, "knock_in": 0.6}
    product = Product(assets.dynamics, Autocall(SPOT, dates=8, memory=True, **terms), SPOT, 2)
    return Contract(f"phoenix on {count}", product, partial(note, assets, terms), 1.0)


def random_payoff(seed, index):
    """A user's call, put or digital on one of the `LEVELS` of 3 to 10 assets."""
    market = Market.draw(rng := np.random.default_rng([seed, index]))
    level, (strike, digital, _) = list(LEVELS)[index % len(LEVELS)], draw_option(market)
    vols = market.vol * rng.uniform(0.75, 1.25, rng.integers(3, 11))
    assets = Assets(vols, rng.uniform(0, 0.8), market.rate, market.maturity)

    def payoff(path):
        gain = market.side * (LEVELS[level](path[:, -1]) - strike)
        return gain > 0 if digital else gain.relu()

    kind = f"{'digital ' * digital}{market.kind} on the {level} of {len(vols)}, {market.days} days"
    price = partial(option, assets, level, strike, market.side, digital)
    product = market.product(assets.dynamics, FunctionPayoff(payoff, 1))
    return Contract(kind, product, price, price(usual_spots(product), 4096).max().item())


def usual_spots(product):
    """Draws around today. A user's payoff has its largest price there as its unit."""
    spots = product.spots if isinstance(product.spots, UniformSpots) else LognormalSpots(0.3)
    return Product(product.dynamics, product.payoff, product.spot, spots=spots).test_inputs(256)


def _root(covariance):
    """A matrix whose rows are the principal components, the largest first."""
    variances, axes = torch.linalg.eigh(covariance)
    return (axes * variances.clamp(min=0).sqrt()).T.flip(0)
