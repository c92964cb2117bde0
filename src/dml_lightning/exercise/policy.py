"""A frozen exercise policy, and the value of paths that follow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from dml_lightning.exercise.basis import Basis
from dml_lightning.exercise.rollout import Rollout

_CROSSED = 3  # the products of this many shocks are hedged too


@dataclass(frozen=True)
class Outlook:
    """What a rule sees at a period's start, and what the period then brings: each (paths,)."""

    continuation: Tensor  #: as fitted
    amount: Tensor  #: that exercise pays
    lead: Tensor  #: how much better exercise looks than the fit, in units of the rule's `width`
    room: Tensor  #: and than the rule's `worst`
    cash: Tensor
    hedge: Tensor  #: has mean 0 given the past, however bad the fit

    def chance(self, blur: float) -> Tensor:
        """That of exercise. It goes from 0 to 1 over `blur` widths.

        It needs room too: far out of the money, a fit can dip below an amount of 0.
        """
        if not blur:
            return ((self.lead > 0) & (self.room > 0)).to(self.lead.dtype)
        return torch.minimum(self.lead / blur + 0.5, self.room * (2 / blur)).clamp(0, 1)


@dataclass(frozen=True)
class Rule:
    """One period's fits: the continuation value, and a hedge against each of `polynomials`."""

    period: int
    trial_paths: Sequence[Tensor]  #: on which `Rollout.continued` shows any undeclared memory
    basis: Basis
    coefficients: Tensor  #: (1 + polynomials, functions)
    order: int  #: of the shocks: 1 from the highest asset down, -1 from the lowest up, 0 as listed
    worst: float  #: the worst that going on gave the right's owner, or infinity to forbid exercise
    width: float  #: how far the lead moves in about one period, in cash

    def outlook(self, rollout: Rollout, hedged: bool = True) -> Outlook:
        """The period on the paths of `rollout`."""
        known, live = features(rollout, self.period, self.trial_paths)
        fitted = self.basis.combine(self.coefficients[: None if hedged else 1], known)
        continuation = fitted[0].to(known.dtype)
        amount = hedge = torch.zeros_like(continuation)
        if hedged:
            hedge = (
                (fitted[1:] * polynomials(rollout, self.period, self.order)).sum(0).to(known.dtype)
            )
        side, amount = rollout.terms.side, rollout.amount(self.period) if self.period else amount
        lead = (amount - continuation) * (side / self.width)
        room = (side * amount - (self.worst if self.period else math.inf)) / self.width
        if (barred := rollout.barred(self.period)) is not None:
            room = room.masked_fill(barred, -1)
        if live is not None:
            continuation, hedge = continuation * live, hedge * live
        return Outlook(continuation, amount, lead, room, rollout.cash(self.period), hedge)


@dataclass(frozen=True)
class Policy:
    """A rule for each period. Today's only hedges."""

    rules: Sequence[Rule]
    paths: int  #: that it was learned on
    #: The share of a rule's width over which the chance of exercise goes from 0 to 1. It is 0
    #: unless the rules read the inputs: a score misses a boundary that those move.
    blur: float

    def outlooks(self, rollout: Rollout, hedged: bool = True, first: int = 0) -> list[Outlook]:
        """Each period from `first` on."""
        return [rule.outlook(rollout, hedged) for rule in self.rules[first:]]

    def value(self, outlooks: Sequence[Outlook], blur: float | None = None) -> Tensor:
        """What each path pays after the first period's start, less the hedges."""
        total: Tensor | float = 0.0
        for outlook in outlooks[:0:-1]:
            share = outlook.chance(self.blur if blur is None else blur)
            total = torch.lerp(outlook.cash - outlook.hedge + total, outlook.amount, share)
        return outlooks[0].cash - outlooks[0].hedge + total


def features(
    rollout: Rollout, period: int, trial_paths: Sequence[Tensor]
) -> tuple[Tensor, Tensor | None]:
    """The full state, (features, paths), and the paths that may still pay, if that is known."""
    live = rollout.alive(period)
    if not trial_paths:
        return rollout.state(period), live
    memory = torch.stack([rollout.continued(period, each)[1] for each in trial_paths])
    if live is None:
        live = (memory != 0).any(0) | (rollout.amount(period) != 0)
    return torch.cat([rollout.state(period), memory]), live


def polynomials(rollout: Rollout, period: int, order: int) -> Tensor:
    """Orthonormal Hermite polynomials of the period's shocks: (polynomials, paths)."""
    shocks = rollout.shocks(period).float()
    if order:
        ranks = rollout.ranks(period)
        ranks = ranks if order > 0 else len(ranks) - 1 - ranks
        shocks = shocks.scatter(0, ranks, shocks[: len(ranks)])
    squares = shocks.square()
    crosses = [(first * second)[None] for first, second in combinations(shocks[:_CROSSED], 2)]
    cubic = shocks[:1] * (squares[:1] - 3) * 6**-0.5
    return torch.cat([shocks, (squares - 1) * 0.5**0.5, *crosses, cubic])
