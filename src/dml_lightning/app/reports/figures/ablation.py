"""What each part of the tuned recipe buys."""

from matplotlib.figure import Figure

from dml_lightning.app.reports.figures.results import Lines, Results, Row, stderr

_PARTS = ("recipe", "labels", "sampling", "optimizer", "weighting", "model.pca")


def ablation(figure: Figure, results: Results) -> Lines:
    """Each variant's price and delta RMSE, over those of the first variant of its product."""
    products = results.by("product")
    figure.set_size_inches(1.5 + 2.3 * len(products), 4.2)
    panels = figure.subplots(1, len(products), sharex=True, sharey=True, squeeze=False)[0]
    lines: dict[str, dict[str, str]] = {}
    for (product, rows), axes in zip(products.items(), panels, strict=True):
        full, names = rows.rows[0], [_name(row) for row in rows]
        for offset, kind in ((-0.15, "price"), (0.15, "delta")):
            unit = full[f"{kind}_rmse"]
            ratios = [row[f"{kind}_rmse"] / unit for row in rows]
            bars = [stderr(row, kind) / unit for row in rows]
            places = [index + offset for index in range(len(names))]
            axes.errorbar(ratios, places, xerr=bars, fmt="o", ms=4, label=kind)
        axes.axvline(1, color="0.7", zorder=0)
        axes.set_yticks(range(len(names)), names)
        axes.set(title=product, xscale="log", ylim=(len(names) - 0.5, -0.5))
        for name, row in zip(names, rows, strict=True):
            pair = (row[key] / full[key] for key in ("price_rmse", "delta_rmse"))
            cell = " / ".join(f"{ratio:.1f}" if ratio < 10 else f"{ratio:.0f}" for ratio in pair)
            lines.setdefault(name, {"price / delta RMSE, over tuned": name})[product] = cell
    panels[0].legend()
    figure.supxlabel("RMSE over the tuned recipe's")
    return list(lines.values())


def _name(row: Row) -> str:
    return " ".join(f"{key}={row[key]}" for key in _PARTS if row.get(key) is not None).replace(
        "recipe=paper labels=lrm", "recipe=paper"
    )
