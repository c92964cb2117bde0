"""The Euler scheme for any vector SDE."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market.curves import Quote, average, quote
from dml_lightning.market.parameters import dense, entries, keyword_numbers
from dml_lightning.models.base import (
    Dynamics,
    Gaussian,
    Grid,
    Step,
    as_tensor,
    each_step,
)
from dml_lightning.per_sample import Tensors, per_sample
from dml_lightning.user_code import call_shaped, finite, takes

Coefficient = Callable[..., Tensor]


class Euler(Dynamics):
    """X' = X + drift(X, t) Δt + diffusion(X, t) √Δt ξ.

    Both functions take the state (paths, states) and the time (paths, 1). `drift` returns
    (paths, states). `diffusion` returns (paths, states) for independent noises, or the matrix
    (paths, states, states).

    The first `assets` states are the spots; `initial` starts any others. `rate` discounts. A
    function that names `rate`, or one of the other `parameters`, as an argument receives it as a
    (paths, 1) tensor. If `rate` is a `Curve`, that is the step's forward rate. A parameter that is
    a list or a tensor arrives as a tensor of its own shape, also where its entries are inputs.

    >>> cev = Euler(
    ...     drift=lambda state, time, rate: rate * state,
    ...     diffusion=lambda state, time, vol: vol * state.abs() ** 0.7,
    ...     vol=0.2,
    ... )
    >>> cev.parameters()
    ['rate', 'vol']
    """

    _wholes: Mapping[str, Tensor] = MappingProxyType({})  #: inputs that keep their own shape

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient,
        assets: int = 1,
        initial: Sequence[float] = (),
        rate: Quote = 0.0,
        **parameters: Any,
    ) -> None:
        if not callable(drift) or not callable(diffusion):
            raise InputError("drift and diffusion must be functions of the state and the time.")
        self.drift, self.diffusion = drift, diffusion
        self.assets = checks.count("assets", assets)
        none_given = checks.is_list(initial) and not len(initial)
        self.initial: Any = [] if none_given else checks.numbers("initial", initial)
        self._names = ["rate", *parameters]
        self._tensors = {name for name, value in parameters.items() if checks.is_list(value)}
        self.rate = quote("rate", rate)
        for name, value in parameters.items():
            if hasattr(self, name):
                raise InputError(f"A parameter cannot be called '{name}'. Rename it.")
            if not (takes(drift, name) or takes(diffusion, name)):
                raise InputError(f"Neither drift nor diffusion takes '{name}'. Add it, or drop it.")
            setattr(self, name, _parameter(name, value))

    @property
    def factors(self) -> int:
        others = self.initial.shape[-1] if isinstance(self.initial, Tensor) else len(self.initial)
        return self.assets + others

    def parameters(self) -> list[str]:
        return list(self._names)

    def named_numbers(self) -> dict[str, Any]:
        initial = {"initial": self.initial} if self.initial else {}
        return self._keywords() | initial | super().named_numbers()

    def with_values(self, **values: Any) -> Self:
        keywords, wholes = self._keywords(), dict(self._wholes)
        for name, value in values.items():
            own = keywords.get(name, getattr(self, name) if name in self._names else None)
            if isinstance(value, Tensor) and (name in keywords or isinstance(own, Tensor)):
                shape = torch.as_tensor(own).shape
                if value.ndim > len(shape):
                    wholes[name] = value.reshape(-1, *shape)
        kept = {name: each for name, each in values.items() if name not in {*keywords, *wholes}}
        return super().with_values(**kept, _wholes=wholes)

    def _keywords(self) -> dict[str, Any]:
        """The numbers that the functions hold themselves, as defaults or in a `partial`."""
        found = keyword_numbers(self.drift) | keyword_numbers(self.diffusion)
        return {name: value for name, value in found.items() if name not in self._names}

    def start(self, spots: Tensor) -> Tensor:
        others = as_tensor(self.initial, spots).expand(*spots.shape[:-1], -1)
        return torch.cat([spots, others], -1)

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        starts = grid.times[:-1]
        rates = each_step(average(self.rate, starts, grid.times[1:]), draws, len(draws))
        each = zip(starts, grid.intervals, rates, draws, strict=True)
        return [Step(partial(self._law, *terms), noise) for *terms, noise in each]

    def describe_model(self) -> str:
        name = type(self).__name__
        return f"{'your SDE' if name == 'Euler' else name} by the Euler scheme"

    def _law(self, time: Tensor, interval: Tensor, rate: Tensor, state: Tensor) -> Gaussian:
        values = {name: getattr(self, name) for name in self._names} | {"rate": rate}
        mean = state + self._evaluate("drift", values, time, state) * interval
        diffusion = self._evaluate("diffusion", values, time, state)
        if diffusion.ndim == state.ndim:
            return Gaussian(mean, diffusion * interval.sqrt())
        return Gaussian(mean, interval.sqrt(), diffusion)

    def _evaluate(self, name: str, values: dict[str, Any], time: Tensor, state: Tensor) -> Tensor:
        """The drift or the diffusion, (samples, paths, ...), given the parameters' `values`."""
        function, batch = getattr(self, name), state.shape[:-1]
        named = {key: value for key, value in values.items() if takes(function, key)}
        fixed = {key: as_tensor(named.pop(key), state) for key in self._tensors & named.keys()}
        columns = (as_tensor(each, state).expand(*batch, 1) for each in (time, *named.values()))
        rows = dict(zip(["the state", "the time", *named], [state, *columns], strict=True))

        def call(wholes: Tensors, rows: Tensors) -> Tensor:
            given = {**fixed, **wholes, **rows}
            flat, times = given.pop("the state").clone(), given.pop("the time")  # it may be edited
            shapes = [tuple(flat.shape), (*flat.shape, flat.shape[1])][: 1 + (name == "diffusion")]
            return call_shaped(name, partial(function, **given), shapes, flat, times)

        if wholes := {key: each for key, each in self._wholes.items() if takes(function, key)}:
            return finite(name, per_sample(call, wholes, rows, looped=len(state) == 1))
        flattened = {key: each.flatten(0, -2) for key, each in rows.items()}
        return finite(name, call({}, flattened)).unflatten(0, batch)


def _parameter(name: str, value: object) -> float | Tensor:
    if not checks.is_list(value):
        return checks.number(name, value)
    numbers = entries(value)
    checks.numbers(name, list(numbers.values()))
    if (tensor := dense(value)) is None:
        raise InputError(f"{name} must be a number, or lists of numbers that are equally long.")
    return tensor
