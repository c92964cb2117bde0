"""A path as a function of one normal, along a conditioning direction that lifts every state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from dml_lightning.contracts.scenario import OnDemand
from dml_lightning.simulation.paths import Paths


@dataclass(frozen=True)
class Line:
    """The states are `base + rise × t`, where t is standard normal and independent of both.

    They are kept as (steps, states, samples, paths), so that a payoff's reductions over dates and
    assets run along whole rows of memory.
    """

    base: Tensor
    rise: Tensor  #: positive
    drawn: Tensor  #: the t of the paths' own draws: (samples or 1, paths)

    @classmethod
    def through(cls, paths: Paths, tested: Sequence[int]) -> Self:
        """The line through each path of `paths`, whose moves after the first ignore the state.

        Half of the direction lifts each of the steps `tested` in proportion to its deviation, so
        that a date which is days away has its trigger spread out as well as the last. The other
        half moves the path's mean the most.
        """
        origin = paths.start.new_zeros(1, 1, paths.start.shape[-1])
        first = paths.steps[0].law(paths.start)
        laws = [first, *(step.law(origin) for step in paths.steps[1:])]
        shift = _stack([origin, *(law.mean for law in laws[1:])], origin)
        scale = _stack([law.scale for law in laws], origin)
        noise = _stack([step.noise for step in paths.steps], origin)
        lifting, mix = scale.detach().sign(), None
        if any(law.mix is not None for law in laws):
            same = torch.eye(origin.shape[-1]).to(origin)[None, None]
            mix = _stack([same if law.mix is None else law.mix for law in laws], same)
            lifting = _times(mix.detach().inverse(), lifting)
        lifting = torch.nn.functional.normalize(lifting, dim=-1)
        lift = scale * _times(mix, lifting)
        shares = _shares(lift.detach().mean(-1), tested)
        drawn = ((noise * lifting).sum(-1) * shares).sum(0)
        rise = _by_state(lift * shares.unsqueeze(-1)).cumsum(0)
        moved = _by_state(torch.addcmul(shift, scale, _times(mix, noise))).cumsum(0)
        base = torch.addcmul(moved, rise, drawn, value=-1) + _by_state(first.mean[None])
        return cls(base, rise, drawn)

    def at(self, position: Tensor) -> Tensor:
        """The states, (steps, samples, paths, states), where t is `position`."""
        return torch.addcmul(self.base, self.rise, position).permute(0, 2, 3, 1)

    def step_by_step(self, position: Tensor, lowest: bool = False) -> Sequence[Tensor]:
        """As `at`, with each step worked out when it is read. `lowest` keeps only that state."""
        bases, rises = self._steps

        def state(step: int) -> Tensor:
            states = torch.addcmul(bases[step], rises[step], position)
            return (states.amin(0, keepdim=True) if lowest else states).permute(1, 2, 0)

        return OnDemand(len(bases), state)

    def on_steps(self, steps: Sequence[int], assets: int) -> tuple[Tensor, Tensor]:
        """The spots' `base` and `rise` after some of the steps."""
        if len(steps) == 1:
            base, rise = (each[steps[0]][None] for each in self._steps)
        elif list(steps) == list(range(len(steps))):
            base, rise = self.base[: len(steps)], self.rise[: len(steps)]
        else:
            base, rise = self.base[list(steps)], self.rise[list(steps)]
        return (base, rise) if base.shape[1] == assets else (base[:, :assets], rise[:, :assets])

    def entry(self, position: Tensor, number: int) -> Tensor:
        """One of those states, (samples, paths). They are numbered step by step."""
        bases, rises = self._entries
        return torch.addcmul(bases[number], rises[number], position)

    @cached_property
    def _steps(self) -> list[tuple[Tensor, ...]]:
        with torch.enable_grad():
            return [part.unbind() for part in (self.base, self.rise)]

    @cached_property
    def _entries(self) -> list[tuple[Tensor, ...]]:
        with torch.enable_grad():
            return [part.flatten(0, 1).unbind() for part in (self.base, self.rise)]


def _shares(deviations: Tensor, tested: Sequence[int]) -> Tensor:
    """A unit vector over the steps, along which the states rise by a profile of their variance."""
    variance = torch.cat([torch.zeros_like(deviations[:1]), deviations.square().cumsum(0)])
    ends = torch.tensor([0, *(step + 1 for step in tested)], device=deviations.device)
    reached = variance[ends] / variance[ends[-1]]
    start, end = reached[:-1], reached[1:]
    # The slope of √v + v (2 - v) over each span, in a form that holds where a span has no variance.
    slopes = 1 / (start.sqrt() + end.sqrt()) + 2 - start - end
    spans = slopes.repeat_interleave(ends.diff(), 0)
    shares = torch.cat([deviations[: len(spans)] * spans, 0 * deviations[len(spans) :]])
    return shares / shares.norm(dim=0)


def _stack(parts: Sequence[Tensor], least: Tensor) -> Tensor:
    """`parts` along a new first axis, each broadcast to the others and to `least`."""
    return torch.stack(torch.broadcast_tensors(least, *parts)[1:])


def _times(mix: Tensor | None, vectors: Tensor) -> Tensor:
    return vectors if mix is None else torch.einsum("...ij,...j->...i", mix, vectors)


def _by_state(tensor: Tensor) -> Tensor:
    return tensor.permute(0, 3, 1, 2).contiguous()
