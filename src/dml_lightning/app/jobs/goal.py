"""The accuracy or the time that a user names, and the verdict on it."""

import math
from dataclasses import dataclass

from torch import Tensor

from dml_lightning import checks
from dml_lightning.validation.findings import Report

_SAFETY = 0.85  # a search finds a little less than the worst error


@dataclass(frozen=True)
class Goal:
    """The largest price error wanted, in the price's units, and the seconds for labels and fit."""

    error: float | None
    seconds: float | None

    @classmethod
    def checked(cls, error: object, seconds: object) -> "Goal | None":
        """The goal of `target_error` and `max_seconds`, or None if neither is given."""
        named = {"target_error": error, "max_seconds": seconds}
        each = [v if v is None else checks.number(k, v, above=0) for k, v in named.items()]
        return None if each == [None, None] else cls(*each)

    def fit_error(self, bias: float) -> float:
        """The worst error on fresh labels at which to stop, given the `bias` of the time steps.

        Where that alone misses the target, a fit far better than it would be wasted.
        """
        if self.error is None:
            return -math.inf
        return _SAFETY * (self.error - bias if bias < 0.8 * self.error else bias / 2)


@dataclass(frozen=True)
class Round:
    """Where a run stood after one round."""

    seconds: float  #: since its start
    samples: int
    paths: int  #: of the newest samples
    weights: int
    error: float  #: the best pricer's worst on fresh labels; infinite if none was searched for
    stderr: float  #: of that
    noisy: bool  #: the labels' noise is most of what the fit leaves

    @property
    def searched(self) -> bool:
        """Whether there was time to search for the worst error."""
        return self.error < math.inf


@dataclass(frozen=True)
class Outcome:
    """How a run with a goal ended."""

    goal: Goal
    rounds: list[Round]
    bias: float  #: of the time steps
    ended: str  #: why, to follow "It stopped"
    work: float  #: the seconds that the rounds were planned for; the reference gets half
    biased: bool = False  #: the labels are known to be, or failed their audit
    worst_at: Tensor | None = None  #: where fresh labels found the worst error: (1, inputs)

    def judge(self, report: Report) -> None:
        """Say in `report` whether the target was reached. Its reference can only refute that."""
        last, target, metrics = self.rounds[-1], self.goal.error, report.metrics
        metrics["rounds"], found = (
            float(len(self.rounds)),
            "There was no time to search for its worst error",
        )
        if last.searched:
            metrics["validation_max_error"] = last.error
            found = f"Its worst error on fresh labels is {last.error:.2g}"
        count = f"{len(self.rounds)} round{'s' * (len(self.rounds) > 1)}"
        report.notes.append(
            f"It stopped {self.ended}, after {count} and {last.seconds:.0f} s, with "
            f"{last.samples:,} samples and {last.weights:,} weights. {found}."
        )
        if self.goal.seconds and last.seconds > 1.1 * self.goal.seconds + 1:
            report.warnings.append(
                f"It took {last.seconds:.0f} s, past max_seconds={self.goal.seconds:g}, as an "
                "exercise policy, the choice of steps and the smallest round cannot be cut short. "
                "Allow more time, or lower replications or product.exercise.paths."
            )
        if target is None:
            return
        bias, error = max(self.bias, _resolved(report, "step bias")), _resolved(report, "price")
        met = last.error + last.stderr <= self.goal.fit_error(self.bias) and error + bias <= target
        metrics["target_met"], error = float(met), max(error, last.error if last.searched else 0)
        if met:
            report.notes.append(f"target_error={target:g} was reached.")
            return
        limit = "label noise. Allow more time" if last.noisy else "the network. Allow more time"
        if bias > max(error, target / 2):
            limit = f"the time steps, whose bias is {bias:.2g}. Lower product.max_step"
        if self.biased:
            limit = "the bias of the labels. Use labels=auto"
        sure = "was not reached" if error + bias > target else "may not have been reached"
        report.warnings.append(
            f"target_error={target:g} {sure}: the worst error found is {error + bias:.2g}. "
            f"The best pricer is kept. What limits it is {limit}."
        )


def _resolved(report: Report, name: str) -> float:
    """The worst figure in a line of `report`, or 0 where it is only an upper bound."""
    worst = next((line["worst"] for line in report.lines if line["name"] == name), None)
    return 0.0 if worst is None or worst["bound"] else float(worst["value"])
