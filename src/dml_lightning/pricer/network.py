"""The twin network: a feed-forward pass, and its derivatives written out."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import torch
from torch import Tensor

from dml_lightning.pricer.activations import ACTIVATIONS, WITHOUT_GAMMA

Layer = tuple[Tensor, Tensor]  # (replications, outputs, inputs) and (replications, outputs, 1)


class Stack(Protocol):
    """What it takes to evaluate networks whose weights are one (replications, size) tensor."""

    @property
    def inputs(self) -> int: ...

    @property
    def width(self) -> int: ...

    def layers(self, weights: Tensor) -> Any: ...

    def evaluate(
        self, layers: Any, points: Tensor, order: int, along: Tensor | None = None
    ) -> list[Tensor]: ...


@dataclass(frozen=True)
class Network:
    """The shape of a stack of networks, whose weights are one (replications, size) tensor.

    Samples lie along the last axis of every tensor, which keeps narrow layers vectorised.
    """

    inputs: int
    width: int
    depth: int
    activation: str

    @property
    def shapes(self) -> list[tuple[int, int]]:
        """The inputs and the outputs of each layer."""
        return list(pairwise([self.inputs, *[self.width] * self.depth, 1]))

    @property
    def size(self) -> int:
        """How many weights one network has."""
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in self.shapes)

    @property
    def has_gamma(self) -> bool:
        """Whether its activation is curved."""
        return self.activation not in WITHOUT_GAMMA

    def layers(self, weights: Tensor) -> list[Layer]:
        """Views of `weights` as each layer's matrix and bias."""
        sizes = [size for fan_in, out in self.shapes for size in (out * fan_in, out)]
        parts = weights.split(sizes, 1)
        return [
            (matrix.unflatten(1, (fan_out, fan_in)), bias.unsqueeze(2))
            for (fan_in, fan_out), matrix, bias in zip(
                self.shapes, parts[::2], parts[1::2], strict=True
            )
        ]

    def evaluate(
        self, layers: list[Layer], points: Tensor, order: int, along: Tensor | None = None
    ) -> list[Tensor]:
        """The value at `points` (replications, inputs, samples), and derivatives up to `order`.

        Shapes: (replications, 1, samples), (replications, inputs, samples), and
        (replications, inputs, inputs, samples). With directions `along` (replications, inputs, k),
        the last is only the second derivative along each: (replications, k, samples).
        """
        hidden, derivatives = points, []
        for matrix, bias in layers[:-1]:
            derivatives.append(ACTIVATIONS[self.activation](torch.baddbmm(bias, matrix, hidden)))
            hidden = next(derivatives[-1])
        results = [torch.baddbmm(layers[-1][1], layers[-1][0], hidden)]
        if order == 0:
            return results

        slopes = [next(each) for each in derivatives]
        adjoints = [layers[-1][0].mT]  # the value's derivative by each layer's output
        for (matrix, _), slope in zip(layers[-2::-1], slopes[::-1], strict=True):
            adjoints.insert(0, torch.bmm(matrix.mT, adjoints[0] * slope))
        results.append(adjoints[0])
        if order == 1:
            return results

        # Each unit adds adjoint × curvature × the outer product of its own input gradient.
        first = layers[0][0] if along is None else layers[0][0] @ along
        tangent, terms = first.unsqueeze(3), []
        for index, each in enumerate(derivatives):
            if index:
                tangent = tangent * slopes[index - 1].unsqueeze(2)
                tangent = torch.bmm(layers[index][0], tangent.flatten(2)).view(tangent.shape)
            curved = tangent * (adjoints[index + 1] * next(each)).unsqueeze(2)
            if along is None:
                terms.append(_sum_of_outer_products(curved, tangent.expand_as(curved)))
            else:
                terms.append((curved * tangent).sum(1))
        return [*results, torch.stack(terms).sum(0)]


def _sum_of_outer_products(left: Tensor, right: Tensor) -> Tensor:
    """Sum over the units of two (replications, units, inputs, samples) tensors."""
    if left.shape[2] <= 4:  # a batch of such small matrix products is slower
        return (left.unsqueeze(3) * right.unsqueeze(2)).sum(1)
    return (left.permute(0, 3, 2, 1) @ right.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
