"""The one ranking of the built-in estimators. `Auto`, references and checks all read it."""

from collections.abc import Iterator
from dataclasses import dataclass

from dml_lightning.errors import cause_of
from dml_lightning.labels.analysis import once_per_product, payoff_discontinuities
from dml_lightning.labels.conditioning import closed_forms
from dml_lightning.labels.density import may_turn_singular
from dml_lightning.labels.estimators.base import Estimator, discontinuous_steps, moving_terms
from dml_lightning.labels.estimators.conditional import (
    Conditional,
    ConditionalPrices,
    by_formula,
    general_obstacle,
)
from dml_lightning.labels.estimators.efficiency import inefficiency
from dml_lightning.labels.estimators.hedged import Hedged, HedgedPrices, localises
from dml_lightning.labels.estimators.localised import Localised, localising_pays, ramps_obstacle
from dml_lightning.labels.estimators.pathwise import NoLabels, Pathwise, PathwiseLikelihoodRatio
from dml_lightning.labels.estimators.score import LikelihoodRatio, Malliavin, SpotScore
from dml_lightning.labels.estimators.trial import pathwise_fault
from dml_lightning.models.base import SingularStepError
from dml_lightning.product import Product

_CHEAP = 32  # up to this cost, default labels take about as long as their fit, so variance decides


@dataclass(frozen=True)
class Candidate:
    """An estimator, and why it suits the product."""

    estimator: Estimator
    reason: str
    trains: bool = (
        True  #: false if its gammas are too noisy for a fit, though a reference can average
    )


def ranking(product: Product, order: int, noisy: bool = False) -> Iterator[Candidate]:
    """The estimators up to `order` with no obstacle and no bias, the most efficient first.

    Each kind comes with gammas before it comes without. The last is plain prices. With `noisy`,
    labels that would be exact are left out.
    """
    kinds = _with_derivatives(product, noisy) if order else _prices_alone(product)
    for candidate in kinds:
        if candidate.estimator.order <= order and sound(candidate.estimator, product):
            yield candidate
    yield Candidate(NoLabels(), _why_no_delta(product) if order else "")


def unbiased(product: Product, order: int = 1) -> list[Estimator]:
    """The estimators of `ranking`."""
    return [each.estimator for each in ranking(product, order)]


def sound(estimator: Estimator, product: Product) -> bool:
    """Whether its labels exist for `product`, and have no bias there."""
    return not (estimator.obstacle(product) or estimator.bias(product))


def _prices_alone(product: Product) -> Iterator[Candidate]:
    yield Candidate(HedgedPrices(), "")
    if _conditioning_pays(product):
        yield Candidate(ConditionalPrices(), "")


def _with_derivatives(product: Product, noisy: bool) -> Iterator[Candidate]:
    if product.exercise:
        rest = "near its boundary only" if localises(product) else "for what is left"
        yield Candidate(
            Hedged(), f"the exercise policy hedges each path, and a score is used {rest}"
        )

    exact = product.dates == 1 and not product.properties.conditionally_gaussian
    spared = noisy and exact and _conditioning_pays(product)
    if not spared and _conditioning_pays(product):
        yield from _conditional(product, exact)

    if sound(Pathwise(), product) and not pathwise_fault(product):
        continuous = "the payoff is continuous, so pathwise deltas"
        hybrid = PathwiseLikelihoodRatio(control_variate=True)
        yield Candidate(hybrid, f"{continuous} and hybrid gammas are unbiased")
        yield Candidate(Pathwise(), f"{continuous} are unbiased")

    if spared:
        yield from _scores(product, "the payoff is discontinuous and noise is asked for")
        return
    if by_formula(product) and moving_terms(product):  # a noisier label is better than none
        yield Candidate(
            Conditional(), "only the last step's formula gives the varied terms a label"
        )
    cause = _why_a_score(product)
    if _localising_pays(product):
        yield Candidate(Localised(), f"{cause}, so a score is used, near the discontinuities only")
    yield from _scores(product, cause)


def _conditional(product: Product, exact: bool) -> Iterator[Candidate]:
    if by_formula(product):
        reason = "the payoff's discontinuities and kinks can be integrated out"
        reason += exact * ", which leaves no noise"
    else:
        found = payoff_discontinuities(product)
        count = "discontinuity was" if found.count == 1 else f"{found.count} discontinuities were"
        reason = f"the payoff's {count} {'found and ' * (found.trace is not None)}integrated out"
    yield Candidate(Conditional(gamma=True), reason, trains=exact or not by_formula(product))
    yield Candidate(Conditional(), reason)


def _scores(product: Product, cause: str) -> Iterator[Candidate]:
    reason = f"{cause}, so a score is used"
    # Only the first step is known to keep its density on the paths that no probe has drawn.
    later_steps_hold = not may_turn_singular(product)
    if product.first_steps > 1 and later_steps_hold:
        spread = f"{reason}, over the steps to the first date"
        yield Candidate(Malliavin(gamma=True), spread, trains=False)
        yield Candidate(Malliavin(), spread)
    score = LikelihoodRatio(control_variate=True)
    if sound(score, product) and (later_steps_hold or not score.scored(product)):
        both = LikelihoodRatio(gamma=True, control_variate=True)
        yield Candidate(both, reason, trains=product.steps == 1)
        yield Candidate(score, reason)
    elif product.vary:
        yield Candidate(SpotScore(), reason)


@once_per_product
def _conditioning_pays(product: Product) -> bool:
    conditional = Conditional()
    if not sound(conditional, product):
        return False
    if by_formula(product):
        return closed_forms.has_lower_variance(product)
    if not payoff_discontinuities(product).count or pathwise_fault(product):
        return False
    if conditional.cost(product) <= _CHEAP:
        return True
    rival = Localised() if _localising_pays(product) else Malliavin()
    if not sound(rival, product) or len(rival.unlabelled(product)) > len(
        conditional.unlabelled(product)
    ):
        return True
    return inefficiency(conditional, product) <= inefficiency(rival, product)


def _localising_pays(product: Product) -> bool:
    possible = bool(payoff_discontinuities(product).count) and sound(Localised(), product)
    if not possible or pathwise_fault(product):
        return False
    if product.first_steps > 1 and may_turn_singular(product):
        return False
    try:
        return localising_pays(product)
    except SingularStepError:  # on a path of its pilot
        return False


def _why_a_score(product: Product) -> str:
    """Why neither pathwise nor conditional labels will do."""
    if reason := discontinuous_steps(product) or pathwise_fault(product):
        return reason
    if not payoff_discontinuities(product).hidden:
        if reason := general_obstacle(product):
            return reason
        if Conditional().cost(product) > _CHEAP:
            return "integrating the payoff's discontinuities out would cost more than it gains"
    return ramps_obstacle(product) or "the payoff is discontinuous"


def _why_no_delta(product: Product) -> str:
    score = LikelihoodRatio()
    fault = score.obstacle(product) or score.bias(product)
    return f"no delta is unbiased: {_why_a_score(product)}, and {cause_of(fault)}" if fault else ""
