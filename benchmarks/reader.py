"""Time `read_table` on a million rows of ten columns, against `pandas.read_csv`."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import best_seconds
from dml_lightning.tables import read_table, write_table

COLUMNS = 10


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
