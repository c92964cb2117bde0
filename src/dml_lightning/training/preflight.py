"""What a fit takes and what it refuses, known before it starts and without Lightning."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.simulation import Simulation
from dml_lightning.training.loss import Loss
from dml_lightning.training.model import Model, ModuleModel, check_size
from dml_lightning.training.optimizers.settings import GaussNewton, Optimizer
from dml_lightning.training.terms.samples import TRIAL_SAMPLES, try_terms

#: Where labels come from: the user named their kind, `labels=auto` did, or a file holds them.
Origin = Literal["chosen", "auto", "file"]


def check_fit(
    source: Simulation | LabelFile,
    model: Model | ModuleModel,
    optimizer: Optimizer,
    loss: Loss,
    trainer: Mapping[str, Any],
    *,
    estimator: Estimator | None = None,
    samples: int | None = None,
    replications: int = 1,
) -> None:
    """Raise the `InputError` that the fit would meet. `trainer` holds the Trainer's arguments.

    `estimator`, `samples` and `replications` are those given with a label file.
    """
    if isinstance(source, Simulation):
        inputs, samples = len(source.product.inputs), source.samples
        if origin_of(source) == "chosen" and min(source.estimator.order, loss.order) > 1:
            _refuse_gammas(model, inputs)
        check_parts(source.parts, optimizer, trainer.get("max_epochs") or optimizer.epochs)
    else:
        rows = source.training(samples)
        _, samples, inputs = rows.inputs.shape
        if rows.gamma_pairs and estimator and min(estimator.order, loss.order) > 1:
            _refuse_gammas(model, inputs)
    network = model.network(1 if model.pca else inputs, samples)
    check_size(network, source.replications if isinstance(source, Simulation) else replications)
    optimizer.check(network, str(trainer.get("precision") or 32))
    check_gradients(optimizer, trainer)
    if loss.own_terms and (few := _few_labels(source)) is not None:
        check_terms(try_terms(loss.own_terms, few)[0], model, inputs)


def _few_labels(source: Simulation | LabelFile) -> Labels | None:
    """Labels to try the loss's terms on, unless they would need an exercise policy."""
    if isinstance(source, LabelFile):
        return source.training()
    if source.product.exercise:
        return None
    few = copy.copy(source)
    few.samples, few.paths, few.replications = TRIAL_SAMPLES, 2, 1
    with warnings.catch_warnings(action="ignore", category=LabelWarning):  # the fit gives them
        return few.run()


def check_terms(order: int, model: Model | ModuleModel, inputs: int) -> None:
    """Refuse loss terms that read derivatives up to an `order` that the network does not have."""
    if order > 1 and not model.network(inputs, 1).has_gamma:
        raise InputError(
            f"{_subject(model)} has no gamma, so a loss term that reads gamma could not change "
            "its fit. Use a smooth activation such as softplus, or drop the term."
        )


def check_gradients(optimizer: Optimizer, trainer: Mapping[str, Any]) -> None:
    """Refuse the Trainer's arguments that `optimizer` would ignore."""
    if isinstance(optimizer, GaussNewton):
        if trainer.get("gradient_clip_val"):
            raise InputError(
                "gauss_newton has no gradient to clip. Drop that, or use optimizer=adam."
            )
        if (trainer.get("accumulate_grad_batches") or 1) != 1:
            raise InputError(
                "gauss_newton has no batches to accumulate. Drop that, or use optimizer=adam."
            )


def check_parts(parts: int, optimizer: Optimizer, epochs: int) -> None:
    """Refuse a fit that would not see all `parts` of the labels."""
    if parts > 1 and isinstance(optimizer, GaussNewton) and not optimizer.chooses:
        raise InputError(
            f"The labels come in {parts} parts, and Gauss-Newton's whole matrix needs them at "
            "once. Drop optimizer.tolerance, weight_decay and curvature_samples, or lower samples."
        )
    if parts > epochs:
        raise InputError(
            f"The labels come in {parts} parts, and each needs an epoch. Raise optimizer.epochs "
            f"from {epochs}, or lower samples."
        )


def origin_of(simulation: Simulation) -> Origin:
    """Who chose the simulation's estimator."""
    return "auto" if simulation.reason else "chosen"


def usable_labels(
    labels: Labels, model: Model | ModuleModel, loss: Loss, origin: Origin
) -> tuple[Labels, list[str]]:
    """The labels that enter the fit, and notes on them.

    Labels of weight 0 are dropped here, so that nothing later can learn from them.
    """
    labels, notes = fitting_gammas(labels.up_to(loss.order), model, loss, origin)
    if not loss.lambda_delta:
        labels = replace(labels, delta=labels.delta[..., :0], delta_inputs=[])
        if labels.gamma_pairs:
            notes.append(
                "lambda=0 leaves the gamma labels in the fit. For prices alone, add lambda_gamma=0."
            )
    return labels, notes


def fitting_gammas(
    labels: Labels, model: Model | ModuleModel, loss: Loss, origin: Origin
) -> tuple[Labels, list[str]]:
    """`labels` without gammas that the network cannot follow, unless the user asked for them."""
    if not (labels.gamma_pairs and loss.lambda_gamma):
        return labels, []
    if origin == "chosen":
        _refuse_gammas(model, len(labels.names))
    if model.network(len(labels.names), labels.price.shape[1]).has_gamma:
        return labels, []
    if origin == "auto":
        return labels.up_to(1), [f"{_subject(model)} has no gamma, so it fits no gamma labels."]
    warnings.warn(
        f"{_subject(model)} has no gamma, so the file's gamma columns are not used. Use a smooth "
        "activation such as softplus, or set lambda_gamma=0.",
        LabelWarning,
        stacklevel=2,
    )
    return labels.up_to(1), []


def _refuse_gammas(model: Model | ModuleModel, inputs: int) -> None:
    if isinstance(model, Model):
        model.check(2)
    elif not model.network(inputs, 1).has_gamma:
        raise InputError(
            f"{_subject(model)} has no gamma, so it cannot fit gamma labels. Give it a smooth "
            "activation such as nn.Softplus, or set lambda_gamma=0."
        )


def _subject(model: Model | ModuleModel) -> str:
    return f"A {model.activation} network" if isinstance(model, Model) else "Your module"
