"""A sweep's jobs as settings: those that differ only in their seed are pooled, and then ranked."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import fmean, stdev
from typing import Any

from dml_lightning.app.reports.ranking import LEVEL, Ranking, Scores, rank
from dml_lightning.validation.evaluation import with_bounds

_TIMED = ("policy_seconds", "label_seconds", "fit_seconds")


@dataclass(frozen=True)
class JobResult:
    """What a sweep knows of one job."""

    cells: Mapping[str, Any]  #: its values of the swept keys
    folder: str
    metrics: Mapping[str, float] = field(default_factory=dict)
    error: str | None = None  #: why it did not finish
    product: str = ""  #: only jobs that share it are ranked against each other
    seeds: range = range(1)  #: of its replications
    replications: Mapping[str, Sequence[float]] = field(default_factory=dict)  #: by metric
    reference_shifts: Mapping[str, Sequence[float]] = field(default_factory=dict)  #: by metric
    version: str | None = None  #: of the package that ran it

    @property
    def seconds(self) -> float | None:
        """For the exercise policy, the labels and the fit, of all its replications."""
        times = [self.metrics[name] for name in _TIMED if name in self.metrics]
        return sum(times) if times else None


@dataclass(frozen=True, eq=False)
class Setting:
    """Jobs that differ at most in their seed."""

    cells: Mapping[str, Any]
    jobs: list[JobResult]

    @property
    def label(self) -> str:
        """Such as `labels=lrm lambda=0.1`."""
        return " ".join(f"{key}={value}" for key, value in self.cells.items() if value is not None)

    @cached_property
    def finished(self) -> list[JobResult]:
        """Those of its jobs that have results."""
        return [job for job in self.jobs if job.error is None]

    @cached_property
    def metrics(self) -> dict[str, float]:
        """Each metric's mean, with its `_stderr` over the fits and its `_bound`, where known."""
        if len(self.finished) == 1:
            return with_bounds(self.finished[0].metrics)
        pooled = {}
        known = dict.fromkeys(name for job in self.finished for name in job.metrics)
        derived = {f"{name}_{part}" for name in known for part in ("stderr", "bound")}
        for name in known:
            if name not in derived and (values := list(self._by_seed(name).values())):
                pooled[name] = fmean(values)
                if len(values) > 1:
                    pooled[f"{name}_stderr"] = stdev(values) / math.sqrt(len(values))
                if any(f"{name}_bound" in job.metrics for job in self.finished):
                    pooled[f"{name}_bound"] = pooled[name]
        return with_bounds(pooled)

    def scores(self, metric: str) -> Scores:
        """Its values of `metric`, of which it may have none."""
        shifts = [job.reference_shifts.get(metric, ()) for job in self.finished]
        mean_shifts = [fmean(batch) for batch in zip(*shifts, strict=False)]
        return Scores(self._by_seed(metric), mean_shifts, self.metrics.get(f"{metric}_bound"))

    def _by_seed(self, metric: str) -> dict[Hashable, float]:
        """Independent values: one for each seed, or for each job if it kept only their mean."""
        jobs = [job for job in self.finished if _is_finite(job.metrics.get(metric))]
        if all(metric in job.replications for job in jobs):
            return {
                range(seed, seed + 1): value
                for job in jobs
                for seed, value in zip(job.seeds, job.replications[metric], strict=True)
            }
        values: dict[Hashable, float] = {}
        unused = 0
        for job in sorted(jobs, key=lambda job: job.seeds.start):
            if job.seeds.start >= unused:  # else it shares fits with the last
                values[job.seeds], unused = job.metrics[metric], job.seeds.stop
        return values


@dataclass(frozen=True)
class Contest:
    """Two or more settings on one product."""

    settings: list[Setting]
    ranking: Ranking


@dataclass(frozen=True)
class SweepResults:
    """A sweep's jobs, and the metric that they are ranked by."""

    jobs: list[JobResult]
    asked: str = "price_rmse"
    highest: bool = False  #: higher is better
    own_metrics: Sequence[str] = ()  #: the names of the user's

    @cached_property
    def metric(self) -> str:
        """The one that was asked for, unless no job has it, as with the reference turned off."""
        known = any(self.asked in job.metrics for job in self.jobs)
        return self.asked if known else "validation_rmse"

    @cached_property
    def pooled(self) -> list[Setting]:
        """The settings, in the sweep's order."""
        groups: dict[tuple[tuple[str, Any], ...], list[JobResult]] = defaultdict(list)
        for job in self.jobs:
            group = groups[tuple(cell for cell in job.cells.items() if cell[0] != "seed")]
            group += [job] * all(job.folder != other.folder for other in group)
        return [Setting(dict(cells), jobs) for cells, jobs in groups.items()]

    @cached_property
    def shown(self) -> list[Setting]:
        """The rows of the table: the settings, or the jobs if they all have the same one."""
        alone = [Setting(job.cells, [job]) for job in self.jobs]
        return self.pooled if len(self.pooled) > 1 else alone

    @cached_property
    def scored(self) -> list[Setting]:
        """The settings that have the metric."""
        return [each for each in self.pooled if each.scores(self.metric).by_seed]

    @cached_property
    def contests(self) -> list[Contest]:
        """One for each product with several settings. They share the chance of a false winner."""
        products: dict[str, list[Setting]] = defaultdict(list)
        for setting in self.scored:
            products[setting.finished[0].product].append(setting)
        fields = [settings for settings in products.values() if len(settings) > 1]
        ratios = self.metric.endswith(
            ("_rmse", "_error", "_seconds")
        )  # which scatter in proportion
        return [
            Contest(
                settings,
                rank(
                    [each.scores(self.metric) for each in settings],
                    self.highest,
                    ratios,
                    LEVEL / len(fields),
                ),
            )
            for settings in fields
        ]

    def leading_job(self) -> JobResult | None:
        """The first job of the setting with the best mean, which may be so by chance."""
        choose = max if self.highest else min
        best = choose(self.scored, key=lambda each: each.scores(self.metric).mean, default=None)
        return best.finished[0] if best else None


def _is_finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
