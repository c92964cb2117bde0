"""Where a payoff's declared triggers are crossed, along the conditioning direction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.contract import rolls_forward
from dml_lightning.contracts.triggers import Trigger
from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.labels.conditioning.roots import BRACKETS, find_roots
from dml_lightning.models.base import as_tensor, ex_dividend
from dml_lightning.per_sample import per_sample
from dml_lightning.simulation.paths import Paths

_TINY = 1e-300  # a spot that stands for a level of 0 or less, which no lognormal spot crosses
_OVER: dict[str, Callable[..., Tensor]] = {
    "lowest": torch.amin,
    "highest": torch.amax,
    "mean": torch.mean,
}


class DeclaredRoots:
    """A root is a closed form for one asset and for the worst of several.

    A sum of several spots, over assets or over dates, has none, and takes Newton's method.
    """

    costly_slopes = False  # only a date whose cash reads the spots keeps its graph

    def __init__(self, triggers: Sequence[Trigger]) -> None:
        self.triggers = triggers
        self.count = self.calls = len(triggers)

    @property
    def graphs(self) -> int:
        """How many calls of the payoff keep their graph until the derivatives are taken."""
        return 2

    @property
    def cost(self) -> float:
        """About how many plain paths' time one conditioned path takes."""
        return 2 + self.count / 3 + 2 * sum(not _has_closed_form(each) for each in self.triggers)

    def tested_steps(self, paths: Paths) -> list[int]:
        """The steps whose states some trigger reads."""
        return sorted({paths.ends[date] - 1 for each in self.triggers for date in each.dates})

    def locate(self, paths: Paths, line: Line, order: int) -> Tensor:
        """The t of each root, (triggers, samples, paths), with derivatives right to `order`."""
        found = []
        for trigger, levels in zip(self.triggers, _levels(paths).unbind(), strict=True):
            if _has_closed_form(trigger):
                found.append(_closed_form(paths, line, trigger.rising(), levels))
            else:
                found.append(_by_newton(paths, line, trigger.rising(), levels[0], order))
        return torch.stack(found)

    def value_along(self, paths: Paths, line: Line) -> Callable[[Tensor], Tensor]:
        """The map from a position on the line to each path's discounted payoff there."""
        note, model = paths.payoff, paths.dynamics
        if paths.terms or not rolls_forward(note):
            return lambda position: paths.value(line.at(position))
        plain = model.logarithmic and paths.dividends is None and len(line.base[0]) == model.assets
        worst_of = plain and type(note) is Autocall
        if worst_of:  # it is the same note on one asset, their worst performance
            assert isinstance(note, Autocall)
            fixings = note.asset_fixings(paths.start).log().view(-1, 1, 1)
            paths = replace(paths, payoff=note.with_values(fixings=[1.0], step=_unit_step))
            line = replace(line, base=line.base - fixings)
        return lambda position: paths.value(line.step_by_step(position, lowest=worst_of))


def _unit_step(distance: Tensor) -> Tensor:
    """`Payoff.step` in a quarter of the time, for code that is neither traced nor under vmap."""
    return torch.gt(distance.detach(), 0, out=torch.empty_like(distance))


def _has_closed_form(trigger: Trigger) -> bool:
    one_spot = trigger.weights is None or len(trigger.weights) == 1
    return one_spot and (trigger.over != "mean" or len(trigger.dates) == 1)


def _levels(paths: Paths) -> Tensor:
    """On each sample's own terms: (triggers, assets, samples or 1, 1).

    They are spots where the root has a closed form, and else the level of the sum.
    """
    assets = paths.dynamics.assets

    def of(terms: Any, _: object = None) -> Tensor:
        payoff = paths.payoff.with_values(**terms) if terms else paths.payoff
        declared = payoff.declared_triggers(len(paths.ends), assets)
        assert declared is not None
        return torch.stack([spots(each.rising()).expand(assets) for each in declared.triggers])

    def spots(trigger: Trigger) -> Tensor:
        level = as_tensor(trigger.level, paths.start)
        if trigger.fixings is not None:
            return level * as_tensor(trigger.fixings, level)
        assert trigger.weights is not None
        return level / as_tensor(trigger.weights, level) if _has_closed_form(trigger) else level

    by_sample = per_sample(of, paths.terms, {}) if paths.terms else of({})[None]
    return by_sample.permute(1, 2, 0).unsqueeze(-1)


def _closed_form(paths: Paths, line: Line, trigger: Trigger, spots: Tensor) -> Tensor:
    """The worst asset passes its level when the last asset does."""
    assets = paths.dynamics.assets
    if paths.dividends is not None:
        spots = spots + paths.dividends[list(trigger.dates)].permute(0, 3, 1, 2)
    states = spots.clamp(min=_TINY).log() if paths.dynamics.logarithmic else spots
    base, rise = line.on_steps([paths.ends[date] - 1 for date in trigger.dates], assets)
    roots = ((states - base) * rise.reciprocal()).flatten(0, 1)
    if len(roots) == 1:
        return roots[0]
    return roots.amin(0) if trigger.over == "highest" else roots.amax(0)


def _by_newton(paths: Paths, line: Line, trigger: Trigger, level: Tensor, order: int) -> Tensor:
    base, rise = line.on_steps(
        [paths.ends[date] - 1 for date in trigger.dates], paths.dynamics.assets
    )
    distance = partial(_distance, paths, trigger, base, rise, level)
    grid = base.new_tensor(BRACKETS)
    with torch.no_grad():
        on_grid = torch.stack([distance(t) for t in grid])
    return find_roots(distance, grid, on_grid, grid.new_ones(1, 1, 1), order)[0]


def _distance(
    paths: Paths, trigger: Trigger, base: Tensor, rise: Tensor, level: Tensor, t: Tensor
) -> Tensor:
    """How far the sum lies above its level where the line is at `t`: (1, samples, paths)."""
    assert trigger.weights is not None
    states = torch.addcmul(base, rise, t).permute(0, 2, 3, 1)
    if paths.dividends is not None:
        states = ex_dividend(states, paths.dividends[list(trigger.dates)])
    sums = (paths.dynamics.observe(states) * as_tensor(trigger.weights, states)).sum(-1)
    return _OVER[trigger.over](sums, 0, True) - level
