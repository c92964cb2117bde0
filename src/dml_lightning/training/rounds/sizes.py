"""The sizes of a round of labels and fit, from the seconds that it may take.

Costs are counted, on a scale of about a second of one core, so that a run with no time limit can be
repeated exactly. Under a limit, the clock corrects the count.
"""

import copy
import math
from dataclasses import dataclass

from dml_lightning import work
from dml_lightning.labels.simulation import MAX_PATHS, PART_VALUES, Simulation
from dml_lightning.pricer.network import Network
from dml_lightning.recipe import recipe_for
from dml_lightning.training.forecast import epoch_work
from dml_lightning.training.model import Model, ModuleModel
from dml_lightning.training.optimizers.settings import GaussNewton, Optimizer, Soap, method_for
from dml_lightning.validation import batches

_MOST_EPOCHS = 2000


@dataclass
class Costs:
    """What labels and fits cost. Each pace is the clock's seconds for one counted second."""

    simulation: Simulation
    exact: bool  #: one path gives a label with no noise
    label_pace: float = 1.0
    fit_pace: float = 1.0
    check_pace: float = 1.0

    @property
    def most_samples(self) -> int:
        """How many samples are kept from round to round."""
        return max(1024, min(2**20, PART_VALUES // self.simulation.values))

    def labels(self, samples: int, paths: int) -> float:
        """The seconds for that many labels in each replication."""
        product, estimator = self.simulation.product, self.simulation.estimator
        path = self.label_pace * batches.work(product, estimator, 1)
        each = paths * path + work.placing(len(product.inputs))
        return self.simulation.replications * samples * each

    def labels_timed(self, samples: int, paths: int, seconds: float) -> None:
        """Correct the paths' pace, from the `seconds` that so many labels took."""
        placing = self.labels(samples, 0)
        simulating = max(seconds - placing, seconds / 2)
        self.label_pace *= simulating / (self.labels(samples, paths) - placing)

    def epoch(self, method: Optimizer, network: Network, samples: int) -> float:
        """The seconds for one epoch."""
        return self.fit_pace * epoch_work(method, network, samples, self.simulation.replications)

    def timed(
        self, method: Optimizer, network: object, samples: int, epochs: float, seconds: float
    ) -> None:
        """Correct the fit's pace, from the `seconds` that so many `epochs` took."""
        if isinstance(network, Network) and epochs:
            ratio = seconds / epochs / self.epoch(method, network, samples)
            self.fit_pace *= min(max(ratio, 1 / 2), 2)

    def sizes(self, label_seconds: float, fit_seconds: float, axes: int) -> tuple[int, int]:
        """New samples, and paths for each: as many samples as the fit can digest."""
        network = Network(axes, self.width(fit_seconds, axes), 4, "silu")
        recipe = recipe_for(axes).rounds
        epochs = recipe.exact_epochs if self.exact else recipe.epochs
        samples = fit_seconds / epochs / self.epoch(Soap(), network, 2**16) * 2**16
        samples = min(samples, recipe.most_new_samples)
        affordable = label_seconds / self.labels(1, 1 if self.exact else recipe.least_paths)
        samples = int(max(1024, min(samples, affordable, 0.75 * self.most_samples)))
        if self.exact:
            return samples, 1
        # A power of two balances each sample's Sobol points.
        paths = label_seconds / (self.labels(samples, 1) - self.labels(samples, 0))
        paths = 2 ** math.ceil(math.log2(min(max(paths, recipe.least_paths), MAX_PATHS)))
        return max(1024, min(samples, int(label_seconds / self.labels(1, paths)))), paths

    def width(self, fit_seconds: float, axes: int) -> int:
        """The width that a fit of that long can use."""
        counted = fit_seconds / self.fit_pace / self.simulation.replications
        return recipe_for(axes).rounds.network_width(counted, axes)

    def grown(
        self, model: Model | ModuleModel, network: object, fit_seconds: float, axes: int
    ) -> Model | ModuleModel:
        """`model` with the depth of the last round's `network`, and wider unless a width is set."""
        if not (isinstance(model, Model) and isinstance(network, Network)):
            return model
        wider = copy.copy(model)
        wider.width = model.width or max(network.width, self.width(fit_seconds, axes))
        wider.depth = network.depth
        return wider

    def optimizer(
        self, given: Optimizer, network: object, samples: int, fit_seconds: float
    ) -> Optimizer:
        """`given` if any of its settings were, else the method for `network` with those seconds."""
        default = isinstance(given, GaussNewton) and vars(given) == vars(GaussNewton())
        if not (default and type(given) is GaussNewton and isinstance(network, Network)):
            return given
        method = method_for(given, network)
        tolerance = recipe_for(network.inputs).rounds.tolerance
        if isinstance(method, GaussNewton) and tolerance is not None:
            method = GaussNewton(tolerance=tolerance, curvature_samples=max(512, 2 * network.size))
        epochs = min(round(fit_seconds / self.epoch(method, network, samples)), _MOST_EPOCHS)
        if not isinstance(method, GaussNewton):
            return Soap(max(epochs, 4))
        return GaussNewton(max(epochs, 10), method.tolerance, None, method.curvature_samples)
