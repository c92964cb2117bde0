"""The work of simulating and fitting, counted on a scale of about a second of one core.

Runs size their references and their rounds by this count, and not by the clock, so that a seed
gives the same result on any machine.
"""

from dataclasses import dataclass

_STATE = (25e-9, 60e-9, 90e-9)  # one state of one path, by the order of its derivatives
_DRAW = 80e-9
_STATE_DEPENDENT = 3  # coefficients that depend on the state cost this much more
_THROUGH_VARIANCE = 3  # for each order, where derivatives go back through the variance's steps
_POLICY_UNIT = 7e-9  # with the unit's share of the features and the hedge
_PAYOFF_SPOT = 8e-9
_INPUT = 1.5e-6  # placing one input of a sample, and scaling its labels
_WEIGHT, _UNIT = 3e-10, 8e-9  # of a network, for one sample in one epoch
_MATRIX_ENTRY, _JACOBIAN_ENTRY = 4e-11, 2e-9
_GAUSS_NEWTON_STEP, _BATCH_STEP = 6e-3, 1e-3  # what a step takes whatever its size
_ROTATION = 3e-10  # of a layer, for the cube of its width
_WHOLE_FIT = 4e-4  # of one sample, under the tuned recipe


@dataclass(frozen=True)
class PathWork:
    """What one path of a product takes."""

    states: int  #: that it visits
    draws: int
    state_dependent: bool  #: its steps' coefficients depend on the state
    through_variance: bool  #: an input moves a variance that has steps of its own
    policy: float = 0.0  #: the work of following an exercise policy

    def seconds(self, order: int, cost: float, points: int) -> float:
        """From each of `points` inputs, on shared draws, under an estimator of that `cost`."""
        state = _STATE[order] * (_STATE_DEPENDENT if self.state_dependent else 1)
        state *= _THROUGH_VARIANCE**order if self.through_variance else 1
        path = self.states * state + self.policy * (1 + order)
        return points * path * cost + self.draws * _DRAW


def policy(units: int, spots: int) -> float:
    """One path under an exercise policy of so many `units`, whose payoff reads so many `spots`."""
    return units * _POLICY_UNIT + spots * _PAYOFF_SPOT


def placing(inputs: int) -> float:
    """Drawing one sample's `inputs`, and scaling its labels."""
    return _INPUT * inputs


def whole_fit(samples: int) -> float:
    """A default fit of so many `samples`."""
    return _WHOLE_FIT * samples


def gradient_epoch(weights: int, units: int, samples: int, batches: float, copies: int) -> float:
    """One epoch of a method that takes gradients, on `copies` stacked networks."""
    return batches * _BATCH_STEP + copies * _passes(weights, units, samples)


def soap_rotations(layers: int, width: int) -> float:
    """What SOAP adds to one step. It counts only where the layers are very wide."""
    return _ROTATION * layers * width**3


def gauss_newton_step(weights: int, units: int, samples: int, rows: int, copies: int) -> float:
    """One step of Gauss-Newton, whose Jacobian has so many `rows`."""
    matrix = rows * weights * (weights * _MATRIX_ENTRY + _JACOBIAN_ENTRY)
    return _GAUSS_NEWTON_STEP + copies * (2 * _passes(weights, units, samples) + matrix)


def _passes(weights: int, units: int, samples: int) -> float:
    return samples * (weights * _WEIGHT + units * _UNIT)
