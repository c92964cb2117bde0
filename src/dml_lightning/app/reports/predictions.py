"""predictions.csv and fit.png."""

from pathlib import Path
from typing import Any

from dml_lightning.pricer.pricer import Pricer
from dml_lightning.tables import write_table
from dml_lightning.validation.reference import Truth
from dml_lightning.validation.report import Report

_ROWS = 4096


def write_predictions(folder: Path, pricer: Pricer, report: Report) -> None:
    """Write the test points' values, and plot all that were measured. With no truth, do neither."""
    from dml_lightning.app.reports.fit_plot import plot_fit

    if report.truth is None or report.searched is None:
        return
    write_table(folder / "predictions.csv", _columns(pricer, report.truth.rows(slice(_ROWS))))
    shown = _columns(pricer, report.searched.rows(slice(4 * _ROWS)))
    plot_fit(folder / "fit.png", shown, pricer, report)


def _columns(pricer: Pricer, truth: Truth) -> dict[str, Any]:
    true = truth.values
    greeks = pricer.predict(true.inputs[0].numpy())
    many = pricer.assets > 5  # the cross gammas of a large basket would fill hundreds of columns
    predicted = greeks.columns("diagonal" if many and true.gamma_pairs else bool(true.gamma_pairs))
    known = {name: values[0].numpy() for name, values in true.columns().items()}
    if many:
        kept = ["price", *(f"{greek}_{n}" for greek in ("delta", "gamma") for n in pricer.inputs)]
        known = {name: values for name, values in known.items() if name in kept}
    columns = dict(zip(pricer.inputs, true.inputs[0].numpy().T, strict=True))
    stderrs = {} if truth.stderr is None else truth.stderr.columns()
    for name, values in known.items():
        columns |= {name: predicted[name], f"true_{name}": values}
        if name in stderrs:
            columns[f"true_{name}_stderr"] = stderrs[name][0].numpy()
        if greeks.spread is not None:
            columns[f"{name}_spread"] = predicted[f"{name}_spread"]
    return columns
