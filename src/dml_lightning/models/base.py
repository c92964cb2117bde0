"""What every dynamics provides."""

import copy
import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.devices import constant, require
from dml_lightning.errors import InputError
from dml_lightning.market.curves import Payments, Series, average, curves_in
from dml_lightning.market.parameters import Shared, entries
from dml_lightning.models.unit_errors import in_percent


class SingularStepError(InputError):
    """A step with no density, where a score needs one."""


@dataclass(frozen=True)
class Gaussian:
    """The law of the next state: `mean + scale * (mix @ noise)`, with standard normal noise.

    `mean` and `scale` broadcast to (samples, paths, states). `mix` is None for the identity,
    (states, states), or (samples, paths or 1, states, states).
    """

    mean: Tensor
    scale: Tensor
    mix: Tensor | None = None

    def sample(self, noise: Tensor) -> Tensor:
        """The state that `noise` leads to."""
        if self.mix is not None and self.mix.ndim == 2:
            noise = noise @ self.mix.mT
        elif self.mix is not None and self.mix.shape[-3] == 1 < noise.shape[-2]:
            noise = noise @ self.mix.squeeze(-3).mT
        elif self.mix is not None and self.mix.stride(-3) == 1:  # keep the paths last in memory
            noise = (self.mix.movedim(-3, -1) * noise.mT.unsqueeze(-3)).sum(-2).mT
        elif self.mix is not None:
            noise = (self.mix * noise.unsqueeze(-2)).sum(-1)
        return torch.addcmul(self.mean, self.scale, noise)

    def noise(self, state: Tensor) -> Tensor:
        """The noise that leads to `state`."""
        singular = (self.scale == 0).any()
        noise = (state - self.mean) / self.scale
        if self.mix is not None:
            inverse, failed = torch.linalg.inv_ex(self.mix)
            condition = inverse.detach().abs().amax((-2, -1)) * self.mix.detach().abs().amax(
                (-2, -1)
            )
            singular = singular | failed.any() | (condition > 1e12).any()
            noise = Gaussian(noise.new_zeros(()), noise.new_ones(()), inverse).sample(noise)
        error = SingularStepError(
            "The diffusion is singular on some path, so a step has no density and no score "
            "exists. Give every state noise of its own, or use labels=auto."
        )
        require(~singular, error)
        return noise

    def log_density(self, state: Tensor) -> Tensor:
        """The log density of `state`, up to a constant: (samples, paths)."""
        density = (-0.5 * self.noise(state).square() - self.scale.abs().log()).sum(-1)
        if self.mix is not None and self.mix.ndim > 2:
            density = density - torch.linalg.slogdet(self.mix).logabsdet
        return density

    def variance(self) -> Tensor:
        """The variance of each state."""
        return self.scale.square() * (1 if self.mix is None else self.mix.square().sum(-1))


@dataclass(frozen=True)
class Step:
    """One transition: its law given the state, and the noise that drives it."""

    law: Callable[[Tensor], Gaussian]
    noise: Tensor  # (samples, paths, states)
    variance: Tensor | None = None  #: of the states' whole diffusion, where the law has only a part
    weight: Tensor | None = None  #: ones that carry the score of other draws: (samples, paths)
    #: A state that the other draws move, such as a variance, at the step's end, and the standard
    #: normals that moved it. Contracts and policies read them. Both are (samples, paths, any).
    latent: Tensor | None = None
    latent_noise: Tensor | None = None


@dataclass(frozen=True)
class Grid:
    """The times of the draws, and how many draws in turn make up each step."""

    times: Tensor  #: today, then the end of each draw: (draws + 1, samples or 1, 1, 1)
    blocks: Sequence[int]  #: all 1, unless the dynamics set `merges`

    @classmethod
    def even(cls, draws: Tensor, interval: Tensor, merge: int) -> Self:
        """Draws that are each `interval` years long, in blocks of `merge`."""
        counts = torch.arange(len(draws) + 1).to(draws).view(-1, 1, 1, 1)
        return cls(counts * interval, [merge] * (len(draws) // merge))

    @property
    def intervals(self) -> Tensor:
        """The years that each draw covers."""
        return self.times.diff(dim=0)

    def merged(self) -> Self:
        """The grid with one draw for each block."""
        return type(self)(self.times[[0, *accumulate(self.blocks)]], [1] * len(self.blocks))

    def totals(self, values: Tensor) -> Tensor:
        """The sum of `values` (draws, ...) over each block."""
        if len(set(self.blocks)) == 1:
            return values.unflatten(0, (len(self.blocks), -1)).sum(1)
        return torch.stack([block.sum(0) for block in values.split(list(self.blocks))])


class Dynamics:
    """A Markov chain with Gaussian steps, whose first `assets` states give the spots.

    A subclass writes `transitions`, or `steps` if evenly spaced steps are all that it takes.
    A parameter that is an input of the pricer arrives as a (samples, 1, 1) tensor in place of
    the attribute's number. A list or tensor with such an entry arrives as `(samples, 1, *shape)`.
    """

    assets: int = 1
    rate: Any = 0.0
    cash_dividends: Sequence[Payments | None] = ()  #: of each asset, if any has some
    _by_asset: Sequence[str] = ()  #: the parameters that are one number, or one for each asset
    logarithmic: bool = False  #: the states are the logarithms of the spots
    merges: bool = False  #: consecutive steps merge into one Gaussian step
    mixture: bool = False  #: the steps are Gaussian only given other draws, such as a variance path
    stalls: bool = False  #: a step after the first can have no variance
    exact_scheme: bool = False  #: a step of any length has the model's own law
    exact_bridge: bool = False  #: within a step, the states move as a Brownian bridge
    additive_steps: bool = False  #: no step's move depends on the state
    continuous_coefficients: bool = False  #: no step's law is discontinuous in the state
    latent_states: Sequence[str] = ()  #: the names of the parts of each step's `latent`

    @property
    def factors(self) -> int:
        """Normal draws for each step."""
        return self.assets

    def state_name(self, place: int) -> str:
        """The name by which a contract reads a state that comes after the spots."""
        return f"state_{place + 1}"

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        """One step for each block of `grid`, from `draws` (draws, samples, paths, factors)."""
        raise InputError(f"{type(self).__name__} needs a method `transitions`, or `steps`.")

    def steps(self, draws: Tensor, interval: Tensor, merge: int) -> list[Step]:
        """The transitions for `draws` (steps, samples, paths, factors), each `interval` years long.

        `merge` consecutive steps become one; it is 1 unless the class sets `merges`.
        """
        return self.transitions(draws, Grid.even(draws, interval, merge))

    @property
    def even_steps_only(self) -> bool:
        """Whether this model has a `steps` of its own."""
        return getattr(self.steps, "__func__", None) is not Dynamics.steps

    def default_steps(self, maturity: float) -> int:
        """Enough steps for an ordinary contract, where the scheme is not exact."""
        return math.ceil(32 * math.sqrt(max(maturity, 1)))

    def with_scheme(self, steps_given: bool) -> Self:
        """The model with its scheme settled, if that depends on who chose the steps."""
        return self

    def start(self, spots: Tensor) -> Tensor:
        """The state at time 0."""
        return spots.log() if self.logarithmic else spots

    def observe(self, state: Tensor) -> Tensor:
        """The spots of a state: (..., assets)."""
        spots = state if state.shape[-1] == self.assets else state[..., : self.assets]
        return spots.exp() if self.logarithmic else spots

    def parameters(self) -> list[str]:
        """The attributes that may be inputs of a pricer."""
        found = [
            name
            for name, value in vars(self).items()
            if type(value) in (float, int) or (name[0] != "_" and entries(value))
        ]
        return [name for name in dict.fromkeys([*found, "rate"]) if name != "assets"]

    def named_numbers(self) -> dict[str, Any]:
        """The values of the parameters, of which each entry may be an input."""
        found = {name: getattr(self, name) for name in self.parameters()}
        for name in found.keys() & self._by_asset:
            if isinstance(value := found[name], float | list):
                found[name] = Shared(value if isinstance(value, list) else [value] * self.assets)
        return found

    def check_values(self, **values: object) -> None:
        """Raise `InputError` unless inputs may reach these values."""
        self.with_values(**values).check()

    def check(self) -> None:
        """Raise `InputError` if a parameter is out of range."""

    def degeneracy(self) -> str | None:
        """The setting that leaves the first step with no density, if one does."""
        return None

    def describe_model(self) -> str:
        """The model and its scheme, in a few words."""
        return type(self).__name__

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        """Warnings of parameters that seem to be in the wrong unit."""
        return in_percent("rate", self.rate, 0.5)

    def curve_parameters(self) -> dict[str, Any]:
        """The parameters that are given as curves."""
        return {name: value for name, value in vars(self).items() if curves_in(value)}

    def flat_between(self, start: Tensor, end: Tensor) -> Self:
        """A copy with each curve as its flat value from `start` to `end`, both (..., 1)."""
        return self.with_values(
            **{
                name: average(value, start, end, power=2 if name == "vol" else 1)
                for name, value in self.curve_parameters().items()
            }
        )

    def in_years_from(self, today: datetime.date | None) -> Self:
        """The model with all its calendar dates as years from `today`."""

        def dated(name: str, value: Any) -> Any:
            if isinstance(value, list):
                return [dated(name, each) for each in value]
            return value.dated(name, today) if isinstance(value, Series) else value

        series = self.curve_parameters()
        if self.ex_dividends_given:
            series["cash_dividends"] = self.cash_dividends
        if not series:
            return self
        changed = self.with_values(**{name: dated(name, value) for name, value in series.items()})
        for name, value in changed.curve_parameters().items():
            for curve in curves_in(value):
                curve.check(name)
        return changed

    @property
    def ex_dividends_given(self) -> bool:
        """Whether any asset has cash dividends."""
        each = self.cash_dividends
        return isinstance(each, list) and any(isinstance(one, Payments) for one in each)

    def with_values(self, **values: object) -> Self:
        """A copy with some parameters replaced."""
        changed = copy.copy(self)
        vars(changed).update(values)
        return changed


def as_tensor(value: Any, like: Tensor) -> Tensor:
    """A number, list or tensor, with the dtype and device of `like`."""
    return constant(value, like.device, like.dtype)


def each_step(value: Any, like: Tensor, count: int) -> Sequence[Tensor]:
    """A parameter as a tensor for each of `count` steps. Only four axes begin with the steps."""
    tensor = as_tensor(value, like)
    return tensor.unbind() if tensor.ndim == 4 else [tensor] * count


def ex_dividend(state: Tensor, cash: Tensor) -> Tensor:
    """The logarithm of the spots once they have paid `cash`, or nearly all that they are worth."""
    return (state.exp() - cash).clamp(min=1e-8 * cash).log()


def shifted(shift: Tensor, scale: Tensor, mix: Tensor | None, state: Tensor) -> Gaussian:
    """The law of a step whose move does not depend on the state."""
    return Gaussian(state + shift, scale, mix)
