"""Is a default pricer on several assets right wherever it says "inside"?

The search for the worst error shares no code with the package's. It uses only what release 0.2.0
has too, so that release can be measured alike. `python -m benchmarks.domain --help` has options.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks import several_assets
from benchmarks.measure import show
from dml_lightning import train

SEED, PAYOFFS = 0, 20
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


def outcome(contract, seed):
    """Train with no setting but the seed, and search."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        pricer = train(contract.product, seed=seed)
    seconds = time.process_time() - start
    today = abs(errors(contract, pricer, contract.product.centre.numpy()[None], 2**19)[0])
    found = worst_error(contract, pricer)[0], pricer.report["metrics"]["price_max_error"], today
    return Outcome(contract.kind, *(1e4 * each / contract.notional for each in found), seconds)


def show_outcomes(title, found):
    lines = [
        [each.kind, *(f"{x:.1f}" for x in (each.worst, each.reported, each.today, each.seconds))]
        for each in found
    ]
    show(title, ["contract", "worst, bp", "reported", "today", "seconds"], lines)


def main(seed: int = SEED, named: int = len(NAMED), payoffs: int = PAYOFFS) -> None:
    train(several_assets.mean_call(2).product, samples=256, reference_paths=0)  # imports take time
    if named:
        show_outcomes(f"Seed {seed}", [outcome(each, seed) for each in NAMED[:named]])
    if payoffs:
        found = [outcome(several_assets.random_payoff(seed, i), seed) for i in range(payoffs)]
        show_outcomes(f"Users' payoffs, seed {seed}", found)
        print(
            f"\nThe median worst error is {np.median([each.worst for each in found]):.0f} bp, and "
            f"at most {max(each.worst / each.reported for each in found):.2f} times the reported."
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"seed": SEED, "named": len(NAMED), "payoffs": PAYOFFS}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    main(**vars(parser.parse_args()))
