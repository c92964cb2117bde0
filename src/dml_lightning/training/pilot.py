"""The paper's pilot search: choose lambda on a small sample."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from dml_lightning.errors import LabelWarning
from dml_lightning.labels.estimators.pathwise import NoLabels
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.sampling import Sobol
from dml_lightning.labels.simulation import Simulation
from dml_lightning.training.data import FileData, LabelData, SimulatedData
from dml_lightning.training.fit import fit
from dml_lightning.training.module import DifferentialModule
from dml_lightning.training.preflight import fitting_gammas
from dml_lightning.training.trainer import device_of
from dml_lightning.validation.evaluation import rmse

_VALIDATION_FACTOR = 32  # validation samples for each pilot sample
_OF_THE_FULL_FIT = ("callbacks", "logger", "enable_checkpointing", "checkpoint", "ckpt_path")


def pilot_search(
    module: DifferentialModule,
    data: SimulatedData | FileData,
    lambdas: Sequence[float],
    samples: int = 512,
    replications: int = 8,
    **trainer: Any,
) -> dict[float, float]:
    """Each lambda's price RMSE against fresh labels, after fits like `module` on `samples`.

    The paper chooses by the error against true prices. Unbiased labels give the same ranking
    on average, and exist for every product. These fits run with no callbacks and no loggers,
    whose state belongs to the full fit.
    """
    scores = {}
    trainer = {name: value for name, value in trainer.items() if name not in _OF_THE_FULL_FIT}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LabelWarning)  # the full fit gives them
        small, validation = _pilot_labels(data, samples, replications, device_of(trainer))
        small, _ = fitting_gammas(small, module.model, module.loss, data.origin)
        for value in lambdas:
            trial = module.with_loss(module.loss.with_lambda(value))
            scores[value] = rmse(fit(trial, LabelData(small), **trainer), validation)["price_rmse"]
    return scores


def _pilot_labels(
    data: SimulatedData | FileData, samples: int, replications: int, device: torch.device
) -> tuple[Labels, Labels]:
    if isinstance(data, FileData):
        rows = data.file.training(data.samples)
        samples = min(samples, rows.price.shape[1] // 2)
        small = data.file.training(samples, replications).up_to(data.order)
        return small, rows.map(lambda tensor: tensor[:, samples:]).up_to(0)
    full = data.simulation
    product, seed = full.product, full.seed + full.replications
    small = Simulation(
        product, full.estimator, full.sampling, samples, full.paths, seed, replications
    ).run(device)
    count = _VALIDATION_FACTOR * samples
    fresh = Simulation(product, NoLabels(), Sobol(), count, full.paths, seed + replications)
    return small, fresh.run(device).map(torch.Tensor.cpu)
