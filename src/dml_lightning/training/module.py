"""The LightningModule: the loss on a stack of twin networks."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.devices import has_full_precision
from dml_lightning.errors import DivergedError, InputError, LabelWarning
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.simulation import MAX_SEED
from dml_lightning.pricer.module_network import Factory
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.pricer.training_range import TrainingRange
from dml_lightning.training.batches import Batch
from dml_lightning.training.data import LabelData, SimulatedData
from dml_lightning.training.history import History
from dml_lightning.training.loss import Loss
from dml_lightning.training.model import Model, ModuleModel, as_model
from dml_lightning.training.objective import Objective
from dml_lightning.training.optimizers.levenberg_marquardt import (
    LevenbergMarquardt,
    ignored_penalty,
)
from dml_lightning.training.optimizers.settings import (
    Algorithm,
    GaussNewton,
    Optimizer,
    Soap,
    as_optimizer,
    method_for,
)
from dml_lightning.training.optimizers.soap import SoapSteps
from dml_lightning.training.preflight import (
    check_gradients,
    check_parts,
    check_terms,
    usable_labels,
)
from dml_lightning.training.preparation import local_noise
from dml_lightning.training.preparation.declared import exact_values
from dml_lightning.training.preparation.targets import EXACT, Targets, Units
from dml_lightning.training.pricer_module import PricerModule
from dml_lightning.training.saving import checkpoints
from dml_lightning.training.saving.settings import check_present, described, rebuilt
from dml_lightning.training.terms.samples import TermSamples
from dml_lightning.training.trainer import (
    VALIDATION_RMSE,
    FullPrecision,
    listens,
    make_trainer,
    quiet_lightning,
)


class DifferentialModule(PricerModule):
    """One network for each replication of a `LabelData`, all trained together.

    The replications' losses are summed, so each gets the gradient that it would get alone.
    Replication i takes its first weights from `seed + i`.

    Attributes:
        method: The optimiser that the latest fit took for its network.
        notes: What the user should know of how the labels were used.
        fit_device: Where the latest fit ran, such as "cpu" or "cuda:0".
    """

    _tempered, _exact_below = False, EXACT

    def __init__(
        self,
        model: Model | ModuleModel | Factory | None = None,
        optimizer: Optimizer | Algorithm | None = None,
        loss: Loss | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(as_model(model))
        self.optimizer, self.loss = as_optimizer(optimizer), loss or Loss()
        self.seed = checks.count("seed", seed, least=0, most=MAX_SEED)
        self.method = self.optimizer
        self.notes: list[str] = []
        self.fit_device: str | None = None
        given = {"model": model, "optimizer": optimizer, "loss": loss, "seed": seed or None}
        self._defaulted = [name for name, value in given.items() if value is None]
        self._targets: Targets | None = None
        self._history: History | None = None
        self._solver: LevenbergMarquardt | None = None
        self._step_loss: Tensor | None = None  # under the solver, what `training_step` gave
        self._scheduled: torch.optim.Optimizer | None = None  # unless a subclass makes its own
        self._noise_weights: Tensor | None = None  # those at which the noise was last measured
        self._sample_weights: tuple[Tensor, ...] = ()  # for each batch

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this twice around every hook, and nn.Module's checks would slow each step.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        parts = {"model": self.model, "optimizer": self.optimizer, "loss": self.loss}
        return {name: described(part) for name, part in parts.items()} | {"seed": self.seed}

    def with_loss(self, loss: Loss) -> "DifferentialModule":
        """Another module like this one, for a fit of its own."""
        if not self._overrides_step:
            return DifferentialModule(self.model, self.optimizer, loss, self.seed)
        data = getattr(self, "data", None)
        other = copy.deepcopy(self, {id(data): data})
        other.loss = loss
        return other

    def configure_callbacks(self) -> Any:
        return [] if has_full_precision() else [FullPrecision()]

    def setup(self, stage: str) -> None:
        """Size the networks for the labels, and hand those back in the networks' units."""
        if stage != "fit":
            return
        trainer = self.trainer
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, LabelData):
            raise InputError("Fit with a data module: trainer.fit(module, SimulatedData(...)).")
        check_present(self.model, self.optimizer, self.loss, *self.loss.terms)
        self.data, self.fit_device = data, str(trainer.strategy.root_device)
        given = data.extends_setup and hasattr(data, "targets")
        scaling, targets = (data.scaling, data.targets) if given else self.standardised(data)
        first = self.first_pricer(data.labels, scaling, targets)
        self.optimizer.check(first.network, trainer.precision)
        self._check_samples(scaling, targets)
        check_terms(targets.own.order if targets.own else 0, self.model, first.network.inputs)
        check_gradients(self.optimizer, vars(trainer))
        check_parts(data.parts, self.optimizer, self._epochs)
        self.method = method_for(self.optimizer, first.network, data.parts)
        if data.parts > 1:
            self.notes.append(f"The labels came in {data.parts} parts of {len(targets):,} samples.")
        if self.method is not self.optimizer:
            self.notes.append(f"SOAP fitted the network's {first.network.size:,} weights.")
        self.start(first, targets.points)
        data.serve(scaling, targets, self.method.batch(len(targets)))

        self._targets, self.objective = targets, Objective(self.loss, targets)
        errors = targets.take(slice(1024)).errors(self.network, self.flat_weights())
        if not errors[:, self.objective.labelled.stop :].isfinite().all():
            raise InputError(
                f"A loss term ({', '.join(self.objective.own)}) is NaN or infinite at the first "
                "weights. Look for a root, logarithm or division, and clamp its argument."
            )
        self._history = History(self.objective, errors)
        self._noise_weights, self._sample_weights = None, ()

    def standardised(self, data: LabelData) -> tuple[Scaling, Targets]:
        """The labels that enter the fit, in the networks' units, and the scaling to those."""
        labels, self.notes = usable_labels(data.labels, self.model, self.loss, data.origin)
        self.units = self.units_of(labels)
        return self.units.scaling, self._in_units(labels, data)

    def _in_units(self, labels: Labels, data: LabelData) -> Targets:
        targets = self.units.targets(labels)
        if data.weights is not None:
            sample_weights = data.weights.sqrt().to(targets.values).unsqueeze(1)
            targets = replace(targets, sample_weights=sample_weights.expand_as(targets.values))
        if terms := self.loss.own_terms:
            targets = replace(targets, own=TermSamples.of(terms, labels, self.units.scaling))
        return targets.to(torch.float64 if "64" in self.trainer.precision else torch.float32)

    def _check_samples(self, scaling: Scaling, targets: Targets) -> None:
        """Refuse targets that a data module has changed, so that the own terms lose their rows."""
        if not (self.loss.own_terms and self.data.extends_setup):
            return
        points = scaling.points(targets.own.labels.inputs) if targets.own else None
        if points is None or not checkpoints.close(points, targets.points):
            raise _own_samples()

    def units_of(self, labels: Labels) -> Units:
        """The units in which the networks see `labels`."""
        return Units.of(labels, self.model.pca, self.model.warp)

    def first_pricer(self, labels: Labels, scaling: Scaling, targets: Targets) -> Pricer:
        """The networks that the fit starts from."""
        seeds = range(self.seed, self.seed + len(targets.points))
        network, weights = self.model.start(targets, scaling.warp, seeds, self._exact_below)
        parts = labels.names, labels.assets, network, weights, scaling
        if isinstance(data := getattr(self, "data", None), SimulatedData):
            product = data.simulation.product
            return Pricer(*parts, product.space.domain, exact=exact_values(product))
        covered = TrainingRange.around(labels.inputs)
        if hasattr(self, "units") and self.units.drops_axes:  # a subclass may scale the labels
            covered = covered.narrowed(labels.inputs, scaling.projection[0, :, 0])
        return Pricer(*parts, covered)

    def share_done(self, epochs: float) -> float:
        """How far the learning rate's schedule has come after that many `epochs`."""
        return epochs / self._epochs

    def configure_optimizers(self) -> Any:
        method, network, self._solver = self.method, self.network, None
        if isinstance(method, GaussNewton):
            assert self._targets is not None and isinstance(network, Network)
            parts = network, self.objective, self.weights, self._targets
            self._solver = LevenbergMarquardt(method, *parts, self.data.exact)
            self._solver.register_step_post_hook(self._after_solver_step)
            return self._solver
        if isinstance(method, Soap):
            assert isinstance(network, Network)
            self._scheduled = SoapSteps(self.weights, network, method.learning_rate)
        else:
            self._scheduled = method.build([*self.parameters()])
        return self._scheduled

    def on_train_start(self) -> None:
        self._logs = listens(self.trainer)
        for logger in self.trainer.loggers:
            logger.log_hyperparams(self.settings())
        if not self._take_part() and self._noise_weights is not None:
            self._measure_noise(self._noise_weights)
        self._weigh_terms()
        if self._solver is not None and self._solver.converged:
            self.trainer.should_stop = True

    def on_train_epoch_start(self) -> None:
        self._take_part()
        if self._weighs_samples and local_noise.is_due(self.current_epoch):
            targets = self._measure_noise(self.flat_weights().clone())
            if self._solver is not None:
                self._solver.measure(targets)
        if not isinstance(self.method, GaussNewton):
            self._set_rate(self.current_epoch)
            self._weigh_terms()

    def training_step(self, batch: Batch | tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        if isinstance(batch, Batch):
            targets = batch.targets
        elif self.data.targets.own is not None:
            raise _own_samples()
        else:  # from the loader of a subclass of LabelData
            targets = replace(self.data.targets, points=batch[0], values=batch[1])
        if self._sample_weights:
            targets = replace(targets, sample_weights=self._sample_weights[batch_idx])
        if self._solver is not None:
            self._solver.targets = targets
            self._step_loss = self.objective.total(self._solver.errors).sum()
            return self._step_loss.clone()
        if isinstance(self.method, Soap) and isinstance(self.network, Network):
            self._set_rate(self.current_epoch + batch_idx / self.trainer.num_training_batches)
            errors = targets.quick_squares(self.network, self.weights).mean(2)
        else:
            squares = self.residuals(targets, self.seed).square()
            if targets.own is not None:
                with self.live_layers(self.seed) as layers:
                    squares = targets.with_own(squares, self.network, layers)
            errors = squares.mean(2)
        self.history.record(batch_idx, errors.detach())
        return (self._factors * errors).sum()

    def backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self._solver is None:
            loss.backward(*args, **kwargs)
            return
        given, self._step_loss = self._step_loss, None  # the solver takes its own derivatives
        if given is None or loss.requires_grad or (self._overrides_step and loss != given):
            raise ignored_penalty("what training_step or a callback does to the loss")

    def on_train_epoch_end(self) -> None:
        self.history.close(self.trainer.num_training_batches)
        errors = self.history.so_far()[-1]
        if not errors.isfinite().all():
            raise self._diverged(f"the loss is not finite in epoch {self.current_epoch + 1}")
        if self._logs:
            self.log_dict(
                {key: last for key, [last] in self.objective.curves(errors[None]).items()}
            )

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        inputs, prices = batch
        score = torch.tensor(self.price_rmse(inputs, prices), dtype=torch.float64)
        self.log(VALIDATION_RMSE, score, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._targets is not None:
            self.history.close(self.trainer.num_training_batches)
        checkpoints.set_position(checkpoint, *self.history.position)
        checkpoint[checkpoints.KEY] = {
            "settings": self.settings(),
            "history": self.history.state(),
            "noise_weights": self._noise_weights,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (saved := checkpoint.get(checkpoints.KEY)) is None:
            raise InputError("The checkpoint holds no scaling, so it gives no pricer. Fit again.")
        settings = saved["settings"]
        if self.fitting:
            checkpoints.check_whole(checkpoint)
            if (own := tuple(saved["history"]["terms"].get("own", ()))) != self.objective.own:
                raise InputError(
                    f"The checkpoint's loss has {_terms(own)}, and this fit's has "
                    f"{_terms(self.objective.own)}. Go on with the same terms. To change them, "
                    "fit DifferentialModule.load_from_checkpoint(PATH, loss=LOSS)."
                )
            squares = saved["history"]["terms"]["squares"]
            then = rebuilt(settings["optimizer"])
            then = method_for(then, self.network, self.data.parts)
            same_method = all(
                isinstance(then, kind) == isinstance(self.method, kind)
                for kind in (GaussNewton, Soap)
            )
            if not (same_method and checkpoints.close(squares, self.objective.squares)):
                raise checkpoints.ForeignCheckpointError
            self._history = History.restored(saved["history"], self.objective)
            self._noise_weights = saved["noise_weights"]
            return
        for name in self._defaulted:
            setattr(
                self,
                name,
                settings[name] if name == "seed" else rebuilt(settings[name]),
            )
        self._targets, self._history = None, History.restored(saved["history"])
        self.objective = self._history.objective

    @property
    def history(self) -> History:
        """The errors of each epoch so far."""
        if self._history is None:
            raise InputError("The module has not been fitted. Call fit(module, data) first.")
        return self._history

    @property
    def terms(self) -> Objective:
        """Another name for `objective`."""
        return self.objective

    def losses(self) -> dict[str, list[float]]:
        """The loss curves: the first weights' loss, then each epoch's."""
        epochs = self.history.so_far()
        return self.objective.curves(torch.stack(epochs))

    def validation_rmse(self) -> float:
        """The price RMSE against labels that the fit never saw, as a mean over replications.

        Where the data has none to spare, a second fit on the other rows is scored.
        """
        if self._targets is None:
            raise InputError("Fit the module first, or call trainer.validate(module, data).")
        if self.data.validates:
            labels = self.data.validation_labels()
            return self.price_rmse(labels.inputs[0].cpu(), labels.price[0].cpu())
        twin = self.with_loss(self.loss)
        trainer = make_trainer(
            self._epochs,
            accelerator=self.trainer.strategy.root_device.type,
            precision=self.trainer.precision,
            max_steps=self.trainer.max_steps,
        )
        with quiet_lightning(), warnings.catch_warnings(action="ignore", category=LabelWarning):
            trainer.fit(twin, datamodule=self.data.held_out())
        return twin.validation_rmse()

    def pricer(self) -> Pricer:
        """The fitted pricer. A fit that ends worse than it began raises `DivergedError`."""
        pricer = self.snapshot()
        if self._history is None:  # the weights came from a bare state_dict
            return pricer
        errors, targets = self._history.so_far()[-1], self._targets
        if targets is not None:
            errors = targets.errors(self.network, self.flat_weights().to(targets.points))
        start = self.objective.total(torch.maximum(self._history.epochs[0], self.objective.squares))
        if not (self.objective.total(errors) <= 2 * start).all():
            raise self._diverged("the loss ended far above where it began")
        if (errors[:, 0] > 0.95)[self.objective.squares[:, 0] > 0].any():
            warnings.warn(
                "The fit explains almost none of the price labels' variance. Check the labels, "
                "or raise paths or optimizer.epochs, or lower a large lambda or learning rate.",
                LabelWarning,
                stacklevel=2,
            )
        return pricer

    @property
    def _overrides_step(self) -> bool:
        return type(self).training_step is not DifferentialModule.training_step

    @property
    def _epochs(self) -> int:
        return max(self.trainer.max_epochs or 0, 0) or self.optimizer.epochs

    @property
    def _weighs_samples(self) -> bool:
        return self.loss.weighting == "local_noise" and not self.data.exact

    def _take_part(self) -> bool:
        """Turn to the part of the labels that this epoch trains on, and say whether it is new."""
        data = self.data
        if not data.turn_to(min(self.current_epoch * data.parts // self._epochs, data.parts - 1)):
            return False
        with warnings.catch_warnings(action="ignore", category=LabelWarning):  # said already
            labels = usable_labels(data.labels, self.model, self.loss, data.origin)[0]
        self._targets = self._in_units(labels, data)
        data.serve(data.scaling, self._targets, self.method.batch(len(self._targets)))
        if self._noise_weights is not None:
            self._measure_noise(self._noise_weights)
        return True

    def _set_rate(self, epochs: float) -> None:
        assert not isinstance(self.method, GaussNewton)
        for group in self._scheduled.param_groups if self._scheduled else ():
            group["lr"] = self.method.rate(self.share_done(epochs))

    def _after_solver_step(self, solver: Any, *_: Any) -> None:
        self.history.record(0, solver.errors.clone())
        self.trainer.should_stop |= solver.converged

    def _measure_noise(self, weights: Tensor) -> Targets:
        targets = self._targets
        assert targets is not None
        self._noise_weights = weights.to(targets.points)
        sample_weights = local_noise.local_sample_weights(
            self.network, self._noise_weights, targets, self._tempered
        )
        self._sample_weights = sample_weights.split(self.method.batch(len(targets)), 2)
        return replace(targets, sample_weights=sample_weights)

    def _weigh_terms(self) -> None:
        assert self._targets is not None
        factors = self.objective.relative_weights(self.history.epochs[-1])
        self._factors = factors.to(self._targets.points)
        if isinstance(self._scheduled, SoapSteps):
            assert isinstance(self.method, Soap) and isinstance(self.network, Network)
            sizes = len(self._targets) * self.data.parts, len(self._targets.delta_axes)
            errors = self.history.epochs[-1][:, 0]
            self._scheduled.decay = self.method.decay(self.network, *sizes, errors)

    def _diverged(self, how: str) -> DivergedError:
        solved = isinstance(self.optimizer, GaussNewton)
        fix = "Lower lambda" if solved else "Lower optimizer.learning_rate or lambda"
        fix += " or a term's weight" * bool(self.loss.terms)
        return DivergedError(f"The fit diverged: {how}. {fix}, or set trainer.precision=64-true.")


def _terms(names: tuple[str, ...]) -> str:
    return f"the terms {', '.join(names)}" if names else "no further terms"


def _own_samples() -> InputError:
    return InputError(
        "A loss term needs each sample's inputs and labels, which this data module's own targets "
        "or batches have lost. Change the samples in make_labels, and keep train_dataloader."
    )
