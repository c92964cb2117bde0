"""A sweep's results, as the figures read them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from dml_lightning.messages import estimate

Row = Mapping[str, Any]
Lines = list[dict[str, Any]]  #: a table, as one mapping from headings to cells for each line


class Results:
    """Rows of summary.csv, with the jobs' folders at hand."""

    def __init__(self, folder: Path, rows: Sequence[Row]) -> None:
        self.folder, self.rows = folder, list(rows)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def by(self, key: str) -> dict[Any, "Results"]:
        """The rows for each value of `key`, in the sweep's order."""
        values = dict.fromkeys(row[key] for row in self)
        return {v: Results(self.folder, [row for row in self if row[key] == v]) for v in values}

    def predictions(self, row: Row) -> pd.DataFrame:
        """A job's predictions.csv."""
        return pd.read_csv(self.folder / row["folder"] / "predictions.csv")

    def plot(
        self, axes: Axes, key: str, kind: str, label: str, unit: float = 1, **style: Any
    ) -> None:
        """The RMSE of `kind` against `key`, with bars of one standard error."""
        errors = [row[f"{kind}_rmse"] / unit for row in self]
        bars = [stderr(row, kind) / unit for row in self]
        axes.errorbar([row[key] for row in self], errors, bars, marker="o", label=label, **style)
        axes.set(xlabel=key.rpartition(".")[2], ylabel=f"{kind} RMSE")


def stderr(row: Row, kind: str) -> float:
    """The standard error of an RMSE; 0 for a single replication."""
    return row.get(f"{kind}_rmse_stderr") or 0.0


def error_cells(row: Row, kinds: Sequence[str] = ("price", "delta")) -> dict[str, str]:
    """A row's RMSEs as text, each with its standard error."""
    return {f"{k} RMSE": estimate(row[f"{k}_rmse"], row.get(f"{k}_rmse_stderr")) for k in kinds}
