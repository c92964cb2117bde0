"""Jobs from the packaged configs, run in this process with no files and no MLflow."""

import json
import time
import warnings
from dataclasses import dataclass

from omegaconf import OmegaConf
from torch import Tensor

from dml_lightning import DifferentialModule, LabelWarning, Pricer, Simulation, Truth, true_values
from dml_lightning.app.jobs.build import build
from dml_lightning.app.jobs.job import Job
from dml_lightning.app.sweeps.compose import Composer, job_config
from dml_lightning.messages import estimate
from dml_lightning.validation.evaluation import replication_errors


@dataclass(frozen=True)
class Result:
    """A fitted job. `errors` holds each replication's RMSE, by kind of value."""

    module: DifferentialModule
    pricer: Pricer
    truth: Truth
    errors: dict[str, Tensor]
    seconds: float  #: for labels, audit and fit

    def mean(self, kind: str) -> float:
        """The mean RMSE over the replications."""
        return self.errors[kind].mean().item()

    def text(self, kind: str) -> str:
        """The mean RMSE with its standard error."""
        each = self.errors[kind]
        return estimate(self.mean(kind), each.std().item() / len(each) ** 0.5)


def job(overrides: str) -> Job:
    """The job that a command line of `overrides` describes."""
    return build(job_config(Composer().compose(overrides.split())))


def simulation(overrides: str) -> Simulation:
    """Its simulation."""
    return job(overrides).source


def run(overrides: str) -> Result:
    """Fit the job that a command line of `overrides` describes."""
    config = job_config(Composer().compose(overrides.split()))
    built = build(config)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=LabelWarning):
        fitted = built.fit()
    seconds = time.perf_counter() - start
    key = json.dumps(OmegaConf.to_container(config.product))
    truth = true_values(fitted.source.product, config.reference.paths, key)
    errors = replication_errors(fitted.pricer, truth)
    return Result(fitted.module, fitted.pricer, truth, errors, seconds)
