"""The cost of labels: beside that of their normals, as sizes grow, and in memory."""

import subprocess
import sys
from functools import partial

import torch

from benchmarks import jobs
from benchmarks.measure import best_seconds, show

_LARGE = "product=barrier samples=131072 paths=100"
_CHUNK = 2**19
_SAMPLES = {"digital": 2**17, "barrier": 2**12, "heston": 2**12, "basket": 2**14, "autocall": 2**13}


def _draw(count: int) -> None:
    for start in range(0, count, _CHUNK):
        torch.randn(min(_CHUNK, count - start), dtype=torch.float64)


def _throughput(overrides: str) -> list[str]:
    simulation = jobs.simulation(overrides)
    paths = simulation.samples * simulation.paths
    normals = paths * simulation.product.steps * simulation.product.dynamics.factors
    seconds, drawing = best_seconds(simulation.run), best_seconds(partial(_draw, normals))
    return [f"{paths / seconds / 1e6:.3g}", f"{seconds / drawing:.1f}"]


def _peak_gigabytes(overrides: str) -> float:
    """The peak resident memory of a new process that simulates the labels, on Linux."""
    code = (
        "import sys; from benchmarks import jobs; jobs.simulation(sys.argv[1]).run(); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", code, overrides])) * 1024 / 1e9


def main() -> None:
    """Print throughput, growth and memory."""
    lines = []
    for name, samples in _SAMPLES.items():
        settings = f"product={name} samples={samples}"
        paper, tuned = (_throughput(f"{settings} recipe={each}") for each in ("paper", "tuned"))
        lines.append([name, *paper, *tuned])
    show(
        "Throughput, in millions of paths a second, and time over that of torch.randn in float64",
        ["product", "paper", "× normals", "tuned", "× normals"],
        lines,
    )
    lines = []
    for recipe in ("paper", "tuned"):
        base, *larger = (
            best_seconds(jobs.simulation(f"product=barrier recipe={recipe} {size}").run)
            for size in ("samples=2048", "samples=20480", "samples=2048 paths=1000")
        )
        peak = _peak_gigabytes(f"{_LARGE} recipe={recipe}")
        lines.append([recipe, *(f"{seconds / base:.1f}×" for seconds in larger), f"{peak:.2f}"])
    show(
        "The barrier's label time as sizes grow, and the peak memory of 131,072 × 100 paths",
        ["recipe", "10× samples", "10× paths", "GB"],
        lines,
    )
