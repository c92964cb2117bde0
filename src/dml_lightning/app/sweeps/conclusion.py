"""From a sweep's folders to its results, and to the command that could break a tie."""

import shlex
from collections.abc import Mapping, Sequence

from dml_lightning.app.jobs.folders import JobFolder, OutputFolder
from dml_lightning.app.jobs.plan import Plan
from dml_lightning.app.jobs.settings import override_key
from dml_lightning.app.reports.comparison import Contest, JobResult, SweepResults
from dml_lightning.labels.simulation import MAX_REPLICATIONS
from dml_lightning.messages import redact

_ENOUGH_FITS = 8
_MORE_FITS = 4  # times as many, which halves a standard error
_MORE_PATHS = 16


def collect(
    jobs: Sequence[tuple[Plan, JobFolder]], output: OutputFolder, metric: str, highest: bool
) -> SweepResults:
    """Put the finished jobs of each product on one reference, and read every job's outcome."""
    from dml_lightning.app.jobs.shared_reference import share_reference

    shifts = share_reference({job: None for _, job in jobs if job.status == "finished"})
    results = []
    for plan, job in jobs:
        (metrics, error), state = job.outcome(), job.state()
        seed, count = (plan.settings[key] if metrics else 1 for key in ("seed", "replications"))
        results.append(
            JobResult(
                plan.point.cells,
                output.name(job),
                metrics,
                error,
                product=plan.product_key,
                seeds=range(int(seed), int(seed) + int(count)),
                replications=job.replications() if metrics else {},
                reference_shifts=shifts.get(job, {}),
                version=state.version if state else None,
            )
        )
    own = [name for plan, _ in jobs for name in own_metrics(plan)]
    return SweepResults(results, metric, highest, own)


def own_metrics(plan: Plan) -> list[str]:
    """The names of the metrics that the user added to a job."""
    given = plan.settings.get("metrics")
    return [name for name in given if given[name]] if isinstance(given, Mapping) else []


def tie_break(
    results: SweepResults, flags: Sequence[str], overrides: Sequence[str], searched: bool
) -> str | None:
    """The command with enough fits, or reference paths, to have a chance of naming a winner."""
    open_contests = [contest for contest in results.contests if contest.ranking.tied]
    if not open_contests:
        return None
    changes = _more_evidence(results.metric, open_contests)
    if searched:  # a search with other settings would try other values
        changes = _finalists(results, open_contests[0], overrides) | changes
        overrides = [o for o in overrides if not override_key(o).startswith("hydra.sweeper")]
    kept = [text for text in overrides if override_key(text) not in changes]
    words = ["dml-lightning", *flags, "-m", *kept, *changes.values()]
    return f"To look closer: {redact(shlex.join(words))}" if changes else None


def shared_fits(results: SweepResults) -> int:
    """The replications of a job whose seeds overlap those of another like it, or else 0."""
    for setting in results.pooled:
        seeds = [seed for job in setting.finished for seed in job.seeds]
        if len(set(seeds)) < len(seeds):
            return len(setting.finished[0].seeds)
    return 0


def _more_evidence(metric: str, contests: list[Contest]) -> dict[str, str]:
    """Overrides, by their keys."""
    tied = [c.settings[index] for c in contests for index in c.ranking.tied]
    jobs = [job for setting in tied for job in setting.finished]
    values = max(len(setting.scores(metric).by_seed) for setting in tied)
    changes: dict[str, object] = {}
    bounded = [setting.scores(metric).bound is not None for setting in tied]
    if any(bounded):
        paths = max(job.metrics.get("reference_paths", 0) for job in jobs)
        changes["reference.paths"] = int(_MORE_PATHS * paths)
    if values < 2 or not all(bounded):
        wanted, first = max(_ENOUGH_FITS, _MORE_FITS * values), jobs[0].seeds
        kept = jobs[0].replications  # by a job of an earlier release, none
        stackable = metric in kept or (not kept and metric == "price_rmse")
        if stackable and not {"seed", "replications"} & jobs[0].cells.keys():
            changes["replications"] = min(max(wanted, 2 * len(first)), MAX_REPLICATIONS)
        else:
            step = max(len(job.seeds) for job in jobs)
            count = max(_ENOUGH_FITS, _MORE_FITS * max(len(each.finished) for each in tied))
            changes["seed"] = f"range({first.start},{first.start + count * step},{step})"
    return {key: f"{key}={value}" for key, value in changes.items()}


def _finalists(results: SweepResults, contest: Contest, overrides: Sequence[str]) -> dict[str, str]:
    """A grid that holds the two best settings of a search."""
    ordered = sorted(contest.settings, key=lambda each: each.scores(results.metric).mean)
    best = (ordered[::-1] if results.highest else ordered)[:2]
    typed = {override_key(text): text.partition("=")[0] for text in overrides}
    grid = {}
    for key in best[0].cells:
        values = ",".join(dict.fromkeys(str(each.cells[key]) for each in best))
        grid[override_key(key)] = f"{typed.get(override_key(key), key)}={values}"
    return grid
