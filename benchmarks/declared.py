"""Labels of contracts with a declared state, beside those of release 0.2.0.

`python -m benchmarks.declared --release FOLDER` also times a checkout of that release, in turn with
this one. Times are those of the processor, for one path.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import torch

import dml_lightning as dml
from benchmarks.measure import show

SAMPLES, PATHS, ROUNDS = 4096, 32, 3
NOISE_SAMPLES = 2**15


def notes() -> dict[str, dml.Product]:
    """The packaged autocall and phoenix, on a box of spots that every release samples alike."""
    box, fixings = dml.UniformSpots(0.6, 1.2), [4200.0, 185.0, 62.0]
    correlation = [[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]]
    market = dml.BlackScholes([0.18, 0.28, 0.35], 0.03, [0.02, 0.005, 0.035], 3, correlation)
    phoenix = dml.Autocall(
        fixings,
        trigger=[0.975, 0.95, 0.925, 0.9, 0.875, 0.85],
        knock_in=0.6,
        dates=[days / 252 for days in (7, 70, 133, 196, 259, 322)],
        coupon_barrier=0.7,
        memory=True,
    )
    plain = dml.BlackScholes(assets=3, correlation=0.5)
    return {
        "autocall": dml.Product(plain, dml.Autocall(dates=8), maturity=2, spots=box),
        "phoenix": dml.Product(market, phoenix, spot=fixings, spots=box),
    }


def seconds(work) -> float:
    """The least of a few runs, for each path."""
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times) / (SAMPLES * PATHS)


def noise(product: dml.Product, estimator: dml.Estimator) -> dict[str, float]:
    """The standard deviation of one path's price and deltas, given its inputs."""
    generator = torch.Generator().manual_seed(0)
    shapes = (NOISE_SAMPLES, product.assets), (2, product.steps, NOISE_SAMPLES, 1, product.assets)
    normals, draws = (torch.randn(s, generator=generator, dtype=torch.float64) for s in shapes)
    inputs = product.place(normals).requires_grad_()
    first, second = (
        estimator.controlled(estimator.estimate(product, inputs, each), inputs.detach())
        for each in draws
    )
    gaps = {
        "price": first.price - second.price,
        "delta": (first.delta - second.delta) * product.centre,
    }
    return {name: (gap.square().mean() / 2).sqrt().item() for name, gap in gaps.items()}


def labelled(product: dml.Product, estimator: dml.Estimator | None) -> dict[str, float]:
    simulation = dml.Simulation(product, estimator, samples=SAMPLES, paths=PATHS)

    def normals() -> None:
        draws = dml.Sobol().draws(product, SAMPLES, 0, torch.device("cpu"))
        for start in range(0, SAMPLES, 512):
            draws.paths(range(start, start + 512), PATHS)

    times = {"seconds": seconds(simulation.run), "normals": seconds(normals)}
    return times | noise(product, simulation.estimator) | {"name": simulation.estimator.name}


def measure_notes() -> dict[str, dict[str, float]]:
    return {name: labelled(product, dml.Conditional()) for name, product in notes().items()}


def of_release(checkout: Path) -> dict[str, dict[str, float]]:
    path = os.pathsep.join([str(checkout / "src"), str(Path(__file__).parents[1])])
    command = [sys.executable, "-m", "benchmarks.declared", "--json"]
    return json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}))


def show_notes(release: Path | None) -> None:
    turns = [
        {"now": measure_notes()} | ({"0.2.0": of_release(release)} if release else {})
        for _ in range(ROUNDS)
    ]
    versions = {
        version: {
            name: min((turn[version][name] for turn in turns), key=lambda row: row["seconds"])
            for name in rows
        }
        for version, rows in turns[0].items()
    }
    lines = [
        [
            *(
                name,
                version,
                f"{1e6 * row['seconds']:.2f}",
                f"{row['seconds'] / row['normals']:.1f}",
            ),
            f"{row['seconds'] / list(versions.values())[-1][name]['seconds']:.2f}",
            *(f"{row[kind]:.4g}" for kind in ("price", "delta")),
        ]
        for name in notes()
        for version, rows in versions.items()
        for row in [rows[name]]
    ]
    headings = ["note", "code", "µs", "over its normals", "share", "price noise", "delta noise"]
    show("Conditional labels", headings, lines)


def show_tarfs() -> None:
    from examples.conf.tarf import Tarf

    lines = []
    for dates in (12, 48):
        product = dml.Product(dml.BlackScholes(0.25, 0.03), Tarf(dates=dates))
        score, auto = labelled(product, dml.LikelihoodRatio(False, True)), labelled(product, None)
        slower, gain = auto["seconds"] / score["seconds"], (score["delta"] / auto["delta"]) ** 2
        lines.append([dates, auto["name"], f"{slower:.1f}", f"{gain:.1f}", f"{gain / slower:.1f}"])
    headings = [
        "fixings",
        "auto takes",
        "time over LRM's",
        "LRM's variance over its",
        "in equal time",
    ]
    show("A TARF as a Contract", headings, lines)


def main(release: Path | None = None) -> None:
    torch.set_num_threads(1)
    show_notes(release)
    show_tarfs()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of release 0.2.0")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.json:
        torch.set_num_threads(1)
        print(json.dumps(measure_notes()))
    else:
        main(arguments.release)
