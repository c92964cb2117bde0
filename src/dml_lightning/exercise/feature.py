"""A product's exercise feature, with the policy that it learns when first needed."""

from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import torch
from torch import Tensor

from dml_lightning import work
from dml_lightning.devices import simulation_device
from dml_lightning.exercise import learning, trial_paths
from dml_lightning.exercise.policy import Policy
from dml_lightning.exercise.rollout import Rollout
from dml_lightning.exercise.terms import Exercise, ExerciseTerms
from dml_lightning.simulation.paths import Paths, States


class PlainProduct(learning.Learnable, Protocol):
    """What the feature reads of its product."""

    @property
    def payoff(self) -> Any: ...
    @property
    def centre(self) -> Tensor: ...
    @property
    def timed_levels(self) -> Any: ...
    def chain(self, inputs: Tensor, draws: Tensor) -> Paths: ...


class ExerciseFeature:
    """Copies of a product on other steps share it, and so price one policy.

    Args:
        plain: The product without the feature.
    """

    def __init__(self, settings: Exercise, terms: ExerciseTerms, plain: PlainProduct) -> None:
        self.settings, self.terms, self.plain = settings, terms, plain
        level = (plain.timed_levels[0][0] if plain.timed_levels else plain.centre).abs()
        self.units = level.where(level > 0, 1)
        self._policy: Policy | None = None

    def policy(self, progress: bool = False) -> Policy:
        """The frozen policy, which the first call learns."""
        if self._policy is None:
            with torch.inference_mode(False), torch.no_grad():
                self._policy = learning.learn(self.plain, self._simulate, self.settings, progress)
        return self._policy

    @property
    def work(self) -> float:
        """What following the policy adds to one path: a count, scaled to about a second."""
        rules, spots = self.policy().rules, len(self.plain.times) * self.plain.assets
        units = sum(len(rule.basis.weights) for rule in rules)
        calls = (
            0 if self.plain.payoff.last_date_only else sum(1 + len(r.trial_paths) for r in rules)
        )
        return work.policy(units, calls * spots)

    def dry_run(self) -> None:
        """Run a few paths with no policy, so that a fault in the payoff or the amount shows."""
        generator, plain = torch.Generator().manual_seed(0), self.plain
        shapes = (7, len(plain.inputs)), (plain.steps, 7, 11, plain.dynamics.factors)
        start, draws = (torch.randn(s, generator=generator, dtype=torch.float64) for s in shapes)
        start, draws = start.to(simulation_device()), draws.to(simulation_device())
        rollout, last = self._simulate(plain.place(start), draws), len(self.terms.amounts)
        for period in range(1, last + 1):
            rollout.cash(period), rollout.amount(period)
        for period in {1, last}:
            trial_paths.choose_trial_paths(rollout, period)

    def attach(self, paths: Paths, inputs: Tensor) -> "ExercisedPaths":
        """`paths`, which start from `inputs`, with the feature."""
        parts = {each.name: getattr(paths, each.name) for each in fields(paths)}
        return ExercisedPaths(**parts, feature=self, inputs=inputs)

    def rollout(self, paths: Paths, states: States, inputs: Tensor, still: bool = False) -> Rollout:
        """The contract along the `states` of `paths` from `inputs`."""
        return Rollout(self.terms, paths, states, inputs, self.units, still)

    def _simulate(self, inputs: Tensor, draws: Tensor) -> Rollout:
        paths = self.plain.chain(inputs, draws)
        return self.rollout(paths, paths.run(), inputs)


@dataclass(frozen=True)
class ExercisedPaths(Paths):
    """Paths that follow the frozen policy."""

    feature: ExerciseFeature = field(kw_only=True)
    inputs: Tensor = field(kw_only=True)

    def value(self, states: States) -> Tensor:
        policy, rollout = self.feature.policy(), self.feature.rollout(self, states, self.inputs)
        return self.weighted(
            policy.value(policy.outlooks(rollout, hedged=False)).view(rollout.shape)
        )
