"""A sweep's results, as the figures read them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from dml_lightning.app.reports.sweep_plot import draw_series
from dml_lightning.app.reports.sweep_table import figure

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
        """The RMSE of `kind` against `key`, with bars of one standard error, or as a bound."""
        points = [(row[key], row) for row in self]
        draw_series(axes, points, f"{kind}_rmse", unit=unit, marker="o", label=label, **style)
        axes.set(xlabel=key.rpartition(".")[2], ylabel=f"{kind} RMSE")


def stderr(row: Row, kind: str) -> float:
    """The standard error of an RMSE; 0 for a single replication."""
    return row.get(f"{kind}_rmse_stderr") or 0.0


def is_bound(row: Row, kind: str) -> bool:
    """Whether the reference's noise hides an RMSE."""
    return row.get(f"{kind}_rmse_bound") is not None


def error_cells(row: Row, kinds: Sequence[str] = ("price", "delta")) -> dict[str, str]:
    """A row's RMSEs as text, each with its standard error or as an upper bound."""
    return {f"{kind} RMSE": figure(row, f"{kind}_rmse") for kind in kinds}
