"""A contract along some paths: what it pays in each period, and what a policy may read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.errors import InputError
from dml_lightning.exercise.terms import ExerciseTerms, ending_early
from dml_lightning.models.base import ex_dividend
from dml_lightning.simulation.paths import Paths, States

_AMOUNT = "exercise amount"
_COMPARED_ASSETS = 24  # up to it, comparing every pair is faster than a sort


class Rollout:
    """Paths lie along the last axis of every result, and all cash is discounted to today.

    Args:
        inputs: Those of the `chain`: (samples, inputs).
        units: Of each asset's spot, in which the assets are ranked.
        still: The `states` are held fixed as the inputs move, as under a score.
    """

    def __init__(
        self,
        terms: ExerciseTerms,
        chain: Paths,
        states: States,
        inputs: Tensor,
        units: Tensor,
        still: bool = False,
    ) -> None:
        self.terms, self.chain, self.inputs, self.still = terms, chain, inputs, still
        self.states = list(states.unbind() if isinstance(states, Tensor) else states)
        self.shape, self.units = self.states[-1].shape[:2], units.to(inputs)
        on_dates = [self.states[end - 1] for end in chain.ends]
        if chain.dividends is not None:
            on_dates = list(map(ex_dividend, on_dates, chain.dividends))
        #: Today, then on each date: (samples, paths, states).
        self.seen = [chain.start.expand(*self.shape, -1), *on_dates]
        self.spots = [chain.dynamics.observe(state) for state in self.seen]
        self._amounts: dict[int, Tensor] = {}
        self._ranks: dict[int, Tensor] = {}

    def cash(self, period: int) -> Tensor:
        """What the contract pays after the period's start, up to and at its end."""
        start, end = self._span(period)
        return self._paid(self._cash, start, end)

    def amount(self, period: int) -> Tensor:
        """What exercise pays at the period's start, beside that date's own cash."""
        if period not in self._amounts:
            self._amounts[period] = self._amount(period)
        return self._amounts[period]

    def continued(self, period: int, future: Tensor) -> tuple[Tensor, Tensor]:
        """The cash up to and after the period's start, had the spots then followed `future`.

        `future` (dates, assets) is the same for all paths, so the second differs between them
        only by what the contract remembers.
        """
        start, dates = self.terms.starts[period], len(self.chain.ends)
        later = future[start:].to(self.inputs)[:, None, None].expand(-1, *self.shape, -1)
        spots = [*self.spots[1 : start + 1], *later.unbind()]
        cash = self._pay(self.chain.payoff, spots)
        after = self._paid(cash, start, dates)
        if isinstance(own := self.terms.amounts[-1], Payoff):  # it may remember something else
            after = after + self._pay(own, spots[: self.terms.starts[-1]], name=_AMOUNT)[-1]
        return self._paid(cash, 0, start), after

    def state(self, period: int) -> Tensor:
        """All that is known at the period's start, but the contract's memory: (features, paths)."""
        date, assets = self.terms.starts[period], len(self.units)
        parts = [self._rows(self.seen[date])]
        if assets > 1:
            levels = self._levels(date)
            parts.append(torch.zeros_like(levels).scatter(0, self.ranks(period), levels))
        parts.append(self._rows(self.inputs[:, None, 0 if self.reads_spot else assets :]))
        if date and (latent := self.chain.steps[self.chain.ends[date - 1] - 1].latent) is not None:
            parts.append(self._rows(latent))
        return torch.cat([*parts, self.amount(period)[None]] if period else parts)

    def ranks(self, period: int) -> Tensor:
        """Each asset's place at the period's start, from the highest down: (assets, paths)."""
        if period not in self._ranks:
            levels = self._levels(self.terms.starts[period]).detach()
            if len(levels) > _COMPARED_ASSETS:
                ranks = levels.argsort(0, descending=True).argsort(0)
            else:
                ranks = torch.zeros_like(levels, dtype=torch.uint8)
                for asset, level in enumerate(levels[:-1], start=1):
                    beaten = (levels[asset:] > level).view(torch.uint8)
                    ranks[asset - 1] += beaten.sum(0, dtype=torch.uint8)
                    ranks[asset:] += 1 - beaten
            self._ranks[period] = ranks.long()
        return self._ranks[period]

    def shocks(self, period: int) -> Tensor:
        """The period's independent standard normals, the assets' first: (factors, paths)."""
        ends, (start, end) = (0, *self.chain.ends), self._span(period)
        total: Tensor | int = 0
        for index in range(ends[start], ends[end]):
            step = self.chain.steps[index]
            noise = step.noise
            if self.still and (not index or self.inputs.shape[1] > len(self.units)):
                # From other inputs, the same path takes other noise.
                law = step.law(self.states[index - 1] if index else self.chain.start)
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
        payoffs = self.chain.payoff, self.terms.amounts[0]
        return any(
            isinstance(each, Payoff) and "spot" in each.extra_arguments() for each in payoffs
        )

    @property
    def forgets(self) -> bool:
        """Whether the contract is known to remember nothing of the path."""
        own = isinstance(self.terms.amounts[0], Payoff)
        return self.terms.last_date_only and not own

    @cached_property
    def _cash(self) -> Sequence[Tensor]:
        if self.terms.last_date_only:
            return self._pay(self.chain.payoff, self.spots[-1:], len(self.chain.ends) - 1)
        return self._pay(self.chain.payoff, self.spots[1:])

    def _amount(self, period: int) -> Tensor:
        date, given = self.terms.starts[period], self.terms.amounts[period - 1]
        payoff = self.chain.payoff
        if isinstance(given, float):
            amount = given * self.chain.discounts[..., date - 1].expand(self.shape).flatten()
            if not isinstance(payoff, Autocall):
                return amount
            # A note that has not redeemed would do so on spots above every trigger.
            soaring = (1e6 * self.units).expand(len(self.chain.ends), -1)
            return amount * (self.continued(period, soaring)[1] != 0)
        if given is not None:
            return self._pay(given, self.spots[1 : date + 1], name=_AMOUNT)[-1]
        first = date - 1 if self.terms.last_date_only else 0
        try:
            ended = self._pay(ending_early(payoff), self.spots[first + 1 : date + 1], first)[-1]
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
        times, discounts = self.chain.times[..., dates], self.chain.discounts[..., dates]
        terms = self.chain.terms
        if terms and name != "payoff":  # an amount shares the varied terms that it names
            terms = {term: terms[term] for term in terms.keys() & payoff.named_numbers()}
        chain = replace(self.chain, payoff=payoff, times=times, discounts=discounts, terms=terms)
        cash = chain.cash(torch.stack(list(spots)), name=name)
        return cash.flatten(0, 1).unbind(1)

    def _paid(self, cash: Sequence[Tensor], start: int, end: int) -> Tensor:
        """The sum of `cash`, which ends at maturity, over the dates from `start` to `end`."""
        skipped = len(self.chain.ends) - len(cash)
        due = cash[max(start - skipped, 0) : max(end - skipped, 0)]
        return sum(due[1:], due[0]) if due else self.inputs.new_zeros(self.shape.numel())

    def _span(self, period: int) -> tuple[int, int]:
        starts = (*self.terms.starts, len(self.chain.ends))
        return starts[period], starts[period + 1]

    def _levels(self, date: int) -> Tensor:
        return self._rows(self.spots[date] / self.units)

    def _rows(self, values: Tensor) -> Tensor:
        """(samples, paths, columns) as (columns, samples × paths)."""
        return values.expand(*self.shape, -1).flatten(0, 1).T.contiguous()
