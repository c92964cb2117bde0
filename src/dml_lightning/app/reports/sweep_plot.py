"""The plot of a sweep: error against what was swept."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from dml_lightning.files import atomic_path

Row = Mapping[str, Any]
_MARKERS = "osD^v"
_MAX_LEGEND = 24


def plot_errors(rows: Sequence[Row], swept: Sequence[str], path: Path, bars: bool = True) -> None:
    """Save `error_figure` as `path`."""
    with atomic_path(path) as scratch:
        error_figure(rows, swept, bars).savefig(scratch, dpi=110)


def error_figure(rows: Sequence[Row], swept: Sequence[str], bars: bool = True) -> Figure:
    """Draw a panel for each RMSE, with `bars` of one standard error.

    Along the bottom goes the numeric key with the most values, and each combination of the other
    keys is a line. Jobs that differ only in their seed are averaged.
    """
    keys = [key for key in swept if len({row[key] for row in rows}) > 1] or list(swept[:1])
    keys = [key for key in keys if key != "seed"] or keys or ["folder"]
    across = max(keys, key=lambda key: _suitability([row[key] for row in rows]))
    lines: dict[str, dict[Any, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        others = [f"{key}={row[key]}" for key in keys if key != across and row[key] is not None]
        lines[" ".join(others) or "not set"][row[across]].append(row)
    ticks = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(map(_is_number, ticks)) and across != "seed"
    metrics = [
        name
        for name in rows[0]
        if name.endswith("_rmse") and any(_is_number(row[name]) for row in rows)
    ]

    figure = Figure(figsize=(4.4 * max(len(metrics), 1.5), 4.2), layout="constrained")
    legend: dict[str, Any] = {}
    for column, metric in enumerate(metrics, start=1):
        axes = figure.add_subplot(1, len(metrics), column)
        heights: list[float] = []
        for index, (label, line) in enumerate(lines.items()):
            shift = 0.3 * (index - (len(lines) - 1) / 2) / len(lines)
            points = sorted(
                (value if numeric else ticks.index(value) + shift, *_estimate(scored, metric))
                for value, group in line.items()
                if (scored := [row for row in group if _is_number(row[metric])])
            )
            if points:
                places, means, errors = zip(*points, strict=True)
                heights += means
                style = _MARKERS[index // 10 % len(_MARKERS)] + ("-" if numeric else "")
                legend[label] = axes.errorbar(
                    places,
                    means,
                    errors if bars else None,
                    fmt=style,
                    color=f"C{index % 10}",
                    capsize=3,
                    ms=5,
                )
        _scale(axes, ticks, numeric, heights)
        axes.set_xlabel(across, parse_math=False)
        axes.set_title(metric.removesuffix("_rmse") + " RMSE", parse_math=False)
        axes.grid(alpha=0.3)
    if 1 < len(legend) <= _MAX_LEGEND:
        columns = max(1, int(10 * figure.get_figwidth()) // (8 + max(map(len, legend))))
        box = figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=columns, frameon=False
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        figure.set_figheight(4.2 + 0.25 * math.ceil(len(legend) / columns))
    return figure


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _suitability(values: list[Any]) -> tuple[bool, int, bool]:
    """Rank a key for the bottom axis: numbers first, then many values, then set in every job."""
    given = set(values) - {None}
    return all(map(_is_number, given)), len(given), None not in values


def _estimate(rows: list[Row], metric: str) -> tuple[float, float]:
    """Return the mean and its standard error: over seeds, or else over a job's replications."""
    values = [row[metric] for row in rows]
    if len(values) > 1:
        return statistics.fmean(values), statistics.stdev(values) / math.sqrt(len(values))
    error = rows[0].get(f"{metric}_stderr")
    return values[0], math.nan if error is None else error


def _scale(axes: Axes, ticks: list[Any], numeric: bool, heights: list[float]) -> None:
    """Use a logarithmic axis for values that span a factor of ten."""
    plain = FuncFormatter(lambda value, _: f"{value:,.{8 if abs(value) >= 1000 else 4}g}")
    if not numeric:
        labels = ["not set" if tick is None else str(tick)[-30:] for tick in ticks]
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(labels)) > 30 else {}
        axes.set_xticks(range(len(ticks)), labels, parse_math=False, **slant)
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    else:
        positive = [tick for tick in ticks if tick > 0]
        if min(ticks) >= 0 and positive and max(positive) >= 10 * min(positive):
            if min(ticks) > 0:
                axes.set_xscale("log")
            else:
                axes.set_xscale("symlog", linthresh=min(positive), linscale=0.5)
            axes.xaxis.set_minor_locator(NullLocator())
        if len(ticks) <= 8:
            axes.set_xticks(ticks)
        axes.xaxis.set_major_formatter(plain)
    if min(heights) > 0 and max(heights) >= 10 * min(heights):
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(plain)
        axes.yaxis.set_minor_formatter(NullFormatter())
