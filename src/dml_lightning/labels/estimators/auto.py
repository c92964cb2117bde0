"""The automatic choice of an estimator."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.labels.estimators.base import Estimate, Estimator
from dml_lightning.labels.estimators.efficiency import inefficiency
from dml_lightning.labels.estimators.ranking import ranking, sound
from dml_lightning.labels.estimators.ranking import unbiased as unbiased
from dml_lightning.product import Product


class Auto(Estimator):
    """The unbiased estimator that leaves the least variance for its cost.

    Args:
        noisy: Pass over labels that would be exact, as a fit to those tests no recipe.
        candidates: Your own estimators. One that reports no obstacle and no bias is taken if its
            deltas' variance times its `cost` is the least on a pilot run.
    """

    name = "auto"
    noisy = False
    candidates: Sequence[Estimator] = ()

    def __init__(self, noisy: bool = False, candidates: Sequence[Estimator] | None = None) -> None:
        self.noisy = checks.flag("noisy", noisy)
        listed = list(candidates.values()) if isinstance(candidates, Mapping) else candidates
        self.candidates = [listed] if isinstance(listed, Estimator) else list(listed or ())
        for each in self.candidates:
            if not (isinstance(each, Estimator) and each.order):
                raise InputError(
                    f"candidates holds {each!r}, which is no Estimator with delta labels. In YAML, "
                    "write candidates: [{_target_: CLASS}]."
                )

    def estimate(self, product: Product, inputs: Tensor, draws: Tensor) -> Estimate:
        return self.resolve(product)[0].estimate(product, inputs, draws)

    def resolve(self, product: Product) -> tuple[Estimator, str]:
        # Gamma labels steady a fit of one input. But the price has a kink at a level with
        # continuous monitoring, and they would forbid the network to follow it.
        gammas = len(product.inputs) == 1 and not product.properties.continuous_monitoring
        best = next(each for each in ranking(product, 1 + gammas, self.noisy) if each.trains)
        if not self.candidates:
            return best.estimator, best.reason
        return self._among_candidates(product, best.estimator, best.reason)

    def _among_candidates(
        self, product: Product, ours: Estimator, reason: str
    ) -> tuple[Estimator, str]:
        rivals = [each for each in self.candidates if sound(each, product)]
        left_out = [each.name for each in self.candidates if each not in rivals]
        ruled_out = f"; {', '.join(left_out)} reported an obstacle or a bias" * bool(left_out)
        if not rivals:
            return ours, reason + ruled_out
        entrants = [ours, *rivals] if ours.order else rivals
        scores = [inefficiency(each, product) for each in entrants]
        chosen = entrants[scores.index(min(scores))]
        pairs = zip(entrants, scores, strict=True)
        pilot = ", ".join(f"{each.name} {score:.3g}" for each, score in pairs)
        measured = f"its variance times its cost was the least on a pilot run ({pilot}){ruled_out}"
        return chosen, f"{reason}, and {measured}" if chosen is ours else measured
