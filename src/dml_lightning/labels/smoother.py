"""A quick ridge regression on smooth features, for baselines and checks. It is no pricer."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_MAX_ROWS = 16_384
_MAX_AXES = 4
_MAX_KNOTS = 9


def whitening(inputs: Tensor) -> Tensor:
    """A matrix (inputs, rank) that makes centred `inputs` uncorrelated, with variance 1.

    Constant columns and exact collinearities get no axis.
    """
    centred = inputs - inputs.mean(0)
    inverse = inverse_spread(inputs)
    standard = centred * inverse
    variances, axes = torch.linalg.eigh(standard.T @ standard / len(inputs))
    kept = variances > 1e-10
    return inverse[:, None] * axes[:, kept] / variances[kept].sqrt()


def inverse_spread(inputs: Tensor) -> Tensor:
    """1 / standard deviation along the samples' axis, -2; 0 for a constant column."""
    spread = inputs.std(-2, correction=0)
    return torch.where(spread > 1e-12 * inputs.abs().amax(-2), 1 / spread, 0)


def soft_steps(coordinates: Tensor, knots: int) -> Tensor:
    """Soft steps at even knots along whitened `coordinates`, on a new last axis."""
    centres = torch.linspace(-2.5, 2.5, knots + 2).to(coordinates)[1:-1]
    return torch.tanh((coordinates[..., None] - centres) * (knots + 1) / 5)


def ridge_features(points: Tensor, directions: Tensor, knots: int = _MAX_KNOTS) -> Tensor:
    """A constant, the whitened `points`, and soft steps along each column of `directions`."""
    steps = soft_steps(points @ directions, knots)
    return torch.cat([points.new_ones(len(points), 1), points, steps.flatten(1)], 1)


def ridge(features: Tensor, values: Tensor, penalty: float = 1e-2) -> Tensor:
    """Coefficients (features, columns) of the penalised least-squares fit."""
    gram = features.T @ features
    gram.diagonal().add_(penalty)
    return torch.linalg.solve(gram, features.T @ values)


@dataclass(frozen=True)
class Smoother:
    """Soft steps along the values' linear trend and along the first few inputs."""

    centre: Tensor
    whiten: Tensor
    directions: Tensor
    knots: int
    level: Tensor
    coefficients: Tensor

    @classmethod
    def fit(cls, inputs: Tensor, values: Tensor) -> Self:
        """Fit `values` (samples, columns) at `inputs` (samples, inputs)."""
        inputs, values = inputs[:_MAX_ROWS], values[:_MAX_ROWS]
        centre, whiten, level = inputs.mean(0), whitening(inputs), values.mean(0)
        points = (inputs - centre) @ whiten
        directions = points.T @ (values - level)[:, :1]
        if 1 < inputs.shape[1] <= _MAX_AXES:
            directions = torch.cat([directions, points.T @ (inputs - centre)], 1)
        directions = torch.nn.functional.normalize(directions, dim=0, eps=1e-300)
        knots = min(_MAX_KNOTS, len(inputs) // (8 * directions.shape[1]))
        coefficients = ridge(ridge_features(points, directions, knots), values - level)
        return cls(centre, whiten, directions, knots, level, coefficients)

    def __call__(self, inputs: Tensor) -> Tensor:
        features = ridge_features((inputs - self.centre) @ self.whiten, self.directions, self.knots)
        return features @ self.coefficients + self.level

    def with_gradient(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first column's fit (samples,), and its gradient (samples, inputs)."""
        with torch.enable_grad():
            inputs = inputs.detach().requires_grad_()
            level = self(inputs)[:, 0]
            return level.detach(), torch.autograd.grad(level.sum(), inputs)[0]


def cross_fit(inputs: Tensor, values: Tensor) -> Tensor:
    """Each row's `values` as predicted from the other half of the rows."""
    half = len(inputs) // 2
    if half == 0:
        return torch.zeros_like(values)

    def predict(known: slice, wanted: slice) -> Tensor:
        fitted = Smoother.fit(inputs[known], values[known])(inputs[wanted])
        return fitted.clamp(values[known].amin(0), values[known].amax(0))

    first, second = slice(half), slice(half, None)
    return torch.cat([predict(second, first), predict(first, second)])
