"""Draw the figure that an experiment names."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from tabulate import tabulate

from dml_lightning import checks
from dml_lightning.app.reports.figures import ablation, paper
from dml_lightning.app.reports.figures.results import Lines, Results
from dml_lightning.app.reports.sweep_plot import save
from dml_lightning.files import write_text

_DRAWERS: dict[str, Callable[[Figure, Results], Lines]] = {
    "digital": paper.digital,
    "lambda_table": paper.lambda_table,
    "basket": paper.basket,
    "smoothing": paper.smoothing,
    "barrier": paper.barrier,
    "barrier_steps": paper.barrier_steps,
    "heston_table": paper.heston_table,
    "gamma": paper.gamma,
    "ablation": ablation.ablation,
}


def check_name(name: object) -> str:
    """Refuse a `figure` that there is no drawing for."""
    return checks.choice("figure", name, _DRAWERS)


def draw(name: str, folder: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the figure and table.md for the sweep in `folder`, whose summary has these `rows`."""
    figure = Figure(layout="constrained")
    lines = _DRAWERS[check_name(name)](figure, Results(folder, rows))
    table = tabulate(lines, "keys", tablefmt="github", disable_numparse=True)
    write_text(folder / "table.md", table + "\n")
    save(figure, [folder / "figure.png", folder / "figure.pdf"], dpi=80)
