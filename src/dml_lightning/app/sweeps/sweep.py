"""What our sweepers share: check every job, launch the unfinished ones, and leave a summary."""

import copy
import sys
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig, OmegaConf, open_dict

from dml_lightning.app.jobs import interrupts
from dml_lightning.app.jobs.folders import JobFolder, OutputFolder
from dml_lightning.app.jobs.plan import Plan, Point, make_plan
from dml_lightning.app.jobs.settings import resolve
from dml_lightning.app.jobs.task import INTERRUPTED, Task
from dml_lightning.app.jobs.upgrade import EarlierJobs
from dml_lightning.app.reports import printed, summary
from dml_lightning.app.reports.comparison import SweepResults
from dml_lightning.app.sweeps import conclusion
from dml_lightning.app.sweeps.compose import Composer, literal, warn_of_unread_keys
from dml_lightning.app.sweeps.launchers.base import Launcher
from dml_lightning.app.sweeps.watcher import Watcher
from dml_lightning.app.tracking.tracker import Tracker
from dml_lightning.errors import DmlError, InputError
from dml_lightning.files import write_text
from dml_lightning.messages import reason, redact, tell, warn
from dml_lightning.progress import progress_bar
from dml_lightning.store.destination import Destination


@dataclass
class Command:
    """Hydra's task function in a sweep, through which our sweepers see the command as typed."""

    task: Task
    composer: Composer
    overrides: list[str]
    failure: DmlError | None = None

    def __call__(self, config: DictConfig) -> float | None:
        return self.task(config)


def without_credentials(overrides: Sequence[str]) -> list[str]:
    """Overrides for Hydra, which saves and prints them. Only the command talks to MLflow."""
    return [redact(text) if text.lstrip("+").startswith("tracking") else text for text in overrides]


class ResumableSweeper(Sweeper):
    """A sweep whose folder is its record. A subclass says which jobs to `run`."""

    metric = "price_rmse"  #: by which the settings are ranked
    maximise = False

    @abstractmethod
    def preview(self) -> list[Point]:
        """Jobs to check before anything is written. If all of them are bad, so is the command."""

    def check(self, previewed: list[Plan]) -> None:
        """Judge the sweeper's own settings by the jobs, before any has run."""

    @abstractmethod
    def explore(self, previewed: list[Plan]) -> None:
        """Call `run` until the sweep is done."""

    def setup(
        self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig
    ) -> None:
        assert isinstance(task_function, Command)
        self.command, self.master = task_function, config
        folder = Path(str(resolve(config, "hydra.sweep.dir")))
        self.output = OutputFolder(folder, "sweep.json", "hydra.sweep.dir")
        shipped = copy.deepcopy(config)
        with open_dict(shipped):
            shipped.tracking = None  # a launcher may save it, credentials and all
        self.engine = Plugins.instance().instantiate_launcher(
            hydra_context, self.command.task, shipped
        )
        self.results: list[tuple[Plan, JobFolder]] = []

    def sweep(self, arguments: list[str]) -> None:
        plans = self.plan(self.preview())
        shared = plans[0].config
        destination = Destination.from_settings(resolve(shared, "tracking"))
        destination.check_reachable()
        if all(plan.refusal for plan in plans):
            raise InputError(plans[0].error) from plans[0].refusal
        self.check(plans)
        if (figure := resolve(shared, "figure")) is not None:
            from dml_lightning.app.reports.figures.drawing import check_name

            check_name(figure)
        warn_of_unread_keys([plan.config for plan in plans])
        ours = [self.engine] if isinstance(self.engine, Launcher) else []
        if any(launcher.on_cluster for launcher in ours):
            printed.warn_about_cluster(self.output.path, destination)

        self.tracker, status = Tracker(destination), "KILLED"
        with self.output.held():
            self.tracker.follow(self.output.identity())
            self._earlier = EarlierJobs(self.output.jobs())
            write_text(self.output.path / "multirun.yaml", redact(OmegaConf.to_yaml(self.master)))
            try:
                self.tracker.open_sweep(_name(plans[0]), self.command.overrides)
                for launcher in ours:
                    launcher.take_over(self.output.path)
                self.explore(plans)
                status = "FAILED" if self._unfinished() else "FINISHED"
            except Exception:
                status = "FAILED"
                raise
            finally:
                for launcher in ours:
                    launcher.close()
                self._conclude(status, figure)
        if failed := len(self._unfinished()):
            again = printed.same_command("hydra.sweep.dir", self.output.path)
            total = len(dict.fromkeys(folder for _, folder in self.results))
            self.command.failure = DmlError(
                f"{failed} of {total} jobs failed. To retry them, {again}"
            )
        elif why := self.tracker.failure:
            message = printed.not_published(why, "hydra.sweep.dir", self.output.path)
            self.command.failure = DmlError(message)

    def plan(self, points: Sequence[Point], first: int = 0) -> list[Plan]:
        """Check jobs, which are numbered from `first`."""
        plans = []
        with progress_bar("Checking the jobs", len(points), sys.stderr.isatty()) as bar:
            for number, point in enumerate(points, start=first):
                config = self.command.composer.compose(point.overrides)
                with open_dict(config):
                    config.hydra.job.num = config.hydra.job.id = number
                    config.hydra.runtime.output_dir = str(self.output.path / str(number))
                plans.append(make_plan(config, point)[0])
                interrupts.check()
                bar.update()
        return plans

    def run(self, plans: Sequence[Plan], total: int) -> list[JobFolder]:
        """Launch those of `plans` that are not finished, of the sweep's `total`."""
        adopted = [self._earlier.adopt(plan) for plan in plans]
        if old := sum(new is not plan for new, plan in zip(adopted, plans, strict=True)):
            warn(
                f"An earlier release fitted {old} of these jobs. To refit them, name a new folder."
            )
        names = {
            plan.fingerprint: str(resolve(plan.config, "hydra.sweep.subdir"))
            for plan in adopted[::-1]
        }
        folders = self.output.assign(dict(reversed(names.items())))
        jobs = {folders[plan.fingerprint]: plan for plan in adopted}  # lambda=1,1.0 is one job
        waiting = {folder: plan for folder, plan in jobs.items() if folder.status != "finished"}
        before = len(self.results)
        if not before:
            tell(printed.sweep_start(total, len(jobs) - len(waiting), self.output.path))
        self.results += [(plan, folders[plan.fingerprint]) for plan in adopted]
        for folder, plan in waiting.items():
            folder.queue(plan.fingerprint, plan.config.hydra.job.num)
            if plan.refusal is not None:
                plan.save(folder.path)
                folder.end("failed", plan.error)
        with Watcher(jobs, self.tracker, before, total):
            self._launch({folder: plan for folder, plan in waiting.items() if not plan.refusal})
        return [folder for _, folder in self.results[before:]]

    def _launch(self, jobs: dict[JobFolder, Plan]) -> None:
        if not jobs:
            return
        root = self.output.path
        batch = [
            [
                *(o for o in without_credentials(plan.point.overrides) if not _is_hydras(o)),
                literal("hydra.sweep.dir", root),
                literal("hydra.sweep.subdir", self.output.name(folder)),
            ]
            for folder, plan in jobs.items()
        ]
        why = "Its worker ended without a result."
        try:
            returns = self.engine.launch(batch, next(iter(jobs.values())).config.hydra.job.num)
            for folder, returned in zip(jobs, returns, strict=True):
                if returned.status == JobStatus.FAILED:  # reading return_value would print
                    folder.abandon("failed", reason(vars(returned)["_return_value"]))
        except Exception as error:  # of the engine: a job's own failure is already on disk
            why = reason(error)
        interrupts.check()
        for folder in jobs:
            folder.abandon("failed", why)

    def _unfinished(self) -> set[JobFolder]:
        return {folder for _, folder in self.results if folder.status != "finished"}

    def _conclude(self, status: str, figure: str | None) -> None:
        """Write the summary, bring MLflow up to date with the disk, and report."""
        for folder in self._unfinished():
            folder.abandon("interrupted", INTERRUPTED)
        root, files = self.output.path, []
        # A command line that pins a grid's key repeats rows.
        results = list({(job, plan.label): (plan, job) for plan, job in self.results}.values())
        if not results:
            return self.tracker.close_sweep(status, [])
        found = None
        try:
            found = conclusion.collect(results, self.output, self.metric, self.maximise)
            files += summary.write(root, found)
            self.tracker.retry()
            for plan, job in results:
                self.tracker.publish(plan, job)
            files += summary.draw(root, found, figure if status == "FINISHED" else None)
        except Exception:
            status = "FAILED"
            raise
        finally:
            self.tracker.close_sweep(status, files)
            if found:
                self._report(found, files)
            if status == "KILLED":
                tell(f"To resume, {printed.same_command('hydra.sweep.dir', root)}")

    def _report(self, found: SweepResults, files: list[Path]) -> None:
        finished = [job for _, job in self.results if job.status == "finished"]
        notes = {self.output.name(job): job.notes() for job in finished}
        command = self.command.composer.flags, self.command.overrides
        advice = conclusion.tie_break(found, *command, self.results[0][0].searched)
        printed.print_sweep(found, advice, notes, files, self.tracker.destination)
        if shared := conclusion.shared_fits(found):
            warn(
                "Jobs share fits, as replication i takes seed + i, and each counts only once. "
                f"Space the seeds: 'seed=range(0,{8 * shared},{shared})'."
            )


def _is_hydras(override: str) -> bool:
    """Whether Hydra passes the override on to every job by itself."""
    return override.lstrip("+~").startswith(("hydra.", "hydra/"))


def _name(first: Plan) -> str:
    if "experiment" in first.choices:
        return f"experiment {first.choices['experiment']}"
    fixed = [key for key in ("product", "labels") if key not in first.point.cells]
    chosen = " ".join(first.choices[key] for key in fixed if key in first.choices)
    return f"sweep of {', '.join(first.point.cells) or 'one job'}: {chosen}".rstrip(": ")
