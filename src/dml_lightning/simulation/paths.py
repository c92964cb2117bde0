"""A product's Markov chain for one batch of inputs and draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning.contracts.bridge import Bridge
from dml_lightning.contracts.payoff import Payoff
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
        # Stacked date by date, so that a reduction over dates runs along whole rows of memory.
        if not (isinstance(states, Tensor) and len(states) == len(self.ends)):
            states = torch.stack([states[end - 1] for end in self.ends])
        after = states if self.dividends is None else ex_dividend(states, self.dividends)
        bridge = self._bridge(states, after) if "bridge" in self.payoff.extra_arguments() else None
        cash = self.cash(self.dynamics.observe(after), bridge)
        return self.weighted(cash.sum(-1) if cash.shape[-1] > 1 else cash.squeeze(-1))

    def cash(self, spots: Tensor, bridge: Bridge | None = None, name: str = "payoff") -> Tensor:
        """What `spots` (dates, samples, paths, assets) pay, discounted: (samples, paths, dates).

        A payoff that pays at maturity alone has only that date. Errors call it by `name`.
        """
        samples, paths = spots.shape[1:3]
        extras: dict[str, Any] = {
            each: bridge if each == "bridge" else self._extra(each, samples, paths)
            for each in self.payoff.extra_arguments()
        }
        cash = finite(name, self._cash(_by_path(spots), extras, samples, paths, name))
        if cash.ndim == 2:
            return (cash * self.discounts[..., -1]).unsqueeze(-1)
        return cash * self.discounts

    def weighted(self, value: Tensor) -> Tensor:
        """`value` (samples, paths), with the scores that the steps carry."""
        for step in self.steps:
            value = value if step.weight is None else value * step.weight
        return value

    def _cash(
        self, path: Tensor, extras: Mapping[str, Any], samples: int, paths: int, name: str
    ) -> Tensor:
        """What is paid on each sample's own terms: (samples, paths), and perhaps the dates."""
        if not self.terms:
            return _paid(name, self.payoff, path, **extras).unflatten(0, (samples, paths))
        rows: dict[str, Any] = {"path": path, **extras}
        if bridge := rows.pop("bridge", None):
            rows |= {"start": bridge.start, "end": bridge.end, "variance": bridge.variance}

        def pay(terms: Tensors, rows: Tensors) -> Tensor:
            named: dict[str, Any] = dict(rows)
            if bridge:
                start, end, variance = map(named.pop, ("start", "end", "variance"))
                named["bridge"] = Bridge(start, end, variance, self.dynamics.logarithmic)
            return _paid(name, self.payoff.with_values(**terms), **named)

        rows = {key: each.unflatten(0, (samples, paths)) for key, each in rows.items()}
        return per_sample(pay, self.terms, rows, self.looped)

    def _extra(self, name: str, samples: int, paths: int) -> Tensor:
        """One of the arguments that a payoff may ask for, beside the path."""
        given = {"dates": self.times, "discounts": self.discounts}
        each = self.dynamics.observe(self.start) if name == "spot" else given[name]
        return each.expand(samples, paths, -1).flatten(0, 1)

    def _bridge(self, states: Tensor, after: Tensor) -> Bridge:
        """A payoff that asks for it has a date at the end of every step."""
        assets, shape = self.dynamics.assets, states.shape[1:]
        moves = zip(self.steps, [self.start, *states.unbind()], strict=False)
        variances = [
            (step.law(before).variance() if step.variance is None else step.variance).expand(shape)
            for step, before in moves
        ]
        starts = torch.cat([self.start.expand(shape)[None], after[:-1]])
        parts = starts, states, torch.stack(variances)
        start, end, variance = (_by_path(part[..., :assets]) for part in parts)
        return Bridge(start, end, variance, self.dynamics.logarithmic)


def _paid(name: str, payoff: Payoff, path: Tensor, **extras: Any) -> Tensor:
    return call_shaped(name, partial(payoff, **extras), [(len(path),), path.shape[:2]], path)


def _by_path(by_date: Tensor) -> Tensor:
    return by_date.flatten(1, 2).transpose(0, 1)
