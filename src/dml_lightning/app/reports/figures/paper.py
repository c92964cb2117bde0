"""The figures and tables of Glasserman and Karmarkar (2026). The constants are their figures."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dml_lightning.app.reports.figures.results import Lines, Results, Row, error_cells, stderr

_DIGITAL = {"none": 0.0386, "pathwise": 0.1971, "lrm": 0.0101}
_LAMBDAS = (0.1, 0.25, 0.5, 1, 2, 5, 10)
_BY_LAMBDA = {
    1024: dict(zip(_LAMBDAS, (0.012, 0.010, 0.009, 0.010, 0.012, 0.015, 0.018), strict=True)),
    8192: dict(zip(_LAMBDAS, (0.005, 0.004, 0.004, 0.004, 0.005, 0.006, 0.007), strict=True)),
}
_BY_DATES = {2: (0.022, 0.144), 4: (0.020, 0.137), 8: (0.017, 0.114), 16: (0.015, 0.104)}
_HESTON = {
    "none": {1: (0.006, 0.058), 2.5: (0.007, 0.053), 5: (0.011, 0.096)},
    "lrm": {1: (0.008, 0.067), 2.5: (0.006, 0.046), 5: (0.005, 0.034)},
}
_KINDS = ("price", "delta")


def digital(figure: Figure, results: Results) -> Lines:
    """Predicted against true prices, for each maturity and kind of label."""
    groups = results.by("product.maturity")
    grid = _grid(figure, len(groups), len(results.by("labels")))
    for (maturity, rows), panels in zip(groups.items(), grid, strict=True):
        for row, axes in zip(rows, panels, strict=False):
            _curves(axes, results, row, "price")
            axes.set_title(
                f"{row['labels']}, maturity {maturity:.3g}: RMSE {row['price_rmse']:.4f}"
            )
    return [
        {"maturity": f"{row['product.maturity']:.3g}", "labels": row["labels"], **error_cells(row)}
        | {"paper, price": _DIGITAL.get(row["labels"], "")}
        for row in results
    ]


def lambda_table(figure: Figure, results: Results) -> Lines:
    """The price error by lambda, for each sample size."""
    ((axes,),) = _grid(figure, 1, 1)
    for index, (samples, rows) in enumerate(results.by("samples").items()):
        rows.plot(axes, "lambda", "price", f"{samples} samples", color=f"C{index}")
        _published(axes, _BY_LAMBDA.get(samples, {}), index)
    axes.set(xscale="log", ylim=(0, None))
    axes.legend()
    return [
        {"samples": row["samples"], "lambda": row["lambda"], **error_cells(row)}
        | {"paper, price": _BY_LAMBDA.get(row["samples"], {}).get(row["lambda"], "")}
        for row in results
    ]


def basket(figure: Figure, results: Results) -> Lines:
    """Predicted against true prices, and deltas averaged over the assets."""
    for row, column in zip(
        results, zip(*_grid(figure, 2, len(results.rows)), strict=True), strict=True
    ):
        table = results.predictions(row)[:1000]
        for kind, axes in zip(_KINDS, column, strict=True):
            true, fitted = (
                table.filter(regex=rf"^{p}{kind}(_spot(_\d+)?)?$") for p in ("true_", "")
            )
            axes.plot(true.mean(axis=1), fitted.mean(axis=1), ".", ms=2)
            axes.axline((0, 0), slope=1, color="0.6")
            axes.set(xlabel=f"true {kind}", ylabel="predicted")
            axes.set_title(f"{row['labels']}: RMSE {row[f'{kind}_rmse']:.2g}")
    return [{"labels": row["labels"], **error_cells(row)} for row in results]


def smoothing(figure: Figure, results: Results) -> Lines:
    """The errors by the ramp's width, as a percentage of the mean true value."""
    groups, true = results.by("labels"), results.predictions(results.rows[0])
    columns = ("true_price", "true_delta_spot")
    for kind, column, axes in zip(_KINDS, columns, _grid(figure, 1, 2)[0], strict=True):
        unit = true[column].mean() / 100
        groups["smoothed"].plot(axes, "labels.width", kind, "smoothed", unit)
        for index, row in enumerate((r for r in results if r["labels"] != "smoothed"), start=1):
            level, bar = row[f"{kind}_rmse"] / unit, stderr(row, kind) / unit
            axes.axhline(level, color=f"C{index}", label=row["labels"])
            axes.axhspan(level - bar, level + bar, color=f"C{index}", alpha=0.2, lw=0)
        axes.set(xscale="log", xlabel="ramp width / σ√T", ylabel=f"{kind} RMSE, % of mean {kind}")
        axes.legend()
    return [
        {"labels": row["labels"], "width": row["labels.width"] or "", **error_cells(row)}
        for row in results
    ]


def barrier(figure: Figure, results: Results) -> Lines:
    """Prices and deltas averaged over the fits, and the errors of those averages."""
    lines = []
    for row, column in zip(
        results, zip(*_grid(figure, 2, len(results.rows)), strict=True), strict=True
    ):
        line = {"labels": row["labels"], **error_cells(row)}
        for kind, axes in zip(_KINDS, column, strict=True):
            error = _curves(axes, results, row, kind)
            axes.set_title(f"{row['labels']}: RMSE {error:.4f}")
            line[f"{kind} RMSE of the mean fit"] = f"{error:#.3g}"
        lines.append(line)
    return lines


def barrier_steps(figure: Figure, results: Results) -> Lines:
    """The errors by the number of dates."""
    for which, axes in enumerate(_grid(figure, 1, 2)[0]):
        results.plot(axes, "product.steps", _KINDS[which], "lrm")
        _published(axes, {dates: pair[which] for dates, pair in _BY_DATES.items()}, 0)
        axes.set(ylim=(0, None))
        axes.legend()
    return [
        {"dates": row["product.steps"], **error_cells(row)}
        | _paper_cells(_BY_DATES.get(row["product.steps"], ("", "")))
        for row in results
    ]


def heston_table(figure: Figure, results: Results) -> Lines:
    """The errors with and without LRM labels, by the maturity of ten steps."""
    for which, axes in enumerate(_grid(figure, 1, 2)[0]):
        for index, (labels, rows) in enumerate(results.by("labels").items()):
            rows.plot(axes, "product.maturity", _KINDS[which], labels, color=f"C{index}")
            _published(axes, {t: pair[which] for t, pair in _HESTON.get(labels, {}).items()}, index)
        axes.set(ylim=(0, None))
        axes.legend()
    return [
        {"maturity": row["product.maturity"], "labels": row["labels"], **error_cells(row)}
        | _paper_cells(_HESTON.get(row["labels"], {}).get(row["product.maturity"], ("", "")))
        for row in results
    ]


def gamma(figure: Figure, results: Results) -> Lines:
    """The portfolio's gamma, and its error by sample size for each kind of label."""
    ((left, right),) = _grid(figure, 1, 2)
    figure.set_figwidth(figure.get_figwidth() + 1.5)  # for the legend
    last = results.rows[-1]
    _curves(left, results, last, "gamma")
    left.set_title(f"{last['labels']}, {last['samples']} samples")
    for labels, rows in results.by("labels").items():
        rows.plot(right, "samples", "gamma", labels)
    right.set(xscale="log", yscale="log")
    right.set_xticks(list(results.by("samples")), map(str, results.by("samples")))
    right.set_xticks([], minor=True)
    right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return [
        {"samples": row["samples"], "labels": row["labels"]} | error_cells(row, [*_KINDS, "gamma"])
        for row in results
    ]


def _grid(figure: Figure, rows: int, columns: int) -> list[list[Axes]]:
    figure.set_size_inches(max(4.2 * columns, 6), max(3.2 * rows, 3.8))
    return figure.subplots(rows, columns, squeeze=False).tolist()


def _curves(axes: Axes, results: Results, row: Row, kind: str) -> float:
    """Draw the mean fit and the truth along the spot, and return that fit's RMSE."""
    table, column = results.predictions(row), kind if kind == "price" else f"{kind}_spot"
    axes.plot(table["spot"], table[f"true_{column}"], color="0.7", lw=3, label="true")
    axes.plot(table["spot"], table[column], lw=1.2, label="mean of the fits")
    axes.set(xlabel="spot", ylabel=kind)
    if axes is axes.figure.axes[0]:
        axes.legend()
    return float(((table[column] - table[f"true_{column}"]) ** 2).mean() ** 0.5)


def _published(axes: Axes, values: dict[float, float], colour: int) -> None:
    if values:
        label = "the paper" if colour == 0 else None
        axes.plot(list(values), list(values.values()), "x:", color=f"C{colour}", label=label)


def _paper_cells(pair: Sequence[object]) -> dict[str, object]:
    return {f"paper, {kind}": value for kind, value in zip(_KINDS, pair, strict=True)}
