"""From settings to a result: the one path of Python, the command line and the benchmarks."""

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from dml_lightning import checks
from dml_lightning.app.jobs.goal import Goal, Outcome, Round
from dml_lightning.devices import simulating_on
from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.estimators.auto import Auto
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.sampling import Sampling
from dml_lightning.labels.simulation import MAX_REPLICATIONS, MAX_SEED, Simulation
from dml_lightning.messages import tell
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product
from dml_lightning.recipe import recipe_for
from dml_lightning.training.forecast import LONG, forecast
from dml_lightning.training.loss import Loss
from dml_lightning.training.metrics import Metric, checked_metrics, measured, name_is_taken
from dml_lightning.training.model import as_model
from dml_lightning.training.optimizers.settings import as_optimizer
from dml_lightning.training.preflight import check_fit
from dml_lightning.validation.reference import check_paths
from dml_lightning.validation.report import Report, assess
from dml_lightning.validation.steps import enough_steps

if TYPE_CHECKING:
    from dml_lightning.training.module import DifferentialModule

_OF_ONE_FIT = ("callbacks", "ckpt_path", "max_epochs", "max_steps", "max_time", "min_epochs")
_LEAST_WORK = 4.0  # seconds, for the reference of a job with a goal
_PLAIN_TRAINER = {"accelerator": "auto", "devices": 1, "precision": "32-true", "max_epochs": None}


@dataclass
class Result:
    """A fitted job."""

    pricer: Pricer
    module: "DifferentialModule"
    source: Simulation | LabelFile
    labels: str  #: the estimator that was used, or "file"
    audit: str  #: its verdict
    metrics: dict[str, float]
    notes: list[str]
    report: Report | None = None  #: once it is measured
    outcome: Outcome | None = None  #: of a job with `target_error` or `max_seconds`


class Job:
    """Checked settings for one pricer. Whatever is left out follows the tuned recipe.

    Args:
        samples: By default 1,024 for one input, 16,384 for several, and every row of a file.
            Simulated labels of over 2 GB are made and fitted a part at a time.
        paths: With one asset, by default 10 for one step and else 100. With several, up to 128
            for one step and else 32.
        pilot: The `lambdas`, `samples` and `replications` of a `pilot_search` before the fit.
        reference_paths: For each point of a Monte Carlo reference. None chooses; 0 turns it off.
        target_error: The largest price error wanted in the training range, in the price's units.
            Rounds of more labels and a wider network follow until fresh labels show it.
        max_seconds: The time for labels and fit. With either, `samples` and `paths` are those of
            the first round.
        metrics: Functions of the fitted pricer and of fresh `Labels`, by the names under which
            their values go into the result's metrics.
        trainer: Further keywords go to Lightning's Trainer.
    """

    def __init__(
        self,
        product: Product | LabelFile,
        *,
        estimator: Estimator | None = None,
        sampling: Sampling | None = None,
        samples: int | None = None,
        paths: int | None = None,
        seed: int = 0,
        replications: int = 1,
        model: Any = None,
        optimizer: Any = None,
        loss: Loss | None = None,
        pilot: Mapping[str, Any] | None = None,
        reference_paths: int | None = None,
        target_error: float | None = None,
        max_seconds: float | None = None,
        metrics: Mapping[str, Metric] | None = None,
        **trainer: Any,
    ) -> None:
        self.estimator, self.loss, self.trainer = estimator or Auto(), loss or Loss(), trainer
        if not isinstance(self.loss, Loss):
            raise InputError(f"loss must be a Loss, such as Loss(terms=[...]), not {loss!r}.")
        self.metrics = checked_metrics(metrics)
        self.seed = checks.count("seed", seed, least=0, most=MAX_SEED)
        self.samples, self.paths, self.replications = samples, paths, replications
        self.model, self.optimizer = as_model(model), as_optimizer(optimizer)
        self.pilot = _pilot(pilot or {})
        self.reference_paths = None if reference_paths is None else check_paths(reference_paths)
        self.goal, self._given = Goal.checked(target_error, max_seconds), (samples, paths)
        if self.goal:
            self._check_goal(product)
        self.source: Simulation | LabelFile
        if isinstance(product, LabelFile):
            self.source = product
            product.training(samples, replications)
        elif isinstance(product, Product):
            recipe = recipe_for(len(product.inputs)).labels
            if samples is None:
                self.samples = recipe.samples
            if paths is None:
                self.paths = recipe.paths(product.steps, product.assets)
            self.source = self.simulation(product, sampling)
            self.source.dry_run()
        else:
            raise InputError(f"product must be a Product or a LabelFile, not {product!r}.")
        if any(value != _PLAIN_TRAINER.get(key) for key, value in trainer.items()):
            from dml_lightning.training.trainer import make_trainer  # Lightning is slow to import

            make_trainer(
                self.optimizer.epochs, **{k: v for k, v in trainer.items() if k != "ckpt_path"}
            )
        parts = self.source, self.model, self.optimizer, self.loss, trainer
        check_fit(*parts, estimator=self.estimator, samples=samples, replications=replications)

    def run(self, progress: bool = False) -> Result:
        """Fit the pricer, and measure it."""
        result = self.fit(progress)
        self.measure(result, progress)
        return result

    def fit(
        self,
        progress: bool = False,
        checkpoint: Path | None = None,
        keep: Callable[[Pricer, Round], object] | None = None,
    ) -> Result:
        """Make labels, audit them and fit them. A long fit goes on from its `checkpoint`.

        With a goal, `keep` is given the best pricer after each round.
        """
        from dml_lightning.training.trainer import device_of

        device = device_of(self.trainer)
        with simulating_on(_usable(self.source, device)):
            return self._fit(device, progress, checkpoint, keep)

    def _fit(
        self,
        device: torch.device,
        progress: bool,
        checkpoint: Path | None,
        keep: Callable[[Pricer, Round], object] | None,
    ) -> Result:
        from dml_lightning.app.jobs.refine import Refinement
        from dml_lightning.training.data import FileData, SimulatedData
        from dml_lightning.training.fit import fit
        from dml_lightning.training.module import DifferentialModule
        from dml_lightning.training.pilot import pilot_search

        source, loss, notes, metrics = self.source, self.loss, [], {}
        data: SimulatedData | FileData
        start, outcome = time.perf_counter(), None
        if isinstance(source, Simulation):
            if feature := source.product.exercise:
                feature.policy(progress)
                metrics["policy_seconds"] = time.perf_counter() - start
            tolerance = self.goal.error / 3 if self.goal and self.goal.error else None
            if (product := enough_steps(source.product, tolerance)) is not source.product:
                source = self.simulation(product, source.sampling)
            for sentence in product.warnings():
                warnings.warn(sentence, LabelWarning, stacklevel=2)
            data, labels = SimulatedData(source, progress), source.estimator.name
            notes += product.notes()
            notes += [f"labels=auto chose {labels}: {source.reason}."] if source.reason else []
        else:
            order = 2 if self.estimator.order else 0
            data, labels = FileData(source, self.samples, self.replications, order), "file"
            data.spares_rows = bool(self.metrics)
        module = DifferentialModule(self.model, self.optimizer, loss, self.seed)
        if not self.goal:
            self._forecast(source, device)
        if self.pilot:
            scores = pilot_search(module, data, **self.pilot, **self.trainer)
            best = metrics["pilot_lambda"] = min(scores, key=scores.__getitem__)
            module = module.with_loss(loss.with_lambda(best))
            tried = ", ".join(f"{value:g}: {score:.4g}" for value, score in scores.items())
            notes.append(f"The pilot chose lambda={best:g}. RMSE against fresh labels: {tried}.")
        if self.goal and isinstance(source, Simulation):
            rounds = Refinement(self.goal, source, module, self._given, self.trainer, start)
            pricer, outcome = rounds.run(progress, checkpoint, keep)
            notes += rounds.notes
            module, data, total = rounds.module, rounds.data, outcome.rounds[-1].seconds
            data.seconds["label"] = rounds.label_seconds
            total -= metrics.get("policy_seconds", 0)
        else:
            start = time.perf_counter()
            pricer = fit(module, data, progress, checkpoint=checkpoint, **self.trainer)
            total = time.perf_counter() - start
        seconds = data.seconds | {"fit": total - sum(data.seconds.values())}
        assert data.audit is not None
        metrics |= {f"{stage}_seconds": value for stage, value in seconds.items()}
        metrics |= {f"{kind}_label_noise": value for kind, value in data.audit.noise.items()}
        metrics |= {} if data.audit.score is None else {"audit_score": data.audit.score}
        if isinstance(source, LabelFile):
            rows = data.labels
            notes.append(
                f"Trained on {rows.price.shape[1]:,} rows. Inputs: {_listed(rows.names)}. "
                f"Labels: {_listed(list(rows.columns()))}."
            )
        notes += [*module.notes, *[data.audit.message] * (data.audit.verdict == "passed")]
        verdict = data.audit.verdict
        return Result(pricer, module, source, labels, verdict, metrics, notes, outcome=outcome)

    def measure(
        self, result: Result, progress: bool = False, cache_key: str | None = None
    ) -> Report:
        """Add the errors to a fitted `result`, and the report to its pricer."""
        with simulating_on(_usable(result.source, result.module.data.device)):
            return self._measure(result, progress, cache_key)

    def _measure(self, result: Result, progress: bool, cache_key: str | None) -> Report:
        metrics, module = result.metrics, result.module
        if module.data.validates:
            metrics["validation_rmse"] = module.validation_rmse()
        own = (
            measured(self.metrics, result.pricer, module.data.metric_labels())
            if self.metrics
            else {}
        )
        report = assess(
            result.pricer,
            result.source,
            estimator=result.labels,
            device=str(module.fit_device),
            paths=self.reference_paths,
            fit_seconds=metrics["label_seconds"] + metrics["fit_seconds"],
            work=None if result.outcome is None else max(result.outcome.work / 2, _LEAST_WORK),
            also_at=None if result.outcome is None else result.outcome.worst_at,
            cache_key=cache_key,
            progress=progress,
        )
        report.metrics = result.metrics = report.metrics | metrics
        report.notes[:0] = result.notes
        if result.outcome is not None:
            result.outcome.judge(report)
        if taken := own.keys() & report.metrics.keys() - metrics.keys():
            raise name_is_taken(min(taken))
        report.metrics |= own
        result.report, result.pricer.report = report, report.to_dict()
        return report

    def _forecast(self, source: Simulation | LabelFile, device: torch.device) -> None:
        """Say what to expect of a long fit, and refuse one that the memory cannot hold."""
        expected = forecast(
            *(source, self.model, self.optimizer, self.trainer, device),
            samples=self.samples,
            replications=self.replications,
            reference_paths=self.reference_paths,
        )
        if device.type == "cpu":
            expected.check_memory()
        if expected.seconds > LONG:
            tell(str(expected))

    def _check_goal(self, product: object) -> None:
        if isinstance(product, LabelFile):
            raise InputError(
                "target_error and max_seconds need fresh labels, and a file has none. Drop them, "
                "and set the fit's length with optimizer.epochs."
            )
        given = {f"trainer.{name}": self.trainer.get(name) for name in _OF_ONE_FIT}
        for name, value in (given | {"pilot.lambdas": self.pilot}).items():
            if value:
                raise InputError(
                    f"{name.replace('trainer.callbacks', 'callbacks')} is for a single fit, and "
                    "target_error and max_seconds make several. Drop one or the other."
                )

    def simulation(self, product: Product, sampling: Sampling | None) -> Simulation:
        """The job's labels for `product`."""
        assert self.samples is not None and self.paths is not None
        sizes = self.samples, self.paths, self.seed, self.replications
        product = product.stopped_at_barriers()
        return Simulation(product, self.estimator, sampling, *sizes, 1 if self.goal else None)


def train(
    product: Product | LabelFile,
    *,
    progress: bool = False,
    estimator: Estimator | None = None,
    sampling: Sampling | None = None,
    samples: int | None = None,
    paths: int | None = None,
    seed: int = 0,
    replications: int = 1,
    model: Any = None,
    optimizer: Any = None,
    loss: Loss | None = None,
    pilot: Mapping[str, Any] | None = None,
    reference_paths: int | None = None,
    target_error: float | None = None,
    max_seconds: float | None = None,
    metrics: Mapping[str, Metric] | None = None,
    **trainer: Any,
) -> Pricer:
    """Fit a pricer, and measure it: see its `report`. `Job` describes the arguments.

    >>> from dml_lightning import BlackScholes, Digital
    >>> pricer = train(Product(BlackScholes(vol=0.2), Digital(strike=1.0)))
    >>> pricer.predict([1.0]).price.round(2)
    array([0.46])
    """
    job = Job(
        product,
        estimator=estimator,
        sampling=sampling,
        samples=samples,
        paths=paths,
        seed=seed,
        replications=replications,
        model=model,
        optimizer=optimizer,
        loss=loss,
        pilot=pilot,
        reference_paths=reference_paths,
        target_error=target_error,
        max_seconds=max_seconds,
        metrics=metrics,
        **trainer,
    )
    pricer = job.run(progress).pricer
    for sentence in pricer.report["warnings"]:
        warnings.warn(sentence, LabelWarning, stacklevel=2)
    return pricer


def _usable(source: Simulation | LabelFile, device: torch.device) -> torch.device:
    return source.usable(device) if isinstance(source, Simulation) else device


def _pilot(pilot: Mapping[str, Any]) -> dict[str, Any] | None:
    if pilot.get("lambdas") is None:
        return None
    limits = {"samples": 2**16, "replications": MAX_REPLICATIONS}
    return {"lambdas": checks.numbers("pilot.lambdas", pilot["lambdas"], least=0)} | {
        key: checks.count(f"pilot.{key}", value, most=limits[checks.choice("pilot", key, limits)])
        for key, value in pilot.items()
        if key != "lambdas"
    }


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
