"""Where a payoff's jumps cut a line of paths."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.labels.conditioning.roots import find_roots
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.calls import distances
from dml_lightning.tracing.discontinuities import Discontinuities
from dml_lightning.tracing.formulas import Evaluation, has_formula
from dml_lightning.tracing.traced_values import FIRST_ENTRY, TracedTrigger

# Where the roots are first bracketed. A normal lies beyond the ends once in 4e11 draws.
_COARSE = (-7, -3, -1, 1, 3, 7)
_FINE = (-7, -3, -2, -1.4, -0.8, -0.25, 0.25, 0.8, 1.4, 2, 3, 7)
_FORMULA_STEPS = 256  # for a group; past it, a call of the whole payoff is as quick

Group = Sequence[TracedTrigger]


class TracedRoots:
    """Solves a payoff's tests in groups that share no entry of the path.

    One evaluation then gives each distance of a group at a t of its own.
    """

    def __init__(self, analysis: Discontinuities) -> None:
        self.analysis = analysis
        self.groups = _disjoint_groups(analysis.tests)
        #: The groups that have short formulas. The others take calls of the payoff.
        self.simple = [
            group
            for group in self.groups
            if all(has_formula(test.distance, _FORMULA_STEPS // len(group)) for test in group)
        ]

    def tested_steps(self, chain: Paths) -> list[int]:
        """The steps whose states some test reads."""
        read = torch.stack([_owners(group, chain) >= 0 for group in self.groups])
        return read.any(2).any(0).nonzero()[:, 0].tolist()

    def locate(self, chain: Paths, line: Line, order: int) -> Tensor:
        """The t of each jump, (jumps, samples, paths), with derivatives right to `order`."""
        simple = self.simple if self._formulas_hold(chain, line) else []
        others = [group for group in self.groups if group not in simple]
        roots: dict[TracedTrigger, Tensor] = {}
        for groups, points, measure in (
            (simple, _FINE, partial(_by_formulas, chain, line)),
            (others, _COARSE, partial(self._by_payoff, chain, line)),
        ):
            if not groups:
                continue
            grid, tests = line.base.new_tensor(points), [test for each in groups for test in each]
            with torch.no_grad():
                on_grid = torch.stack([measure(tests, t[None]) for t in grid])
            for group, values in zip(groups, on_grid.split(list(map(len, groups)), 1), strict=True):
                trends = grid.new_tensor([test.distance.trend for test in group]).view(-1, 1, 1)
                found = find_roots(partial(measure, group), grid, values, trends, order)
                roots.update(zip(group, found.unbind(), strict=True))
        cuts = []
        for jump in self.analysis.jumps:
            each = torch.stack([root for test, root in roots.items() if test in jump.tests])
            cuts.append(each[0] if len(each) == 1 else each.amax(0) if jump.last else each.amin(0))
        return torch.stack(cuts)

    @torch.no_grad()
    def _formulas_hold(self, chain: Paths, line: Line) -> bool:
        """They keep the constants of the time of the trace, which may since have changed."""
        tests, t = [test for group in self.simple for test in group], line.base.new_ones(1)
        return bool(tests) and torch.allclose(
            _by_formulas(chain, line, tests, t), self._by_payoff(chain, line, tests, t)
        )

    def _by_payoff(self, chain: Paths, line: Line, tests: Group, t: Tensor) -> Tensor:
        """The distances, (tests, samples, paths), at one `t` for all or at one for each."""
        if len(t) > 1:
            owners = _owners(tests, chain).clamp(min=0).to(t.device)
            owners = owners[:, :1] if (owners == owners[:, :1]).all() else owners
            t = t.index_select(0, owners.flatten()).unflatten(0, owners.shape)
        wanted: dict[int, list[TracedTrigger]] = {}
        for test in tests:
            wanted.setdefault(test.call, []).append(test)
        outer = {call: each.outer for call in wanted if (each := self.analysis.layouts[call])}
        found = distances(partial(chain.value, line.at(t)), outer)
        rows: dict[TracedTrigger, Tensor] = {}
        for call, its_tests in wanted.items():
            layout = self.analysis.layouts[call]
            assert layout is not None
            picked = torch.tensor([layout.row(test.element) for test in its_tests], device=t.device)
            values = layout.rows(found[call]).index_select(0, picked).to(t.dtype)
            rows.update(zip(its_tests, values.unbind(), strict=True))
        return torch.stack([rows[test] for test in tests]).unflatten(1, line.base.shape[2:])


def _by_formulas(chain: Paths, line: Line, tests: Group, t: Tensor) -> Tensor:
    """As `TracedRoots._by_payoff`."""
    values = [Evaluation(partial(line.entry, own), [*chain.terms.values()]) for own in t.unbind()]
    return torch.stack([values[i % len(t)](test.distance) for i, test in enumerate(tests)])


def _disjoint_groups(tests: Sequence[TracedTrigger]) -> list[list[TracedTrigger]]:
    groups: list[list[TracedTrigger]] = []
    taken: list[int] = []
    for test in tests:
        entries = test.distance.reads >> FIRST_ENTRY
        index = next((i for i, used in enumerate(taken) if not used & entries), len(taken))
        if index == len(taken):
            groups.append([])
            taken.append(0)
        groups[index].append(test)
        taken[index] |= entries
    return groups


def _owners(group: Group, chain: Paths) -> Tensor:
    """For each (step, state), which test of `group` reads it, or -1."""
    shape = len(chain.steps), chain.start.shape[-1]
    owners = [-1] * math.prod(shape)
    for index, test in enumerate(group):
        bits = test.distance.reads >> FIRST_ENTRY
        while bits:
            owners[bits.bit_length() - 1] = index
            bits ^= 1 << bits.bit_length() - 1
    return torch.tensor(owners).view(shape)
