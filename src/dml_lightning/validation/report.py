"""The errors that a pricer's user will bear. Nothing here feeds back into a fit."""

import math
from collections.abc import Mapping

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.labels.estimators.base import with_autograd
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.recipe import recipe_for
from dml_lightning.validation import batches, given_rows, points, remarks, steps
from dml_lightning.validation.evaluation import (
    MARGIN,
    mean_errors,
    replication_errors,
    root_mean_squares,
    with_bounds,
)
from dml_lightning.validation.findings import Report
from dml_lightning.validation.lines import Comparison, as_metrics
from dml_lightning.validation.reference import Reference, Truth, check_paths
from dml_lightning.validation.table import table
from dml_lightning.validation.units import price_unit
from dml_lightning.work import whole_fit

__all__ = ["Report", "assess", "table"]

_REFERENCE_WORK = 2.0  # times that of the labels and the fit
_STEP_WORK = 0.5
_DUAL_WORK = 0.5
_LONG_FIT = 60.0  # seconds, past which the clock replaces the count
_LEAST_PATHS = 256
_FIRST_PATHS = 512
_TODAY_PATHS = 32  # times the other points'
_SIDE_SHARE = 0.15  # of the reference's work, for today's point and for finding candidates


def assess(
    pricer: Pricer,
    source: Simulation | Product | LabelFile,
    *,
    at: ArrayLike | Mapping[str, ArrayLike] | None = None,
    estimator: str = "",
    device: str = "",
    paths: int | None = None,
    fit_seconds: float = 0,
    work: float | None = None,
    also_at: Tensor | None = None,
    cache_key: str | None = None,
    progress: bool = False,
) -> Report:
    """Measure `pricer` against its product's true values, or against a file's test rows.

    Args:
        source: What it was trained on. A `Simulation` also tells how much work the fit took.
        at: Rows as for `Pricer.predict`, at which to measure the price in place of the test
            points. The report's `rows` then has each one's error.
        estimator, device: Those of the fit, for the first line.
        paths: Of a Monte Carlo reference, for each point. None spends them until the reference's
            error is a third of the pricer's, or its work twice the fit's. 0 measures nothing.
        fit_seconds: Past a minute, it replaces the count of the fit's work.
        work: About the seconds of one core that the reference may take, whatever the fit took.
        also_at: More inputs (points, inputs) at which to look for the worst error.
        cache_key: Text that describes the product in full. Given one, simulations are kept on disk.
    """
    paths = None if paths is None else check_paths(paths)
    subject = _subject(pricer, source)
    described = subject.describe() if isinstance(subject, Product) else _files(subject)
    fitted = " on ".join(filter(None, [estimator and f"labels={estimator}", device]))
    report = Report("; ".join(filter(None, [described.rstrip("."), fitted])) + ".")
    if isinstance(subject, Product) and subject.exercise:
        report.exercise["bound"] = "lower" if subject.exercise.terms.side > 0 else "upper"
    report.notes += source.notes() if isinstance(source, Simulation) else []
    report.steps = subject.steps if isinstance(subject, Product) else None
    if at is not None:
        if paths == 0 or not isinstance(subject, Product):
            raise InputError("Errors at given rows need a Product, and its reference turned on.")
        if pricer.report.get("steps") and (trained := _other_contract(pricer, subject)):
            report.warnings.append(f"The pricer was trained on another contract: {trained}")
        work = given_rows.WORK if work is None else work
        with with_autograd():
            given_rows.measure(report, pricer, subject, at, paths, work, progress)
        remarks.judge_reference(report, paths is not None, "the number of paths")
    elif paths == 0:
        report.notes.append("The errors were not measured, as the reference is turned off.")
    elif isinstance(subject, LabelFile):
        test = subject.test()
        _compare(report, Comparison(pricer, Truth(test), test.price.shape[1]), None)
        if subject.holds_out:
            report.noisy, held = True, test.price.shape[1]
            report.notes.append(
                f"The errors are on {held:,} held-out rows, so they include label noise."
            )
    else:
        assert not isinstance(source, LabelFile)
        work = _fit_work(pricer, source, fit_seconds) if work is None else work / _REFERENCE_WORK
        with with_autograd():
            reference = Reference(subject, _REFERENCE_WORK * work, cache_key, progress)
            comparison = _simulate(
                report, pricer, reference, paths, _REFERENCE_WORK * work, also_at
            )
            _compare(report, comparison, subject)
            remarks.judge_range(report, comparison, subject)
            remarks.judge_reference(report, asked=paths is not None)
            remarks.judge_steps(report, comparison, subject, _STEP_WORK * work, cache_key)
            remarks.judge_policy(report, subject, _DUAL_WORK * work)
    report.metrics = {name: value for name, value in report.metrics.items() if math.isfinite(value)}
    return report


def _subject(pricer: Pricer, source: Simulation | Product | LabelFile) -> Product | LabelFile:
    """What `pricer` was fitted to: a product is put on the steps that `train` chose for it."""
    subject = source.product if isinstance(source, Simulation) else source
    names = subject.inputs if isinstance(subject, Product) else subject.test().names
    if names != pricer.inputs:
        raise InputError(
            f"The pricer takes {', '.join(pricer.inputs)}, and not {', '.join(names)}. "
            "Give the product or the label file that it was trained on."
        )
    if isinstance(source, Product) and _other_contract(pricer, source):
        count = pricer.report.get("steps")
        if not count or source.steps_given or source.exact_steps:
            return steps.enough_steps(source)
        return source.with_steps(count)
    return subject


def _other_contract(pricer: Pricer, product: Product) -> str | None:
    """The contract that `pricer` was trained on, if it is known and is not `product`'s."""
    trained = pricer.report.get("contract")
    return trained if trained and not trained.startswith(product.describe()) else None


def _files(source: LabelFile) -> str:
    return "Labels from " + ", ".join(file.name for file in source.files)


def _fit_work(pricer: Pricer, source: Simulation | Product, seconds: float) -> float:
    """The work of the labels and the fit. It is counted, so that a run can be repeated exactly."""
    if isinstance(source, Product):
        work = whole_fit(pricer.replications * recipe_for(len(source.inputs)).labels.samples)
    else:
        labels = source.paths * batches.work(source.product, source.estimator, 1)
        work = source.samples * source.replications * (whole_fit(1) + labels)
    return max(work, 4.0 ** math.floor(math.log(seconds, 4))) if seconds > _LONG_FIT else work


def _simulate(
    report: Report,
    pricer: Pricer,
    reference: Reference,
    paths: int | None,
    work: float,
    also_at: Tensor | None,
) -> Comparison:
    """The truth at the test points, today and the probes, on as many paths as it takes."""
    product, exact = reference.product, reference.estimator is None
    test = product.test_inputs(reference.points)
    inputs = torch.cat([test, points.today(product), points.probes(product, pricer, test, exact)])
    inputs = inputs if also_at is None else torch.cat([inputs, also_at])
    report.warnings += reference.warnings
    if len(product.inputs) > 1:
        inputs = torch.cat([inputs, points.candidates(product, pricer, _SIDE_SHARE * work)])
    if exact:
        return Comparison(pricer, reference.at(inputs), len(test))
    most = paths or max(reference.paths(len(inputs), work), _LEAST_PATHS)
    used = paths or min(most, _FIRST_PATHS)
    while True:
        comparison = Comparison(pricer, reference.at(inputs, used), len(test))
        if used >= most or (excess := comparison.excess_noise()) <= 1:
            break
        if "gamma" not in comparison.kinds:
            reference.drop_gammas()
            most = max(most, reference.paths(len(inputs), work))
        error, noise = comparison.rmse("price")
        # Many deltas take far more paths to resolve than the price, so they get half the work.
        limit = most // 2 if product.assets > 1 and MARGIN * noise <= error else most
        if used >= limit:
            break
        used = batches.more_paths(used, excess, limit)
    report.metrics["reference_paths"] = float(used)
    # Today's price matters most, and one point is cheap.
    more = min(_TODAY_PATHS * used, reference.paths(1, _SIDE_SHARE * work))
    if paths is None and more > 2 * used:
        better = reference.at(inputs[len(test), None], more)
        return Comparison(pricer, comparison.truth.with_row(len(test), better), len(test))
    return comparison


def _compare(report: Report, comparison: Comparison, product: Product | None) -> None:
    """Fill in the metrics and the lines."""
    pricer, tests, kinds = comparison.pricer, comparison.tests, comparison.kinds
    report.searched, report.truth = comparison.truth, comparison.truth.rows(slice(tests))
    errors = replication_errors(pricer, report.truth)
    report.replications = {f"{name}_rmse": each.tolist() for name, each in errors.items()}
    metrics = mean_errors(errors) | report.metrics
    if report.truth.stderr is not None:
        noises = root_mean_squares(report.truth.stderr)
        metrics |= {f"{name}_reference_stderr": noise for name, noise in noises.items()}
    metrics = report.metrics = with_bounds(metrics)
    size, name = price_unit(product, report.truth.values.price)
    report.unit = {"size": size, "name": name}
    found = {name: comparison.line(name, metrics) for name in kinds}
    price = found["price"]
    price["unit"] = size
    del price["scale"]
    metrics |= as_metrics("price_max_error", price["worst"])
    if product is not None:
        price["worst_tested"] = comparison.worst("price", tested=True)
    if "today" in price:
        metrics |= as_metrics("price_error_at_spot", price["today_error"])
    if "delta" in found:
        metrics |= as_metrics("delta_max_error", found["delta"]["worst"])
        metrics["delta_relative_error"] = comparison.relative_delta_error()
    listed = [f"delta_{name}" for name in pricer.inputs[: pricer.assets]]
    if pricer.assets > 1 and any(name in found for name in listed):
        del found["delta"]
    report.lines = sorted(found.values(), key=lambda line: line["name"] == "gamma")

    if product is not None and 1 < len(report.truth.values.gamma_pairs) == product.assets:
        report.notes.append("With so many assets, gamma's errors are those of the diagonal.")
    if pricer.replications > 1:
        report.notes.append(
            f"The RMSE is the mean of {pricer.replications} networks' own. The other errors are "
            "those of the pricer, which averages the networks."
        )
