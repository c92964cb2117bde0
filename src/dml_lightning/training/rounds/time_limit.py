"""What `max_seconds` leaves room for, where even the smallest usual round would not fit in it."""

import torch

from dml_lightning import work
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.training.pace import Pace, measure_pace
from dml_lightning.training.rounds.sizes import Costs
from dml_lightning.validation import batches

_TRIAL_SHARE = 0.02  # of the limit, for timing one estimator
_LONGEST_TRIAL = 0.3  # seconds
_LEAST_SAMPLES = 64
_LEAST_FIT = 0.05  # share of a whole fit's work that its set-up and first steps take
_SEARCH = 8_500, 10  # the paths and the calls of the smallest search for the worst error
_ASCENT = 25_000, 12  # and of its gradient ascent, with several inputs
_MOST_SEARCHING = 0.4  # share of the limit


class TimeLimit:
    """Times the labels and the search on trials, and corrects the paces of `costs`.

    Attributes:
        search_seconds: The least that a search for the worst error takes.
        searches: Whether the limit leaves time for that.
    """

    def __init__(self, seconds: float, costs: Costs, device: torch.device) -> None:
        simulation, self.costs = costs.simulation, costs
        product, trial = simulation.product, min(_TRIAL_SHARE * seconds, _LONGEST_TRIAL)

        def pace(order: int | None) -> tuple[Pace, float]:
            """An estimator's pace, and by how much that is slower than its count."""
            estimator = simulation.estimator if order is None else unbiased(product, order)[0]
            counted = batches.work(product, estimator, 1)
            found = measure_pace(simulation, device, trial, estimator=estimator, negligible=counted)
            return found, max(found.path / counted, 1.0)

        self._labels, costs.label_pace = pace(None)
        self.search_seconds = _SEARCH[1] * self._labels.call  # a guess, if trials would be too slow
        if self._labels.call < seconds / _SEARCH[1]:
            prices, costs.check_pace = pace(0)
            self.search_seconds = prices.seconds(*_SEARCH)
        if len(product.inputs) > 1 and self.search_seconds < _MOST_SEARCHING * seconds:
            self.search_seconds += pace(1)[0].seconds(*_ASCENT)
        self.searches = costs.exact or self.search_seconds < _MOST_SEARCHING * seconds

    @property
    def shortest_round(self) -> float:
        """The seconds of a round on the fewest labels."""
        return 2 * self._seconds(_LEAST_SAMPLES, 1) + self.searches * self.search_seconds

    def sizes(self, samples: int, paths: int, seconds: float) -> tuple[int, int]:
        """Those sizes, cut until their labels and the start of their fit take under `seconds`."""
        while self._seconds(samples, paths) > seconds:
            if paths > 1 and self._seconds(samples, 0) < seconds / 2:
                paths //= 2
            elif samples > _LEAST_SAMPLES:
                samples = max(samples // 2, _LEAST_SAMPLES)
            else:
                return samples, 1
        return samples, paths

    def _seconds(self, samples: int, paths: int) -> float:
        fitting = _LEAST_FIT * work.whole_fit(samples * self.costs.simulation.replications)
        return self._labels.call + self.costs.labels(samples, paths) + fitting
