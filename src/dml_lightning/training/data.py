"""Data modules: they make labels, check them and serve them. They know nothing of the model."""

import time
import warnings
from functools import cached_property
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from dml_lightning.devices import CPU, full_precision
from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.estimators.base import with_autograd
from dml_lightning.labels.label_file import LabelFile
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.sampling import Independent, Sobol, stream_seed
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.recipe import recipe_for
from dml_lightning.training.batches import Batches
from dml_lightning.training.preflight import Origin, origin_of
from dml_lightning.training.preparation.declared import stopped_at_barriers
from dml_lightning.training.preparation.targets import Targets
from dml_lightning.training.trainer import VALIDATION_RMSE, check_device, listens, monitors
from dml_lightning.validation.audit import Audit, audit
from dml_lightning.validation.consistency import check_consistency

_FLAT = 1e-14  # exact labels far from a strike are tiny, and not 0
_VALIDATION_STREAM = 101


class LabelData(LightningDataModule):
    """Ready `labels`, in any order of rows that is not sorted.

    Args:
        validation: Other labels of one replication, whose prices give `validation_rmse`.
    """

    labels: Labels
    scaling: Scaling
    targets: Targets
    origin: Origin = "chosen"
    made: Labels | None = None  #: labels from a checkpoint, which the next fit need not make
    weights: Tensor | None = None  #: of each sample in the loss: (replications, samples)
    exact: bool = False  #: the labels are known to have no noise
    parts: int = 1  #: sets of labels that a fit takes in turn, each for its share of the epochs
    device: torch.device = CPU  #: where the labels are made: the trainer's, if it has one
    _validation: Labels | None = None
    _loader: Batches | None = None

    def __init__(self, labels: Labels | None = None, validation: Labels | None = None) -> None:
        super().__init__()
        self.audit: Audit | None = None
        self.seconds: dict[str, float] = {}  #: spent on the "label" and "audit" stages
        self._validation = validation
        if labels is not None:
            self.labels = labels

    @property
    def validates(self) -> bool:
        """Whether it has validation labels that the fit does not train on."""
        return self._validation is not None

    def make_labels(self, device: torch.device) -> Labels:
        """The labels, on `device`."""
        return self.labels.map(lambda tensor: tensor.to(device))

    def turn_to(self, part: int) -> bool:
        """Make `labels` one of the `parts`, and say whether that changed them."""
        return False

    def check_labels(self) -> Audit | None:
        """The verdict on whether the derivative labels agree with the prices."""
        return None

    def validation_labels(self) -> Labels:
        """The labels that `validation_rmse` is measured on."""
        if self._validation is None:
            raise InputError(
                "There are no labels for validation_rmse. Give LabelData(labels, validation)."
            )
        return self._validation

    def metric_labels(self) -> Labels:
        """The labels that a user's metric gets: those of validation, with any deltas."""
        return self.validation_labels()

    def held_out(self) -> "LabelData":
        """Data that `validates`, for a second fit where this one does not."""
        return LabelData(self.labels, self.validation_labels())

    def fingerprint(self) -> list[float] | None:
        """Numbers that tell these labels from others, if they cost far less than the labels."""
        return None

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            check_device(self.trainer)
            self.device = self.trainer.strategy.root_device
        device = self.device
        if stage == "validate":
            return
        start, made, self.made = time.perf_counter(), self.made, None
        self.labels = made.map(lambda each: each.to(device)) if made else self.make_labels(device)
        done = time.perf_counter()
        with full_precision():
            self.audit = self.check_labels()
        self.seconds = {"label": done - start, "audit": time.perf_counter() - done}
        if self.audit is not None and self.audit.verdict == "failed":
            warnings.warn(self.audit.message, LabelWarning, stacklevel=1)
        price, unit = self.labels.price, self.labels.inputs.abs().max().clamp(max=1)
        if (price - price[:, :1]).abs().max() <= _FLAT * unit:
            warnings.warn(
                f"Every price label is {round(price[0, 0].item(), 12):g}, so the pricer is "
                "constant. Check that the strike and any barrier are in the spot's units.",
                LabelWarning,
                stacklevel=1,
            )
        if self.extends_setup and self.trainer is not None:
            module: Any = self.trainer.lightning_module
            self.scaling, self.targets = module.standardised(self)

    @property
    def extends_setup(self) -> bool:
        """Whether a subclass has its own `setup`, which may read or change `targets`."""
        return type(self).setup is not LabelData.setup

    def serve(self, scaling: Scaling, targets: Targets, batch_size: int) -> None:
        """Train on `targets`: the labels in the units of `scaling`."""
        self.scaling, self.targets, self._batch_size = scaling, targets, batch_size
        if self._loader is not None and self.parts > 1:
            self._loader.fill(targets)

    def train_dataloader(self) -> Batches:
        self._loader = Batches(self.targets, self._batch_size)
        return self._loader

    def val_dataloader(self) -> Any:
        """One batch of inputs and prices in the user's units, or none if nothing would read it."""
        trainer = self.trainer
        asked = trainer is None or trainer.state.fn != "fit" or monitors(trainer, VALIDATION_RMSE)
        if not (asked or (self.validates and trainer and listens(trainer, VALIDATION_RMSE))):
            return []
        labels = self.validation_labels()
        return _Whole(labels.inputs[0].cpu(), labels.price[0].cpu())

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch


class SimulatedData(LabelData):
    """The labels of a `Simulation`, made on the trainer's device and audited."""

    def __init__(self, simulation: Simulation, progress: bool = False) -> None:
        super().__init__()
        self.simulation, self.progress = stopped_at_barriers(simulation), progress
        self.origin, self.exact = origin_of(simulation), _is_exact(simulation)
        self.parts, self._part = simulation.parts, 0

    @property
    def validates(self) -> bool:
        return True

    def make_labels(self, device: torch.device) -> Labels:
        self._part = 0
        return self.simulation.run(device, self.progress)

    def turn_to(self, part: int) -> bool:
        if part == self._part:
            return False
        start, device = time.perf_counter(), self.labels.price.device
        with warnings.catch_warnings(action="ignore", category=LabelWarning):  # said already
            self.labels, self._part = self.simulation.part(part).run(device), part
        self.seconds["label"] += time.perf_counter() - start
        return True

    def check_labels(self) -> Audit:
        return audit(self.simulation.product, self.labels, self.simulation.estimator)

    def validation_labels(self) -> Labels:
        """Unbiased prices that depend on the product and the seed alone, so that fits compare."""
        return self._fresh

    def metric_labels(self) -> Labels:
        return self._simulated(order=1)

    @cached_property
    def _fresh(self) -> Labels:
        return self._simulated(order=0)

    def _simulated(self, order: int) -> Labels:
        product = self.simulation.product
        recipe = recipe_for(len(product.inputs)).labels
        estimator = unbiased(product, order)[0]
        cost = product.steps * product.dynamics.factors * estimator.cost(product)
        paths = int(recipe.validation_draws / cost)
        samples, (fewest, most) = recipe.validation_samples, recipe.validation_paths
        each = min(max(paths, fewest), most) // samples
        seed = stream_seed(self.simulation.seed, _VALIDATION_STREAM)
        fresh = Simulation(product, estimator, Sobol(), samples, each, seed)
        return fresh.run(self.simulation.usable(self.device)).map(Tensor.cpu)

    def fingerprint(self) -> list[float]:
        full = self.simulation
        with warnings.catch_warnings(action="ignore", category=LabelWarning):
            few = Simulation(full.product, full.estimator, full.sampling, 512, 4, full.seed).run()
        sums = [
            each.square().sum().item() for each in (few.inputs, few.price, few.delta, few.gamma)
        ]
        return [full.samples, full.paths, full.replications, *sums]


class FileData(LabelData):
    """The training rows of a `LabelFile`. Replications share them, and differ in first weights.

    Rows that the file holds out validate the fit. A separate test file may hold true values, so
    it never does: the last `holdout` share of the training rows stands in. They are kept from
    the fit only if a callback monitors `validation_rmse`, or if `spares_rows` is set.

    Args:
        samples: Train on at most this many rows, picked at random.
        order: The highest derivative to use; 0 trains on prices alone.
    """

    origin: Origin = "file"
    spares_rows = False

    def __init__(
        self, file: LabelFile, samples: int | None = None, replications: int = 1, order: int = 2
    ) -> None:
        super().__init__()
        self.file, self.samples, self.replications, self.order = file, samples, replications, order

    @property
    def validates(self) -> bool:
        return self.file.holds_out or self._used <= self._unheld

    def make_labels(self, device: torch.device) -> Labels:
        rows = self.file.training(self._used, self.replications).up_to(self.order)
        return rows.map(lambda tensor: tensor.to(device))

    def check_labels(self) -> Audit:
        return check_consistency(self.labels)

    def validation_labels(self) -> Labels:
        return self.metric_labels().up_to(0)

    def metric_labels(self) -> Labels:
        if self.file.holds_out:
            return self.file.test()
        return self.file.training().map(lambda tensor: tensor[:, self._unheld :])

    def held_out(self) -> LabelData:
        return FileData(self.file, min(self._used, self._unheld), self.replications, self.order)

    @property
    def _unheld(self) -> int:
        rows = self.file.training().price.shape[1]
        return rows - max(1, int(self.file.holdout * rows))

    @property
    def _used(self) -> int:
        rows = self.file.training(self.samples).price.shape[1]
        monitored = self.trainer is not None and monitors(self.trainer, VALIDATION_RMSE)
        if not self.file.holds_out and (monitored or self.spares_rows):
            return min(rows, self._unheld)
        return rows


def _is_exact(simulation: Simulation) -> bool:
    """Whether other draws give the same labels."""
    product, estimator = simulation.product, simulation.estimator
    if product.dates > 1 or product.dynamics.mixture:
        return False
    with with_autograd():
        draws = Independent().draws(product, 32, 0, CPU)
        inputs = product.place(draws.inputs).requires_grad_()
        first, second = (
            estimator.estimate(product, inputs, draws.paths(range(32), 4)).price for _ in range(2)
        )
    return bool((first - second).norm() < 1e-9 * (first - first.mean()).norm())


class _Whole:
    """A loader of one batch. Lightning would take a list for several loaders."""

    def __init__(self, *batch: Tensor) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Any:
        yield self.batch
