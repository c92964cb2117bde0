"""About how long a run will take, and how much memory, before it starts."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch

from dml_lightning import work
from dml_lightning.errors import InputError
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.module_network import ModuleNetwork
from dml_lightning.pricer.network import Network
from dml_lightning.training.model import Model, ModuleModel
from dml_lightning.training.optimizers.settings import GaussNewton, Optimizer, Soap, method_for
from dml_lightning.training.pace import measure_pace
from dml_lightning.validation.exact import exact_price

LONG = 60.0  #: seconds, past which a run says what to expect
_TRIAL_SECONDS = 0.4
_NEGLIGIBLE = 10.0  # seconds of labels, which need not be timed more closely
_USUAL_STEPS = 60  # after which Gauss-Newton has stopped
_REFERENCE_POINTS = 256
_PROGRAM_BYTES = 6e8  # Python, torch and Lightning, with one chunk of paths
_LABEL_BYTES = 30  # for each value, over its copies in the user's units and the network's
_WEIGHT_BYTES = 90  # with its gradient, the optimiser's state and the pricer's copies
_MEMORY_MARGIN = 1.5  # by which the forecast may be too high
_UNIT_BYTES = 40  # for each sample of a batch


@dataclass(frozen=True)
class Forecast:
    """The seconds of each stage, and the bytes at the peak."""

    stages: Mapping[str, float]
    memory: float

    @property
    def seconds(self) -> float:
        """Of all stages."""
        return sum(self.stages.values())

    def check_memory(self) -> None:
        """Refuse a fit on the CPU that needs far more memory than this machine has."""
        if not hasattr(os, "sysconf"):  # Windows
            return
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if self.memory > _MEMORY_MARGIN * installed > 0:
            raise InputError(
                f"This fit needs about {gigabytes(self.memory)} of memory, and the machine has "
                f"{gigabytes(installed)}. Lower model.width, model.depth, replications or samples."
            )

    def __str__(self) -> str:
        shown = {name: each for name, each in self.stages.items() if each >= self.seconds / 20}
        stages = ", ".join(f"{name} {duration(each)}" for name, each in shown.items())
        return (
            f"This run will take about {duration(self.seconds)} ({stages}), and about "
            f"{gigabytes(self.memory)} of memory."
        )


def forecast(
    source: Simulation | LabelFile,
    model: Model | ModuleModel,
    optimizer: Optimizer,
    trainer: Mapping[str, Any],
    device: torch.device,
    *,
    samples: int | None,
    replications: int,
    reference_paths: int | None,
) -> Forecast:
    """For a single fit. The labels are timed on a trial, and the fit's work is counted."""
    if isinstance(source, Simulation):
        inputs, held, parts = len(source.product.inputs), source.samples, source.parts
        paths, values = replications * parts * held * source.paths, held * source.values
        pace = measure_pace(source, device, _TRIAL_SECONDS, negligible=_NEGLIGIBLE / paths)
        labels = pace.seconds(paths)
    else:
        _, held, inputs = source.training(samples).inputs.shape
        parts, labels, values = 1, 0.0, replications * held * (2 * inputs + 1)
    network = model.network(inputs, held)
    method = method_for(optimizer, network, parts)
    epochs = trainer.get("max_epochs") or method.epochs
    if (steps := trainer.get("max_steps") or 0) > 0:
        epochs = min(epochs, steps / math.ceil(held / method.batch(held)))
    if isinstance(method, GaussNewton) and method.tolerance != 0:
        epochs = min(epochs, _USUAL_STEPS)
    epoch = epoch_work(method, network, held, replications)
    if isinstance(method, Soap) and isinstance(network, Network):
        layers = replications * (network.depth + 1)
        epoch += held / method.batch(held) * work.soap_rotations(layers, network.width)
    stages = {"labels": labels, "fit": epochs * epoch}
    simulated = isinstance(source, Simulation) and exact_price(source.product) is None
    if simulated and reference_paths is None:  # it stops between nothing and twice this
        stages["report"] = sum(stages.values())
    elif simulated and reference_paths:
        stages["report"] = pace.seconds(_REFERENCE_POINTS * reference_paths)
    return Forecast(stages, memory(values, method, network, held, replications))


def epoch_work(
    method: Optimizer, network: Network | ModuleNetwork, samples: int, replications: int
) -> float:
    """The counted seconds of one epoch."""
    sizes = network.size, _units(network), samples
    if isinstance(method, GaussNewton):
        columns = network.inputs + 2
        rows = min(samples, method.sampled(columns)) * columns
        return work.gauss_newton_step(*sizes, rows, replications)
    return work.gradient_epoch(*sizes, samples / method.batch(samples), replications)


def memory(
    values: int,
    method: Optimizer,
    network: Network | ModuleNetwork,
    samples: int,
    replications: int,
) -> float:
    """The bytes that a fit to so many label `values` takes at its peak."""
    batch = 0 if isinstance(method, GaussNewton) else min(method.batch(samples), samples)
    each = _WEIGHT_BYTES * network.size + _UNIT_BYTES * _units(network) * batch
    return _PROGRAM_BYTES + _LABEL_BYTES * values + replications * each


def duration(seconds: float) -> str:
    """A rough time.

    >>> [duration(seconds) for seconds in (7.4, 44, 200, 30_000)]
    ['7 s', '44 s', '3 minutes', '8 hours']
    """
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"


def gigabytes(size: float) -> str:
    """A rough number of bytes."""
    return f"{size / 1e9:,.{int(size < 1e10)}f} GB"


def _units(network: Network | ModuleNetwork) -> int:
    if isinstance(network, Network):
        return network.width * network.depth
    return 2 * math.isqrt(network.size)  # as in four square layers
