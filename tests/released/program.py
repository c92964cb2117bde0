"""A user's program for release 0.2.0, with a subclass of each class that invites one.

`python tests/released/program.py > tests/released/labels_0.2.0.json`, with commit 2ecddcd on the
path, makes the record that later releases are held to.
"""

import copy
import json
from functools import partial

import torch
from dml_lightning.products.dynamics.base import Grid
from dml_lightning.products.spots import Scale

from dml_lightning import (
    CEV,
    Asian,
    Autocall,
    Barrier,
    BlackScholes,
    Conditional,
    Curve,
    Digital,
    Dynamics,
    Estimate,
    Estimator,
    Exercise,
    FunctionPayoff,
    Gaussian,
    Heston,
    LikelihoodRatio,
    Localised,
    Malliavin,
    MaxCall,
    Merton,
    Pathwise,
    Payoff,
    Product,
    Simulation,
    Smoothed,
    Spots,
    Step,
    UniformSpots,
    Vanilla,
)


class Bumped(Estimator):
    """Central differences on common random numbers."""

    name = "bumped"

    def estimate(self, product, inputs, draws):
        def price(at):
            chain = product.chain(at, draws)
            return chain.value(chain.run()).mean(1)

        inputs = inputs.detach()
        bumps = 0.01 * torch.eye(inputs.shape[1]).to(inputs)
        slopes = [(price(inputs + bump) - price(inputs - bump)) / 0.02 for bump in bumps]
        return Estimate(price(inputs), torch.stack(slopes, 1))


class FirstStepScore(Estimator):
    name = "first_step_score"

    def obstacle(self, product):
        return product.degeneracy()

    def estimate(self, product, inputs, draws):
        chain = product.chain(inputs, draws, merged=False)
        states = [state.detach() for state in chain.run()]
        density = chain.steps[0].law(chain.start).log_density(states[0])
        cash = chain.value(states).detach()
        (delta,) = torch.autograd.grad((cash * density).mean(1).sum(), inputs)
        return Estimate(cash.mean(1), delta)


class WideRamps(Pathwise):
    name = "wide_ramps"

    def estimate(self, product, inputs, draws):
        ramped = copy.copy(product)
        ramped.payoff = product.payoff.smoothed(0.2)
        return super().estimate(ramped, inputs, draws)


class MeanReverting(Dynamics):
    exact_scheme = True

    def __init__(self, speed=0.5, vol=0.2):
        self.speed, self.vol = speed, vol

    def transitions(self, draws, grid: Grid):
        each = zip(grid.intervals, draws, strict=True)
        return [Step(partial(self.law, years), noise) for years, noise in each]

    def law(self, years, state):
        kept = (-self.speed * years).exp()
        variance = (1 - kept.square()) / (2 * self.speed)
        return Gaussian(1 + (state - 1) * kept, self.vol * variance.sqrt())


class EvenSteps(Dynamics):
    logarithmic = True

    def steps(self, draws, interval, merge):
        def law(state):
            return Gaussian(state - 0.02 * interval, 0.2 * interval.sqrt())

        return [Step(law, noise) for noise in draws]


class Ladder(Payoff):
    dates = 3

    def __init__(self, rung=1.1):
        self.rung = rung
        self.triggers = [1.0, 1.2]

    def __call__(self, path, discounts):
        return self.step(path[:, :, 0] - self.rung) * discounts.sqrt()


class DoubledNote(Autocall):
    def __call__(self, path):
        return 2 * super().__call__(path)


class CappedBarrier(Barrier):
    def __call__(self, path):
        return super().__call__(path).clamp(max=0.3)


class Narrow(Spots):
    positive = True

    def __init__(self):
        super().__init__(0.1, [0.9, 1.1])

    def scale(self, centre, deviation, positive):
        return Scale(centre.log(), torch.full_like(centre, self.spread), logarithmic=True)


def tarf(path, target=0.25):
    gains = (path[:, :, 0] - 1).relu()
    return (gains.cumsum(1) - gains < target) * (gains - 2 * (1 - path[:, :, 0]).relu())


def cases():
    """A product and an estimator, by name. None is the automatic choice."""
    market, lrm = BlackScholes(0.25, 0.03, 0.01), LikelihoodRatio(control_variate=True)
    three = BlackScholes([0.2, 0.25, 0.3], 0.03, assets=3, correlation=0.5)
    worst_of = partial(Product, three, spots=UniformSpots(0.5, 1.5))
    phoenix = Autocall(dates=4, coupon_barrier=0.8, memory=True, missed_coupons=1, non_call=1)
    daily = Autocall(dates=[0.02, 0.05], knock_in=0.95, knock_in_daily=True)
    dividends = BlackScholes(Curve([0.5, 1], [0.3, 0.25]), cash_dividends=DIVIDEND)
    digital, rebate = Product(market, Digital(1.1)), Barrier(1, 0.85, dates=4, rebate=0.1)
    touch = Barrier(1, 0.8, second_barrier=1.5, rebate=0.05, monitoring="continuous")
    seasoned = Autocall(dates=["2026-06-01", "2027-01-04", "2027-06-01"])
    return {
        "own bumps": (worst_of(phoenix), Bumped()),
        "own score": (Product(Heston(), Digital(1), steps=4), FirstStepScore()),
        "own ramps": (Product(market, Barrier(1, 0.85, dates=4)), WideRamps()),
        "own transitions": (Product(MeanReverting(), Digital(1.1)), lrm),
        "own steps": (Product(EvenSteps(), Vanilla(1), steps=3), None),
        "own payoff": (Product(market, Ladder(), vary={"rung": [1, 1.2]}), None),
        "own note": (worst_of(DoubledNote(dates=3)), None),
        "own barrier": (Product(market, CappedBarrier(1, 0.85, dates=3)), None),
        "own spots": (Product(market, Vanilla(1), spots=Narrow()), None),
        "own function": (Product(market, FunctionPayoff(tarf, dates=4)), None),
        "own function, localised": (Product(CEV(), tarf, steps=4), Localised(1)),
        "digital": (digital, None),
        "digital, smoothed": (digital, Smoothed()),
        "digital, aged": (Product(market, Digital(1.1), vary={"time": [0, 0.5]}), None),
        "heston": (Product(Heston(), Digital(1), steps=10), None),
        "merton": (Product(Merton(), Vanilla(1), vary={"intensity": [0.2, 1]}), None),
        "dividends": (Product(dividends, Digital(1), max_step=0.25), Malliavin()),
        "barrier": (Product(market, Barrier(1, 0.85, dates=8)), None),
        "knock-in": (Product(market, Barrier(1, 1.2, "up", "in", "put", dates=4, rebate=0.1)), lrm),
        "rebate": (Product(market, rebate), Conditional()),
        "continuous barrier": (Product(market, touch, steps=4), Pathwise()),
        "asian": (Product(market, Asian(1, dates=6)), None),
        "asian digital": (Product(market, Asian(1, digital=True, dates=6)), lrm),
        "max call": (worst_of(MaxCall(1.1)), None),
        "autocall": (worst_of(Autocall(dates=4), maturity=2), lrm),
        "autocall, smoothed": (worst_of(phoenix), Smoothed(0.2)),
        "phoenix": (worst_of(phoenix, vary={"coupon": [0.01, 0.03]}), lrm),
        "daily knock-in": (worst_of(daily), lrm),
        "seasoned note": (worst_of(seasoned, today="2026-12-21"), lrm),
        "bermudan": (Product(market, Vanilla(1, "put", dates=3), exercise=BERMUDAN), None),
    }


DIVIDEND = {"times": [0.3], "values": [0.05]}
BERMUDAN = Exercise(paths=2048)


def seeded_labels(product, estimator):
    labels = Simulation(product, estimator, samples=8, paths=4, seed=3).run()
    return {name: getattr(labels, name).flatten().tolist() for name in ("price", "delta", "gamma")}


if __name__ == "__main__":
    found = {name: seeded_labels(*case) for name, case in cases().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(labels)}" for name, labels in found.items())
    print("{", ",\n".join(lines), "}", sep="\n")
