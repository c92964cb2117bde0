"""A product's paths for one batch of inputs and draws, and the cash that they pay."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning.contracts.bridge import Bridge
from dml_lightning.contracts.contract import Contract, rolls_forward
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.contracts.scenario import OnDemand, Scenario
from dml_lightning.errors import InputError
from dml_lightning.models.base import Dynamics, Step, ex_dividend
from dml_lightning.per_sample import Tensors, per_sample
from dml_lightning.user_code import call_shaped, finite

States = Sequence[Tensor] | Tensor  #: after each step: a list, or (steps, samples, paths, states)


@dataclass(frozen=True)
class Paths:
    """Gaussian steps from `start`. The payoff sees the states that end on its dates."""

    dynamics: Dynamics
    payoff: Payoff
    start: Tensor  # (samples, 1, states)
    steps: list[Step]
    ends: tuple[int, ...]  # how many steps lie up to each date
    times: Tensor  # (samples or 1, 1, dates)
    discounts: Tensor  # (samples or 1, 1, dates)
    dividends: Tensor | None = None  # the cash that goes ex on each date: (dates, 1, 1, assets)
    age: Tensor | float = 0.0  # the time of `start`: (samples, 1)
    terms: Tensors = field(default_factory=dict)  # the payoff's that are inputs: (samples, ...)
    term_ranges: Tensors = field(default_factory=dict)  # their lows and highs, for a trace
    looped: bool = False  # the payoff must be called for one sample at a time
    shows_latent: bool = True  # no input moves the steps' latent states, so a payoff may read them

    @property
    def stride(self) -> int:
        """The steps from each date to the next, where that is one number."""
        if any(end != date * self.ends[0] for date, end in enumerate(self.ends, start=1)):
            raise InputError(
                "These labels need the same number of steps between each two dates. "
                "Use labels=auto, or evenly spaced dates."
            )
        return self.ends[0]

    def run(self) -> list[Tensor]:
        """The state after each step, each (samples, paths, states)."""
        states = [self.start]
        for step in self.steps:
            states.append(step.law(states[-1]).sample(step.noise))
        return states[1:]

    def value(self, states: States) -> Tensor:
        """The discounted payoff of each path: (samples, paths)."""
        if rolls_forward(self.payoff) and not self.terms:
            return self.weighted(self._rolled_value(self.payoff, states))
        cash = self.discounted_cash(*self.scenario(states))
        return self.weighted(cash.sum(-1) if cash.shape[-1] > 1 else cash.squeeze(-1))

    def scenario(self, states: States, on_demand: bool = False) -> tuple[Scenario, torch.Size]:
        """What the payoff sees of `states`, and their (samples, paths).

        `on_demand` works out each date's spots only when they are read, so they stay in the cache.
        """
        each = states.unbind() if isinstance(states, Tensor) else states
        shape, names = each[self.ends[-1] - 1].shape[:2], self.payoff.extra_arguments()
        spots: Sequence[Tensor] | Tensor
        if on_demand:
            spots = OnDemand(len(self.ends), partial(self._spots_on, each))
        else:
            whole = isinstance(states, Tensor) and len(states) == len(self.ends)
            on_dates = states if whole else torch.stack([each[end - 1] for end in self.ends])
            assert isinstance(on_dates, Tensor)
            spots = self.dynamics.observe(self._after_dividends(on_dates)).flatten(1, 2)
        return Scenario(spots, {name: self._argument(name, each, shape) for name in names}), shape

    def cash(self, spots: Tensor, bridge: Bridge | None = None, name: str = "payoff") -> Tensor:
        """What `spots` (dates, samples, paths, assets) pay, as in `discounted_cash`."""
        shape = spots.shape[1:3]
        arguments = {
            each: bridge if each == "bridge" else self._argument(each, (), shape)
            for each in self.payoff.extra_arguments()
        }
        return self.discounted_cash(Scenario(spots.flatten(1, 2), arguments), shape, name)

    def discounted_cash(
        self, scenario: Scenario, shape: torch.Size, name: str = "payoff"
    ) -> Tensor:
        """(samples, paths, dates), or only the last date if it alone pays. Errors say `name`."""
        cash = finite(name, self.on_own_terms(partial(_paid, name), scenario, shape))
        if cash.ndim == 2:
            return (cash * self.discounts[..., -1]).unsqueeze(-1)
        return cash * self.discounts

    def on_own_terms(
        self, function: Callable[[Any, Scenario], Tensor], scenario: Scenario, shape: torch.Size
    ) -> Tensor:
        """`function(payoff, scenario)` with each sample's own terms: (samples, paths, ...)."""
        if not self.terms:
            return function(self.payoff, scenario).unflatten(0, shape)

        def one_sample(terms: Tensors, rows: Tensors) -> Tensor:
            return function(self.payoff.with_values(**terms), scenario.with_tensors(rows))

        rows = {key: each.unflatten(0, shape) for key, each in scenario.tensors().items()}
        return per_sample(one_sample, self.terms, rows, self.looped)

    def weighted(self, value: Tensor) -> Tensor:
        """`value` (samples, paths), with the scores that the steps carry."""
        for step in self.steps:
            value = value if step.weight is None else value * step.weight
        return value

    def latent_states(self) -> list[Tensor]:
        """On each date, the state that the other draws move, if there is one to show."""
        found = [self.steps[end - 1].latent for end in self.ends] if self.shows_latent else []
        return [each for each in found if each is not None]

    def _rolled_value(self, contract: Contract, states: States) -> Tensor:
        """Adding up date by date is quicker than keeping each date's cash."""
        scenario, shape = self.scenario(states, on_demand=True)
        total, discounts = self.start.new_zeros(()).expand(shape), self.discounts.unbind(-1)
        # Along a conditioning direction, all paths often end early. Asking makes a GPU wait.
        stops_early = isinstance(states, OnDemand) and self.start.is_cpu
        for settled in contract.settlements(scenario):
            if isinstance(settled.cash, Tensor):
                discount = discounts[settled.observation.place]
                total = torch.addcmul(total, settled.cash.unflatten(0, shape), discount)
            if stops_early and not settled.after["alive"].sum():
                break
        return finite("payoff", total)

    def _spots_on(self, states: Sequence[Tensor], date: int) -> Tensor:
        state = states[self.ends[date] - 1]
        state = state if self.dividends is None else ex_dividend(state, self.dividends[date])
        return self.dynamics.observe(state).flatten(0, 1)

    def _after_dividends(self, on_dates: Tensor) -> Tensor:
        return on_dates if self.dividends is None else ex_dividend(on_dates, self.dividends)

    def _argument(self, name: str, states: Sequence[Tensor], shape: torch.Size) -> Any:
        """One of those that a payoff may ask for, beside the path."""
        if name == "bridge":
            return self._bridge(torch.stack(list(states)))
        if name == "model_state":
            return self._model_state(states, shape)
        given = {"dates": self.times, "discounts": self.discounts}
        each = self.dynamics.observe(self.start) if name == "spot" else given[name]
        return each.expand(*shape, -1).flatten(0, 1)

    def _model_state(self, states: Sequence[Tensor], shape: torch.Size) -> Mapping[str, Tensor]:
        """The parts of the model's state beside the spots, each (paths, dates)."""
        model = self.dynamics

        def by_part(by_date: Sequence[Tensor]) -> Sequence[Tensor]:
            stacked = torch.stack([each.expand(*shape, -1) for each in by_date]).flatten(1, 2)
            return stacked.permute(2, 1, 0).unbind()

        parts: dict[str, Tensor] = {}
        if states and self.start.shape[-1] > model.assets:
            others = by_part([states[end - 1][..., model.assets :] for end in self.ends])
            parts |= {model.state_name(at): part for at, part in enumerate(others, model.assets)}
        if states and (latent := self.latent_states()):
            parts |= dict(zip(model.latent_states, by_part(latent), strict=False))
        return parts

    def _bridge(self, states: Tensor) -> Bridge:
        """A payoff that asks for it has a date at the end of every step."""
        assets, shape = self.dynamics.assets, states.shape[1:]
        moves = zip(self.steps, [self.start, *states.unbind()], strict=False)
        variances = [
            (step.law(before).variance() if step.variance is None else step.variance).expand(shape)
            for step, before in moves
        ]
        starts = torch.cat([self.start.expand(shape)[None], self._after_dividends(states)[:-1]])
        parts = starts, states, torch.stack(variances)
        start, end, variance = (part[..., :assets].flatten(1, 2).transpose(0, 1) for part in parts)
        return Bridge(start, end, variance, self.dynamics.logarithmic)


def _paid(name: str, payoff: Payoff, scenario: Scenario) -> Tensor:
    """The undiscounted cash. A user's code may edit its tensors in place, so it gets copies."""
    if rolls_forward(payoff):
        return payoff.cash_by_date(scenario)
    own = scenario.with_tensors({key: each.clone() for key, each in scenario.tensors().items()})
    shapes = [own.path.shape[:1], own.path.shape[:2]]
    return call_shaped(name, partial(payoff, **own.arguments), list(map(tuple, shapes)), own.path)
