"""A pricer's price errors on rows that the user gives."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.progress import progress_bar
from dml_lightning.validation import batches, lines
from dml_lightning.validation.evaluation import with_bounds
from dml_lightning.validation.exact import exact_price
from dml_lightning.validation.findings import Report
from dml_lightning.validation.lines import Comparison, root_mean_square
from dml_lightning.validation.reference import Truth
from dml_lightning.validation.table import basis_points
from dml_lightning.validation.units import price_unit

COLUMNS = ("price", "reference", "reference_stderr", "error", "outside")
WORK = 10.0  # of a Monte Carlo reference, unless the rows need more for their least paths
_LEAST_PATHS, _FIRST_PATHS = 1024, 16_384
_MARGIN = 10  # the RMSE over the reference's error, so that rows with smaller errors show too
_EXACT_ROWS = 2048  # at a time
_FAR = 50  # deviations from today's spot, past which a quadrature would need too many nodes


def measure(
    report: Report,
    pricer: Pricer,
    product: Product,
    given: Any,
    paths: int | None,
    work: float,
    progress: bool,
) -> None:
    """Fill in `report.rows`, and the price's line for those of them that are not flagged."""
    import pandas as pd

    inputs = torch.from_numpy(pricer.rows(given))
    if not len(inputs):
        raise InputError("There are no rows to measure the pricer at. Give at least one.")
    greeks = pricer.predict(inputs.numpy())
    price, outside = torch.tensor(greeks.price), torch.tensor(greeks.outside)
    true, stderr = torch.full_like(price, torch.nan), torch.full_like(price, torch.nan)

    exact, wanted = exact_price(product), _has_a_price(product, inputs)
    if exact is not None and (near := wanted & ~_is_far(product, inputs)).any():
        true[near] = torch.cat([exact(rows).detach() for rows in inputs[near].split(_EXACT_ROWS)])
        stderr[near], wanted = 0.0, wanted & ~near
    if wanted.any():
        rows = inputs[wanted], price[wanted], _counted(outside[wanted])
        true[wanted], stderr[wanted], used = _simulate(product, *rows, paths, work, progress)
        report.metrics["reference_paths"] = float(used)
    known = true.isfinite() & stderr.isfinite()
    true[~known] = stderr[~known] = torch.nan

    values = zip(COLUMNS, (price, true, stderr, price - true, outside), strict=True)
    columns = {
        f"input_{n}" if n in COLUMNS else n: each
        for n, each in zip(pricer.inputs, inputs.T, strict=True)
    }
    arrays = {name: each.numpy() for name, each in (*columns.items(), *values)}
    report.rows = pd.DataFrame(arrays, given.index if isinstance(given, pd.DataFrame) else None)
    if not known.all():
        report.warnings.append(
            f"{int((~known).sum()):,} of the rows have no reference, as the product has no price "
            "there. Look for a spot of 0 or less, an impossible parameter, or a date out of range."
        )
    if known.any():
        _summarise(report, pricer, product, *(x[known] for x in (inputs, true, stderr)))
        _remark(report, product, (price - true)[known], outside[known], pricer.report)


def _has_a_price(product: Product, inputs: Tensor) -> Tensor:
    """Which rows the product is defined at. Its paths could give a number at the others too."""
    varied, spots = product.varied, inputs[:, : product.assets]
    positive = product.dynamics.logarithmic or product.spots.positive
    defined = (spots > 0).all(1) | (not positive)
    if not varied.inputs:
        return defined

    def is_allowed(values: list[float]) -> bool:
        point = dict(zip(varied.inputs, values, strict=True))
        ranges = varied.ranges
        if not all(
            ranges[name][0] <= point[name] <= ranges[name][1] for name in varied.of("clock")
        ):
            return False  # the steps were laid for those dates
        try:
            if varied.of("dynamics"):
                product.dynamics.check_values(**varied.at("dynamics", point))
            if varied.of("payoff"):
                product.payoff.check_values(**varied.at("payoff", point))
        except InputError:
            return False
        return True

    low, high = inputs.new_tensor(list(varied.ranges.values())).T
    parameters = inputs[:, product.assets :]
    if (beyond := ((parameters < low) | (parameters > high)).any(1)).any():
        distinct, which = parameters[beyond].unique(dim=0, return_inverse=True)
        defined[beyond] &= torch.tensor(list(map(is_allowed, distinct.tolist())))[which]
    return defined


def _is_far(product: Product, inputs: Tensor) -> Tensor:
    distances = (inputs[:, : product.assets] - product.centre).abs()
    far = (distances > _FAR * product.loadings.norm(dim=1)).any(1)
    return far & (product.steps > 1 and not product.dynamics.logarithmic)


def _counted(outside: Tensor) -> Tensor:
    """The rows that a summary is about: those inside the training range, or all if none is."""
    return outside if outside.all() else ~outside


def _simulate(
    product: Product,
    inputs: Tensor,
    price: Tensor,
    counted: Tensor,
    paths: int | None,
    work: float,
    progress: bool,
) -> tuple[Tensor, Tensor, int]:
    """Prices with their standard errors, on paths enough to show the `counted` rows' RMSE."""
    estimator = unbiased(product, 0)[0]
    affordable = batches.affordable(work / batches.work(product, estimator, len(inputs)))
    most = paths or max(affordable, _LEAST_PATHS)
    used = paths or min(most, _FIRST_PATHS)
    estimate = partial(batches.estimate, product, estimator, inputs)
    while True:
        prices = []
        with progress_bar(f"Reference on {used:,} paths", batches.BATCHES, progress) as bar:
            for index in range(batches.BATCHES):
                prices.append(
                    batches.average(estimate, batches.draws(product, index, used))["price"]
                )
                bar.update()
        true, stderr = batches.mean_and_stderr(torch.stack(prices))
        noise, error = (root_mean_square(x[counted].nan_to_num()) for x in (stderr, price - true))
        if used >= most or _MARGIN * noise <= error:
            return true, stderr, used
        used = batches.more_paths(used, _MARGIN * noise / max(error, 1e-300), most)


def _summarise(
    report: Report, pricer: Pricer, product: Product, inputs: Tensor, true: Tensor, stderr: Tensor
) -> None:
    counted = _counted(pricer.outside(inputs))
    values, noise = (
        Labels.dense(pricer.inputs, pricer.assets, inputs[None, counted], each[None, counted])
        for each in (true, stderr)
    )
    comparison = Comparison(pricer, Truth(values, noise), int(counted.sum()))
    error, its_noise = comparison.rmse("price")
    metrics = {"price_rmse": error} | ({"price_reference_stderr": its_noise} if its_noise else {})
    size, name = price_unit(product, values.price)
    line: lines.Line = comparison.line("price", metrics) | {"unit": size}
    del line["scale"]
    report.lines, report.unit = [line], {"size": size, "name": name}
    report.metrics |= with_bounds(metrics) | lines.as_metrics("price_max_error", line["worst"])


def _remark(
    report: Report, product: Product, errors: Tensor, outside: Tensor, trained: Mapping[str, Any]
) -> None:
    flagged, unit = int(outside.sum()), report.unit["size"]
    if outside.all():
        report.warnings.append("Every row lies outside the training range.")
    elif flagged:
        worst = basis_points(errors[outside].abs().max().item(), unit)
        report.warnings.append(
            f"{flagged:,} of {len(outside):,} rows lie outside the training range, with errors "
            f"of up to {worst}. The table leaves them out."
        )
    if flagged and product.exercise:
        report.notes.append(
            "Outside that range the exercise policy, and so the reference, is poor."
        )
    if not product.exact_steps:
        bias = trained.get("metrics", {}).get("price_step_bias")
        size = f", which the run put at up to {basis_points(bias, unit)}" if bias else ""
        report.notes.append(
            f"The reference takes the product's {product.steps:,} time steps, so the errors leave "
            f"out their bias{size}."
        )
