"""A sweep's table as cells, and the sentences that say what it does and does not show."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from dml_lightning.app.reports.comparison import Contest, Setting, SweepResults
from dml_lightning.app.reports.ranking import LEVEL, Gap
from dml_lightning.messages import estimate

_NAMED = 3  # settings in a sentence


@dataclass(frozen=True)
class Column:
    """A column of the table."""

    heading: str
    cells: list[str]
    numeric: bool = False  #: its cells are our figures, and not the user's text


def columns(results: SweepResults) -> list[Column]:
    """The swept keys, the errors, the gap to the leader, and the cost. None is wholly empty."""
    rows = results.shown
    winners = [c.settings[c.ranking.leader] for c in results.contests if not c.ranking.tied]
    found = [
        Column("", ["*" * (row in winners) for row in rows]),
        Column("job", [_listed((job.folder for job in row.jobs), ",") for row in rows]),
        *(Column(key, [_text(row.cells[key]) for row in rows]) for key in rows[0].cells),
        Column("status", [_status(row) for row in rows] if any(map(_failed, rows)) else []),
    ]
    for name in shown_metrics(results):
        found.append(Column(name, [figure(row.metrics, name) for row in rows], True))
        found += _gap_columns(results) if name == results.metric else []
    seconds = [_mean(job.seconds for job in row.finished) for row in rows]
    weights = [row.metrics.get("weights") for row in rows]
    found += [
        Column("seconds", ["" if each is None else f"{each:.1f}" for each in seconds], True),
        Column("weights", ["" if each is None else f"{each:,.0f}" for each in weights], True),
    ]
    return [column for column in found if any(column.cells)]


def shown_metrics(results: SweepResults) -> list[str]:
    """The errors against the reference and against fresh labels, then the user's own metrics."""
    known = dict.fromkeys(name for job in results.jobs for name in job.metrics)
    own = dict.fromkeys(results.own_metrics)
    errors = [n for n in known if n.endswith("_rmse") and n != "validation_rmse" and n not in own]
    names = [*errors, "price_max_error", "validation_rmse", *own, results.metric]
    return [name for name in dict.fromkeys(names) if name in known]


def figure(metrics: Mapping[str, Any], name: str) -> str:
    """A metric with its standard error, or its upper bound if the reference's noise hides it.

    >>> figure({"price_rmse": 0.00156, "price_rmse_bound": 0.00482}, "price_rmse")
    '< 0.00482'
    """
    if (bound := metrics.get(f"{name}_bound")) is not None:
        return f"< {estimate(bound)}"
    value = metrics.get(name)
    known = value is not None and math.isfinite(value)
    return estimate(metrics[name], metrics.get(f"{name}_stderr")) if known else ""


def verdicts(results: SweepResults) -> list[str]:
    """Which setting wins on each product, or why none does."""
    if results.contests:
        return list(dict.fromkeys(_verdict(results, contest) for contest in results.contests))
    if len(results.scored) > 1:
        return ["Each setting prices another product, so none is ranked."]
    if results.scored and len((only := results.scored[0]).finished) > 1:
        mean = figure(only.metrics, results.metric)
        return [f"The jobs differ only in their seed. Over all, {results.metric} is {mean}."]
    return []


def legend(results: SweepResults, table: list[Column]) -> list[str]:
    """What the signs and the columns of `table` mean, and what it was measured against."""
    cells = "".join(cell for column in table if column.numeric for cell in column.cells)
    sentences = []
    if "±" in cells:
        fits = (len({seed for job in row.finished for seed in job.seeds}) for row in results.shown)
        over = _span(filter(None, fits))
        sentences.append(f"± is one standard error, from {over} fits of each setting.")
    if gaps := [gap for c in results.contests for gap in c.ranking.gaps.values() if gap]:
        pairing = {gap.paired for gap in gaps}
        test = "Welch's t-test" if True not in pairing else "a t-test paired by seed"
        test += ", or Welch's where no seeds are shared" * (len(pairing) > 1)
        sentences.append(
            f"The {_gap_name(results)} is to the {_best(results)} {results.metric}"
            f"{' on the same product' * (len(results.contests) > 1)}, and p is from {test}. "
            f"A winner needs p under {LEVEL / len(results.contests):.2g} against every other."
        )
    if "<" in "".join(cell for c in table if c.numeric and c.heading != "p" for cell in c.cells):
        sentences.append("< is an upper bound: the reference's noise is over a third of the error.")
    return sentences + _reference(results)


def _reference(results: SweepResults) -> list[str]:
    simulated = [job for job in results.jobs if "reference_paths" in job.metrics]
    if not simulated:
        return []
    paths = [(job.product, int(job.metrics["reference_paths"])) for job in simulated]
    text = f"The reference is Monte Carlo, on {_span(count for _, count in paths)} paths a point"
    shared = len(dict(paths)) == len(set(paths)) < len(paths)
    return [text + ", and jobs on one product share it" * shared + "."]


def _verdict(results: SweepResults, contest: Contest) -> str:
    ranking, metric = contest.ranking, results.metric
    leader = contest.settings[ranking.leader]
    if not ranking.tied:
        return f"* {_best(results)} {metric}, beyond the noise: {leader.label}."
    if all(len(each.scores(metric).by_seed) < 2 for each in contest.settings):
        one = "fit" if all(len(job.seeds) == 1 for job in leader.jobs) else f"value of {metric}"
        return (
            f"No winner: with one {one} for each setting, a difference cannot be told from noise."
        )
    tied = [contest.settings[index] for index in ranking.tied]
    if all(each.scores(metric).bound is not None for each in tied):
        names = _listed((each.label for each in (leader, *tied)), "; ")
        return f"No winner: the reference's noise hides the differences in {metric} of {names}."
    names = _listed((each.label for each in tied), "; ")
    return f"No winner: {leader.label} has the {_best(results)} {metric}, but ties with {names}."


def _gap_columns(results: SweepResults) -> list[Column]:
    sizes, chances = [""] * len(results.shown), [""] * len(results.shown)
    for contest in results.contests:
        for index, gap in contest.ranking.gaps.items():
            if gap is not None:
                row = results.shown.index(contest.settings[index])
                sizes[row] = _gap_text(gap, contest.ranking.ratios)
                chances[row] = "< 0.001" if gap.p < 0.001 else f"{gap.p:.2g}"
    return [Column(_gap_name(results), sizes, True), Column("p", chances, True)]


def _gap_text(gap: Gap, ratio: bool) -> str:
    size = math.exp(gap.size) if ratio else gap.size
    return "> " * gap.at_least + estimate(size, gap.stderr * (size if ratio else 1))


def _gap_name(results: SweepResults) -> str:
    kinds = {"ratio" if each.ranking.ratios else "difference" for each in results.contests}
    return " or ".join(sorted(kinds))


def _best(results: SweepResults) -> str:
    return "highest" if results.highest else "lowest"


def _failed(row: Setting) -> int:
    return len(row.jobs) - len(row.finished)


def _status(row: Setting) -> str:
    if not row.finished:
        return "failed"
    return f"{_failed(row)} of {len(row.jobs)} failed" if _failed(row) else "finished"


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _span(counts: Iterable[int]) -> str:
    ordered = sorted(counts)
    return " to ".join(dict.fromkeys(f"{count:,}" for count in (ordered[0], ordered[-1])))


def _listed(names: Iterable[str], separator: str) -> str:
    every = list(names)
    if len(every) <= _NAMED + 1:
        return separator.join(every)
    return f"{separator.join(every[:_NAMED])} and {len(every) - _NAMED} more"
