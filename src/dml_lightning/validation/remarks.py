"""What a report says beyond its table: of the range, the reference, the steps and a policy."""

import torch

from dml_lightning.product import Product
from dml_lightning.validation import duality, lines, points, steps
from dml_lightning.validation.findings import Report
from dml_lightning.validation.lines import Comparison
from dml_lightning.validation.table import basis_points, place

_SMALL_BIAS = 5e-4  # of the price's unit: a smaller bias gets a note, and not a warning
_WIDE_GAP = 0.01  # of today's price, for an exercise policy


def judge_range(report: Report, comparison: Comparison, product: Product) -> None:
    """Say which points the pricer does not claim to hold at."""
    inputs, tests = comparison.truth.values.inputs[0], comparison.tests
    outside = comparison.pricer.outside(inputs)
    if outside[tests]:
        report.warnings.append("Today's inputs lie outside the training range.")
    if count := int(outside[:tests].sum()):
        given = product.spots.test_range_given
        fix = "narrow product.spots.test_range" if given else "use product/spots=uniform"
        (report.warnings if count > tests / 10 else report.notes).append(
            f"{count} of the {tests:,} test points lie outside the training range. They count in "
            f"the RMSE, but not in the worst error. To bring them inside, {fix}."
        )


def judge_reference(report: Report, asked: bool, setting: str = "reference.paths") -> None:
    """Say what a Monte Carlo reference could not resolve."""
    if "reference_paths" not in report.metrics:
        return
    paths = int(report.metrics["reference_paths"])
    rough = [line["name"] for line in report.lines if line["rmse"]["bound"]]
    if not rough:
        report.on_reference = f"The reference is Monte Carlo, on {paths:,} paths for each point."
        report.notes.append(report.on_reference)
        return
    rough[4:] = [f"{len(rough) - 4} more"] if len(rough) > 5 else rough[4:]
    report.on_reference = (
        f"The error of the reference, Monte Carlo on {paths:,} paths, is over a third of the RMSE "
        f"({', '.join(rough)}), so the pricer may be better than it looks. To measure it, raise "
        f"{setting}."
    )
    (report.warnings if asked else report.notes).append(report.on_reference)


def judge_policy(report: Report, product: Product, work: float) -> None:
    """Add how far an exercise policy may be from the best, and warn if that is far."""
    if product.exercise is None:
        return
    today = points.today(product)
    gap, stderr = duality.dual_gap(product, today, work)
    report.exercise |= {"gap": gap, "stderr": stderr}
    report.metrics |= {"price_dual_gap": gap, "price_dual_gap_stderr": stderr}
    report.boundary = duality.boundary(product, today) if product.assets == 1 else None
    wide = max(_WIDE_GAP * abs(report.lines[0]["reference"]), _SMALL_BIAS * report.unit["size"])
    if gap - 2 * stderr > wide:
        report.warnings.append(
            f"The exercise policy may be far from the best: its dual gap is {gap:.2g}. It was "
            f"learned on {product.exercise.policy().paths:,} paths. Raise product.exercise.paths, "
            "or narrow the training spots and the ranges in vary."
        )


def judge_steps(
    report: Report, comparison: Comparison, product: Product, work: float, cache_key: str | None
) -> None:
    """Add the bias of the time steps, and say so if it outweighs the fit's error."""
    report.metrics["price_step_bias"] = 0.0
    if product.exact_steps:
        return
    known, tests = comparison.truth.values.inputs[0], comparison.tests
    others = points.spread_out(product, known[comparison.inside], steps.POINTS)
    inputs = torch.cat([known[tests, None], others])
    fit, unit = comparison.rmse("price")[0], report.unit["size"]
    tested = report.lines[0]["worst_tested"]["value"]
    with torch.no_grad():
        found = steps.step_bias(product, inputs, tested, work, cache_key)
    typical = lines.size(*map(lines.root_mean_square, (found.bias, found.stderr)))
    worst = lines.worst(found.bias[:, None], found.stderr[:, None], inputs, product.inputs)
    today = lines.size(found.bias[0].abs().item(), found.stderr[0].item())
    line = {"name": "step bias", "unit": unit, "today_error": today, "rmse": typical}
    report.lines.append(line | {"worst": worst})
    report.metrics |= lines.as_metrics("price_step_bias", worst)

    row = int(found.least.argmax())
    bias = found.bias[row].abs().item()
    # A figure that the table gives as resolved counts whole, and a bound only past its noise.
    usual = lines.root_mean_square(found.least if typical["bound"] else found.bias)
    if usual <= fit and (found.least[row] if worst["bound"] else worst["value"]) <= tested:
        return
    wanted = min(tested, bias * fit / lines.root_mean_square(found.bias))
    needed = min(steps.steps_for(product, bias, wanted), steps.most_steps(product))
    fix = ""
    if needed > product.steps:
        left = basis_points(bias * product.steps / needed, unit)
        fix = f" product.{product.steps_setting(needed)} would leave about {left}."
    if getattr(product.dynamics, "scheme", None) == "euler":
        fix += " product.dynamics.scheme=moments needs far fewer steps."
    where = place(dict(zip(product.inputs, inputs[row].tolist(), strict=True)))
    (report.warnings if bias > _SMALL_BIAS * unit else report.notes).append(
        f"The bias of the time steps outweighs the fit's error: with {product.steps:,}, the price "
        f"is {basis_points(bias, unit)} from the continuous model's at {where}.{fix}"
    )
