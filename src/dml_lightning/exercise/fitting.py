"""One period's regressions: pilots that place the units, the hedge, and the continuation value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from dml_lightning.devices import chunk_size
from dml_lightning.exercise.basis import Basis
from dml_lightning.exercise.policy import Rule, features, polynomials
from dml_lightning.exercise.rollout import Rollout

BUMP = 0.5  #: how far a twin lies from its path, in deviations of a period
_MOST_UNITS = 128
_PILOTS = 2
_PILOT_PATHS = 16_384
_FAR_WEIGHT = 0.03  # of a path far from the boundary: earlier dates and the hedge still read it
_HEDGE_STEPS = 16
_HEDGE_RIDGE = 5.0
_BLOCK = 4096


@dataclass(frozen=True)
class Rows:
    """Some paths over one period."""

    rollout: Rollout
    features: Tensor
    live: Tensor  #: 1 where the contract may still pay, else 0
    ahead: Tensor  #: the period's cash, and the fitted value at its end

    @classmethod
    def of(
        cls, rollout: Rollout, period: int, trial_paths: Sequence[Tensor], later: Rule | None
    ) -> Self:
        """The paths of `rollout`, given the rule of the next period."""
        known, live = features(rollout, period, trial_paths)
        ahead = rollout.cash(period)
        if later is not None:
            seen = later.outlook(rollout, hedged=False)
            ahead = ahead + torch.lerp(seen.continuation, seen.amount, seen.chance(0))
        everyone = live is None or live.sum() < 2
        return cls(rollout, known, torch.ones_like(ahead) if everyone else live.double(), ahead)  # type: ignore[union-attr]


class _System(NamedTuple):
    """One kind of label, for least squares."""

    functions: Tensor
    labels: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Fit:
    """The labels of one period. Today's has no twins."""

    period: int
    trial_paths: Sequence[Tensor]
    rows: Rows
    twins: Rows | None
    pairs: Tensor  #: the row of each twin
    derivatives: bool  #: if false, the twins only measure the rule's width
    generator: torch.Generator

    def rule(self, paid: Tensor, worst: float) -> Rule:
        """The rule for paths that were `paid` so much after the period's start."""
        rows, pairs, twins = self.rows, self.pairs, self.twins if self.derivatives else None
        known, live = rows.features[:, rows.live > 0], rows.live > 0
        units = max(4, min(16 * len(known), _MOST_UNITS, round(known.shape[1] ** 0.5)))
        basis = Basis.draw(known, units, self.generator)
        for _ in range(_PILOTS):
            pilot = basis, self._pilot(basis, twins)
            level, moved, width = self._rough(*pilot)
            near = rows.live
            if self.period:
                lead = (rows.rollout.amount(self.period) - level) / width
                near = near * (_FAR_WEIGHT + 1 / (1 + (lead / 2).square()))
            basis = Basis.draw(known, units, self.generator, near[live], pilot)

        functions = basis(rows.features)
        order, hedges, gains = self._hedge(functions, rows.ahead - level)
        systems = [_System(functions, paid - gains, near)]
        noises = [_size(paid - gains - level, near)]
        if twins is not None:
            theirs, both = basis(twins.features), near[pairs] * twins.live
            hedged = (hedges @ theirs * polynomials(twins.rollout, self.period, order)).sum(0)
            change = twins.ahead - hedged - (rows.ahead - gains)[pairs]
            noises.append(_size(change - moved, both))
            ratio = noises[0] / max(noises[1], 1e-3 * noises[0], 1e-300)
            systems.append(_System(theirs.sub_(functions[:, pairs]), change, both * ratio**2))
        spread = _size(level - level.mean(), near)
        value = _solve(systems, ridge=10 * min(noises[0] / (spread or 1.0), 1.0) ** 2)
        coefficients = torch.cat([value[None].float(), hedges])
        return Rule(self.period, self.trial_paths, basis, coefficients, order, worst, width)

    def _pilot(self, basis: Basis, twins: Rows | None) -> Tensor:
        """A rough fit of the value one period on, from the first of the paths."""
        rows, first = self.rows, slice(_PILOT_PATHS)
        functions, ahead = basis(rows.features[:, first]), rows.ahead[first]
        systems = [_System(functions, ahead, rows.live[first])]
        if twins is not None:
            pairs = self.pairs[first]
            change = basis(twins.features[:, first]) - functions[:, pairs]
            both = 2 / BUMP**2 * rows.live[pairs] * twins.live[first]
            systems.append(_System(change, twins.ahead[first] - ahead[pairs], both))
        return _solve(systems, ridge=1.0)

    def _rough(self, basis: Basis, value: Tensor) -> tuple[Tensor, Tensor, float]:
        """A pilot's value on each path, its change to each twin, and the rule's width."""
        level = basis.combine(value[None], self.rows.features)[0].double()
        if self.twins is None:
            return level, level[:0], 1.0
        theirs = basis.combine(value[None], self.twins.features)[0]
        before = (self.rows.rollout.amount(self.period) - level)[self.pairs]
        after = self.twins.rollout.amount(self.period) - theirs
        crossed = self.rows.live[self.pairs] * self.twins.live * ((before * after < 0) + 1e-6)
        return level, theirs - level[self.pairs], _size(after - before, crossed) / BUMP or 1.0

    def _hedge(self, functions: Tensor, surprise: Tensor) -> tuple[int, Tensor, Tensor]:
        """The best order of the shocks, the hedge's coefficients, and its gain on each path.

        The polynomials are orthonormal on average, so the functions' own Gram matrix preconditions
        conjugate gradients well.
        """
        rows, gram = self.rows, _gram(functions, self.rows.live)
        live, surprise = rows.live.float(), (surprise * rows.live).float()
        ridge = _ridge(gram, _HEDGE_RIDGE)
        inverse = torch.linalg.inv(gram + ridge.diag())

        def fit(order: int, steps: int, paths: int | None = None) -> tuple[Tensor, Tensor]:
            terms = polynomials(rows.rollout, self.period, order)[:, :paths] * live[:paths]
            some, left, before = functions[:, :paths], surprise[:paths], math.inf
            hedges = way = gram.new_zeros(len(terms), len(functions))
            for _ in range(steps):
                slope = (terms * left) @ some.T - hedges * ridge
                step = slope @ inverse
                if not (now := (slope * step).sum().item()) > 0:
                    break
                way, before = step + now / before * way, now
                gain = (way.float() @ some * terms).sum(0)
                size = now / (gain.double().square().sum() + (ridge * way.square()).sum()).item()
                hedges, left = hedges + size * way, left - size * gain
            return hedges.float(), left

        order = 0
        if len(rows.rollout.units) > 1:
            order = min(0, 1, -1, key=lambda each: fit(each, 4, _PILOT_PATHS)[1].norm().item())
        hedges, left = fit(order, _HEDGE_STEPS)
        return order, hedges, surprise - left


def _solve(systems: Sequence[_System], ridge: float) -> Tensor:
    gram = torch.stack([_gram(each.functions, each.weights, each.labels) for each in systems]).sum(
        0
    )
    normal, moments = gram[:-1, :-1], gram[:-1, -1]
    solution: Tensor = torch.linalg.solve(normal + _ridge(normal, ridge).diag(), moments)
    return solution


def _gram(functions: Tensor, weights: Tensor, labels: Tensor | None = None) -> Tensor:
    """The weighted products, in float64, of the functions and then of the `labels`."""
    size = len(functions) + (labels is not None)
    total = weights.new_zeros(size, size)
    at_once = chunk_size(_BLOCK, weights.device)
    for start in range(0, len(weights), at_once):
        block = functions[:, start : start + at_once]
        if labels is not None:
            block = torch.cat([block, labels[None, start : start + at_once]])
        block = block * weights[start : start + at_once].sqrt()
        total.addmm_(block, block.T)
    return total


def _ridge(gram: Tensor, size: float) -> Tensor:
    """A penalty on all but the constant, which also keeps the coefficients within float32."""
    penalty = size + 1e-9 * gram.diagonal() + 1e-12
    penalty[0] = 1e-9
    return penalty


def _size(values: Tensor, weights: Tensor) -> float:
    """The weighted root mean square."""
    return (values.double().square() @ weights / weights.sum().clamp(min=1e-300)).sqrt().item()
