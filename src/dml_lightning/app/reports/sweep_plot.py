"""The plot of a sweep: error against what was swept."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from dml_lightning.app.reports.markup import title
from dml_lightning.files import atomic_path

Row = Mapping[str, Any]
_MARKERS = "osD^v"
_MAX_LEGEND = 24
_ACROSS = 3  # panels in a row


def plot_errors(
    rows: Sequence[Row], swept: Sequence[str], paths: Sequence[Path], metrics: Sequence[str] = ()
) -> None:
    """Save `error_figure` under each of `paths`."""
    save(error_figure(rows, swept, metrics), paths, dpi=110)


def save(figure: Figure, paths: Sequence[Path], dpi: int) -> None:
    """Save in the format of each suffix. A PDF embeds TrueType fonts, as publishers ask."""
    for path in paths:
        with atomic_path(path) as scratch, rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, dpi=dpi)


def error_figure(rows: Sequence[Row], swept: Sequence[str], metrics: Sequence[str] = ()) -> Figure:
    """Draw a panel for each of `metrics`, by default the RMSEs, from a row for each setting.

    Along the bottom goes the numeric key with the most values, and each combination of the other
    keys is a series. A line joins only points with error bars, since others may show no trend.
    """
    keys = [key for key in swept if len({row[key] for row in rows}) > 1] or [*swept, "job"][:1]
    across = max(keys, key=lambda key: _suitability([row[key] for row in rows]))
    series: dict[str, list[Row]] = defaultdict(list)
    for row in rows:
        others = [f"{key}={row[key]}" for key in keys if key != across and row[key] is not None]
        series[" ".join(others) or "not set"].append(row)
    ticks = list(dict.fromkeys(row[across] for row in rows))
    numeric = all(map(_is_number, ticks)) and across != "seed"
    metrics = metrics or [name for name in rows[0] if name.endswith("_rmse")]
    metrics = [name for name in metrics if any(_is_number(row.get(name)) for row in rows)]

    down = max(1, math.ceil(len(metrics) / _ACROSS))
    wide = math.ceil(len(metrics) / down)
    figure = Figure(
        figsize=(4.4 * max(wide, 1.5), (4.2 if down == 1 else 3.4 * down)), layout="constrained"
    )
    legend: dict[str, Any] = {}
    for panel, metric in enumerate(metrics, start=1):
        axes = figure.add_subplot(down, wide, panel)
        for index, (label, members) in enumerate(series.items()):
            shift = 0.3 * (index - (len(series) - 1) / 2) / len(series)
            points = [
                (row[across] if numeric else ticks.index(row[across]) + shift, row)
                for row in members
                if _is_number(row.get(metric))
            ]
            if points:
                marker, colour = _MARKERS[index // 10 % len(_MARKERS)], f"C{index % 10}"
                style: dict[str, Any] = {"marker": marker, "color": colour, "capsize": 3, "ms": 5}
                legend[label] = draw_series(axes, points, metric, joined=numeric, **style)
        heights = [_height(row, metric) for row in rows if _is_number(row.get(metric))]
        _scale(axes, ticks, numeric, heights)
        axes.set_xlabel(across, parse_math=False)
        axes.set_title(title(metric), parse_math=False)
        axes.grid(alpha=0.3)
    figure.suptitle(_key(rows, metrics), fontsize="medium", color="0.3", wrap=True)
    if 1 < len(legend) <= _MAX_LEGEND:
        columns = max(1, int(10 * figure.get_figwidth()) // (8 + max(map(len, legend))))
        box = figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=columns, frameon=False
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        figure.set_figheight(figure.get_figheight() + 0.25 * math.ceil(len(legend) / columns))
    return figure


def draw_series(
    axes: Axes,
    points: Sequence[tuple[float, Row]],
    metric: str,
    joined: bool = True,
    unit: float = 1,
    **style: Any,
) -> Any:
    """Draw `metric` at each place, with a bar of one standard error, or as an upper bound."""
    points = sorted(points, key=lambda point: point[0])
    bounds = [(x, _height(row, metric) / unit) for x, row in points if _is_bound(row, metric)]
    places = [x for x, _ in points]
    means = [math.nan if _is_bound(row, metric) else row[metric] / unit for _, row in points]
    errors = [row.get(f"{metric}_stderr") for _, row in points]
    bars = [math.nan if error is None else error / unit for error in errors]
    line = "-" if joined and None not in errors else ""
    drawn = axes.errorbar(places, means, bars, linestyle=line, **style)
    if bounds:
        colour = drawn.lines[0].get_color()
        axes.plot(*zip(*bounds, strict=True), "v", color=colour, mfc="none", ms=8)
    return drawn


def _key(rows: Sequence[Row], metrics: Sequence[str]) -> str:
    """What the marks mean."""
    pairs = [(row, name) for row in rows for name in metrics if _is_number(row.get(name))]
    key = "Bars are one standard error."
    if all(row.get(f"{name}_stderr") is None for row, name in pairs):
        key = "One fit for each point, so no error bars: the differences may be noise."
    return key + " ▽ is an upper bound." * any(_is_bound(*pair) for pair in pairs)


def _is_bound(row: Row, metric: str) -> bool:
    return row.get(f"{metric}_bound") is not None


def _height(row: Row, metric: str) -> float:
    return float(row[f"{metric}_bound" if _is_bound(row, metric) else metric])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _suitability(values: list[Any]) -> tuple[bool, int, bool]:
    """Rank a key for the bottom axis: numbers first, then many values, then set in every job."""
    given = set(values) - {None}
    return all(map(_is_number, given)), len(given), None not in values


def _scale(axes: Axes, ticks: list[Any], numeric: bool, heights: list[float]) -> None:
    """Use a logarithmic axis for values that span a factor of ten, and else show zero."""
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
    elif min(heights) >= 0 < max(heights):
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
