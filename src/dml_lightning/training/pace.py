"""How long paths really take, by the clock. A count cannot know what a user's code costs."""

import copy
import time
import warnings
from dataclasses import dataclass

import torch

from dml_lightning.errors import LabelWarning
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.simulation import Simulation

_FIRST_PATHS = 64
_GROWTH = 6
_MOST_SAMPLES = 256  # a larger trial has more paths for each


@dataclass(frozen=True)
class Pace:
    """The seconds that an estimator takes."""

    call: float  #: however few its paths
    path: float

    def seconds(self, paths: float, calls: int = 1) -> float:
        """For so many `paths` in all."""
        return calls * self.call + paths * self.path


def measure_pace(
    simulation: Simulation,
    device: torch.device,
    seconds: float,
    *,
    estimator: Estimator | None = None,
    negligible: float = 0.0,
) -> Pace:
    """From ever larger trials of `simulation`, which end after about `seconds`.

    Args:
        estimator: In the place of the simulation's own.
        negligible: The trials also end once a path is known to take under this many seconds.
    """
    trial = copy.copy(simulation)
    trial.estimator, trial.replications = estimator or simulation.estimator, 1

    def timed(paths: int) -> tuple[int, float]:
        trial.samples = min(paths, _MOST_SAMPLES)
        trial.paths, start = paths // trial.samples, time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=LabelWarning):  # the run gives them
            trial.run(device)
        return trial.samples * trial.paths, time.perf_counter() - start

    few, short = many, long = timed(_FIRST_PATHS)
    # A first trial is mostly fixed costs, so a second follows unless it would take far too long.
    while long > negligible * many and long < seconds * (_GROWTH if many == few else 1 / 2):
        (few, short), (many, long) = (many, long), timed(_GROWTH * many)
    # The first trial may have paid for an analysis, so a difference alone could be too small.
    path = max((long - short) / max(many - few, 1), long / many / _GROWTH)
    return Pace(max(long - path * many, 0.0), path)
