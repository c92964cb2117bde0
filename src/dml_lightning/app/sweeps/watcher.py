"""Follow jobs by their folders while a launcher runs them."""

import sys
import threading

from tqdm import tqdm

from dml_lightning.app.jobs.folders import JobFolder, State
from dml_lightning.app.jobs.plan import Plan
from dml_lightning.app.tracking.tracker import Tracker
from dml_lightning.errors import DmlError
from dml_lightning.messages import reason, tell, warn


class Watcher:
    """Within its block, shows the progress of `jobs`, and publishes each change of state."""

    def __init__(
        self, jobs: dict[JobFolder, Plan], tracker: Tracker, before: int, total: int
    ) -> None:
        self._jobs, self._tracker, self._before, self._total = jobs, tracker, before, total
        self._seen: dict[JobFolder, State | None] = {}
        self._done = {folder for folder in jobs if folder.status == "finished"}
        self._ended, self._aborted = threading.Event(), False
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def __enter__(self) -> None:
        done = self._before + len(self._done)
        self._bar = tqdm(total=self._total, initial=done, unit="job", leave=False, disable=None)
        self._look()
        self._thread.start()

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._aborted = error is not None
        self._ended.set()
        self._thread.join()
        self._bar.close()

    def _watch(self) -> None:
        try:
            while not self._ended.wait(0.5):
                self._look()
            self._look()
        except (OSError, DmlError) as error:
            warn(f"Cannot follow the jobs, so they are published at the end: {reason(error)}")

    def _look(self) -> None:
        for folder, plan in self._jobs.items():
            known = self._seen.get(folder)
            if self._aborted or (known and known.status == "finished"):
                continue
            state = self._seen[folder] = folder.state()
            if state is None or state == known:
                continue
            if state.ended and folder not in self._done:
                self._done.add(folder)
                self._bar.update()
                if state.error or not sys.stderr.isatty():
                    outcome = f"{state.status}: {state.error}".removesuffix(": ")
                    count = f"[{self._before + len(self._done)}/{self._total}]"
                    tell(f"{count} {plan.label or plan.name} {outcome}")
            self._tracker.publish(plan, folder, with_model=False)
