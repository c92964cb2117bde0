"""Time `read_table` against `pandas.read_csv`, and measure the memory of `predict` (on Linux)."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.measure import best_seconds, show
from dml_lightning import Pricer
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.pricer.training_range import TrainingRange
from dml_lightning.tables import read_table, write_table

COLUMNS = 10
CASES = [
    (3, 500_000, ""),
    (3, 4_000_000, ""),
    (200, 20_000, "--gamma diagonal"),
    (200, 2_000, "--gamma all"),
    (200, 20_000, "--gamma all"),
]
_PEAK = """import re, sys, time
from dml_lightning.app.cli import main
main(sys.argv[1:])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def load_numbers(path: Path) -> np.ndarray:
    """Read every column of a file as numbers."""
    table = read_table(path)
    return table.numbers(table.names)


def main(rows: int = 1_000_000) -> None:
    """Print each file's load time, and its ratio to pandas' time on the clean file."""
    values = np.random.default_rng(0).standard_normal((rows, COLUMNS))
    with tempfile.TemporaryDirectory() as folder:
        clean, european = Path(folder, "clean.csv"), Path(folder, "european.csv")
        write_table(clean, {f"x_{i}": column for i, column in enumerate(values.T, 1)})
        european.write_bytes(clean.read_bytes().translate(bytes.maketrans(b",.", b";,")))
        baseline = best_seconds(partial(pd.read_csv, clean))
        print(f"{'pandas.read_csv, clean':<40}{baseline:6.2f} s")
        for label, path in (("clean", clean), ("semicolons, decimal commas", european)):
            np.testing.assert_array_equal(load_numbers(path), values)
            seconds = best_seconds(partial(load_numbers, path))
            print(f"{'read_table, ' + label:<40}{seconds:6.2f} s  {seconds / baseline:.2f}x pandas")
    streaming()


def streaming() -> None:
    """Print the time and peak memory of `predict`, for pricers with untrained weights."""
    lines = []
    for inputs, rows, flags in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder, names = Path(name), [f"x_{i}" for i in range(inputs)]
            values = np.random.default_rng(0).standard_normal((rows, inputs))
            write_table(folder / "rows.csv", dict(zip(names, values.T, strict=True)))
            untrained(names, torch.from_numpy(values)[None]).save(folder / "pricer.safetensors")
            arguments = ["predict", ".", "rows.csv", "-o", "out.parquet", *flags.split()]
            printed = subprocess.check_output([sys.executable, "-c", _PEAK, *arguments], cwd=folder)
        seconds, kilobytes = map(float, printed.split()[-2:])
        lines.append([inputs, f"{rows:,}", flags, f"{seconds:.1f}", f"{kilobytes / 1e6:.2f}"])
    show("predict, from CSV to Parquet", ["inputs", "rows", "flags", "CPU s", "peak GB"], lines)


def untrained(names: list[str], inputs: torch.Tensor) -> Pricer:
    """A pricer with two layers of 32 over all of `inputs`."""
    network, one = Network(len(names), 32, 2, "silu"), torch.ones(1).double()
    scaling = Scaling(0 * inputs[:, 0], torch.eye(len(names)).double()[None], one, one)
    weights = torch.randn(1, network.size, generator=torch.Generator().manual_seed(0)) / 10
    return Pricer(names, len(names), network, weights, scaling, TrainingRange.around(inputs))
