"""Labels in the network's units, and the network's outputs in the same layout."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.devices import chunk_size, constant
from dml_lightning.labels.labels import Labels, pick_pairs, upper_pairs
from dml_lightning.labels.smoother import inverse_spread
from dml_lightning.pricer.network import Network, Stack
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.training.preparation.input_transform import (
    find_input_transform,
    transformed_labels,
)
from dml_lightning.training.preparation.pca import differential_components
from dml_lightning.training.terms.samples import TermSamples
from dml_lightning.training.twin import Twin

_CHUNK_VALUES = 2**17  # of one layer's output at a time
EXACT = 1e-4  # noise, as a share of the price's deviation, that is as good as none


@dataclass(frozen=True)
class Targets:
    """The labels' columns: the price, then the deltas, then the gammas."""

    points: Tensor  #: (replications, axes, samples)
    values: Tensor  #: (replications, columns, samples)
    delta_axes: list[int]
    gamma_pairs: list[tuple[int, int]]
    sample_weights: Tensor | None = None  #: multiplies each residual; shaped like `values`
    own: TermSamples | None = None  #: the same samples, for the loss's own terms

    def __len__(self) -> int:
        return self.points.shape[2]

    @property
    def order(self) -> int:
        """The highest derivative among the labels."""
        return 2 if self.gamma_pairs else 1 if self.delta_axes else 0

    def take(
        self, samples: slice = slice(None), replications: Tensor | slice = slice(None)
    ) -> Self:
        """Some samples of some replications."""
        own = self.own and self.own.take(samples, replications)
        return self._map(lambda tensor: tensor[:, :, samples][replications], own)

    def permuted(self, order: Tensor) -> Self:
        """Each replication's samples in its own `order` (replications, samples)."""
        own = self.own and self.own.permuted(order)
        return self._map(lambda tensor: tensor.gather(2, order[:, None].expand_as(tensor)), own)

    def to(self, dtype: torch.dtype) -> Self:
        """A copy with another dtype."""
        return self._map(lambda tensor: tensor.to(dtype), self.own)

    def _map(self, change: Callable[[Tensor], Tensor], own: TermSamples | None) -> Self:
        sample_weights = None if self.sample_weights is None else change(self.sample_weights)
        return replace(
            self,
            points=change(self.points),
            values=change(self.values),
            sample_weights=sample_weights,
            own=own,
        )

    def split(self, size: int) -> list[Self]:
        """Consecutive runs of at most `size` samples."""
        return [self.take(slice(start, start + size)) for start in range(0, len(self), size)]

    def exact(self, noise: float = EXACT) -> Tensor:
        """Whether each replication's prices are within `noise` of a curve. For several axes, False.

        The fourth difference of five neighbours cancels a smooth curve, and keeps noise.
        """
        if self.points.shape[1] > 1 or len(self) < 64:
            return torch.zeros(len(self.points), dtype=torch.bool, device=self.points.device)
        points, order = self.points[:, 0, :4096].double().sort()
        inner = slice(len(order[0]) // 50, -(len(order[0]) // 50))  # the tails are too sparse
        points, prices = (
            each[:, inner].unfold(1, 5, 5) for each in (points, self.values[:, 0].gather(1, order))
        )
        gaps = points.unsqueeze(3) - points.unsqueeze(2) + torch.eye(5).to(points)
        shares = torch.nn.functional.normalize(1 / gaps.prod(3), dim=2)
        return (shares * prices).sum(2).square().mean(1) < noise**2

    def errors(self, network: Stack, weights: Tensor) -> Tensor:
        """Each label's mean squared residual, then each own term's, in bounded memory."""
        crossed = self.order > 1 or (self.own is not None and self.own.order > 1)
        per_sample = len(weights) * network.width * network.inputs**crossed
        layers, sums = network.layers(weights), []
        for part in self.split(max(256, chunk_size(_CHUNK_VALUES, weights.device) // per_sample)):
            squares = part.with_own(part.misses(network, layers).square(), network, layers)
            sums.append(squares.detach().sum(2).double())
        return torch.stack(sums).sum(0) / len(self)

    def with_own(self, squares: Tensor, network: Stack, layers: Any) -> Tensor:
        """The labels' squared residuals, followed by those of the own terms."""
        if self.own is None:
            return squares
        return torch.cat([squares, self.own.squares(network, layers, self.points).to(squares)], 1)

    def quick_squares(self, network: Network, weights: Tensor) -> Tensor:
        """The squares of `quick_residuals`, and of the own terms' residuals."""
        squares = self.quick_residuals(network, weights).square()
        return self.with_own(squares, network, self.own and network.layers(weights))

    def residuals(self, network: Stack, weights: Tensor) -> Tensor:
        """The network's outputs less the labels: (replications, columns, samples)."""
        return self.misses(network, network.layers(weights))

    def quick_residuals(self, network: Network, weights: Tensor) -> Tensor:
        """The `residuals`, whose gradient is quicker, and cannot be differentiated again."""
        if self.order != 1:
            return self.residuals(network, weights)
        outputs: Tensor = Twin.apply(weights, self.points, network)
        if len(self.delta_axes) < network.inputs:
            outputs = outputs[:, self._index([0, *(1 + axis for axis in self.delta_axes)])]
        return self._weighted(outputs - self.values)

    def _index(self, places: list[int]) -> Tensor:
        return constant(places, self.points.device, torch.long)

    def _weighted(self, residuals: Tensor) -> Tensor:
        return residuals if self.sample_weights is None else residuals * self.sample_weights

    def misses(self, network: Stack, layers: Any) -> Tensor:
        """The `residuals` of weights that are already arranged as `layers`."""
        rows, columns = (
            map(list, zip(*self.gamma_pairs, strict=True)) if self.order > 1 else ([], [])
        )
        diagonal = rows == columns and len(rows) > 1
        along = None
        if diagonal:
            axes = torch.eye(network.inputs, dtype=self.points.dtype, device=self.points.device)
            along = axes[None, :, self._index(rows)]
        outputs = network.evaluate(layers, self.points, self.order, along)
        if self.order > 0 and self.delta_axes != list(range(network.inputs)):
            outputs[1] = outputs[1][:, self._index(self.delta_axes)]
        if self.order > 1 and not diagonal:
            outputs[2] = outputs[2][:, self._index(rows), self._index(columns)]
        return self._weighted(torch.cat(outputs, 1) - self.values)


@dataclass(frozen=True)
class Units:
    """The way from labels to targets: inputs and prices of mean 0 and variance 1."""

    scaling: Scaling
    order: list[int]  #: the inputs that vary, by name, so that a file's column order is no matter
    moves: Tensor | None  #: how those move along each principal component, if any are taken

    @classmethod
    def of(cls, labels: Labels, pca: bool, warp: bool = False) -> Self:
        """The units that suit `labels`.

        With `pca`, the inputs are replaced by their differential principal components, if the
        labels can be turned with them: deltas for all inputs, and no gammas or the full Hessian.
        With `warp`, the inputs are first stretched wherever the price is steep.
        """
        if stretch := find_input_transform(labels) if warp else None:
            labels = transformed_labels(labels, stretch)
        varying = inverse_spread(labels.inputs).any(0).nonzero()[:, 0].tolist()
        order, mean = sorted(varying or [0], key=labels.names.__getitem__), labels.inputs.mean(1)
        labels, inputs, moves = labels.with_inputs(order), len(order), None
        complete = labels.delta_inputs == list(range(inputs))
        if pca and inputs > 1 and complete and labels.gamma_pairs in ([], upper_pairs(inputs)):
            projection, moves = _principal_components(labels)
        else:
            projection = torch.diag_embed(inverse_spread(labels.inputs))
        whole = projection.new_zeros(*mean.shape, projection.shape[2])
        whole[:, order] = projection
        # A scale of 0 makes a constant price exactly constant.
        scale = _inverse(inverse_spread(labels.price.unsqueeze(2))[:, 0])
        return cls(Scaling(mean, whole, labels.price.mean(1), scale, stretch), order, moves)

    def to(self, device: torch.device) -> Self:
        """The same units, for labels on `device`."""
        moved = {name: each.to(device) for name, each in self.scaling.tensors().items()}
        moves = None if self.moves is None else self.moves.to(device)
        return replace(self, scaling=Scaling.from_tensors(moved), moves=moves)

    @property
    def drops_axes(self) -> bool:
        """Whether the network sees fewer directions than the inputs have."""
        return self.scaling.projection.shape[2] < len(self.order)

    def targets(self, labels: Labels) -> Targets:
        """`labels` in these units, with the derivatives scaled to match."""
        scaling, points = self.scaling, self.scaling.points(labels.inputs)
        labels = (transformed_labels(labels, scaling.warp) if scaling.warp else labels).with_inputs(
            self.order
        )
        if self.moves is not None:
            labels = _turned(labels, self.moves)
        else:
            spread = _inverse(scaling.projection[:, self.order].diagonal(0, 1, 2)).unsqueeze(1)
            products = pick_pairs(spread.unsqueeze(3) * spread.unsqueeze(2), labels.gamma_pairs)
            delta = labels.delta * spread[..., labels.delta_inputs]
            labels = replace(labels, delta=delta, gamma=labels.gamma * products)
        price = (labels.price - scaling.price_mean[:, None]).unsqueeze(2)
        values = torch.cat([price, labels.delta, labels.gamma], 2)
        values *= _inverse(scaling.price_scale)[:, None, None]
        return Targets(points, values.mT.contiguous(), labels.delta_inputs, labels.gamma_pairs)


def standardise(labels: Labels, pca: bool, warp: bool = False) -> tuple[Scaling, Targets]:
    """The scaling that suits `labels`, and the labels in its units. See `Units.of`."""
    units = Units.of(labels, pca, warp)
    return units.scaling, units.targets(labels)


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values > 0, 1 / values, 0)


def _principal_components(labels: Labels) -> tuple[Tensor, Tensor]:
    each = [
        differential_components(*pair) for pair in zip(labels.inputs, labels.delta, strict=True)
    ]
    axes = max(1, *(matrix.shape[1] for matrix in each))
    # A replication that needs fewer axes than another gets zeros for the rest.
    padded = [torch.nn.functional.pad(matrix, (0, axes - matrix.shape[1])) for matrix in each]
    projection = torch.stack(padded)
    centred = labels.inputs - labels.inputs.mean(1, keepdim=True)
    # How the inputs move along each axis: their covariance with it, as the axes are white.
    return projection, centred.mT @ (centred @ projection) / centred.shape[1]


def _turned(labels: Labels, moves: Tensor) -> Labels:
    axes = moves.shape[2]
    turned = replace(labels, delta=labels.delta @ moves, delta_inputs=list(range(axes)))
    if labels.gamma_pairs:
        rows, columns = map(list, zip(*labels.gamma_pairs, strict=True))
        products = moves[:, rows, :, None] * moves[:, columns, None, :]
        halves = moves.new_tensor(
            [0.5 if row == column else 1 for row, column in labels.gamma_pairs]
        )
        mixing = pick_pairs(products + products.mT, upper_pairs(axes)) * halves[:, None]
        turned = replace(turned, gamma=labels.gamma @ mixing, gamma_pairs=upper_pairs(axes))
    return turned
