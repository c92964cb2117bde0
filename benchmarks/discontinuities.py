"""Labels for payoffs that nobody has analysed: their noise, their time, and a fit to them.

The fit is scored if PHOENIX_REFERENCE names a CSV file of the seasoned note's true values, with a
header and the columns level_1 to level_3 (spot / fixing), price, and delta_1 to delta_3 by level.
"""

import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.measure import show
from benchmarks.term_sheets import FIXINGS, PRODUCTS, seasoned_phoenix
from dml_lightning import Estimator, Independent, LikelihoodRatio, Product, Simulation, train
from dml_lightning.labels.estimators.base import Estimate

SPOTS = (0.9, 1.0, 1.1)
SEED = 7_000
_STATES = 2**19  # at a time, as in a simulation


@dataclass(frozen=True)
class Noise:
    """The standard deviation of one path's labels, as the root mean square over `SPOTS`."""

    price: float
    delta: float
    seconds: float  #: of CPU, for the draws and the labels


def noise(product: Product, estimator: Estimator, paths: int, seed: int = SEED) -> Noise:
    """Measure it on `paths` independent paths at each spot. A score gets the ideal baseline."""
    draws = Independent().draws(product, 1, seed, torch.device("cpu"))
    block = min(paths, max(2_048, _STATES // (product.steps * product.dynamics.factors)))
    variances, start = [], time.process_time()
    for spot in SPOTS:
        parts = []
        for _ in range(paths // block):
            inputs = (spot * product.centre).repeat(block, 1).requires_grad_()
            parts.append(vars(estimator.estimate(product, inputs, draws.paths(range(block), 1))))
        names = [name for name, value in parts[0].items() if value is not None]
        raw = Estimate(**{name: torch.cat([part[name] for part in parts]) for name in names})
        labels = estimator.with_baseline(raw, Estimate(raw.price.mean()))
        variances.append([labels.price.var().item(), labels.delta.var(0).mean().item()])
    return Noise(*np.sqrt(np.mean(variances, 0)), time.process_time() - start)


def compare(product: Product, paths: int, seed: int = SEED) -> tuple[str, Noise, Noise]:
    """The labels that `auto` takes, their noise, and that of LRM with its control variate."""
    simulation = Simulation(product)
    simulation.dry_run()
    each = simulation.estimator, LikelihoodRatio(control_variate=True)
    return simulation.estimator.name, *(noise(product, one, paths, seed) for one in each)


def phoenix_errors(reference: str, seed: int) -> tuple[float, float, float, float]:
    """The price's RMSE and worst error in bp, the worst delta error's share, and the seconds."""
    table, start = np.loadtxt(reference, delimiter=",", skiprows=1), time.perf_counter()
    pricer = train(seasoned_phoenix(), samples=16_384, paths=32, seed=seed, reference_paths=0)
    seconds, greeks = time.perf_counter() - start, pricer.predict(table[:, :3] * FIXINGS)
    misses = 1e4 * (greeks.price - table[:, 3])
    delta = np.abs(greeks.delta * FIXINGS - table[:, 4:]).max() / np.abs(table[:, 4:]).max()
    return np.sqrt(np.mean(misses**2)), np.abs(misses).max(), delta, seconds


def daily_knock_in(samples: int) -> list[str]:
    """The labels' name, their seconds and the peak GB, in a new process on Linux."""
    code = f"""
import time
from benchmarks.term_sheets import seasoned_phoenix
from dml_lightning import Simulation
simulation, start = Simulation(seasoned_phoenix(True), samples={samples}, paths=32), time.time()
simulation.run()
peak = int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024 / 1e9
print(simulation.estimator.name, round(time.time() - start), round(peak, 2))
"""
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def main() -> None:
    """Print the three tables."""
    lines = []
    for name, make in PRODUCTS.items():
        product = make()
        labels, ours, lrm = compare(product, 2**13 if product.steps > 100 else 2**16)
        gain, slower = lrm.delta / ours.delta, ours.seconds / lrm.seconds
        ratios = gain, slower, gain / slower**0.5, lrm.price / ours.price
        deviations = f"{lrm.delta:.3g}", f"{ours.delta:.3g}"
        lines.append([name, labels, *deviations, *(f"{ratio:.1f}×" for ratio in ratios)])
    headings = ["", "auto", "LRM", "auto's", "gain", "time", "gain in equal time", "gain in price"]
    show("The standard deviation of one path's delta label", headings, lines)

    if reference := os.environ.get("PHOENIX_REFERENCE"):
        lines = []
        for seed in (SEED, SEED + 1):
            rmse, worst, delta, seconds = phoenix_errors(reference, seed)
            lines.append([seed, f"{rmse:.1f}", f"{worst:.1f}", f"{delta:.1%}", f"{seconds:.0f}"])
        headings = ["seed", "price RMSE, bp", "worst, bp", "worst delta", "seconds"]
        show("The seasoned phoenix, from 16,384 × 32 paths", headings, lines)
    else:
        print("\nSet PHOENIX_REFERENCE to score a fit of the seasoned phoenix.")

    lines = [[f"{samples:,} × 32", *daily_knock_in(samples)] for samples in (1_024,)]
    show("Its labels with a daily knock-in", ["paths", "auto", "seconds", "peak GB"], lines)
