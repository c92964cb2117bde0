"""The files that sum a sweep up: its table in three forms, and its plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dml_lightning.app.reports import markup, sweep_table
from dml_lightning.app.reports.comparison import JobResult, SweepResults
from dml_lightning.errors import DmlError
from dml_lightning.files import write_text
from dml_lightning.messages import reason
from dml_lightning.validation.evaluation import with_bounds

Row = dict[str, Any]
_PLOTS = ("summary.png", "summary.pdf")
_FIGURES = ("figure.png", "figure.pdf", "table.md")
_OWN_COLUMNS = ("status", "seconds", "version", "error", "folder")


def rows(jobs: Sequence[JobResult]) -> list[Row]:
    """A row for each job, with the same keys in all. None is empty."""
    taken = {*jobs[0].cells, *_OWN_COLUMNS}
    metrics = [
        {f"metrics.{k}" if k in taken else k: v for k, v in with_bounds(job.metrics).items()}
        for job in jobs
    ]
    empty = dict.fromkeys(name for each in metrics for name in each)
    return [
        {**job.cells, "status": "finished" if job.error is None else "failed", **(empty | own)}
        | {"seconds": job.seconds, "version": job.version}
        | {"error": job.error or None, "folder": job.folder}
        for job, own in zip(jobs, metrics, strict=True)
    ]


def write(folder: Path, results: SweepResults) -> list[Path]:
    """Write summary.csv with a row for each job, and the table of settings for a paper."""
    from dml_lightning.tables import write_table

    files = [folder / f"summary.{suffix}" for suffix in ("csv", "md", "tex")]
    jobs = rows(results.jobs)
    # As text, since one key can be swept over numbers and words.
    texts = {key: [None if job[key] is None else str(job[key]) for job in jobs] for key in jobs[0]}
    write_table(files[0], texts)
    table = sweep_table.columns(results)
    caption = [*sweep_table.verdicts(results), *sweep_table.legend(results, table)]
    caption += _small_print(results)
    if any(setting.cells for setting in results.shown):
        table = [column for column in table if column.heading != "job"]
    write_text(files[1], markup.markdown(table, caption))
    write_text(files[2], markup.latex(table, caption))
    return files


def draw(folder: Path, results: SweepResults, figure: str | None) -> list[Path]:
    """Draw the plot and the experiment's own `figure`, and return the files."""
    from dml_lightning.app.reports.sweep_plot import plot_errors

    plots = [folder / name for name in _PLOTS]
    finished = [each for each in results.shown if each.finished]
    names = [name for name in sweep_table.shown_metrics(results) if name != "price_max_error"]
    if not finished:
        for plot in plots:
            plot.unlink(missing_ok=True)  # that of an earlier grid
        return []
    points = [{"job": each.jobs[0].folder, **each.metrics, **each.cells} for each in finished]
    plot_errors(points, list(finished[0].cells), plots, names)
    if figure is None:
        return plots

    from dml_lightning.app.reports.figures import drawing

    try:
        drawing.draw(figure, folder, rows(results.jobs))
    except Exception as error:  # overrides can leave a figure without the jobs it needs
        raise DmlError(f"Cannot draw the figure '{figure}': {reason(error)}") from error
    return [*plots, *(folder / name for name in _FIGURES if (folder / name).exists())]


def _small_print(results: SweepResults) -> list[str]:
    """What a reader needs who has only the table, and not the jobs' notes."""
    sentences = []
    if bias := max(job.metrics.get("price_step_bias", 0) for job in results.jobs):
        sentences.append(f"The errors leave out the bias of the time steps, at most {bias:.2g}.")
    if versions := sorted({job.version for job in results.jobs if job.version and job.metrics}):
        sentences.append("Seconds are for one job's labels and fits, and weights for one network.")
        sentences.append(f"Run with dml-lightning {' and '.join(versions)}.")
    return sentences
