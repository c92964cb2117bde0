"""True values of a product: exact where a method is, else by Monte Carlo."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.estimators.base import (
    CROSS_GAMMA_ASSETS,
    Estimator,
    differentiate,
    with_autograd,
)
from dml_lightning.labels.labels import Labels
from dml_lightning.product import Product
from dml_lightning.progress import progress_bar
from dml_lightning.validation import batches, integrals
from dml_lightning.validation.batches import BATCHES, cache_folder
from dml_lightning.validation.exact import exact_price

__all__ = ["BATCHES", "Reference", "Truth", "cache_folder", "check_paths", "true_values"]

MAX_PATHS = 2**30
_POINTS = 256  # test inputs of a Monte Carlo reference with several inputs
_WORK = 10.0  # of `true_values` with no number of paths
_CHECK_SHARE = 0.1  # of the work, for the check of the deltas
_GAMMA_ASSETS = 3  # past it, a Monte Carlo Hessian costs too much
_GAMMA_ERROR = 0.1  # a gamma whose standard error is a larger share of it is not "known"
_INFINITE = 1e30  # the closed forms take a deviation of 0 for a tiny one


@dataclass(frozen=True)
class Truth:
    """What a pricer is measured against. Its values and their errors have one replication."""

    values: Labels
    stderr: Labels | None = None  #: of a Monte Carlo reference
    batches: Labels | None = None  #: its independent estimates, as replications

    def rows(self, chosen: slice | Tensor) -> "Truth":
        """The truth at some of its points."""
        return self.map(lambda labels: labels.map(lambda tensor: tensor[:, chosen]))

    def with_row(self, row: int, better: "Truth") -> "Truth":
        """The truth with one point's values from `better`, as far as that has them."""
        merged = self.map(lambda labels: labels.map(Tensor.clone))
        for mine, theirs in ((merged.values, better.values), (merged.stderr, better.stderr)):
            for name in ("price", "delta", "gamma") if mine and theirs else ():
                target, source = getattr(mine, name), getattr(theirs, name)
                if target.shape[2:] == source.shape[2:]:
                    target[:, row] = source[:, 0]
        return merged

    def map(self, change: Callable[[Labels], Labels]) -> "Truth":
        """Apply `change` to the values and to all that goes with them."""
        stderr, each = (part and change(part) for part in (self.stderr, self.batches))
        return Truth(change(self.values), stderr, each)


class Reference:
    """A product's true values at any inputs. Make it and use it under `with_autograd()`.

    Attributes:
        estimator: The least noisy one whose derivatives agree with its own prices, or None if a
            method is exact.
        warnings: What was found wrong with the estimators that come before it.
    """

    def __init__(
        self, product: Product, work: float, cache_key: str | None = None, progress: bool = False
    ) -> None:
        self.product, self.cache_key, self.progress = product, cache_key, progress
        self.warnings: list[str] = []
        self._exact = exact_price(product)
        self.estimator = None if self._exact else self._choose(_CHECK_SHARE * work)

    @property
    def points(self) -> int:
        """How many test points it can afford, with several inputs."""
        hessians = max(64, 2**24 // self.product.assets**2)  # even a diagonal takes that long
        return min(4096, hessians) if self.estimator is None else _POINTS

    def paths(self, points: int, work: float) -> int:
        """The paths that `work` buys for each of `points` inputs."""
        assert self.estimator is not None
        return batches.affordable(work / batches.work(self.product, self.estimator, points))

    def at(self, inputs: Tensor, paths: int = 0) -> Truth:
        """The price, delta and gamma at `inputs` (points, inputs), as far as they can be known."""
        if self._exact is not None:
            return Truth(_exact(self.product, self._exact, inputs))
        product, estimator = self.product, self.estimator
        assert estimator is not None
        with progress_bar("Reference", paths, self.progress) as bar:

            def compute(normals: Tensor) -> batches.Batch:
                bar.update(normals.shape[2])
                return batches.estimate(product, estimator, inputs, normals)

            stacked = batches.run_batches(
                lambda index: batches.average(compute, batches.draws(product, index, paths)),
                self.cache_key and f"{self.cache_key} {paths} {inputs.tolist()}",
            )
        found, rows = batches.controlled(estimator, stacked), inputs.expand(BATCHES, -1, -1)
        values = rows, found.price, found.delta, found.gamma
        each = Labels.dense(product.inputs, product.assets, *values)
        each = each.with_deltas(estimator.delta_inputs(product))
        mean = each.map(lambda tensor: tensor.mean(0, keepdim=True))
        stderr = each.map(lambda tensor: batches.mean_and_stderr(tensor)[1][None])
        finite = [bool(part.isfinite().all()) for part in (stderr.price, stderr.delta)]
        if not finite[0]:
            raise InputError("The reference's prices are not finite. Look for an extreme setting.")
        known = finite[1] and stderr.gamma.norm() <= _GAMMA_ERROR * mean.gamma.norm()
        order = 2 if known else int(finite[1])
        return Truth(mean, stderr, each).map(partial(Labels.up_to, order=order))

    def drop_gammas(self) -> None:
        """Go on with the same deltas and no gammas, which take most of the work."""
        if self.estimator is not None and self.estimator.order > 1:
            same = (
                each for each in unbiased(self.product) if isinstance(self.estimator, type(each))
            )
            self.estimator = next(same, self.estimator)

    def _choose(self, work: float) -> Estimator:
        product = self.product
        *choices, prices = unbiased(product, 2 if product.assets <= _GAMMA_ASSETS else 1)
        refuted: list[Estimator] = []
        for each in choices:
            if any(type(each) is type(other) for other in refuted):
                continue
            cost = batches.work(product, each, integrals.points(product))
            paths = min(max(batches.affordable(work / cost), 512), 4096)
            check = partial(integrals.biased, product, each, cache_key=self.cache_key)
            try:
                # A rare event that few paths missed looks like a bias, so more must confirm it.
                fault = check(paths) and check(8 * paths)
            except InputError:  # a singular diffusion has no score, which only its paths show
                continue
            if fault is None:
                prices = each
                break
            refuted += [each] if fault == "delta" else []
        if refuted:
            instead = f"takes {prices.name} deltas" if prices.order else "has no deltas"
            self.warnings.append(
                f"The {refuted[0].name} deltas of this product disagree with its own prices, so "
                f"the reference {instead}. Look for a discontinuity in a payoff that is "
                "declared continuous, or in the SDE's coefficients."
            )
        return prices


def true_values(
    product: Product, paths: int | None = None, cache_key: str | None = None, progress: bool = False
) -> Truth:
    """The product's price, delta and gamma at its test inputs, as far as they can be known.

    Args:
        paths: For each test input, if no method is exact. None chooses by the product's cost.
        cache_key: Text that describes the product in full. Given one, a Monte Carlo reference is
            kept in `cache_folder()`.

    >>> from dml_lightning import BlackScholes, Digital
    >>> truth = true_values(Product(BlackScholes(), Digital(strike=1.0)))
    >>> round(truth.values.price[0, 60].item(), 4), truth.stderr
    (0.4602, None)
    """
    with with_autograd():
        reference = Reference(product, _WORK, cache_key, progress)
        for sentence in reference.warnings:
            warnings.warn(sentence, LabelWarning, stacklevel=2)
        inputs = product.test_inputs(reference.points)
        if reference.estimator is None:
            return reference.at(inputs)
        if paths is None:
            paths = min(max(reference.paths(len(inputs), _WORK), 2**10), 2**18)
        return reference.at(inputs, _paths(paths))


def check_paths(paths: object) -> int:
    """A valid number of reference paths, where 0 turns the reference off."""
    return 0 if paths == 0 and paths is not False else _paths(paths)


def _paths(paths: object) -> int:
    return checks.count("reference.paths", paths, least=BATCHES, most=MAX_PATHS)


def _exact(product: Product, price: Callable[[Tensor], Tensor], inputs: Tensor) -> Labels:
    inputs = inputs.clone().requires_grad_()
    exact = differentiate(
        price(inputs), inputs, 2, product.assets, product.assets <= CROSS_GAMMA_ASSETS
    )
    values = inputs.detach(), exact.price, exact.delta, exact.gamma
    labels = Labels.dense(product.inputs, product.assets, *values).map(lambda tensor: tensor[None])
    # With no noise, an input on a discontinuity has no delta, and one on a kink has no gamma.
    finite = [bool((greek.abs() < _INFINITE).all()) for greek in (labels.delta, labels.gamma)]
    return labels.up_to(2 if all(finite) else int(finite[0]))
