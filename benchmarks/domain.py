"""Is a default pricer on several assets right wherever it says "inside"?

The search for the worst error shares no code with the package's. It uses only what release 0.2.0
has too, so that release can be measured alike. `python -m benchmarks.domain --help` has options.
"""

import argparse
import time
import warnings
from dataclasses import astuple, dataclass

import numpy as np
import torch

from benchmarks import corners, honesty, several_assets
from benchmarks.contracts import Market
from benchmarks.measure import show
from dml_lightning import train

SEED, PAYOFFS = 2028, 20
NAMED = [
    several_assets.mean_call(5),
    several_assets.worst_put(5),
    several_assets.worst_put(10),
    several_assets.phoenix(4),
]
_CANDIDATES, _STARTS, _STEPS = 3000, 48, 20
_SCREEN_PATHS, _ASCENT_PATHS, _FINAL_PATHS = 2**10, 2**11, 2**17


@dataclass(frozen=True)
class Outcome:
    """One contract's errors, in basis points of its notional."""

    kind: str
    worst: float
    reported: float
    today: float
    seconds: float  #: of the processor, for labels, fit and report


def candidates(pricer, today, rng):
    """Joint moves, single names, corners and even draws: (points, assets)."""
    low, high = pricer.training_range.low.numpy(), pricer.training_range.high.numpy()
    size, column = (_CANDIDATES // 4, len(low)), (_CANDIDATES // 4, 1)
    level = today * rng.uniform(0.3, 1.7, column)
    points = [
        level * np.exp(rng.normal(size=size) * rng.uniform(0, 0.3, column)),
        np.where(rng.random(size) < 1.5 / len(low), rng.uniform(low, high, size), level),
        np.where(rng.random(size) < rng.random(column), low, high),
        low + (high - low) * rng.uniform(-0.2, 1.2, size),
    ]
    return np.concatenate(points).clip(low, high)


def errors(contract, pricer, spots, paths, slopes=False):
    """The pricer's errors, which count as 0 where it flags the row, and perhaps their slopes."""
    greeks, true, deltas = pricer.predict(spots), [], []
    for part in torch.tensor(spots).split(max(1, 2**15 // paths)):
        true.append(contract.price(part.requires_grad_(slopes), paths))
        deltas += torch.autograd.grad(true[-1].sum(), part) if slopes else []
    found = (greeks.price - torch.cat(true).detach().numpy()) * ~greeks.outside
    return (found, greeks.delta - torch.cat(deltas).numpy()) if slopes else found


def worst_error(contract, pricer):
    """The largest error inside, and its spots. The worst candidates go uphill on rough prices."""
    low, high = pricer.training_range.low.numpy(), pricer.training_range.high.numpy()
    points = candidates(pricer, contract.product.centre.numpy(), np.random.default_rng(1))
    points = points[np.abs(errors(contract, pricer, points, _SCREEN_PATHS)).argsort()[-_STARTS:]]
    heights, slopes = errors(contract, pricer, points, _ASCENT_PATHS, slopes=True)
    steps = np.full((len(points), 1), 0.1)
    for _ in range(_STEPS):
        ways = np.sign(heights)[:, None] * slopes * (high - low)
        ways *= np.where(ways > 0, points < high, points > low)
        ways /= np.abs(ways).max(1, keepdims=True) + 1e-300
        moved = (points + steps * ways * (high - low)).clip(low, high)
        found, turned = errors(contract, pricer, moved, _ASCENT_PATHS, slopes=True)
        higher = np.abs(found) > np.abs(heights)
        points[higher], heights[higher], slopes[higher] = (
            moved[higher],
            found[higher],
            turned[higher],
        )
        steps *= np.where(higher[:, None], 1.5, 0.4)
    closer = np.abs(errors(contract, pricer, points, _FINAL_PATHS // 16))
    points = points[closer.argsort()[-8:]]
    final = np.abs(errors(contract, pricer, points, _FINAL_PATHS))
    return final.max(), points[final.argmax()]


def trained(product, seed):
    """The pricer of no setting but the seed, and the processor time that it took."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        return train(product, seed=seed), time.process_time() - start


def outcome(contract, seed):
    pricer, seconds = trained(contract.product, seed)
    today = abs(errors(contract, pricer, contract.product.centre.numpy()[None], 2**19)[0])
    found = worst_error(contract, pricer)[0], pricer.report["metrics"]["price_max_error"], today
    return Outcome(contract.kind, *(1e4 * each / contract.notional for each in found), seconds)


def geometric_outcome(seed, index):
    """Of an option on a geometric mean, whose price is exact. Half of them have a uniform box."""
    market = Market.draw(np.random.default_rng([seed, index]))
    contract = corners.geometric(market)
    product, (pricer, seconds) = contract.product, trained(contract.product, seed)
    spots = product.centre.numpy()[None]
    today = abs(pricer.predict(spots).price - contract.price(spots))[0]
    found = honesty.real_error(contract, pricer), pricer.report["metrics"]["price_max_error"], today
    unit = contract.price(several_assets.usual_spots(product).numpy()).max()
    kind = f"{product.assets} assets, {market.days} days, {type(product.spots).__name__}"
    return Outcome(kind, *(1e4 * each / unit for each in found), seconds)


#: Each gives the outcome for a seed and an index.
SETS = {
    "named": lambda seed, index: outcome(NAMED[index], seed),
    "geometric": geometric_outcome,
    "mixed": lambda seed, index: outcome(several_assets.random_payoff(seed, index), seed),
}


def main(sets=tuple(SETS), seed: int = SEED, count: int = PAYOFFS) -> None:
    train(several_assets.mean_call(2).product, samples=256, reference_paths=0)  # imports take time
    for name in sets:
        size = min(count, len(NAMED)) if name == "named" else count
        found = [SETS[name](seed, index) for index in range(size)]
        lines = [[each.kind, *(f"{x:.1f}" for x in astuple(each)[1:])] for each in found]
        show(f"{name}, seed {seed}", ["contract", "worst, bp", "reported", "today", "s"], lines)
        print(
            f"\nThe median worst error is {np.median([each.worst for each in found]):.1f} bp, and "
            f"at most {max(each.worst / each.reported for each in found):.2f} times the reported."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--count", type=int, default=PAYOFFS)
    main(**vars(parser.parse_args()))
