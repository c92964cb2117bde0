"""From a job's config to the `Job` that it names."""

import inspect
from contextlib import suppress
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from dml_lightning.app.jobs.job import Job
from dml_lightning.errors import DmlError, InputError
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.sampling import Sampling
from dml_lightning.messages import reason
from dml_lightning.product import Product
from dml_lightning.training.loss import Loss

_LAMBDAS = {"lambda_delta": "lambda", "lambda_gamma": "lambda_gamma", "weighting": "weighting"}
_EARLY_STOPPING = "pytorch_lightning.callbacks.EarlyStopping"


def build(config: DictConfig) -> Job:
    """Build the job, or raise the `InputError` that it would have met."""
    trainer = build_group(config, "trainer", dict)
    for key in ("callbacks", "logger"):  # the groups of that name, or arguments of the Trainer
        if config.get(key):
            if trainer.get(key):
                raise InputError(f"Give {key}, or trainer.{key}, but not both.")
            trainer[key] = build_group(config, key)
    return Job(
        build_group(config, "product", Product, LabelFile),
        estimator=build_group(config, "labels", Estimator),
        sampling=build_group(config, "sampling", Sampling),
        model=build_group(config, "model"),
        optimizer=build_group(config, "optimizer"),
        loss=_loss(config),
        metrics=build_group(config, "metrics")
        if isinstance(config.get("metrics"), DictConfig)
        else None,
        pilot=build_group(config, "pilot", dict),
        reference_paths=config.reference.paths,
        **{key: config[key] for key in ("samples", "paths", "seed", "replications")},
        **{key: config.get(key) for key in ("target_error", "max_seconds")},
        **trainer,
    )


def _loss(config: DictConfig) -> Loss:
    """The `loss` group holds the terms, and perhaps the `_target_` of a subclass."""
    given = {argument: config[key] for argument, key in _LAMBDAS.items()}
    plain, group = Loss(**given), config.get("loss")
    if not isinstance(group, DictConfig):  # a config of an earlier release, or a run's tag
        return plain
    for key in group.keys() & {*_LAMBDAS, "lambda"}:
        raise InputError(f"Set {_LAMBDAS.get(str(key), 'lambda')}, and not loss.{key!s}.")
    values: Any = OmegaConf.to_container(group)
    if not values.get("terms"):  # a subclass need not take them
        values.pop("terms", None)
    if "_target_" not in values and (unknown := values.keys() - {"terms"}):
        raise InputError(
            f"loss has no setting '{min(unknown)}'. A term's settings go under loss.terms.NAME."
        )
    loss: Loss = _built("loss", {"_target_": "dml_lightning.Loss"} | values | given, Loss)
    return loss


def build_group(config: DictConfig, key: str, *kinds: type) -> Any:
    """Instantiate one group. A product's own `samples` and `paths` are only defaults."""
    if not isinstance(config[key], DictConfig):
        raise InputError(f"{key} must be a group of settings, not {config[key]!r}. See --help.")
    values: Any = OmegaConf.to_container(config[key])
    if key == "product":
        values = {name: value for name, value in values.items() if name not in ("samples", "paths")}
    for each in values.values():
        if isinstance(each, dict) and key == "metrics":
            _leave_function_uncalled(each)
        if isinstance(each, dict) and key == "callbacks":
            _choose_min_delta(each)
    return _built(key, values, *kinds)


def _leave_function_uncalled(metric: dict[str, Any]) -> None:
    """A metric's `_target_` may be the function itself, whose other keys are its keywords."""
    with suppress(Exception):  # building it names the fault
        if inspect.isfunction(get_object(metric["_target_"])):
            metric.setdefault("_partial_", True)


def _choose_min_delta(callback: dict[str, Any]) -> None:
    if callback.get("_target_") == _EARLY_STOPPING and callback.get("min_delta", 0) is None:
        callback["_target_"] = "dml_lightning.training.early_stopping.RelativeEarlyStopping"
        del callback["min_delta"]


def _built(key: str, values: dict[str, Any], *kinds: type) -> Any:
    try:
        made = instantiate(values, _convert_="all")
    except InstantiationException as error:
        place = str(error).partition("full_key: ")[2].strip()
        place, cause = ".".join(filter(None, [key, place])), error.__cause__ or error
        if isinstance(cause, DmlError):
            raise InputError(f"In {place}: {cause}") from None
        while cause.__cause__ is not None:
            cause = cause.__cause__
        missing = isinstance(cause, ModuleNotFoundError) and cause.name is not None
        hint = " Put your module in the launch folder or in --config-dir." if missing else ""
        raise InputError(f"Cannot build {place}: {reason(cause).rstrip('.')}.{hint}") from None
    if kinds and not isinstance(made, kinds):
        raise InputError(f"{key} needs `_target_: dml_lightning.{kinds[0].__name__}` or the like.")
    return made
