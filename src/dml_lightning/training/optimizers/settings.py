"""The optimisers' settings."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.pricer.module_network import ModuleNetwork
from dml_lightning.pricer.network import Network
from dml_lightning.recipe import RECIPE, recipe_for

MAX_EPOCHS = 1_000_000
MAX_GAUSS_NEWTON_WEIGHTS = 5_000  # its whole matrix then takes 200 MB

# The authors' schedule: shares of the epochs done, and the rate there as a share of its peak.
_PIECEWISE = ((0.0, 0.2, 0.6, 0.9, 1.0), (1e-7, 1.0, 0.1, 1e-5, 1e-7))

Algorithm = Callable[..., torch.optim.Optimizer]
_ALGORITHMS: dict[str, Algorithm] = {
    name: kind
    for name, kind in vars(torch.optim).items()
    # SparseAdam takes only sparse gradients.
    if isinstance(kind, type) and name not in ("Optimizer", "SparseAdam")
}


class TorchOptimizer:
    """Any optimiser of `torch.optim`, on consecutive batches.

    Args:
        algorithm: Its name in `torch.optim`, or its class.
        learning_rate: The peak. "piecewise" rises to it after a fifth of the epochs, "cosine"
            falls from it to a thousandth, and "constant" keeps it.
        batch_size: None takes the larger of 256 and a sixteenth of the samples.
        options: Further arguments of the class, such as `weight_decay`.
    """

    def __init__(
        self,
        algorithm: str | Algorithm = "Adam",
        epochs: int = 500,
        learning_rate: float = 0.01,
        schedule: str = "cosine",
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        if "lr" in options:
            raise InputError("Give the optimiser's lr as learning_rate.")
        names = {kind: name for name, kind in _ALGORITHMS.items()}
        self.algorithm = (
            names.get(algorithm, algorithm)
            if callable(algorithm)
            else checks.choice("algorithm", algorithm, _ALGORITHMS)
        )
        self.epochs = checks.count("epochs", epochs, most=MAX_EPOCHS)
        self.learning_rate = checks.number("learning_rate", learning_rate, above=0, most=1e30)
        self.schedule = checks.choice("schedule", schedule, ["piecewise", "cosine", "constant"])
        self.batch_size = None if batch_size is None else checks.count("batch_size", batch_size)
        self.options = options

    def batch(self, samples: int) -> int:
        """The size of a batch."""
        return self.batch_size or max(256, samples // 16)

    def rate(self, done: float) -> float:
        """The learning rate once the share `done` of the epochs is over."""
        knots: Sequence[Sequence[float]] = _PIECEWISE
        if self.schedule == "constant":
            return self.learning_rate
        if self.schedule == "piecewise":
            return self.learning_rate * float(np.interp(done, knots[0], knots[1]))
        return self.learning_rate * (1e-3 + (1 - 1e-3) * (1 + math.cos(math.pi * done)) / 2)

    def build(self, parameters: list[Tensor]) -> torch.optim.Optimizer:
        """The optimiser itself."""
        kind, options = self.algorithm, self.options
        if kind == "Adam" and not options and parameters[0].is_cpu:
            options = {"fused": True}
        if isinstance(kind, str):
            kind = _ALGORITHMS[checks.choice("optimizer.algorithm", kind, _ALGORITHMS)]
        try:
            made = kind(parameters, lr=self.learning_rate, **options)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The optimiser refuses its settings: {error}") from error
        if not isinstance(made, torch.optim.Optimizer):
            raise InputError(f"optimizer made {made!r}. Name a class of torch.optim.")
        return made

    def check(self, network: Network | ModuleNetwork, precision: str) -> None:
        """Refuse a precision that would round the labels."""
        if precision in ("bf16-true", "16-true"):
            raise InputError(
                f"trainer.precision={precision} would round inputs and weights to three digits. "
                f"Use 32-true, or {precision.replace('true', 'mixed')}."
            )


class Adam(TorchOptimizer):
    """Adam, with the authors' recipe as its defaults. `TorchOptimizer` has the arguments.

    >>> [round(Adam().rate(done), 4) for done in (0.1, 0.2, 0.6)]
    [0.05, 0.1, 0.01]
    """

    def __init__(
        self,
        epochs: int = 100,
        learning_rate: float = 0.1,
        schedule: str = "piecewise",
        batch_size: int | None = None,
    ) -> None:
        super().__init__("Adam", epochs, learning_rate, schedule, batch_size)


class Soap(TorchOptimizer):
    """SOAP, which is Adam along each layer's principal components, for the built-in network.

    Args:
        learning_rate: The peak, from which it falls in a line to 0.
        batch_size: None takes a 32nd of the samples, from 64 to 512.
        weight_decay: None leaves it to `decay`.
    """

    def __init__(
        self,
        epochs: int = 200,
        learning_rate: float = 0.01,
        batch_size: int | None = None,
        weight_decay: float | None = None,
    ) -> None:
        super().__init__("Adam", epochs, learning_rate, "constant", batch_size)
        self.weight_decay = (
            None if weight_decay is None else checks.number("weight_decay", weight_decay, least=0)
        )

    def decay(self, network: Network, samples: int, deltas: int, errors: Tensor) -> Tensor:
        """Each replication's weight decay, given its price's mean squared residual in `errors`.

        Along an axis with no delta label, nothing else keeps a network from fitting the noise.
        """
        if self.weight_decay is not None:
            return torch.full_like(errors, self.weight_decay)
        freedom = (1 - deltas / network.inputs) * network.size / samples
        recipe = recipe_for(network.inputs).soap
        return (recipe.decay_by_noise * freedom * errors.sqrt()).clamp(*recipe.decays)

    def batch(self, samples: int) -> int:
        least, most = RECIPE.soap.batch_sizes
        return self.batch_size or min(max(least, samples // RECIPE.soap.batches), most)

    def rate(self, done: float) -> float:
        return self.learning_rate * min(0.02 + done / RECIPE.soap.warm_up, 1 - done)

    def check(self, network: Network | ModuleNetwork, precision: str) -> None:
        _check_built_in("soap", network, precision)


class GaussNewton:
    """Levenberg-Marquardt on all samples. An epoch is one step.

    A network of over 800 weights, or labels that come in parts, are left to `Soap` for as many
    epochs, unless one of the other settings asks for the whole matrix.

    Args:
        epochs: The most steps.
        tolerance: A replication stops once its latest steps lower the labels' χ² by less than
            this much each. None leaves it to `limits`.
        weight_decay: Times the squared weights, added to the χ². None leaves it to `limits`.
        curvature_samples: The most samples that enter a step's matrix. All enter its gradient.
            None leaves it to `sampled`.
    """

    def __init__(
        self,
        epochs: int = 200,
        tolerance: float | None = None,
        weight_decay: float | None = None,
        curvature_samples: int | None = None,
    ) -> None:
        self.epochs = checks.count("epochs", epochs, most=MAX_EPOCHS)
        self.tolerance, self.weight_decay = (
            None if value is None else checks.number(name, value, least=0)
            for name, value in (("tolerance", tolerance), ("weight_decay", weight_decay))
        )
        self.curvature_samples = (
            None
            if curvature_samples is None
            else checks.count("curvature_samples", curvature_samples)
        )

    def sampled(self, terms: int) -> int:
        """The most samples in a step's matrix. Each gives it a row for every term of the loss.

        >>> [GaussNewton().sampled(terms) for terms in (2, 8, 100)]
        [4096, 2048, 256]
        """
        recipe = RECIPE.gauss_newton
        least, most = recipe.curvature_samples
        return self.curvature_samples or min(most, max(least, recipe.curvature_rows // terms))

    def limits(self, network: Network) -> tuple[float, float]:
        """The tolerance and the weight decay."""
        recipe = recipe_for(network.inputs).gauss_newton
        tolerance = recipe.tolerance + network.size / recipe.weights_a_gain
        return (
            tolerance if self.tolerance is None else self.tolerance,
            recipe.weight_decay if self.weight_decay is None else self.weight_decay,
        )

    def batch(self, samples: int) -> int:
        """The size of a batch: every sample."""
        return samples

    @property
    def chooses(self) -> bool:
        """Whether no setting asks for the whole matrix."""
        given = self.tolerance, self.weight_decay, self.curvature_samples
        return given == (None, None, None) and type(self) is GaussNewton

    def check(self, network: Network | ModuleNetwork, precision: str) -> None:
        """Refuse a network or a precision that the method cannot handle."""
        _check_built_in("gauss_newton", network, precision)
        if network.size > MAX_GAUSS_NEWTON_WEIGHTS and not self.chooses:
            raise InputError(
                "optimizer.tolerance, weight_decay and curvature_samples need Gauss-Newton's whole "
                f"matrix, which takes at most {MAX_GAUSS_NEWTON_WEIGHTS:,} weights, and this "
                f"network has {network.size:,}. Leave them out, or lower model.width."
            )


def _check_built_in(name: str, network: Network | ModuleNetwork, precision: str) -> None:
    if isinstance(network, ModuleNetwork):
        raise InputError(
            f"{name} fits only the built-in network. For {network.name}, add "
            "optimizer=torch (in Python, optimizer=TorchOptimizer())."
        )
    if precision not in ("32", "32-true", "64", "64-true"):
        raise InputError(
            f"{name} needs trainer.precision=32-true or 64-true, not {precision}. "
            "For less, use optimizer=adam trainer.precision=bf16-mixed."
        )


Optimizer = TorchOptimizer | GaussNewton


def method_for(optimizer: Optimizer, network: Network | ModuleNetwork, parts: int = 1) -> Optimizer:
    """What `optimizer` comes to on `network`, with labels that come in `parts`.

    >>> type(method_for(GaussNewton(), Network(7, 32, 4, "silu"))).__name__
    'Soap'
    """
    large = network.size > recipe_for(network.inputs).gauss_newton.most_weights or parts > 1
    if isinstance(optimizer, GaussNewton) and optimizer.chooses and large:
        return Soap(optimizer.epochs)
    return optimizer


def as_optimizer(optimizer: Optimizer | Algorithm | None) -> Optimizer:
    """The settings that a config's `optimizer` group or an `optimizer=` argument stand for.

    A bare class of `torch.optim`, or a `partial` of one, keeps its own constant rate.

    >>> as_optimizer(partial(torch.optim.SGD, momentum=0.9)).rate(0.5)
    0.001
    """
    if optimizer is None:
        return GaussNewton()
    if isinstance(optimizer, Optimizer):
        return optimizer
    if not callable(optimizer):
        raise InputError(
            f"optimizer must be GaussNewton, Soap, Adam, TorchOptimizer or a class of torch.optim, "
            f"not {optimizer!r}. In YAML, name it in `_target_`."
        )
    bound = partial(optimizer)
    options = dict(bound.keywords)
    default = inspect.signature(bound.func).parameters.get("lr")
    rate = options.pop("lr", getattr(default, "default", None))
    return TorchOptimizer(bound.func, learning_rate=rate, schedule="constant", **options)
