"""`hydra/sweeper=optuna`: a search, through Optuna's ask and tell.

hydra-optuna-sweeper needs an Optuna older than 3, and can neither check jobs nor resume them.
"""

import json
import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override

from dml_lightning import checks
from dml_lightning.app.jobs.plan import Plan, Point
from dml_lightning.app.sweeps.conclusion import own_metrics
from dml_lightning.app.sweeps.grid import MAX_JOBS, Grid, choices, key, point, read
from dml_lightning.app.sweeps.launchers.base import Launcher, require_extra
from dml_lightning.app.sweeps.sweep import ResumableSweeper
from dml_lightning.errors import InputError
from dml_lightning.files import write_text
from dml_lightning.messages import reason, tell, warn

_PREVIEWED = 4  # random trials that are checked before the search starts
_FROM_TRUE_VALUES = re.compile(
    r"(price|delta|gamma)_(?!dual_gap).*(rmse|error|bias|reference_stderr).*"
    r"|reference_paths|target_met"
)


class OptunaSweeper(ResumableSweeper):
    """`n_trials` jobs, `n_jobs` at a time. trials.json keeps their values, for resuming."""

    def __init__(
        self,
        sampler: dict[str, Any],
        n_trials: int,
        n_jobs: int | None,
        metric: str,
        direction: str,
        seed: int,
        params: Grid | None,
    ) -> None:
        self.trials = checks.count("hydra.sweeper.n_trials", n_trials, most=MAX_JOBS)
        self.batch = None if n_jobs is None else checks.count("hydra.sweeper.n_jobs", n_jobs)
        self.direction: Any = checks.choice("direction", direction, ["minimize", "maximize"])
        self.seed = checks.count("hydra.sweeper.seed", seed, least=0, most=2**31)
        self.sampler, self.params = sampler, params
        self.metric, self.maximise = metric, direction == "maximize"

    def preview(self) -> list[Point]:
        require_extra("optuna", "optuna")
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        composer = self.command.composer
        given = read(composer, self.params or {}) + composer.parse(self.command.overrides)
        self.overrides = list({key(override): override for override in given}.values())
        self.space = {key(o): _distribution(o) for o in self.overrides if o.is_sweep_override()}
        if not self.space:
            raise InputError(
                "There is nothing to search. Add 'lambda=interval(0.1,10)' or the like."
            )
        self._ask(self._study(self.seed))  # a sampler may not suit the space
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(self.seed))
        return [self._point(study.ask(self.space).params) for _ in range(_PREVIEWED)]

    def check(self, previewed: list[Plan]) -> None:
        self._own = {name for plan in previewed for name in own_metrics(plan)}
        if self.metric not in self._own and _FROM_TRUE_VALUES.fullmatch(str(self.metric)):
            warn(f"The search tunes on {self.metric}, so its best value will flatter the pricer.")

    def explore(self, previewed: list[Plan]) -> None:
        import optuna

        file, space = self.output.path / "trials.json", repr(self.space)
        saved = json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
        asked = saved.setdefault(space, [])
        # A new seed on resuming, or the sampler would repeat its first random points.
        study = self._study(self.seed + len(asked))
        for values in asked:
            study.enqueue_trial(values)
        size = len(asked)  # the earlier trials go first, together
        while (done := len(self.results)) < self.trials and not self._exhausted:
            size = size or self.batch or self._capacity()
            trials = [self._ask(study) for _ in range(min(size, self.trials - done))]
            asked[done : done + len(trials)], size = [trial.params for trial in trials], 0
            write_text(file, json.dumps(saved, indent=1))
            plans = self.plan([self._point(trial.params) for trial in trials], first=done)
            for trial, folder in zip(trials, self.run(plans, self.trials), strict=True):
                metrics = folder.outcome()[0]
                # A metric of the user's is left out where it is not finite.
                if not metrics or (self.metric in self._own and self.metric not in metrics):
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                else:
                    study.tell(trial, metrics[checks.choice("metric", self.metric, metrics)])
        if len(self.results) < self.trials:
            tell(f"The sampler has tried every point, after {len(self.results)} trials.")

    def _capacity(self) -> int:
        return self.engine.capacity() if isinstance(self.engine, Launcher) else 1

    def _study(self, seed: int) -> Any:
        import optuna

        arguments = dict(self.sampler)
        name = checks.choice("sampler.name", arguments.pop("name", None), optuna.samplers.__all__)
        try:
            with warnings.catch_warnings(
                action="ignore", category=optuna.exceptions.ExperimentalWarning
            ):
                sampler = getattr(optuna.samplers, name)(seed=seed, **arguments)
        except (TypeError, ValueError, ImportError) as error:
            raise InputError(f"Cannot build hydra.sweeper.sampler: {error}") from None
        study: Any = optuna.create_study(sampler=sampler, direction=self.direction)
        # A sampler that runs out of points calls this, which outside Study.optimize would raise.
        study.stop, self._exhausted = partial(setattr, self, "_exhausted", True), False
        return study

    def _ask(self, study: Any) -> Any:
        try:
            return study.ask(self.space)
        except (ValueError, ImportError) as error:
            raise InputError(
                f"{self.sampler['name']} cannot search this space ({reason(error)}). Choose "
                "another hydra.sweeper.sampler.name, or give lists of values in place of intervals."
            ) from None

    def _point(self, values: Mapping[str, Any]) -> Point:
        def spelled(override: Override) -> str:
            value = values.get(key(override), override.input_line)
            number = f"{value:.4g}" if isinstance(value, float) else value
            return value if isinstance(value, str) else f"{override.get_key_element()}={number}"

        return point(self.command.composer, list(map(spelled, self.overrides)), list(self.space))


def _distribution(override: Override) -> Any:
    from optuna import distributions

    if not isinstance(ends := override.value(), IntervalSweep):
        return distributions.CategoricalDistribution(choices(override))
    whole = isinstance(ends.start, int) and isinstance(ends.end, int)
    kind: Any = distributions.IntDistribution if whole else distributions.FloatDistribution
    try:
        return kind(ends.start, ends.end, log="log" in ends.tags)
    except ValueError as error:
        raise InputError(f"Cannot search {override.input_line}: {error}") from None
