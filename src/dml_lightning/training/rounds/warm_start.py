"""A fit that carries on from an earlier pricer, on more labels and perhaps a wider network."""

import math
import time
from typing import Any

import torch
from torch import Tensor

from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.recipe import RECIPE, recipe_for
from dml_lightning.training.module import DifferentialModule
from dml_lightning.training.optimizers.settings import GaussNewton
from dml_lightning.training.preparation.targets import Targets, Units


class WarmModule(DifferentialModule):
    """Fits in `units`, from `previous` if there is one, and keeps that one's training range.

    By the `deadline`, on the clock of `time.perf_counter`, its learning rate has run its course.
    `targeted` says that the worst error counts, and not the mean.
    """

    # Later rounds keep the first one's units, and their labels have far less variance.
    _exact_below = RECIPE.rounds.low_variance

    def __init__(
        self, *settings: Any, units: Units, previous: Pricer | None, deadline: float, targeted: bool
    ) -> None:
        super().__init__(*settings)
        self.units, self.previous, self.deadline = units, previous, deadline
        self._began, self._done, self._tempered = 0.0, 0.0, targeted

    def units_of(self, labels: Labels) -> Units:
        return self.units.to(labels.price.device)

    def first_pricer(self, labels: Labels, scaling: Scaling, targets: Targets) -> Pricer:
        first = super().first_pricer(labels, scaling, targets)
        if self.previous is None:
            return first
        parts = first.parts()
        parts["training_range"] = self.previous.training_range
        parts["weights"] = carried(self.previous, first, labels.inputs[:, -4096:].cpu())
        return Pricer(**parts)

    def on_train_start(self) -> None:
        if self.previous is not None and self._weighs_samples:
            self._noise_weights = self.flat_weights().clone()  # they tell the noise already
        super().on_train_start()
        if self._solver is not None and self._noise_weights is not None:
            self._solver.measure(self._measure_noise(self._noise_weights))
        if self._solver is not None and self.previous is not None:
            self._solver.start_close()
        self._began = time.perf_counter()

    @property
    def cut_short(self) -> bool:
        """Whether Gauss-Newton's steps still gained much when it ended."""
        much = recipe_for(self.network.inputs).rounds.unfinished_gain
        return self._solver is not None and self._solver.gain.max().item() > much

    def share_done(self, epochs: float) -> float:
        if self.deadline < math.inf:
            spent = (time.perf_counter() - self._began) / max(self.deadline - self._began, 1e-9)
            self._done = min(spent, 1.0)
        return max(super().share_done(epochs), self._done)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        least = 5 if isinstance(self.method, GaussNewton) else 50  # steps that any fit needs
        if self.global_step >= least and time.perf_counter() > self.deadline:
            self.trainer.should_stop = True


def carried(previous: Pricer, fresh: Pricer, inputs: Tensor) -> Tensor:
    """Weights for `fresh` that give the prices of `previous` at `inputs`.

    New units keep their fresh incoming weights, and nothing reads them yet. The first layer is
    turned to the new axes by least squares, which is exact if those span the old ones.
    """
    if not (isinstance(fresh.network, Network) and isinstance(previous.network, Network)):
        return previous.weights
    weights, before, after = fresh.weights.clone(), previous.scaling, fresh.scaling
    old, new = previous.network.layers(previous.weights), fresh.network.layers(weights)
    points = torch.nn.functional.pad(after.points(inputs), (0, 0, 0, 1), value=1.0)
    turn = old[0][0] @ before.points(inputs) @ torch.linalg.pinv(points)
    old[0] = turn[:, :, :-1], old[0][1] + turn[:, :, -1:]
    inverse = torch.where(after.price_scale > 0, 1 / after.price_scale, 0)[:, None, None]
    scale, shift = before.price_scale[:, None, None], before.price_mean - after.price_mean
    old[-1] = old[-1][0] * scale * inverse, (old[-1][1] * scale + shift[:, None, None]) * inverse
    for (matrix, bias), (wider, longer) in zip(old, new, strict=True):
        _, units, fan_in = matrix.shape
        wider[:, :units] = 0
        wider[:, :units, :fan_in], longer[:, :units] = matrix, bias
    return weights
