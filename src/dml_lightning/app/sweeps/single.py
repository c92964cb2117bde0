"""One run: check it, hold its folder while Hydra runs it, publish it and report it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from omegaconf import DictConfig, open_dict

from dml_lightning.app.jobs.folders import TRACEBACK, JobFolder, OutputFolder
from dml_lightning.app.jobs.plan import Point, make_plan
from dml_lightning.app.jobs.settings import resolve
from dml_lightning.app.jobs.task import INTERRUPTED, Task, with_hydra
from dml_lightning.app.reports import printed
from dml_lightning.app.sweeps.compose import literal, warn_of_unread_keys
from dml_lightning.app.tracking.tracker import Tracker
from dml_lightning.errors import DmlError, InputError
from dml_lightning.store.destination import Destination


def run_single(
    config: DictConfig,
    overrides: Sequence[str],
    launch: Callable[[str], object],
    destination: Destination | None = None,
) -> JobFolder:
    """Call `launch` with the override that names the run's folder.

    Hydra writes into that folder before it calls a task, and ignores a callback that raises. So
    this comes first: bad input leaves no folder, and an earlier run's files are set aside.
    """
    destination = destination or Destination.from_settings(resolve(config, "tracking"))
    destination.check_reachable()
    path = config.hydra.runtime.get("output_dir") or resolve(config, "hydra.run.dir")
    output = OutputFolder(Path(str(path)), ".run.json", "hydra.run.dir")
    with open_dict(config):
        config.hydra.runtime.output_dir = str(output.path)
    plan, _ = make_plan(config, Point(list(overrides)))
    if plan.refusal is not None:
        raise InputError(plan.error) from plan.refusal
    warn_of_unread_keys([config])

    folder, tracker = JobFolder(output.path), Tracker(destination)
    with output.held():
        tracker.follow(output.identity())
        state = folder.state()
        finished = state and (state.status, state.fingerprint) == ("finished", plan.fingerprint)
        try:
            if not finished or tracker.has_finished(plan):  # else only the upload is missing
                folder.set_results_aside()
                tracker.follow(output.identity(renew=True))
                folder.queue(plan.fingerprint, config.hydra.job.get("num"))
                tracker.start(plan)
                launch(literal("hydra.run.dir", output.path))
        except DmlError as error:
            folder.abandon("failed", str(error))
        finally:
            folder.abandon("interrupted", INTERRUPTED)
            run_id = tracker.publish(plan, folder)
        state = folder.state()
    assert state is not None
    if state.status != "finished":
        trace = folder.path / TRACEBACK
        where = f" (traceback in {printed.short(trace)})" if trace.exists() else ""
        raise DmlError(state.error + where)
    printed.print_run(folder.path, folder.metrics(), folder.notes(), destination, run_id)
    if tracker.failure:
        raise DmlError(printed.not_published(tracker.failure, "hydra.run.dir", folder.path))
    return folder


@dataclass(frozen=True)
class Unplanned:
    """The task under another package's sweeper, for which each job is a single run."""

    task: Task
    destination: Destination

    def __call__(self, config: DictConfig) -> float | None:
        self.task.allow_imports()
        whole = with_hydra(config)
        typed = whole.hydra.overrides.task
        folder = run_single(whole, typed, lambda _: self.task(config), self.destination)
        return folder.metrics().get("validation_rmse")
