"""Learning a policy backwards, from price labels and derivative labels.

A price label is the cash that its path gets under the later rules (Longstaff and Schwartz, 2001),
less their hedges. A derivative label is a bump on common random numbers: a twin of the path takes
other draws and inputs up to the date, and the same draws after it. The difference of their values
one period on is fitted by the difference of their continuation values. Unlike a pathwise
derivative, that holds across discontinuities, and reaches a variance and the contract's state.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor

from dml_lightning.devices import simulation_device
from dml_lightning.exercise.fitting import BUMP, Fit, Rows
from dml_lightning.exercise.policy import Policy, Rule
from dml_lightning.exercise.rollout import Rollout
from dml_lightning.exercise.terms import Exercise
from dml_lightning.exercise.trial_paths import PATHS, choose_trial_paths
from dml_lightning.progress import progress_bar

_SEED = 2**62  # past every training, reference and probe seed
_INPUT_BUMP = 0.1  # of a standard normal of the inputs
_BLUR = 0.25
_HELD_DRAWS = 2**24
_TWIN_DRAWS = 2**27  # over all periods


class Learnable(Protocol):
    """What learning reads of a product."""

    @property
    def steps(self) -> int: ...
    @property
    def assets(self) -> int: ...
    @property
    def dynamics(self) -> Any: ...
    @property
    def inputs(self) -> list[str]: ...
    @property
    def grid(self) -> tuple[float, ...]: ...
    @property
    def times(self) -> tuple[float, ...]: ...
    def place(self, normals: Tensor) -> Tensor: ...


def learn(
    product: Learnable,
    simulate: Callable[[Tensor, Tensor], Rollout],
    settings: Exercise,
    progress: bool = False,
) -> Policy:
    """The policy for paths from the product's training inputs, which `simulate` rolls out."""
    # The draws are the CPU's, so that a seed gives one policy on any device, to rounding.
    generator, device = torch.Generator().manual_seed(_SEED + settings.seed), simulation_device()

    def normals(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(device)

    factors, varied = product.dynamics.factors, len(product.inputs) - product.assets
    per_path, axes = product.steps * factors, factors + varied
    paths = settings.paths or max(
        min(2**15 if axes == 1 else 2**16, _HELD_DRAWS // per_path), 2**12
    )
    start, draws = normals(paths, len(product.inputs)), normals(product.steps, paths, 1, factors)
    rollout = simulate(product.place(start), draws)
    few = simulate(product.place(start[:PATHS]), draws[:, :PATHS])
    side, steps = rollout.terms.side, rollout.terms.steps_until(product.times, product.grid)
    blur = _BLUR * (varied > 0 or rollout.reads_spot)
    affordable = max(_TWIN_DRAWS // (len(steps) * per_path), 2**11)
    pairs = torch.arange(min(paths * axes, max(paths, 2**14), affordable), device=device) % paths

    def twin(period: int) -> Rollout:
        """The `pairs` again, each bumped its own way over the period before."""
        first, last = steps[period - 1], steps[period]
        way = torch.nn.functional.normalize(normals(len(pairs), axes)) * axes**0.25
        moved, bumped = start[pairs], draws[:, pairs]
        moved[:, product.assets :] += _INPUT_BUMP * way[:, factors:]
        bumped[first:last] += BUMP / math.sqrt(last - first) * way[:, None, :factors]
        return simulate(product.place(moved), bumped)

    rules: list[Rule] = []
    hedged, plain = start.new_zeros(2, paths)  # the cash that is still to come
    with progress_bar("Exercise policy", len(steps), progress) as bar:
        for period in reversed(range(len(steps))):
            trial_paths, later = choose_trial_paths(few, period), rules[0] if rules else None
            rows = Rows.of(rollout, period, trial_paths, later)
            twins = Rows.of(twin(period), period, trial_paths, later) if period else None
            hedged, plain = hedged + rollout.cash(period), plain + rollout.cash(period)
            fit = Fit(period, trial_paths, rows, twins, pairs, settings.derivatives, generator)
            rule = fit.rule(hedged, worst=(side * plain).min().item())
            seen = rule.outlook(rollout)
            hedged, share = hedged - seen.hedge, seen.chance(blur)
            if (side * share * (seen.amount - hedged)).sum() < 0:  # exercise only lost by it
                rule, share = replace(rule, worst=math.inf), 0 * share
            hedged, plain = (each.lerp(seen.amount, share) for each in (hedged, plain))
            rules.insert(0, rule)
            bar.update()
    return Policy(rules, paths, blur)
