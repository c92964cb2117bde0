"""Do the derivative labels agree with the price labels? A test that needs no true value.

The inputs are a known function of standard normals z. So for any smooth test function φ,
integration by parts gives E[φ ∂f/∂z] = E[f (zφ - φ')]. The left side is estimated from the
derivative labels and the right from the price labels. A rough fit, made on other samples, is taken
off both, which removes most of the variance and no bias. Gammas are held against deltas likewise.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.option import Option
from dml_lightning.labels.analysis import DISCONTINUOUS_PRICE, price_is_discontinuous
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.estimators.base import Estimator, with_autograd
from dml_lightning.labels.estimators.score import LikelihoodRatio
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.smoother import Smoother, cross_fit
from dml_lightning.product import Product

MIN_ROWS = 128
_MAX_ROWS = 32_768
_FALSE_ALARMS = 1e-3  # the chance that unbiased labels fail, over all the moments together
_BUMP_CENTRES = (-1.5, -0.75, 0.0, 0.75, 1.5)
_BUMP_WIDTH = 0.5
# In many dimensions a few of Sobol's coordinates move together, which looks like a bias in theirs.
_SINGLE_ASSETS = 32  # past it, assets are tested in groups
_GROUPS = 3
_RARE_SHARE = 0.1  # of the gamma labels' mean noise, assumed even where none was seen
_ROUNDING = 1e-9  # of the labels' size: a mismatch below it is no evidence


@dataclass(frozen=True)
class Audit:
    """A verdict, in a word and in a sentence."""

    verdict: Literal["passed", "failed", "skipped"]
    message: str
    score: float | None = None  #: the largest mismatch, in standard errors
    #: By "price", "delta" and "gamma", the labels' root mean square distance from a rough fit.
    noise: dict[str, float] = field(default_factory=dict)


def audit(product: Product, labels: Labels, estimator: Estimator | None = None) -> Audit:
    """Test `labels` that were simulated at the product's own training inputs.

    Given the `estimator` that made them, a failure names the likely cause and another estimator.
    """
    with with_autograd():
        rows = labels.map(lambda tensor: tensor.flatten(0, 1)[:_MAX_ROWS].clone())
        if len(rows.price) < MIN_ROWS:
            return Audit("skipped", f"The audit needs at least {MIN_ROWS} samples.")
        noise = label_noise(product.normals(rows.inputs), rows)
        if not rows.delta_inputs:
            return Audit("skipped", "There are no derivative labels to audit.", noise=noise)
        scores = _all_scores(product, rows)

    moments = sum(map(len, scores.values()))
    limit = -torch.special.ndtri(torch.tensor(_FALSE_ALARMS / (2 * moments))).item()
    worst = {kind: each.abs().max().item() for kind, each in scores.items()}
    for kind, lower in (("delta", "price"), ("gamma", "delta")):
        if worst.get(kind, 0) > limit and _price_explains(product, estimator):
            return Audit("failed", f"The audit failed. {DISCONTINUOUS_PRICE}", worst[kind], noise)
        if worst.get(kind, 0) > limit:
            message = (
                f"The audit failed: the {kind} labels disagree with the {lower} labels by "
                f"{worst[kind]:.1f} standard errors, so they are biased and will skew the pricer. "
            )
            return Audit("failed", message + _advice(product, estimator, kind), worst[kind], noise)
    message = "The audit passed: the derivative labels agree with the price labels."
    if rows.gamma_pairs and "gamma" not in scores:
        message += " The gammas were not: on these spots, that needs cross gammas."
    return Audit("passed", message, max(worst.values()), noise)


def _price_explains(product: Product, estimator: Estimator | None) -> bool:
    """No derivative shows a discontinuity in the price itself, however sound its labels are."""
    return bool(estimator and not estimator.bias(product) and price_is_discontinuous(product))


def _all_scores(product: Product, rows: Labels) -> dict[str, Tensor]:
    """By kind of label, the mismatch of each moment."""
    drawn, assets = product.normals(rows.inputs).requires_grad_(), product.assets
    placed = product.place(drawn)

    def by_normals(slopes: Tensor, columns: list[int]) -> Tensor:
        """Derivatives by the inputs `columns`, as those by their normals. Spots move together."""
        whole = torch.zeros_like(placed)
        whole[:, columns] = slopes
        return torch.autograd.grad(placed, drawn, whole, retain_graph=True)[0][:, columns]

    unlabelled = [i for i in range(drawn.shape[1]) if i not in rows.delta_inputs]
    normals, spots = drawn.detach()[:, rows.delta_inputs + unlabelled], list(range(assets))
    slopes = by_normals(rows.delta, rows.delta_inputs)
    # Mixes of the assets: the payoff's own, and the one that the price moves with most, as for a
    # spread. The rows that choose the second take no part in the test.
    mixes, typical = product.weights.to(normals)[None], rows.inputs[:, :assets].std(0)
    tested = slice(len(normals) // 8 if 1 < assets <= _SINGLE_ASSETS else 0, None)
    if tested.start:
        axis = torch.linalg.svd(slopes[: tested.start, :assets], full_matrices=False).Vh[0]
        mixes = torch.cat([mixes, (axis / typical.clamp(min=1e-300))[None]])
    along = _fewer_axes(mixes[0] * typical) if assets > _SINGLE_ASSETS else lambda each: each
    score = partial(_scores, along(normals[tested]), mixes=along(mixes * typical))
    scores = {"delta": score(rows.price[tested], along(slopes[tested]))}
    if 1 < len(rows.gamma_pairs) == assets:
        if not product.space.joint:  # else a delta's slope by one normal needs the cross gammas
            terms = normals[:, :assets], rows.delta[:, :assets], by_normals(rows.gamma, spots)
            scores["gamma"] = _diagonal_scores(*terms, mixes[0] * typical)
    elif rows.gamma_pairs:
        first, second = map(list, zip(*rows.gamma_pairs, strict=True))
        halved = rows.gamma / rows.gamma.new_tensor([1 + (i == j) for i, j in rows.gamma_pairs])
        each = []
        for mix in mixes:
            curves = torch.zeros_like(rows.inputs[:, :assets])  # the Hessian times the mix
            curves.index_add_(1, torch.tensor(first).to(mix.device), halved * mix[second])
            curves.index_add_(1, torch.tensor(second).to(mix.device), halved * mix[first])
            delta, curves = rows.delta[:, :assets] @ mix, by_normals(curves, spots)
            each.append(score(delta[tested], along(curves[tested]), rare=_RARE_SHARE))
        scores["gamma"] = torch.cat(each)
    return scores


def _diagonal_scores(normals: Tensor, deltas: Tensor, curves: Tensor, mix: Tensor) -> Tensor:
    """Each delta against its slope by its own normal, summed over the assets, around `mix`."""
    axis = torch.nn.functional.normalize(mix, dim=0)
    distance = ((normals @ axis)[:, None] - normals.new_tensor(_BUMP_CENTRES)) / _BUMP_WIDTH
    deltas = deltas - deltas.mean(0)
    plain = (curves - deltas * normals).sum(1, keepdim=True)
    local = plain - (deltas @ axis)[:, None] * distance / _BUMP_WIDTH
    bumps = (-distance.square() / 2).exp()
    unseen = _RARE_SHARE * bumps.square().mean(0) * local.square().mean(0)
    variance = ((bumps * local).var(0) + unseen) / len(local)
    return (bumps * local).mean(0) / variance.sqrt().clamp(min=1e-150)


def _fewer_axes(mix: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from the assets' columns to a few orthonormal sums of them, led by `mix`."""
    groups = torch.arange(len(mix), device=mix.device) % (_GROUPS + 1)
    sums = [(groups == group).to(mix) for group in range(_GROUPS)]
    axes = torch.linalg.qr(torch.stack([mix, *sums], 1)).Q
    return lambda each: torch.cat([each[:, : len(mix)] @ axes, each[:, len(mix) :]], 1)


def _advice(product: Product, estimator: Estimator | None, kind: str) -> str:
    """The likely cause of biased labels, and a way out that is not the way in."""
    if kind == "gamma":
        return "The deltas agree with the prices: to train on those alone, set lambda_gamma=0."
    if estimator is not None and (cause := estimator.bias(product)):
        others = (each.name for each in unbiased(product) if each.name != estimator.name)
        return f"Here {cause}. Use labels={next(others)}."
    if estimator is not None and estimator.name.startswith("lrm"):
        return (
            "The score is unbiased for any payoff, so rare large labels may have misled the "
            "audit. Raise paths, and if it fails again use labels=none."
        )
    causes = []
    if not product.smooth_dynamics:
        causes.append("the SDE's coefficients")
    if not (causes and isinstance(product.payoff, Option | Autocall)):
        declared = ", though it is declared continuous" if product.payoff.continuous else ""
        causes.append(f"the payoff{declared}")
    score = LikelihoodRatio()
    way_out = "none" if score.obstacle(product) or score.bias(product) else "lrm"
    advice = f"Use labels={way_out}." if estimator else "The likelihood ratio allows any payoff."
    return f"Look for a discontinuity in {', or in '.join(causes)}. {advice}"


def label_noise(inputs: Tensor, rows: Labels) -> dict[str, float]:
    """The noise of `rows`, which have no replication axis. A rough fit's own error adds to it."""
    spots = [column for column, index in enumerate(rows.delta_inputs) if index < rows.assets]
    kinds = {"price": rows.price[:, None], "delta": rows.delta[:, spots], "gamma": rows.gamma}
    values = torch.cat(list(kinds.values()), 1)[:4096]
    squares = (values - cross_fit(inputs[:4096], values)).square().mean(0)
    parts = zip(kinds, squares.split([each.shape[1] for each in kinds.values()]), strict=True)
    return {kind: part.mean().sqrt().item() for kind, part in parts if len(part)}


def _scores(
    normals: Tensor, values: Tensor, slopes: Tensor, mixes: Tensor, rare: float = 0.0
) -> Tensor:
    """Each moment's mismatch in standard errors. `slopes` are by the first few normals.

    Far from a strike, rare large labels balance many small ones, and a sample without them
    understates its variance. So each local moment gains the share `rare` of the mean variance.
    """
    floor = _ROUNDING * values.abs().max() + 1e-150
    halves, count = (slice(len(values) // 2), slice(len(values) // 2, None)), slopes.shape[1]
    values, slopes, rough = values.clone(), slopes.clone(), values[:, None]
    for known, wanted in (halves, halves[::-1]):
        level, gradient = Smoother.fit(normals[known], rough[known]).with_gradient(normals[wanted])
        values[wanted] -= level
        slopes[wanted] -= gradient[:, :count]

    plain, assets = slopes - values[:, None] * normals[:, :count], mixes.shape[1]  # φ = 1
    directions = torch.eye(count).to(normals)[: count if count <= 6 else 0]
    if assets > 1:
        mixes = torch.nn.functional.pad(mixes, (0, count - assets))
        directions = torch.cat([directions, torch.nn.functional.normalize(mixes)])
    along = (normals[:, :count] @ directions.T)[:, :, None]
    distance = (along - along.new_tensor(_BUMP_CENTRES)) / _BUMP_WIDTH
    by_parts = values[:, None, None] * (along + distance / _BUMP_WIDTH)
    bumps = (-distance.square() / 2).exp()
    mismatch = (slopes @ directions.T)[:, :, None] - by_parts
    stacked = torch.cat([plain, (bumps * mismatch).flatten(1)], 1)
    mean = stacked.mean(0)
    variance = (stacked - mean).square().mean(0)
    unseen = rare * bumps.square().mean(0) * mismatch.square().mean(0)
    variance[count:] += unseen.flatten()
    return mean / (variance / (len(stacked) - 1)).sqrt().clamp(min=floor)
