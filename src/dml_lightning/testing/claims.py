"""A test of an estimator's bias that proves its own power."""

from collections.abc import Mapping

from dml_lightning import checks
from dml_lightning.labels.estimators.base import Estimator, with_autograd
from dml_lightning.product import Product
from dml_lightning.testing.trial import BATCHES, LIMIT, Trial

_FIRST_PATHS = 256


def hold_to_claim(
    estimator: Estimator, product: Product, level: float = 1.0, most: int = 2**16
) -> None:
    """Raise `AssertionError` unless the estimator's labels agree with the product's true values.

    Paths are added until a delta that was 5% off, or a doubled gamma, would be caught. An estimator
    that is too noisy for that on `most` paths in each of 32 batches fails too.

    Args:
        level: The spots at which it is tried, as a multiple of the product's. Choose one at which
            delta, and gamma if it has labels, are far from 0.

    >>> from dml_lightning import BlackScholes, Digital, LikelihoodRatio, Pathwise
    >>> digital = Product(BlackScholes(), Digital(strike=1.0))
    >>> hold_to_claim(LikelihoodRatio(), digital)
    >>> hold_to_claim(Pathwise(), digital)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: pathwise is biased: ... standard errors from the truth, on 8,192 paths.
    """
    with with_autograd():
        estimator = estimator.resolve(product)[0]
        estimator.check(product)
    trial = Trial(product, checks.number("level", level), _FIRST_PATHS)
    hold_each_to_claim(trial, {estimator.name: estimator}, checks.count("most", most))


@with_autograd()
def hold_each_to_claim(
    trial: Trial, estimators: Mapping[str, Estimator], most: int = 2**16
) -> None:
    """`hold_to_claim` for several estimators, which share the paths and the truth of `trial`."""
    waiting = dict(estimators)
    while waiting:
        if trial.paths > most:
            raise AssertionError(
                f"{', '.join(waiting)}: too noisy to tell a 5% bias. Raise `most`, or choose a "
                "`level` at which the Greeks are far from 0."
            )
        for name, estimator in list(waiting.items()):
            labels = trial.labels(estimator)
            if not (distance := trial.mismatch(labels)) < LIMIT:
                raise AssertionError(
                    f"{name} is biased: {distance:.1f} standard errors from the truth, on "
                    f"{BATCHES * trial.paths:,} paths."
                )
            caught = (trial.mismatch(wrong) > LIMIT for wrong in trial.spoilt(labels))
            if trial.resolves(labels) and all(caught):
                del waiting[name]
        trial = trial.larger()
