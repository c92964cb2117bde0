"""A cash-flow rollout: what a contract pays in each period, and what a policy may read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.contract import Contract, rolls_forward
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.contracts.scenario import Scenario
from dml_lightning.errors import InputError
from dml_lightning.exercise.terms import ExerciseTerms
from dml_lightning.models.base import ex_dividend
from dml_lightning.simulation.paths import Paths, States
from dml_lightning.sorting import ranks
from dml_lightning.user_code import finite

_AMOUNT = "exercise amount"


class Rollout:
    """Paths lie along the last axis of every result, and all cash is discounted to today.

    Args:
        inputs: Those of the `paths`: (samples, inputs).
        units: Of each asset's spot, in which the assets are ranked.
        still: The `states` are held fixed as the inputs move, as under a score.
    """

    def __init__(
        self,
        terms: ExerciseTerms,
        paths: Paths,
        states: States,
        inputs: Tensor,
        units: Tensor,
        still: bool = False,
    ) -> None:
        self.terms, self.paths, self.inputs, self.still = terms, paths, inputs, still
        self.states = list(states.unbind() if isinstance(states, Tensor) else states)
        self.shape, self.units = self.states[-1].shape[:2], units.to(inputs)
        on_dates = [self.states[end - 1] for end in paths.ends]
        if paths.dividends is not None:
            on_dates = list(map(ex_dividend, on_dates, paths.dividends))
        #: Today, then on each date: (samples, paths, states).
        self.seen = [paths.start.expand(*self.shape, -1), *on_dates]
        self.spots = [paths.dynamics.observe(state) for state in self.seen]
        self._amounts: dict[int, Tensor] = {}
        self._ranks: dict[int, Tensor] = {}

    def cash(self, period: int) -> Tensor:
        """What the contract pays after the period's start, up to and at its end."""
        start, end = self._span(period)
        if self._settled is not None:
            return self._settled[period]["cash"]
        return self._paid(self._cash, start, end)

    def amount(self, period: int) -> Tensor:
        """What exercise pays at the period's start, beside that date's own cash."""
        if period not in self._amounts:
            amount = self._amount(period)
            if self._settled is not None:
                amount = amount * self._settled[period]["exercisable"]
            self._amounts[period] = amount
        return self._amounts[period]

    def barred(self, period: int) -> Tensor | None:
        """On which paths exercise is gone at the period's start, if the contract says so."""
        return self._settled[period]["exercisable"] == 0 if self._settled and period else None

    def alive(self, period: int) -> Tensor | None:
        """Which paths may still pay after the period's start, if the contract says so."""
        return self._settled[period]["state alive"] > 0 if self._settled and period else None

    def continued(self, period: int, trial_path: Tensor) -> tuple[Tensor, Tensor]:
        """The cash up to and after the period's start, had the spots then followed `trial_path`.

        That path, (dates, assets), is the same for all, so the second differs between them only by
        what the contract remembers.
        """
        start, dates = self.terms.starts[period], len(self.paths.ends)
        later = trial_path[start:].to(self.inputs)[:, None, None].expand(-1, *self.shape, -1)
        spots = [*self.spots[1 : start + 1], *later.unbind()]
        if rolls_forward(self.paths.payoff):  # it declares all that it remembers
            before = after = self.inputs.new_zeros(self.shape.numel())
        else:
            cash = self._pay(self.paths.payoff, spots)
            before, after = self._paid(cash, 0, start), self._paid(cash, start, dates)
        if isinstance(own := self.terms.amounts[-1], Payoff):  # it may remember something else
            after = after + self._pay(own, spots[: self.terms.starts[-1]], name=_AMOUNT)[-1]
        return before, after

    def state(self, period: int) -> Tensor:
        """All that is known at the period's start, but undeclared memory: (features, paths)."""
        date, assets = self.terms.starts[period], len(self.units)
        parts = [self._rows(self.seen[date])]
        if assets > 1:
            levels = self._levels(date)
            parts.append(torch.zeros_like(levels).scatter(0, self.ranks(period), levels))
        parts.append(self._rows(self.inputs[:, None, 0 if self.reads_spot else assets :]))
        if not period:
            return torch.cat(parts)
        if (latent := self.paths.steps[self.paths.ends[date - 1] - 1].latent) is not None:
            parts.append(self._rows(latent))
        declared = self._settled[period] if self._settled else {}
        parts += [declared[f"state {name}"][None] for name in self._state_names if name != "alive"]
        return torch.cat([*parts, self.amount(period)[None]])

    def ranks(self, period: int) -> Tensor:
        """Each asset's place at the period's start, from the highest down: (assets, paths)."""
        if period not in self._ranks:
            self._ranks[period] = ranks(self._levels(self.terms.starts[period]))
        return self._ranks[period]

    def shocks(self, period: int) -> Tensor:
        """The period's independent standard normals, the assets' first: (factors, paths)."""
        ends, (start, end) = (0, *self.paths.ends), self._span(period)
        total: Tensor | int = 0
        for index in range(ends[start], ends[end]):
            step = self.paths.steps[index]
            noise = step.noise
            if self.still and (not index or self.inputs.shape[1] > len(self.units)):
                # From other inputs, the same path takes other noise.
                law = step.law(self.states[index - 1] if index else self.paths.start)
                needed = law.noise(self.states[index])
                noise = noise.detach() + (needed - needed.detach())
            noise = noise.expand(*self.shape, -1)
            if step.latent_noise is not None:
                noise = torch.cat([noise, step.latent_noise.expand(*self.shape, -1)], -1)
            total = total + noise
        assert isinstance(total, Tensor)
        return self._rows(total) * (ends[end] - ends[start]) ** -0.5

    @cached_property
    def reads_spot(self) -> bool:
        """Whether what is paid depends on today's spots, beside the path."""
        payoffs = self.paths.payoff, self.terms.amounts[0]
        return any(
            isinstance(each, Payoff) and "spot" in each.extra_arguments() for each in payoffs
        )

    @property
    def declares_memory(self) -> bool:
        """Whether `state` holds all that the contract and the amount remember of the path."""
        own = isinstance(self.terms.amounts[0], Payoff)
        return (self.terms.last_date_only or rolls_forward(self.paths.payoff)) and not own

    @cached_property
    def _state_names(self) -> list[str]:
        payoff = self.paths.payoff
        return list(payoff.todays_state()) if rolls_forward(payoff) else []

    @cached_property
    def _settled(self) -> list[Mapping[str, Tensor]] | None:
        """For a `Contract`, each period's cash, and what `_by_period` gives at its start."""
        if not rolls_forward(self.paths.payoff):
            return None
        scenario, shape = self.paths.scenario(self.states)
        discounts = self.paths.discounts.expand(*shape, -1).flatten(0, 1)
        scenario = replace(scenario, arguments={**scenario.arguments, "discounts": discounts})
        table = finite("payoff", self.paths.on_own_terms(self._by_period, scenario, shape))
        names = ["cash", "ended", "exercisable", *(f"state {name}" for name in self._state_names)]
        periods = table.flatten(0, 1).permute(1, 2, 0).unbind()
        return [dict(zip(names, each.unbind(), strict=True)) for each in periods]

    def _by_period(self, contract: Contract, scenario: Scenario) -> Tensor:
        """(paths, periods, columns): the period's cash, then figures of the date that starts it.

        Those are what ending there would add, whether it may be exercised, and its state.
        """
        discounts, starts = scenario.arguments["discounts"].unbind(1), set(self.terms.starts)
        nothing = torch.zeros_like(scenario.spots[0][:, 0])
        periods = [[nothing] * (3 + len(self._state_names))]
        for settled in contract.settlements(scenario):
            place = settled.observation.place
            periods[-1][0] = periods[-1][0] + settled.cash * discounts[place]
            if place + 1 not in starts:
                continue
            ended = nothing
            if self.terms.amounts[0] is None:
                ending = contract.ending_on(settled.date)
                cash = ending.settle(settled.date, settled.observation, settled.before)[0]
                ended = (nothing + cash - settled.cash) * discounts[place]
            state = [contract.exercisable(settled.after), *settled.after.values()]
            periods.append([nothing, ended, *(each.to(nothing) for each in state)])
        return torch.stack([torch.stack(each) for each in periods]).permute(2, 0, 1)

    @cached_property
    def _cash(self) -> Sequence[Tensor]:
        if self.terms.last_date_only:
            return self._pay(self.paths.payoff, self.spots[-1:], len(self.paths.ends) - 1)
        return self._pay(self.paths.payoff, self.spots[1:])

    def _amount(self, period: int) -> Tensor:
        date, given = self.terms.starts[period], self.terms.amounts[period - 1]
        payoff = self.paths.payoff
        if isinstance(given, float):
            amount = given * self.paths.discounts[..., date - 1].expand(self.shape).flatten()
            if self._settled is not None or not isinstance(payoff, Autocall):
                return amount
            # A user's note with its own `__call__` is alive if it would still pay on soaring spots.
            soaring = (1e6 * self.units).expand(len(self.paths.ends), -1)
            return amount * (self.continued(period, soaring)[1] != 0)
        if given is not None:
            return self._pay(given, self.spots[1 : date + 1], name=_AMOUNT)[-1]
        if self._settled is not None:
            return self._settled[period]["ended"]
        first = date - 1 if self.terms.last_date_only else 0
        if isinstance(payoff, Contract):  # the length of the path tells it its last date
            payoff = payoff.ending_on(payoff.last_date)
        try:
            ended = self._pay(payoff, self.spots[first + 1 : date + 1], first)[-1]
        except InputError as error:
            self.cash(period)  # a fault of the payoff itself comes first
            raise InputError(
                f"{str(error).rstrip('.')}. Exercise pays the payoff of the path so far, so let it "
                "take any number of dates, or give exercise.amount."
            ) from error
        return ended - self._paid(self._cash, date - 1, date)

    def _pay(
        self, payoff: Payoff, spots: Sequence[Tensor], first: int = 0, name: str = "payoff"
    ) -> Sequence[Tensor]:
        """The cash on each of the dates from `first` on, or on the last alone."""
        dates = slice(first, first + len(spots))
        times, discounts = self.paths.times[..., dates], self.paths.discounts[..., dates]
        terms = self.paths.terms
        if terms and name != "payoff":  # an amount shares the varied terms that it names
            terms = {term: terms[term] for term in terms.keys() & payoff.named_numbers()}
        paths = replace(self.paths, payoff=payoff, times=times, discounts=discounts, terms=terms)
        cash = paths.cash(torch.stack(list(spots)), name=name)
        return cash.flatten(0, 1).unbind(1)

    def _paid(self, cash: Sequence[Tensor], start: int, end: int) -> Tensor:
        """The sum of `cash`, which ends at maturity, over the dates from `start` to `end`."""
        skipped = len(self.paths.ends) - len(cash)
        due = cash[max(start - skipped, 0) : max(end - skipped, 0)]
        return sum(due[1:], due[0]) if due else self.inputs.new_zeros(self.shape.numel())

    def _span(self, period: int) -> tuple[int, int]:
        starts = (*self.terms.starts, len(self.paths.ends))
        return starts[period], starts[period + 1]

    def _levels(self, date: int) -> Tensor:
        return self._rows(self.spots[date] / self.units)

    def _rows(self, values: Tensor) -> Tensor:
        """(samples, paths, columns) as (columns, samples × paths)."""
        return values.expand(*self.shape, -1).flatten(0, 1).T.contiguous()
