"""What every dynamics provides."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.errors import InputError


@dataclass(frozen=True)
class Gaussian:
    """The law of the next state: `mean + scale * (mix @ noise)`, with standard normal noise.

    `mean` and `scale` broadcast to (samples, paths, states). `mix` is None for the identity,
    (states, states), or (samples, paths, states, states).
    """

    mean: Tensor
    scale: Tensor
    mix: Tensor | None = None

    def sample(self, noise: Tensor) -> Tensor:
        """The state that `noise` leads to."""
        if self.mix is not None and self.mix.ndim == 2:
            noise = noise @ self.mix.mT
        elif self.mix is not None:
            noise = (self.mix * noise.unsqueeze(-2)).sum(-1)
        return torch.addcmul(self.mean, self.scale, noise)

    def noise(self, state: Tensor) -> Tensor:
        """The noise that leads to `state`."""
        singular = bool((self.scale == 0).any())
        noise = (state - self.mean) / self.scale
        if self.mix is not None:
            inverse, failed = torch.linalg.inv_ex(self.mix)
            condition = inverse.detach().abs().amax((-2, -1)) * self.mix.detach().abs().amax(
                (-2, -1)
            )
            singular = singular or bool(failed.any() or (condition > 1e12).any())
            noise = Gaussian(noise.new_zeros(()), noise.new_ones(()), inverse).sample(noise)
        if singular:
            raise InputError(
                "The diffusion is singular, so a step has no density and no score exists. "
                "Give every state noise of its own, or use labels=pathwise or labels=none."
            )
        return noise

    def log_density(self, state: Tensor) -> Tensor:
        """The log density of `state`, up to a constant: (samples, paths)."""
        density = (-0.5 * self.noise(state).square() - self.scale.abs().log()).sum(-1)
        if self.mix is not None and self.mix.ndim > 2:
            density = density - torch.linalg.slogdet(self.mix).logabsdet
        return density


@dataclass(frozen=True)
class Step:
    """One transition: its law given the state, and the noise that drives it."""

    law: Callable[[Tensor], Gaussian]
    noise: Tensor  # (samples, paths, states)


class Dynamics(ABC):
    """A Markov chain with Gaussian steps, whose first `assets` states give the spots.

    A parameter that is an input of the pricer arrives as a (samples, 1, 1) tensor in place of
    the attribute's number.
    """

    assets: int = 1
    rate: Any = 0.0
    logarithmic: bool = False  #: the states are the logarithms of the spots
    merges: bool = False  #: consecutive steps merge into one Gaussian step
    mixture: bool = False  #: the steps are Gaussian only given other draws, such as a variance path
    stalls: bool = False  #: a step after the first can have no variance

    @property
    def factors(self) -> int:
        """Normal draws for each step."""
        return self.assets

    @abstractmethod
    def steps(self, draws: Tensor, interval: Tensor, merge: int) -> list[Step]:
        """The transitions for `draws` (steps, samples, paths, factors), each `interval` years long.

        `merge` consecutive steps become one; it is 1 unless the class sets `merges`.
        """

    def start(self, spots: Tensor) -> Tensor:
        """The state at time 0."""
        return spots.log() if self.logarithmic else spots

    def observe(self, state: Tensor) -> Tensor:
        """The spots of a state: (..., assets)."""
        spots = state if state.shape[-1] == self.assets else state[..., : self.assets]
        return spots.exp() if self.logarithmic else spots

    def parameters(self) -> list[str]:
        """The attributes that may be inputs of a pricer."""
        found = [name for name, value in vars(self).items() if type(value) in (float, int)]
        return [name for name in dict.fromkeys([*found, "rate"]) if name != "assets"]

    def check(self) -> None:  # noqa: B027 (optional for subclasses)
        """Raise `InputError` if a parameter is out of range."""

    def degeneracy(self) -> str | None:
        """The setting that leaves the first step with no density, if one does."""
        return None

    def with_values(self, **values: object) -> Self:
        """A copy with some parameters replaced."""
        changed = copy.copy(self)
        vars(changed).update(values)
        return changed


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A number, list or tensor, with the dtype and device of `like`."""
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)
