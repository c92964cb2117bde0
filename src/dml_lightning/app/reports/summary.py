"""A sweep's table and pictures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dml_lightning.errors import DmlError
from dml_lightning.messages import reason

Row = dict[str, Any]


def rows(jobs: Sequence[tuple[Row, str, dict[str, float], str | None]]) -> list[Row]:
    """Return a row for each job, from its swept keys, folder, metrics and error. None is empty."""
    empty = dict.fromkeys(name for _, _, metrics, _ in jobs for name in metrics)
    return [
        {**cells, "status": "finished" if error is None else "failed", **(empty | metrics)}
        | {"error": error or None, "folder": folder}
        for cells, folder, metrics, error in jobs
    ]


def write(folder: Path, table: list[Row]) -> Path:
    """Write summary.csv."""
    from dml_lightning.tables import write_table

    # As text, since one key can be swept over numbers and words.
    cells = [
        {name: None if cell is None else str(cell) for name, cell in row.items()} for row in table
    ]
    write_table(folder / "summary.csv", {name: [row[name] for row in cells] for name in table[0]})
    return folder / "summary.csv"


def draw(
    folder: Path, table: list[Row], swept: list[str], figure: str | None, bars: bool
) -> list[Path]:
    """Draw summary.png and the experiment's own `figure`, and return the files."""
    from dml_lightning.app.reports.sweep_plot import plot_errors

    plot = folder / "summary.png"
    finished = [row for row in table if row["status"] == "finished"]
    if not finished:
        plot.unlink(missing_ok=True)  # that of an earlier grid
        return []
    plot_errors(finished, swept, plot, bars)
    if figure is None:
        return [plot]

    from dml_lightning.app.reports.figures import drawing

    try:
        drawing.draw(figure, folder, table)
    except Exception as error:  # overrides can leave a figure without the jobs it needs
        raise DmlError(f"Cannot draw the figure '{figure}': {reason(error)}") from error
    return [plot, *(file for file in (folder / "figure.png", folder / "table.md") if file.exists())]
