"""Make MLflow show what is on disk. Publishing twice changes nothing, so it can be repeated."""

import csv
import math
import os
import re
import shlex
import socket
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tabulate import tabulate

from dml_lightning.app.jobs.folders import (
    METRICS,
    PRICER,
    REPLICATIONS,
    RESULTS,
    TRACEBACK,
    JobFolder,
    State,
)
from dml_lightning.app.jobs.plan import Plan
from dml_lightning.errors import DmlError
from dml_lightning.messages import redact, warn
from dml_lightning.store.destination import PROBE_SECONDS, Destination
from dml_lightning.validation.evaluation import with_bounds

if TYPE_CHECKING:
    from mlflow.entities import Metric, Run

PARENT = "mlflow.parentRunId"
ERRORS = ("price_rmse", "delta_rmse", "gamma_rmse", "validation_rmse")
_MAX_VALUE = 6000  # characters in a tag or a parameter
_PAUSE_SECONDS = 60  # before a store that kept us waiting is tried again
_T = TypeVar("_T")


class Tracker:
    """The MLflow runs of one output folder, which carry its `identity` as a tag.

    Opening a store can fail. After that no failure is raised, as the results are safe on disk:
    it is kept in `failure`, and a later `publish` makes up for it.
    """

    def __init__(self, destination: Destination) -> None:
        self.destination, self.identity = destination, ""
        self.failure: str | None = None
        self._paused_until, self._warned = 0.0, False
        self._parent: str | None = None
        self._sweep: tuple[str, str] | None = None
        self._during_sweep = ExitStack()
        self._client, self._experiment = destination.open()
        # Filters hold only hexadecimal tags, never the user's text.
        self._host = uuid.uuid5(uuid.NAMESPACE_DNS, socket.gethostname()).hex
        self._owner = {"dml.host": self._host, "dml.process": str(os.getpid())}

    def follow(self, identity: str) -> None:
        """Take over the runs of the folder with this `identity`, which the caller holds."""
        self.identity = identity
        self._attempt(self._end_abandoned_runs)

    def open_sweep(self, name: str, overrides: Sequence[str]) -> None:
        """Start the sweep's parent run, or take it up again."""
        # Set once: a thread that publishes must not change the environment under running jobs.
        self._during_sweep.enter_context(self.destination.in_use())
        self._sweep = (name[:120], shlex.join(map(redact, overrides))[:_MAX_VALUE])
        self._attempt(self._open_parent)

    def close_sweep(self, status: str, files: Sequence[Path]) -> None:
        """Attach the summary to the parent run, and end it."""
        with self._during_sweep:
            self._attempt(lambda: self._close_parent(status, files))

    def retry(self) -> None:
        """Forget past failures, before publishing every job again."""
        self.failure, self._paused_until = None, 0.0

    def has_finished(self, plan: Plan) -> bool:
        """Whether MLflow holds all the results of this job."""
        run = self._attempt(lambda: self._find(plan.fingerprint))
        return run is not None and run.info.status == "FINISHED" and self._has_model(run)

    def start(self, plan: Plan) -> None:
        """Show a job as running, just before it does."""
        self._attempt(lambda: self._log(self._create(plan, None), plan, {}))
        self.retry()

    def publish(self, plan: Plan, folder: JobFolder, with_model: bool = True) -> str | None:
        """Bring the job's run up to date with its folder, and return the run's id.

        Logging a model changes the process's global state: leave it out while a job may be running.
        """
        if (state := folder.state()) is None or state.status == "queued":
            return None
        return self._attempt(lambda: self._publish(plan, folder, state, with_model))

    def _attempt(self, action: Callable[[], _T]) -> _T | None:
        began = time.monotonic()
        try:
            if began >= self._paused_until:
                self.destination.check_reachable()  # MLflow waits for the dead as for the busy
                with self.destination.in_use():
                    return action()
        except DmlError as error:
            self.failure = re.sub(r"\. (Start it|Check tracking).*", "", str(error))[:300]
            if time.monotonic() - began >= PROBE_SECONDS:
                self._paused_until = time.monotonic() + _PAUSE_SECONDS
            if not self._warned:
                warn(f"Cannot write to MLflow ({self.failure}). Results still go to disk.")
            self._warned = True
        return None

    def _publish(self, plan: Plan, folder: JobFolder, state: State, with_model: bool) -> str | None:
        self._open_parent()
        run = self._find(plan.fingerprint, state.fingerprint)
        if run is None and state.status == "interrupted" and state.started is None:
            return None
        run = run or self._create(plan, state.started)
        status = "KILLED" if state.status == "interrupted" else state.status.upper()
        if (run.info.status, run.info.end_time) != (status, state.ended) or not run.data.params:
            self._write(run, plan, folder, state, status)
        elif run.data.tags.get("folder") != str(folder.path):  # it has moved
            self._client.set_tag(run.info.run_id, "folder", str(folder.path))
        if run.info.status == "FINISHED" and state.status == "finished":
            self._update_metrics(run, folder)
        if with_model and state.status == "finished" and not self._has_model(run):
            from dml_lightning.app.tracking.serving import log_model

            try:
                log_model(self.destination.uri, run.info.run_id, folder.path / PRICER)
                self._client.set_tag(run.info.run_id, "dml.model", "logged")
            finally:  # MLflow reopens the run to log a model
                self._client.set_terminated(run.info.run_id, status, state.ended)
        return str(run.info.run_id)

    def _update_metrics(self, run: "Run", folder: JobFolder) -> None:
        """Log what has changed since the job ended, as when its sweep found a finer reference."""
        from mlflow.entities import Metric

        now, logged = time.time_ns() // 1_000_000, run.data.metrics
        changed = [
            Metric(name, value, now, 0)
            for name, value in _figures(folder).items()
            if logged.get(name) != value and math.isfinite(value)
        ]
        if changed:
            self._client.log_batch(run.info.run_id, changed, synchronous=True)
            for name in (METRICS, REPLICATIONS):
                if (folder.path / name).exists():
                    self._client.log_artifact(run.info.run_id, str(folder.path / name))

    def _write(self, run: "Run", plan: Plan, folder: JobFolder, state: State, status: str) -> None:
        """The status goes last, so a finished run is a complete one."""
        run_id, finished = run.info.run_id, state.status == "finished"
        if "error" in run.data.tags:
            self._client.delete_tag(run_id, "error")
        # Plain tags: a run's description would read the user's column names as Markdown.
        tags = (folder.notes() if finished else {}) | {"folder": folder.path, "error": state.error}
        tags["version"] = state.version
        if state.status == "running":
            self._log(run, plan, tags)
            self._client.update_run(run_id, status)
            return
        try:
            self._log(run, plan, tags, list(_metrics(folder, state.ended or 0)) if finished else [])
            for name in (*(RESULTS if finished else [TRACEBACK]), ".hydra/config.yaml"):
                if (folder.path / name).exists():
                    self._client.log_artifact(run_id, str(folder.path / name))
        except BaseException:
            self._client.set_terminated(run_id, "FAILED")  # rather than running for ever
            raise
        self._client.set_terminated(run_id, status, state.ended)

    def _log(
        self, run: "Run", plan: Plan, tags: dict[str, Any], metrics: Sequence["Metric"] = ()
    ) -> None:
        """Write the parameters that the run lacks, with `tags` and `metrics`, in one batch."""
        from mlflow.entities import Param, RunTag

        parameters = {_name(key): value[:_MAX_VALUE] for key, value in plan.parameters.items()}
        tags = tags | self._owner | {"dml.swept": [f"{_name(key)}=" for key in plan.point.cells]}
        lists = {k: v if isinstance(v, list) else [v] for k, v in tags.items() if v is not None}
        texts = {key: " ".join(map(str, items)) for key, items in lists.items()}
        self._client.log_batch(
            run.info.run_id,
            metrics,
            [Param(key, value) for key, value in parameters.items() if key not in run.data.params],
            [RunTag(_name(key), text[:_MAX_VALUE]) for key, text in texts.items() if text],
            synchronous=True,
        )

    def _has_model(self, run: "Run") -> bool:
        """Whether the run has a model, or needs none."""
        return not self.destination.log_model or "dml.model" in run.data.tags

    def _create(self, plan: Plan, started: int | None) -> "Run":
        tags = {"dml.folder": self.identity, "dml.job": plan.fingerprint, **self._owner}
        tags |= {PARENT: self._parent} if self._parent else {}
        return self._client.create_run(self._experiment, started, tags, plan.name or None)

    def _find(self, *fingerprints: str) -> "Run | None":
        job = f"tags.`{PARENT}` = '{self._parent}' and " if self._parent else ""
        job += f"tags.`dml.folder` = '{self.identity}' and tags.`dml.job` = "
        found = (run for key in set(fingerprints) for run in self._search(f"{job}'{key}'"))
        return next(found, None)

    def _open_parent(self) -> None:
        if self._sweep and not self._parent:
            name, overrides = self._sweep
            tags = {"dml.sweep": self.identity, "overrides": overrides, **self._owner}
            found = self._search(f"tags.`dml.sweep` = '{self.identity}'")
            run = found[0] if found else self._client.create_run(self._experiment, None, tags, name)
            self._client.update_run(run.info.run_id, "RUNNING", name)
            for key, value in tags.items() - run.data.tags.items():
                self._client.set_tag(run.info.run_id, key, value)
            self._parent = run.info.run_id

    def _close_parent(self, status: str, files: Sequence[Path]) -> None:
        if parent := self._parent:
            try:
                for file in files:
                    self._client.log_artifact(parent, str(file))
                    if file.name == "summary.csv":
                        self._client.set_tag(parent, "mlflow.note.content", _markdown(file))
            finally:
                self._client.set_terminated(parent, status)

    def _end_abandoned_runs(self) -> None:
        """End the runs that a killed command left: in this folder, or anywhere on this machine."""
        running = "attributes.status = 'RUNNING' and "
        here = self._search(f"{running}tags.`dml.folder` = '{self.identity}'")
        nearby = self._search(f"{running}tags.`dml.host` = '{self._host}'")
        for run in here + [run for run in nearby if _is_dead(run.data.tags.get("dml.process", ""))]:
            self._client.set_terminated(run.info.run_id, "KILLED")

    def _search(self, condition: str) -> list["Run"]:
        return list(self._client.search_runs([self._experiment], condition, max_results=50_000))


def _figures(folder: JobFolder) -> dict[str, float]:
    """A job's metrics, where an error that the reference's noise hides is its upper bound.

    MLflow cannot delete a metric, so the marks of a bound are kept for every simulated reference.
    """
    metrics = with_bounds(folder.metrics())
    figures = {name: value for name, value in metrics.items() if not name.endswith("_bound")}
    for name in list(figures):
        simulated = re.sub("_rmse$", "_reference_stderr", name) in metrics.keys() - {name}
        if simulated:
            figures[f"{name}_measured"] = metrics[name]
        if simulated or f"{name}_bound" in metrics:
            figures[f"{name}_is_bound"] = float(f"{name}_bound" in metrics)
            figures[name] = metrics.get(f"{name}_bound", metrics[name])
    own = {k: v for k, v in metrics.items() if k.removesuffix("_bound") not in metrics}
    return {_name(name): value for name, value in (figures | own).items()}


def _metrics(folder: JobFolder, timestamp: int) -> Iterator["Metric"]:
    """Yield the errors and loss curves. A fixed `timestamp` lets MLflow drop repeated points."""
    from mlflow.entities import Metric

    for name, value in _figures(folder).items():
        yield Metric(name, value, timestamp, 0)
    if (losses := folder.path / "losses.csv").exists():
        for row in csv.DictReader(losses.read_text(encoding="utf-8-sig").splitlines()):
            epoch = int(float(row.pop("epoch")))
            yield from (Metric(_name(k), float(v), timestamp, epoch) for k, v in row.items() if v)


def _markdown(summary: Path) -> str:
    """Return the swept keys, status and errors as a block of code, in which text stays text."""
    with summary.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    texts = list(range(header.index("status") + 1))
    shown = texts + [i for i, name in enumerate(header) if name in ERRORS]
    cells = [[" ".join(row[i].split()) for i in texts] for row in rows]
    for line, row in zip(cells, rows, strict=True):
        named = dict(zip(header, row, strict=True))
        for name in (header[i] for i in shown[len(texts) :]):
            bound = named.get(f"{name}_bound")
            line.append("< " * bool(bound) + (named[name] and f"{float(bound or named[name]):.3g}"))
    table = tabulate(cells, [header[i] for i in shown], disable_numparse=True)
    lines = [f"    {line}\n" for line in table.splitlines()]
    kept = lines[: _MAX_VALUE // max(map(len, lines))]
    rest = len(lines) - len(kept)
    return "".join(kept) + (f"\n{rest} more rows are in summary.csv." if rest else "")


def _name(key: str) -> str:
    """Spell a key in the characters that MLflow allows."""
    plain = re.fullmatch(r"\w+(/\w+)*", key)  # a nested group, such as product/payoff
    return (key if plain else re.sub(r"[^\w.\- ]", "_", key))[-250:]


def _is_dead(process: str) -> bool:
    try:
        if os.name == "posix":  # on Windows, os.kill would end it
            os.kill(int(process), 0)
    except (OSError, ValueError) as error:
        return isinstance(error, ProcessLookupError)  # else it is another user's
    return False
