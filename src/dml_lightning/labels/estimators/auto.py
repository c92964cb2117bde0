"""The choice of estimator from what the product says about itself."""

from torch import Tensor

from dml_lightning.labels.estimators.base import Estimate, Estimator
from dml_lightning.labels.estimators.conditional import Conditional
from dml_lightning.labels.estimators.pathwise import NoLabels, Pathwise, PathwiseLikelihoodRatio
from dml_lightning.labels.estimators.score import LikelihoodRatio, Malliavin
from dml_lightning.products.product import Product


class Auto(Estimator):
    """The unbiased estimator of least variance that the product allows."""

    name = "auto"

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        return self.resolve(product)[0].estimate(product, inputs, draws)

    def resolve(self, product: Product) -> tuple[Estimator, str]:
        degeneracy = product.degeneracy()
        if _conditioning_pays(product):
            return Conditional(), "the payoff's jumps and kinks can be integrated out"
        if product.payoff.continuous and len(product.inputs) == 1 and not degeneracy:
            reason = "the payoff is continuous, so pathwise deltas and hybrid gammas are unbiased"
            return PathwiseLikelihoodRatio(control_variate=True), reason
        if product.payoff.continuous:
            return Pathwise(), "the payoff is continuous, so pathwise deltas are unbiased"
        if degeneracy:
            return NoLabels(), f"the payoff may jump and {degeneracy}, so no delta is unbiased"
        if product.steps > product.dates:
            return Malliavin(), "the payoff may jump, and several steps precede its first date"
        reason = "the payoff may jump, and the score is unbiased for any payoff"
        # A gamma score steadies the fit where samples are sparse, but short steps drown it.
        gamma = len(product.inputs) == 1 and product.steps == 1
        return LikelihoodRatio(gamma, control_variate=True), reason


def _conditioning_pays(product: Product) -> bool:
    """Whether conditioning is unbiased, smooths a whole date's move, and leaves some noise.

    With no noise left it is the closed form, and a network fitted to that shows nothing.
    """
    if Conditional().obstacle(product) or Conditional().bias(product):
        return False
    whole_move = product.dynamics.merges or product.steps == product.dates
    noisy = product.dates > 1 or (product.dynamics.mixture and product.steps > 1)
    return whole_move and noisy and not getattr(product.payoff, "averages", False)
