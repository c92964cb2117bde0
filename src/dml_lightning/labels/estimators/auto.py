"""The choice of estimator, from what tracing has proved of the product."""

from torch import Tensor

from dml_lightning import checks
from dml_lightning.labels.analysis import payoff_discontinuities
from dml_lightning.labels.conditioning import closed_forms
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    discontinuous_steps,
    moving_terms,
)
from dml_lightning.labels.estimators.conditional import (
    Conditional,
    ConditionalPrices,
    by_formula,
    general_obstacle,
)
from dml_lightning.labels.estimators.hedged import Hedged, HedgedPrices, localises
from dml_lightning.labels.estimators.localised import Localised, localising_pays, ramps_obstacle
from dml_lightning.labels.estimators.pathwise import NoLabels, Pathwise, PathwiseLikelihoodRatio
from dml_lightning.labels.estimators.score import LikelihoodRatio, Malliavin, SpotScore
from dml_lightning.labels.estimators.trial import pathwise_fault
from dml_lightning.product import Product

_CONTINUOUS = "the payoff is continuous, so pathwise deltas"


class Auto(Estimator):
    """The unbiased estimator of least variance that the product allows.

    With `noisy`, it passes over labels that would be exact, as a fit to those tests no recipe.
    """

    name = "auto"
    noisy = False

    def __init__(self, noisy: bool = False) -> None:
        self.noisy = checks.flag("noisy", noisy)

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        return self.resolve(product)[0].estimate(product, inputs, draws)

    def resolve(self, product: Product) -> tuple[Estimator, str]:
        if product.exercise and _sound(Hedged(), product):
            rest = "near its boundary only" if localises(product) else "for what is left"
            return Hedged(), f"the exercise policy hedges each path, and a score is used {rest}"
        # Gamma labels steady a fit of one input, if they are not drowned in noise. But the price
        # has a kink at a level that is always watched, and they would forbid the network to bend.
        gammas = len(product.inputs) == 1 and "bridge" not in product.payoff.extra_arguments()
        exact = product.dates == 1 and not product.dynamics.mixture
        spared = self.noisy and exact and _conditioning_pays(product)
        if not spared and _conditioning_pays(product):
            if not by_formula(product):
                count = len(payoff_discontinuities(product).jumps)
                jumps = "jump was" if count == 1 else f"{count} jumps were"
                gamma = gammas and _sound(Conditional(gamma=True), product)
                return Conditional(gamma), f"the payoff's {jumps} found and integrated out"
            reason = "the payoff's jumps and kinks can be integrated out"
            return Conditional(exact and gammas), reason + exact * ", which leaves no noise"
        if _pathwise_pays(product):
            if gammas and _sound(hybrid := PathwiseLikelihoodRatio(True), product):
                return hybrid, f"{_CONTINUOUS} and hybrid gammas are unbiased"
            return Pathwise(), f"{_CONTINUOUS} are unbiased"
        cause = "the payoff jumps and noise is asked for" if spared else _no_quieter_labels(product)
        if not spared and _only_formula_labels_terms(product):
            return Conditional(), "only the last step's formula gives the varied terms a label"
        if not spared and _localising_pays(product):
            return Localised(), f"{cause}, so a score is used, near the jumps only"
        if product.first_steps > 1 and _sound(Malliavin(), product):
            return Malliavin(), f"{cause}, so a score is used, over the steps to the first date"
        if gammas and product.steps == 1 and _sound(both := LikelihoodRatio(True, True), product):
            return both, f"{cause}, so a score is used"
        score = LikelihoodRatio(control_variate=True)
        if fault := score.obstacle(product) or score.bias(product):
            if product.vary and _sound(SpotScore(), product):
                return SpotScore(), f"{cause}, so a score is used"
            return NoLabels(), f"no delta is unbiased: {cause}, and {fault.partition('. ')[0]}"
        return score, f"{cause}, so a score is used"


def unbiased(product: Product, order: int = 1) -> list[Estimator]:
    """The estimators with no obstacle and no bias on `product`, the least noisy first.

    `order` 0 asks for prices alone. With 2, each kind is offered with gammas before it is without.
    The list ends with plain prices, so it is never empty.
    """
    kinds: list[Estimator] = []
    if product.exercise:
        kinds += [Hedged() if order else HedgedPrices()]
    if _conditioning_pays(product):
        kinds += [Conditional(gamma=True), Conditional()] if order else [ConditionalPrices()]
    if order and _pathwise_pays(product):
        kinds += [PathwiseLikelihoodRatio(control_variate=True), Pathwise()]
    if order and _localising_pays(product):
        kinds += [Localised()]
    if order and _sound(Malliavin(), product):
        kinds += [Malliavin(gamma=True), Malliavin()]
    elif order:
        kinds += [LikelihoodRatio(gamma, control_variate=True) for gamma in (True, False)]
        kinds += [SpotScore()] * bool(product.vary and not _sound(LikelihoodRatio(), product))
    return [*(each for each in kinds if each.order <= order and _sound(each, product)), NoLabels()]


def _sound(estimator: Estimator, product: Product) -> bool:
    return not (estimator.obstacle(product) or estimator.bias(product))


def _conditioning_pays(product: Product) -> bool:
    if not _sound(Conditional(), product):
        return False
    if by_formula(product):
        return closed_forms.has_lower_variance(product)
    return bool(payoff_discontinuities(product).jumps) and not pathwise_fault(product)


def _only_formula_labels_terms(product: Product) -> bool:
    """A noisier label for every input is preferred to none for some."""
    return by_formula(product) and _sound(Conditional(), product) and bool(moving_terms(product))


def _pathwise_pays(product: Product) -> bool:
    return _sound(Pathwise(), product) and not pathwise_fault(product)


def _localising_pays(product: Product) -> bool:
    jumps = bool(payoff_discontinuities(product).jumps) and _sound(Localised(), product)
    return jumps and not pathwise_fault(product) and localising_pays(product)


def _no_quieter_labels(product: Product) -> str:
    """Why neither pathwise nor conditional labels will do."""
    if reason := discontinuous_steps(product):
        return reason
    if reason := pathwise_fault(product):
        return reason
    if payoff_discontinuities(product).hidden or not (reason := general_obstacle(product)):
        return ramps_obstacle(product) or "the payoff jumps"
    return reason
