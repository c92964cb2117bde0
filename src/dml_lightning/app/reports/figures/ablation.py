"""What each part of the tuned recipe buys."""

from matplotlib.figure import Figure

from dml_lightning.app.reports.figures.results import Lines, Results, Row, is_bound, stderr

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
            ratios, signs = zip(*(_ratio(row, full, kind) for row in rows), strict=True)
            unit = full[f"{kind}_rmse"]
            bars = [
                0 if sign else stderr(r, kind) / unit for r, sign in zip(rows, signs, strict=True)
            ]
            places = [index + offset for index in range(len(names))]
            axes.errorbar(ratios, places, xerr=bars, fmt="o", ms=4, label=kind)
            for sign, *place in zip(signs, ratios, places, strict=True):
                axes.annotate(sign, tuple(place), (4, -3), textcoords="offset points", size=8)
        axes.axvline(1, color="0.7", zorder=0)
        axes.set_yticks(range(len(names)), names)
        axes.set(title=product, xscale="log", ylim=(len(names) - 0.5, -0.5))
        for name, row in zip(names, rows, strict=True):
            cell = " / ".join(_cell(*_ratio(row, full, kind)) for kind in ("price", "delta"))
            lines.setdefault(name, {"price / delta RMSE, over tuned": name})[product] = cell
    panels[0].legend()
    figure.supxlabel("RMSE over the tuned recipe's")
    return list(lines.values())


def _ratio(row: Row, full: Row, kind: str) -> tuple[float, str]:
    """The ratio of two RMSEs, with < or > if one is only an upper bound, and ? if both are."""
    above, below = (r.get(f"{kind}_rmse_bound") or r[f"{kind}_rmse"] for r in (row, full))
    signs = {(True, False): "<", (False, True): ">", (True, True): "?"}
    sign = "" if row is full else signs.get((is_bound(row, kind), is_bound(full, kind)), "")
    return above / below, sign


def _cell(ratio: float, sign: str) -> str:
    return sign if sign == "?" else f"{sign} {ratio:.{1 if ratio < 10 else 0}f}".strip()


def _name(row: Row) -> str:
    return " ".join(f"{key}={row[key]}" for key in _PARTS if row.get(key) is not None).replace(
        "recipe=paper labels=lrm", "recipe=paper"
    )
