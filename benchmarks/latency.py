"""The Heston pricer's latency, beside Monte Carlo of the same price accuracy."""

from functools import partial

import numpy as np
import torch

from benchmarks import jobs, plain_loop
from benchmarks.measure import best_seconds, show

_TIMED_PATHS = 1000  # from each test spot; the cost of more is extrapolated


def main() -> None:
    """Print the time for 1 and for 100,000 rows."""
    job = jobs.run("product=heston")
    error, true = job.mean("price"), job.truth.values
    paths = (true.price * (1 - true.price)).mean().item() / error**2  # a digital's variance
    simulate = partial(plain_loop.heston_paths, true.inputs[0], _TIMED_PATHS)
    per_path = best_seconds(simulate) / (true.price.numel() * _TIMED_PATHS)
    lines = []
    for rows in (1, 100_000):
        spots, repeats = np.linspace(0.6, 1.4, rows), 200 if rows == 1 else 10
        first = best_seconds(partial(job.pricer.predict, spots), repeats)
        second = best_seconds(lambda spots=spots: job.pricer.predict(spots).gamma, repeats)
        slow = rows * paths * per_path
        lines.append(
            [
                f"{rows:,}",
                f"{1e3 * first:.3g}",
                f"{1e3 * second:.3g}",
                f"{slow:.2g}",
                f"{slow / first:.1g}",
            ]
        )
    show(
        f"A price RMSE of {error:.2g} takes plain Monte Carlo {paths:.2g} paths a row, "
        f"at {1e9 * per_path:.0f} ns each on {torch.get_num_threads()} threads",
        ["rows", "price and delta, ms", "with gamma, ms", "Monte Carlo, s", "ratio"],
        lines,
    )
