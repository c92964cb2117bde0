"""`hydra/sweeper=optuna`: a search, through Optuna's ask and tell.

hydra-optuna-sweeper needs an Optuna older than 3, and can neither check jobs nor resume them.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override

from dml_lightning import checks
from dml_lightning.app.jobs.plan import Plan, Point
from dml_lightning.app.sweeps.conclusion import own_metrics
from dml_lightning.app.sweeps.grid import MAX_JOBS, Grid, choices, key, point, read
from dml_lightning.app.sweeps.launchers.base import require_extra
from dml_lightning.app.sweeps.sweep import ResumableSweeper
from dml_lightning.errors import InputError
from dml_lightning.files import write_text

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
        self._sampler(self.seed)
        study = optuna.create_study(sampler=optuna.samplers.RandomSampler(self.seed))
        return [self._point(study.ask(self.space).params) for _ in range(_PREVIEWED)]

    def check(self, previewed: list[Plan]) -> None:
        own = {name for plan in previewed for name in own_metrics(plan)}
        if self.metric not in own and _FROM_TRUE_VALUES.fullmatch(str(self.metric)):
            raise InputError(
                f"{self.metric} is computed from true values, so a search on it would flatter the "
                "pricer. Search on validation_rmse, or on a metric of your own."
            )

    def explore(self, previewed: list[Plan]) -> None:
        import optuna

        file, space = self.output.path / "trials.json", repr(self.space)
        saved = json.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
        asked = saved.setdefault(space, [])
        # A new seed on resuming, or the sampler would repeat its first random points.
        sampler = self._sampler(self.seed + len(asked))
        study = optuna.create_study(sampler=sampler, direction=self.direction)
        for values in asked:
            study.enqueue_trial(values)
        size = len(asked)  # the earlier trials go first, together
        while (done := len(self.results)) < self.trials:
            size = size or self.batch or getattr(self.engine, "slots", 1)
            trials = [study.ask(self.space) for _ in range(min(size, self.trials - done))]
            asked[done : done + len(trials)], size = [trial.params for trial in trials], 0
            write_text(file, json.dumps(saved, indent=1))
            plans = self.plan([self._point(trial.params) for trial in trials], first=done)
            for trial, folder in zip(trials, self.run(plans, self.trials), strict=True):
                if not (metrics := folder.outcome()[0]):
                    study.tell(trial, state=optuna.trial.TrialState.FAIL)
                else:
                    study.tell(trial, metrics[checks.choice("metric", self.metric, metrics)])

    def _sampler(self, seed: int) -> Any:
        from optuna import samplers

        arguments = dict(self.sampler)
        name = checks.choice("sampler.name", arguments.pop("name", None), samplers.__all__)
        try:
            return getattr(samplers, name)(seed=seed, **arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot build hydra.sweeper.sampler: {error}") from None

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
