"""fit.png: a pricer's values against the true ones, with its errors below."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dml_lightning.columns import delta_name
from dml_lightning.files import atomic_path
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.validation.duality import Boundary
from dml_lightning.validation.report import Report

_DOTS: dict[str, Any] = {"ls": "", "marker": ".", "ms": 2}
_RANGE: dict[str, Any] = {"color": "C2", "alpha": 0.07, "lw": 0, "label": "training range"}


@rc_context({"text.parse_math": False, "font.size": 9, "legend.edgecolor": "none"})
def plot_fit(path: Path, columns: dict[str, Any], pricer: Pricer, report: Report) -> None:
    """Curves along one input; for several, scatters, and the price's error along the inputs."""
    inputs, several, box = pricer.inputs, len(pricer.inputs) > 1, pricer.training_range
    parameters = [delta_name(name) for name in inputs[pricer.assets :]]
    kinds: dict[str, list[str]] = {}
    for name in (name for name in columns if f"true_{name}" in columns and name not in inputs):
        kinds.setdefault(name if name in parameters else name.split("_")[0], []).append(name)
    panels, truth = list(kinds.items())[:6], "held-out label" if report.noisy else "true"
    width, height = 3.9 * max(len(panels), 2), 7.5 if several else 5
    strip = 0 if report.boundary is None else 3  # inches at the bottom
    figure = Figure(figsize=(width, height + strip))

    def between(bottom: float, top: float) -> dict[str, float]:
        ends = {"bottom": bottom, "top": top}
        return frame | {end: (strip + at * height) / (strip + height) for end, at in ends.items()}

    # Fixed margins: a layout engine would draw the figure twice, and cost more than a fit.
    margin = 0.9 / figure.get_figwidth()
    frame = {"left": margin, "right": 1 - margin / 6, "wspace": 0.28, "hspace": 0.12}
    rows = between(0.39 if several else 0.1, 0.95) | {"height_ratios": [2, 1]}
    grid = figure.subplots(2, len(panels), sharex="col", squeeze=False, gridspec_kw=rows)
    for (kind, members), (top, bottom) in zip(panels, grid.T, strict=True):
        true, predicted, noise, spread = (
            np.concatenate([columns.get(form.format(name), []) for name in members])
            for form in ("true_{}", "{}", "true_{}_stderr", "{}_spread")
        )
        # At random: every other Sobol point would cover only half of the inputs.
        shown = np.random.default_rng(0).permutation(len(true))[:4096]
        shown = shown[(along := true if several else columns[inputs[0]])[shown].argsort()]
        along, error = along[shown], (predicted - true)[shown]
        labels = _DOTS if report.noisy and not several else {"lw": 3}
        top.plot(along, true[shown], c="0.7", label=truth, **labels)
        top.plot(along, predicted[shown], label="predicted", **(_DOTS if several else {}))
        top.set_title(kind)
        bottom.axhline(0, color="0.7", lw=1)
        bottom.plot(along, error, **(_DOTS if several or report.noisy else {}))
        if several:
            _compress(bottom, error)
        bottom.set_xlabel(f"{truth} {kind}" if several else inputs[0])
        bottom.locator_params("x", nbins=5)
        if len(noise):
            band = along, -2 * noise[shown], 2 * noise[shown]
            bottom.fill_between(*band, color="0.8", lw=0, label="reference ± 2 s.e.")
        if len(spread) and not several:
            band = along, error - spread[shown], error + spread[shown]
            bottom.fill_between(*band, color="C0", alpha=0.2, lw=0, label="networks' spread")
        if not several:
            top.axvspan(box.low.item(), box.high.item(), **_RANGE)
            _stretch(bottom, along, pricer.predict(along).delta[:, 0])
    grid[1, 0].set_ylabel(f"predicted − {truth}")
    if several:
        _errors_by_input(figure, between(0.07, 0.3), columns, pricer, report)
    if report.boundary is not None:
        place = between((0.5 - strip) / height, -0.3 / height)
        _boundary(figure.subplots(gridspec_kw=place), report.boundary)
    for axes in grid[:, 0]:
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)


def _boundary(axes: Axes, found: Boundary) -> None:
    """Where the policy exercises. A variance or a contract's memory makes the boundary a band."""
    times, edges, shares = (each.numpy() for each in (found.times, found.edges, found.shares))
    half = 0.5 * min(np.diff(times, prepend=0).min(), times[-1] / 12)
    sides = np.stack([times - half, times + half], 1).flatten()
    strips = np.stack([shares, shares * np.nan], 2).reshape(len(shares), -1)[:, :-1]
    colours = LinearSegmentedColormap.from_list("exercise", ["0.92", "C1"])
    axes.pcolormesh(sides, edges, strips, cmap=colours, vmin=0, vmax=1)
    crossings = []
    for time, column in zip(times, shares.T, strict=True):
        spots = ((edges[1:] + edges[:-1]) / 2)[known := ~np.isnan(column)]
        turns = np.flatnonzero(np.diff(column[known] > 0.5))
        # A band crosses one half many times, and is drawn by its middle.
        for group in np.split(turns, 1 + np.flatnonzero(np.diff(turns) > len(edges) // 20)):
            if len(group):
                crossings.append((time, (spots[group] + spots[group + 1]).mean() / 2))
    (dots,) = axes.plot(*np.reshape(crossings, (-1, 2)).T, "k.", ms=4, label="boundary")
    regions = [Patch(color="C1", label="exercised"), Patch(color="0.92", label="not exercised")]
    axes.legend(handles=[*regions, dots], loc="upper left")
    axes.set(title="exercise policy", xlabel="years from today", ylabel="spot", xlim=(0, None))


def _stretch(axes: Axes, along: Any, delta: Any) -> None:
    """Widen a high-gamma region that takes up little of the axis."""
    turned = np.abs(np.diff(delta, prepend=delta[0])).cumsum()
    low, mid, high = np.interp(turned[-1] * np.array([0.15, 0.5, 0.85]), turned, along)
    if 0 < (width := high - low) < np.ptp(along) / 25:
        maps = (lambda x: np.arcsinh((x - mid) / width)), (lambda y: mid + width * np.sinh(y))
        axes.set_xscale("function", functions=maps)
        ticks = maps[1](np.linspace(maps[0](along[0]), maps[0](along[-1]), 7)[1:-1])
        axes.set_xticks(ticks.round(1 - int(np.floor(np.log10(width)))))
        axes.set(xlim=along[[0, -1]], xlabel=f"{axes.get_xlabel()}, stretched where gamma is high")


def _compress(axes: Axes, errors: Any) -> None:
    """Keep the usual errors in view beside a few that are far larger."""
    if 0 < (usual := np.quantile(np.abs(errors), 0.9)) < np.abs(errors).max() / 30:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.autoscale_view()


def _errors_by_input(
    figure: Figure, frame: dict[str, float], columns: dict[str, Any], pricer: Pricer, report: Report
) -> None:
    """The price's error along the inputs that its size depends on most."""
    error, box = columns["price"] - columns["true_price"], pricer.training_range
    sixths = (np.array_split(error[columns[name].argsort()] ** 2, 6) for name in pricer.inputs)
    sway = [np.std([part.sum() for part in parts]) for parts in sixths]
    chosen = sorted(np.argsort(sway)[-round(figure.get_figwidth() / 2.6) :])
    row = figure.subplots(1, len(chosen), sharey=True, gridspec_kw=frame | {"wspace": 0.08})
    for index, axes in zip(chosen, row, strict=True):
        name = pricer.inputs[index]
        axes.plot(columns[name], error, **_DOTS)
        axes.axvline(report.lines[0]["worst"]["at"][name], c="C3", lw=0.8, label="worst error")
        axes.axvspan(box.low[index].item(), box.high[index].item(), **_RANGE)
        axes.set_xlabel(name)
    _compress(row[0], error)
    row[0].set_ylabel("price error")
    row[0].legend()
