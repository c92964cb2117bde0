"""Where a payoff's discontinuities lie along the conditioning direction."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from dml_lightning.devices import constant
from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.labels.conditioning.preintegration import SLOPE_POINTS
from dml_lightning.labels.conditioning.roots import BRACKETS, find_roots
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.calls import distances
from dml_lightning.tracing.discontinuities import Trace
from dml_lightning.tracing.formulas import Evaluation, has_formula
from dml_lightning.tracing.traced_values import FIRST_ENTRY, TracedTrigger

_FINE = (-7, -3, -2, -1.4, -0.8, -0.25, 0.25, 0.8, 1.4, 2, 3, 7)  # cheap formulas allow more
_FORMULA_STEPS = 256  # for a group; past it, a call of the whole payoff is as quick

Group = Sequence[TracedTrigger]


class TracedRoots:
    """Solves a payoff's triggers in groups that share no entry of the path.

    One evaluation then gives each distance of a group at a t of its own.
    """

    costly_slopes = True

    def __init__(self, trace: Trace) -> None:
        self.trace, self.count = trace, len(trace.discontinuities)
        self.groups = _disjoint_groups(trace.triggers)
        #: The groups that have short formulas. The others take calls of the payoff.
        self.simple = [
            group
            for group in self.groups
            if all(has_formula(trigger.distance, _FORMULA_STEPS // len(group)) for trigger in group)
        ]

    @property
    def calls(self) -> int:
        """About how many calls of the payoff a path takes."""
        return max(self.count, len(self.groups))

    @property
    def graphs(self) -> int:
        """How many calls of the payoff keep their graph until the derivatives are taken."""
        return len(self.groups) - len(self.simple) + min(self.count + 1, SLOPE_POINTS)

    @property
    def cost(self) -> float:
        """About how many plain paths' time one conditioned path takes."""
        return self.graphs + self.count / 2 + len(self.groups)

    def tested_steps(self, paths: Paths) -> list[int]:
        """The steps whose states some trigger reads."""
        read = torch.stack([_owners(group, paths) >= 0 for group in self.groups])
        return read.any(2).any(0).nonzero()[:, 0].tolist()

    def locate(self, paths: Paths, line: Line, order: int) -> Tensor:
        """The t of each root, (roots, samples, paths), with derivatives right to `order`."""
        simple = self.simple if self._formulas_hold(paths, line) else []
        others = [group for group in self.groups if group not in simple]
        roots: dict[TracedTrigger, Tensor] = {}
        for groups, points, measure in (
            (simple, _FINE, partial(_by_formulas, paths, line)),
            (others, BRACKETS, partial(self._by_payoff, paths, line)),
        ):
            if not groups:
                continue
            grid, triggers = (
                line.base.new_tensor(points),
                [trigger for each in groups for trigger in each],
            )
            with torch.no_grad():
                on_grid = torch.stack([measure(triggers, t[None]) for t in grid])
            for group, values in zip(groups, on_grid.split(list(map(len, groups)), 1), strict=True):
                trends = constant([each.distance.trend for each in group], grid.device, grid.dtype)
                trends = trends.view(-1, 1, 1)
                solved = find_roots(partial(measure, group), grid, values, trends, order)
                roots.update(zip(group, solved.unbind(), strict=True))
        found = []
        for discontinuity in self.trace.discontinuities:
            each = torch.stack(
                [root for trigger, root in roots.items() if trigger in discontinuity.triggers]
            )
            found.append(
                each[0] if len(each) == 1 else each.amax(0) if discontinuity.last else each.amin(0)
            )
        return torch.stack(found)

    def value_along(self, paths: Paths, line: Line) -> Callable[[Tensor], Tensor]:
        """The map from a position on the line to each path's discounted payoff there."""
        return lambda position: paths.value(line.at(position))

    @torch.no_grad()
    def _formulas_hold(self, paths: Paths, line: Line) -> bool:
        """They keep the constants of the time of the trace, which may since have changed."""
        triggers, t = [trigger for group in self.simple for trigger in group], line.base.new_ones(1)
        return bool(triggers) and torch.allclose(
            _by_formulas(paths, line, triggers, t), self._by_payoff(paths, line, triggers, t)
        )

    def _by_payoff(self, paths: Paths, line: Line, triggers: Group, t: Tensor) -> Tensor:
        """The distances, (triggers, samples, paths), at one `t` for all or at one for each."""
        if len(t) > 1:
            owners = _owners(triggers, paths).clamp(min=0).to(t.device)
            owners = owners[:, :1] if (owners == owners[:, :1]).all() else owners
            t = t.index_select(0, owners.flatten()).unflatten(0, owners.shape)
        wanted: dict[int, list[TracedTrigger]] = {}
        for trigger in triggers:
            wanted.setdefault(trigger.call, []).append(trigger)
        outer = {call: each.outer for call in wanted if (each := self.trace.layouts[call])}
        found = distances(partial(paths.value, line.at(t)), outer)
        rows: dict[TracedTrigger, Tensor] = {}
        for call, its_triggers in wanted.items():
            layout = self.trace.layouts[call]
            assert layout is not None
            picked = constant([layout.row(each.element) for each in its_triggers], t.device)
            values = layout.rows(found[call]).index_select(0, picked).to(t.dtype)
            rows.update(zip(its_triggers, values.unbind(), strict=True))
        return torch.stack([rows[trigger] for trigger in triggers]).unflatten(
            1, line.base.shape[2:]
        )


def _by_formulas(paths: Paths, line: Line, triggers: Group, t: Tensor) -> Tensor:
    """As `TracedRoots._by_payoff`."""
    values = [Evaluation(partial(line.entry, own), [*paths.terms.values()]) for own in t.unbind()]
    return torch.stack([values[i % len(t)](trigger.distance) for i, trigger in enumerate(triggers)])


def _disjoint_groups(triggers: Sequence[TracedTrigger]) -> list[list[TracedTrigger]]:
    groups: list[list[TracedTrigger]] = []
    taken: list[int] = []
    for trigger in triggers:
        entries = trigger.distance.reads >> FIRST_ENTRY
        index = next((i for i, used in enumerate(taken) if not used & entries), len(taken))
        if index == len(taken):
            groups.append([])
            taken.append(0)
        groups[index].append(trigger)
        taken[index] |= entries
    return groups


def _owners(group: Group, paths: Paths) -> Tensor:
    """For each (step, state), which trigger of `group` reads it, or -1."""
    shape = len(paths.steps), paths.start.shape[-1]
    owners = [-1] * math.prod(shape)
    for index, trigger in enumerate(group):
        bits = trigger.distance.reads >> FIRST_ENTRY
        while bits:
            owners[bits.bit_length() - 1] = index
            bits ^= 1 << bits.bit_length() - 1
    return torch.tensor(owners).view(shape)
