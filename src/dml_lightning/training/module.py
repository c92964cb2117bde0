"""The LightningModule: the price, delta and gamma loss on a stack of twin networks."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import DivergedError, InputError, LabelWarning
from dml_lightning.labels.simulation import MAX_SEED
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.training_range import TrainingRange
from dml_lightning.training import local_noise
from dml_lightning.training.data import LabelData
from dml_lightning.training.levenberg_marquardt import LevenbergMarquardt
from dml_lightning.training.loss import Loss, Terms
from dml_lightning.training.model import Model
from dml_lightning.training.optimizers import Adam, GaussNewton, Optimizer


class DifferentialModule(LightningModule):
    """One network for each replication of a `LabelData`, all trained as one tensor.

    The replications' losses are summed, so each gets the gradient that it would get alone.
    Replication i takes its first weights from `seed + i`.
    """

    def __init__(
        self,
        model: Model | None = None,
        optimizer: Optimizer | None = None,
        loss: Loss | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.model, self.loss = model or Model(), loss or Loss()
        self.optimizer = optimizer or GaussNewton()
        self.seed = checks.count("seed", seed, least=0, most=MAX_SEED)
        self.automatic_optimization = isinstance(self.optimizer, Adam)

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this twice around every hook, and nn.Module's checks would slow each step.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, LabelData):
            raise InputError("Fit with a data module: trainer.fit(module, SimulatedData(...)).")
        self.data, targets = data, data.targets
        replications, axes, samples = targets.points.shape
        self.network = self.model.network(axes, samples)
        self.model.check(targets.order)
        self.optimizer.check(self.network, self.trainer.precision)
        first = self.model.initial_weights(self.network, range(self.seed, self.seed + replications))
        self.weights = torch.nn.Parameter(first.to(targets.points))
        self.terms = Terms(self.loss, targets)
        self._history = [targets.take(slice(1024)).errors(self.network, self.weights.detach())]
        self._batch_errors: list[Tensor] = []
        self._trust: tuple[Tensor, ...] = ()  # for each batch

    def configure_optimizers(self) -> Any:
        if isinstance(self.optimizer, Adam):
            self._adam = torch.optim.Adam([self.weights], fused=self.weights.is_cpu or None)
            return self._adam
        weights, targets = self.weights.detach(), self.data.targets
        self._solver = LevenbergMarquardt(
            self.optimizer, self.network, self.terms, weights, targets
        )
        return None

    def on_train_epoch_start(self) -> None:
        if self.loss.weighting == "local_noise" and local_noise.is_due(self.current_epoch):
            weights, targets = self.weights.detach(), self.data.targets
            trust = local_noise.local_trust(self.network, weights, targets)
            self._trust = trust.split(self.optimizer.batch(len(targets)), 2)
            if isinstance(self.optimizer, GaussNewton):
                self._solver.errors = replace(targets, trust=trust).errors(self.network, weights)
        if isinstance(self.optimizer, Adam):
            epochs = max(self.trainer.max_epochs or 0, 0) or self.optimizer.epochs
            self._adam.param_groups[0]["lr"] = self.optimizer.rate(self.current_epoch / epochs)
            factors = self.terms.weights(self._history[-1])
            self._factors = (factors / factors[:, :1]).to(self.weights)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor | None:
        trust = self._trust[batch_idx] if self._trust else None
        targets = replace(self.data.targets, points=batch[0], values=batch[1], trust=trust)
        if isinstance(self.optimizer, GaussNewton):
            with torch.no_grad():
                self._solver.step(targets)
            self._batch_errors.append(self._solver.errors.clone())
            self.trainer.should_stop |= self._solver.converged
            return None
        errors = targets.residuals(self.network, self.weights).square().mean(2)
        self._batch_errors.append(errors.detach())
        return (self._factors * errors).sum()

    def on_train_epoch_end(self) -> None:
        errors = torch.stack(self._batch_errors).mean(0).double()
        self._batch_errors.clear()
        self._history.append(errors)
        if not errors.isfinite().all():
            raise self._diverged(f"the loss is not finite in epoch {self.current_epoch + 1}")
        if self.trainer.loggers:
            self.log_dict({key: last for key, [last] in self.terms.curves(errors[None]).items()})

    def losses(self) -> dict[str, list[float]]:
        """The loss curves: the first weights' loss, then each epoch's."""
        return self.terms.curves(torch.stack(self._history))

    def pricer(self) -> Pricer:
        """The fitted pricer. A fit that ends worse than it began raises `DivergedError`."""
        weights = self.weights.detach().to(self.data.targets.points)
        errors = self.data.targets.errors(self.network, weights)
        start = self.terms.total(torch.maximum(self._history[0], self.terms.squares))
        if not (self.terms.total(errors) <= 2 * start).all():
            raise self._diverged("the loss ended far above where it began")
        if (errors[:, 0] > 0.95)[self.terms.squares[:, 0] > 0].any():
            warnings.warn(
                "The fit explains almost none of the price labels' variance. Check the labels, "
                "or raise paths or optimizer.epochs, or lower a large lambda or learning rate.",
                LabelWarning,
                stacklevel=2,
            )
        labels = self.data.labels
        covered = TrainingRange.around(labels.inputs)
        return Pricer(
            labels.names, labels.assets, self.network, weights, self.data.scaling, covered
        )

    def _diverged(self, how: str) -> DivergedError:
        adam = isinstance(self.optimizer, Adam)
        fix = "Lower optimizer.learning_rate or lambda" if adam else "Lower lambda"
        return DivergedError(f"The fit diverged: {how}. {fix}, or set trainer.precision=64-true.")
