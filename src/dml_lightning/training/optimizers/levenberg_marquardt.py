"""Levenberg-Marquardt steps for a stack of networks, each with its own damping and its own end."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dml_lightning.devices import chunk_size
from dml_lightning.errors import InputError
from dml_lightning.pricer.network import Network
from dml_lightning.recipe import recipe_for
from dml_lightning.training.objective import Objective
from dml_lightning.training.optimizers.jacobian import jacobian_blocks, own_blocks
from dml_lightning.training.optimizers.settings import GaussNewton
from dml_lightning.training.preparation.targets import Targets

_BLOCK_VALUES = 2**21  # of the Jacobian at a time, which bounds the memory
_FIRST_DAMPING = 1e-2  # as a share of the matrix's mean diagonal
_CLOSE_DAMPING = 1e-6
_LEAST_DAMPING = 1e-10
_DAMPING_FACTOR = 4.0
_TRIES = 10  # rejected steps in a row, after which a replication has converged
_PATIENCE = 5  # steps over which the gain is averaged


class LevenbergMarquardt(torch.optim.Optimizer):
    """Minimises χ² + weight_decay × |weights|², for `weights` (replications, size).

    A step needs the residuals' Jacobian, and no gradient. So it works on `targets`, which its
    closure may replace. `lr` scales each move. `exact` says that the labels have no noise.
    """

    def __init__(
        self,
        settings: GaussNewton,
        network: Network,
        objective: Objective,
        weights: Tensor,
        targets: Targets,
        exact: bool = False,
    ) -> None:
        tolerance, decay = settings.limits(network)
        super().__init__([weights], {"lr": 1.0, "tolerance": tolerance, "weight_decay": decay})
        self.settings, self.network, self.weights = settings, network, weights
        self.objective, self._block_values = objective, chunk_size(_BLOCK_VALUES, weights.device)
        self._exact = (targets.exact() | exact) & (settings.tolerance is None)
        errors = torch.empty_like(objective.squares)
        self.state[weights] = {
            "errors": errors,
            "damping": errors.new_full((len(weights),), _FIRST_DAMPING),
            "gains": errors.new_full((len(weights), _PATIENCE), torch.inf),
            "active": torch.arange(len(weights), device=weights.device),
            "step": 0,
        }
        self.measure(targets)

    @property
    def errors(self) -> Tensor:
        """Each column's mean squared residual at the present weights: (replications, columns)."""
        errors: Tensor = self.state[self.weights]["errors"]
        return errors

    @property
    def converged(self) -> bool:
        """Whether every replication has stopped."""
        return len(self.state[self.weights]["active"]) == 0

    @property
    def gain(self) -> Tensor:
        """By how much each replication's latest steps lowered its χ², on average."""
        gains: Tensor = self.state[self.weights]["gains"]
        return gains.mean(1)

    def measure(self, targets: Targets) -> None:
        """Take `targets` as the problem, after a change in them."""
        self.targets = targets
        self.errors.copy_(targets.errors(self.network, self.weights.detach()))

    def start_close(self) -> None:
        """Take bold steps at once. After an earlier fit, timid ones gain less than rounding."""
        self.state[self.weights]["damping"].fill_(_CLOSE_DAMPING)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step in each replication that has not stopped."""
        loss = closure() if closure else None
        self.zero_grad()
        state, size = self.state[self.weights], self.network.size
        together = max(1, self._block_values // (size * max(size, min(len(self.targets), 1024))))
        with torch.no_grad():
            for group in () if self.converged else state["active"].split(together):
                self._step(group, self.targets.take(replications=group))
        state["active"] = state["active"][self._gaining()[state["active"]]]
        state["step"] += 1
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        """No step reads a gradient, so one that a callback has made is refused."""
        if self.weights.grad is not None:
            raise ignored_penalty("a gradient that a callback or a hook makes")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # The base class casts all state to the weights' dtype, and ours is float64 or whole.
        self.state[self.weights] = {
            name: value.to(self.weights.device, copy=True) if isinstance(value, Tensor) else value
            for name, value in state_dict["state"][0].items()
        }

    def _gaining(self) -> Tensor:
        """Whether each replication should take another step."""
        gain, price = self.gain, self.errors[:, 0].sqrt()
        recipe = recipe_for(self.network.inputs).gauss_newton
        labelled = self.objective.labelled
        lambdas = self.objective.lambdas[labelled].sum()
        slow = gain < recipe.worth_a_step * len(self.targets) * lambdas
        # On exact labels the χ² falls for ever.
        enough = self._exact & ((price < recipe.good_enough) | ((price < recipe.close) & slow))
        tolerance = self.param_groups[0]["tolerance"]
        if self.settings.tolerance is None:
            noise = (self.errors / self.objective.scales)[:, labelled].amax(1)
            tolerance = tolerance * (noise / recipe.noisy).clamp(recipe.least_tolerance_share, 1)
        gaining: Tensor = (gain > tolerance) & ~enough
        return gaining

    def _step(self, group: Tensor, targets: Targets) -> None:
        state, options = self.state[self.weights], self.param_groups[0]
        damping, gains = state["damping"], state["gains"]
        weights, decay = self.weights[group], options["weight_decay"]
        factors = self.objective.weights(self.errors[group], group)
        matrix, gradient = self._normal_equations(weights, factors.to(weights), targets)
        gradient += decay * weights
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        unit, undamped = diagonal.mean(1, keepdim=True), diagonal + decay

        def penalised(errors: Tensor, weights: Tensor, factors: Tensor) -> Tensor:
            return len(targets) * (factors * errors).sum(1) + decay * weights.square().sum(1)

        before = penalised(self.errors[group], weights, factors)
        waiting = torch.arange(len(group), device=group.device)
        for _ in range(_TRIES):
            diagonal.copy_(undamped + unit * damping[group, None])
            root, failed = torch.linalg.cholesky_ex(matrix[waiting])
            move = torch.cholesky_solve(gradient[waiting, :, None], root)[..., 0]
            trial = weights[waiting] - options["lr"] * move.to(weights)
            errors = targets.take(replications=waiting).errors(self.network, trial)
            gain = before[waiting] - penalised(errors, trial, factors[waiting])
            better = (gain > 0) & (failed == 0)
            # Each mask would make a GPU wait, so only the last line has one.
            tried, slot = group[waiting], state["step"] % _PATIENCE
            self.weights[tried] = trial.where(better[:, None], weights[waiting])
            self.errors[tried] = errors.where(better[:, None], self.errors[tried])
            gains[tried, slot] = gain.where(better, gains[tried, slot])
            eased = (damping[tried] / _DAMPING_FACTOR).clamp(_LEAST_DAMPING)
            damping[tried] = eased.where(better, damping[tried] * _DAMPING_FACTOR)
            waiting = waiting[~better]
            if len(waiting) == 0:
                return
        gains[group[waiting]] = 0

    def _normal_equations(
        self, weights: Tensor, factors: Tensor, targets: Targets
    ) -> tuple[Tensor, Tensor]:
        """JᵀJ and Jᵀr in float64, where each term's rows carry its weight in `factors`."""
        replications, size = weights.shape
        matrix = weights.new_zeros(replications, size, size, dtype=torch.float64)
        gradient = weights.new_zeros(replications, size, dtype=torch.float64)
        chunk = max(64, self._block_values // (replications * size))
        labels = targets.values.shape[1]
        sampled, rest = _curvature_sample(targets, self.settings.sampled(labels))
        for stratum, stands_for in sampled:
            for part in stratum.split(chunk):
                residuals = part.residuals(self.network, weights) * factors[:, :labels, None]
                product = weights.new_zeros(replications, size, size)
                for term, block in enumerate(jacobian_blocks(self.network, weights, part)):
                    product.addcmul_(block @ block.mT, factors[:, term, None, None])
                    gradient += (residuals[:, term, None] @ block.mT)[:, 0]
                for term, misses, block in own_blocks(self.network, weights, part):
                    factor = factors[:, labels + term, None, None]
                    product.addcmul_(block @ block.mT, factor)
                    gradient += (factor * misses[:, None] @ block.mT)[:, 0]
                matrix.add_(product, alpha=stands_for)
        for part in rest.split(4 * chunk):
            with torch.enable_grad():
                leaf = weights.detach().requires_grad_()
                squares = part.quick_squares(self.network, leaf).sum(2)
                gradient += torch.autograd.grad((factors * squares).sum() / 2, leaf)[0]
        return matrix, gradient


def ignored_penalty(what: str) -> InputError:
    """The refusal of a change to the loss that Gauss-Newton would not see."""
    return InputError(
        f"gauss_newton works on the loss terms' residuals, so it would ignore {what}. Write the "
        "penalty as a LossTerm, or use optimizer=soap or optimizer=adam."
    )


def _curvature_sample(targets: Targets, most: int) -> tuple[list[tuple[Targets, float]], Targets]:
    """The samples that enter JᵀJ, with how many each stands for, and the samples left out.

    The outermost are all taken: a random pick would miss them, and steps would overshoot there.
    """
    if len(targets) <= most:
        return [(targets, 1.0)], targets.take(slice(0))
    outer, radii = most // 4, targets.points.square().sum(1)
    inner = torch.ones_like(radii, dtype=torch.uint8).scatter_(1, radii.topk(outer).indices, 0)
    ordered = targets.permuted(inner.argsort(dim=1, stable=True))
    stands_for = (len(targets) - outer) / (most - outer)
    sampled = [(ordered.take(slice(outer)), 1.0), (ordered.take(slice(outer, most)), stands_for)]
    return sampled, ordered.take(slice(most, None))
