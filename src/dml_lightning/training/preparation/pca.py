"""Differential PCA (Huge and Savine), made to tell signal from label noise."""

import math

import torch
from torch import Tensor

from dml_lightning.labels.smoother import ridge_features, soft_steps, whitening

_MAX_ROWS = 2**17
_FEW_INPUTS = 3  # up to here a component costs little, and all are kept
_MOST_COMPONENTS = (
    2 / 3
)  # if a larger share matters, dropping the rest saves too little for the risk
_CROSSED_COMPONENTS = 24  # the most that are multiplied into the features of interactions
_NOISE_MARGIN = 1.5  # over the largest signal that pure noise is expected to show
_NEGLIGIBLE = 1e-8  # share of the mean squared gradient


def differential_components(inputs: Tensor, delta: Tensor) -> Tensor:
    """A projection (inputs, components) onto the white directions in which the price moves.

    The second moment of noisy deltas is large in every direction. So the deltas are regressed on
    smooth features of the inputs, and only the explained part is decomposed. A principal component
    is dropped when that part is no more than the noise would explain by chance, first for features
    of one component each, and then for their interactions with the leading one.
    """
    whiten = whitening(inputs)
    points = (inputs - inputs.mean(0)) @ whiten
    slopes = delta @ ((inputs - inputs.mean(0)).T @ points / len(inputs))
    points, slopes = points[:_MAX_ROWS], slopes[:_MAX_ROWS]
    samples, rank = points.shape
    if rank == 0:
        return whiten

    least = _NEGLIGIBLE * slopes.square().sum()
    leading = torch.linalg.eigh(slopes.T @ slopes).eigenvectors[:, -4:]
    features = ridge_features(points, leading, knots=5)
    components, matters = _explained_components(features, slopes, least)
    # With no signal in the deltas at all, they do not say which components the price needs.
    if rank <= _FEW_INPUTS or samples < 4 * features.shape[1] or matters.all() or not matters.any():
        return whiten @ components

    turned, rest = points @ components[:, :_CROSSED_COMPONENTS], components[:, ~matters]
    steps = soft_steps(turned[:, 0], knots=3)
    crossed = (steps[:, :, None] * turned[:, None, 1:]).flatten(1)
    more, hidden = _explained_components(crossed, slopes @ rest, least)
    kept = torch.cat([components[:, matters], rest @ more[:, hidden]], 1)
    return whiten @ (components if kept.shape[1] > _MOST_COMPONENTS * rank else kept)


def _explained_components(features: Tensor, slopes: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The components of what `features` explain of `slopes`, strongest first, and which matter."""
    samples, rank = slopes.shape
    features = (features - features.mean(0)) @ whitening(features)
    features = torch.cat([features, slopes.new_ones(samples, 1)], 1) / math.sqrt(samples)
    explained = features.T @ slopes  # the features are orthonormal
    residuals = slopes - features @ explained
    by_chance = residuals.T @ (residuals * features.square().sum(1, keepdim=True))
    strengths, components = torch.linalg.eigh(explained.T @ explained - by_chance)
    strengths, components = strengths.flip(0), components.flip(1)

    # The most that noise of mean variance 1 explains, given where it lies: the edge of the
    # Marchenko-Pastur law, for features that see unequal noise.
    squares = (residuals @ components).square()
    variances = squares.mean(0).clamp(min=1e-300)
    seen = torch.linalg.eigvalsh(features.T @ (features * (squares / variances).mean(1, True)))
    chance = (seen.sum().sqrt() + (rank * seen[-1]).sqrt()) ** 2
    beats_chance = (explained @ components).square().sum(0) > _NOISE_MARGIN * chance * variances
    return components, beats_chance & (strengths > least)
