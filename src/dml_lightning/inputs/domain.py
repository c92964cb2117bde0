"""The inputs at which a pricer claims to hold."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

_TINY = 1e-300


def affine(forms: Tensor, rows: Tensor) -> Tensor:
    """`forms` (k, inputs + 1), each a slope by input and then a constant, at `rows`: (rows, k)."""
    return rows @ forms[:, :-1].mT + forms[:, -1]


@dataclass(frozen=True)
class Domain:
    """A box, cut by an ellipsoid and by barriers where it has them.

    >>> box = Domain.between(torch.tensor([0.5, 0.5]), torch.tensor([1.5, 1.5]))
    >>> rows = torch.tensor([[0.5, 1.5], [1.0, 2.0]])
    >>> box.contains(rows), box.project(rows)[1]
    (tensor([ True, False]), tensor([1.0000, 1.5000]))
    """

    low: Tensor  #: (inputs,)
    high: Tensor  #: (inputs,)
    centre: Tensor  #: (inputs,)
    #: (inputs, inputs). Inside, |(row - centre) @ ellipsoid| is at most 1. Zeros cut nothing.
    ellipsoid: Tensor
    #: (inputs,), 1 for an input that enters the ellipsoid by its logarithm, as its centre then does
    logarithmic: Tensor | None = None
    #: `affine` forms (k, inputs + 1) that move with the first input. Inside, none is below 0
    barriers: Tensor | None = None

    slack: ClassVar[float] = 1e-9  #: of the box's width, so that rounding does not flag its ends

    @classmethod
    def between(cls, low: Tensor, high: Tensor) -> Self:
        """A whole box."""
        return cls(low, high, (low + high) / 2, low.new_zeros(len(low), len(low)))

    @property
    def box(self) -> tuple[Tensor, Tensor]:
        """The lowest and the highest inputs that count as inside."""
        slack = self.slack * (self.high - self.low)
        return self.low - slack, self.high + slack

    def contains(self, rows: Tensor) -> Tensor:
        """Whether each of `rows` (rows, inputs) lies inside. A row with a NaN does not."""
        low, high = self.box
        beyond = (~((rows >= low) & (rows <= high))).any(1)
        beyond = beyond | ((self._offsets(rows) @ self.ellipsoid).norm(dim=1) > 1)
        if self.barriers is not None:
            beyond = beyond | (affine(self.barriers, rows) < 0).any(1)
        return ~beyond

    def contains_row(self, row: NDArray[np.float64]) -> bool:
        """`contains` for one row (inputs,), in a small part of the time."""
        ends, cuts = self._for_one_row
        for (low, high), value in zip(ends, row.tolist(), strict=True):
            if not low <= value <= high:
                return False
        if not cuts:
            return True
        if "barriers" in cuts and (cuts["barriers"][:, :-1] @ row < -cuts["barriers"][:, -1]).any():
            return False
        offsets = row - cuts["centre"]
        if "logarithmic" in cuts:
            np.log(row / cuts["centre"], out=offsets, where=cuts["logarithmic"] > 0)
        reach = offsets.dot(cuts["ellipsoid"])
        return bool(reach.dot(reach) <= 1)

    def project(self, rows: Tensor) -> Tensor:
        """`rows` (rows, inputs), with those outside moved to the edge."""
        rows = rows.clamp(self.low, self.high)
        offsets = self._offsets(rows)
        reach = (1 + 1e-6) * (offsets @ self.ellipsoid).norm(dim=1, keepdim=True)
        drawn_in = self.centre + offsets / reach
        if self.logarithmic is not None:
            drawn_in = (self.centre * (offsets / reach).exp()).where(self.logarithmic > 0, drawn_in)
        rows = torch.where((reach > 1) & self.ellipsoid.any(1), drawn_in, rows)
        for form in () if self.barriers is None else self.barriers:
            margin = 1e-9 * form[0].abs() * (self.high[0] - self.low[0])
            rows[:, 0] += (margin - affine(form[None], rows)[:, 0]).relu() / form[0]
        return rows.clamp(self.low, self.high)

    def sample(self, count: int, seed: int = 0) -> Tensor:
        """`count` points that reach every part: (count, inputs).

        In equal shares they are joint moves, joint moves from which a few inputs stray, corners,
        and even draws of which some lie on the faces. Independent draws alone would miss the
        first three.
        """
        generator, inputs = torch.Generator().manual_seed(seed), len(self.low)

        def uniform(columns: int = inputs) -> Tensor:
            return torch.rand(count, columns, generator=generator, dtype=self.low.dtype)

        level, even = 1.2 * uniform(1) - 0.1, 1.5 * uniform() - 0.25
        kinds = [
            level + uniform(1) ** 2 * (uniform() - 0.5),
            even.where(uniform() < 1.5 / inputs, level),
            (uniform() < uniform(1)).to(even),
            even,
        ]
        rows = torch.arange(count)
        shares = torch.stack(kinds)[rows % len(kinds), rows]
        return self.project(torch.lerp(self.low, self.high, shares))

    def outside(self, rows: Tensor) -> Tensor:
        """The opposite of `contains`."""
        return ~self.contains(rows)

    def pulled_in(self, rows: Tensor) -> Tensor:
        """Another name for `project`."""
        return self.project(rows)

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor, by its name in a pricer's file."""
        every = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: tensor for name, tensor in every.items() if tensor is not None}

    def cpu(self) -> Self:
        """The same domain on the CPU."""
        return replace(self, **{name: tensor.cpu() for name, tensor in self.tensors().items()})

    def _offsets(self, rows: Tensor) -> Tensor:
        if self.logarithmic is None:
            return rows - self.centre
        logs = self.logarithmic > 0
        ratios = (rows / self.centre.where(logs, 1)).maximum(rows.new_tensor(_TINY))
        return ratios.log().where(logs, rows - self.centre)

    @cached_property
    def _for_one_row(self) -> tuple[list[list[float]], dict[str, NDArray[np.float64]]]:
        """Each input's ends, and the tensors as arrays unless the box is all."""
        is_cut = self.ellipsoid.any() or self.barriers is not None
        arrays = {name: tensor.numpy() for name, tensor in self.tensors().items()}
        return torch.stack(self.box, 1).tolist(), arrays if is_cut else {}
