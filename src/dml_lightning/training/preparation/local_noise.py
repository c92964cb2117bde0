"""Weights for each sample, from the noise of the labels near it.

A digital's labels are exact far from the strike and noisy near it. Weighting by that stops the
noisy labels from bending the fit where the exact ones are. A weight comes from many neighbours'
residuals and hardly from the sample's own, which would bias a skewed label.
"""

import torch
from torch import Tensor

from dml_lightning.pricer.network import Stack
from dml_lightning.training.preparation.targets import Targets

_ANCHORS = 128  # samples at which the noise is measured; the rest interpolate
_BANDWIDTH = 0.25  # of the kernel, in deviations of one axis
_FLOOR = 0.1  # share of the mean noise that is added everywhere, to bound the weights
_SMOOTH = 0.9  # correlation of nearest neighbours' residuals
_ROWS = 16_384  # at a time
_KERNEL_AXES = 5  # with more, no anchor is near, and a regression takes the kernel's place
_REGRESSION_FLOOR = 0.01


def is_due(epoch: int) -> bool:
    """Whether to measure the noise before this epoch: once the fit is rough, then ever more rarely.

    >>> [epoch for epoch in range(100) if is_due(epoch)]
    [6, 12, 24, 48, 96]
    """
    return epoch % 6 == 0 and (epoch // 6).bit_count() == 1


def local_sample_weights(
    network: Stack, weights: Tensor, targets: Targets, tempered: bool = False
) -> Tensor:
    """`Targets.sample_weights` for the fit `weights`. They keep each term's mean square.

    `tempered` takes its root. The worst error lies where the labels are noisiest, and the full
    weights would have the network neglect those places.
    """
    rows = [slice(index, index + 1) for index in range(len(weights))]
    measure = _by_kernel if network.inputs <= _KERNEL_AXES else _by_regression
    each = [measure(network, weights[row], targets.take(replications=row)) for row in rows]
    found = torch.stack(each).sqrt() if tempered else torch.stack(each)
    return found if targets.sample_weights is None else found * targets.sample_weights


def _by_regression(network: Stack, weights: Tensor, targets: Targets) -> Tensor:
    """The logarithm of the noise is linear in powers of the axes, the price and its slope's size.

    The price has one regression, and the derivatives share one. Each half of the samples is
    weighted by the other half's.
    """
    layers, features, squares = network.layers(weights), [], []
    for part in targets.split(_ROWS):
        price, slopes = network.evaluate(layers, part.points, 1)
        size = slopes.norm(dim=1, keepdim=True)
        seen = torch.cat([part.points, price, (size + 0.01 * size.mean() + 1e-30).log()], 1)[0]
        features.append(seen.clamp(-3, 3))
        squares.append(part.residuals(network, weights)[0].square())
    seen, both = torch.cat(features, 1), torch.cat(squares, 1)
    both = (both / both.mean(1, keepdim=True)).nan_to_num(1.0)
    pooled = torch.stack([both[0], both[min(1, len(both) - 1) :].mean(0)]) + 1e-6
    noise, halves = torch.empty_like(pooled), (slice(0, None, 2), slice(1, None, 2))
    for known, other in (halves, halves[::-1]):
        rows = _powers(seen[:, known][:, : 2 * _ROWS]).double()
        values = pooled[:, known][:, : 2 * _ROWS].double()
        gram = rows @ rows.T + len(rows) * torch.eye(len(rows)).to(rows)
        fit = torch.linalg.solve(gram, rows).T
        slopes = values.log() @ fit
        for _ in range(8):  # Fisher scoring for a gamma law, in steps that an outlier cannot spoil
            slopes += ((values / (slopes @ rows).exp()).clamp(max=20) - 1) @ fit / 2
        parts = [slopes.to(seen) @ _powers(part) for part in seen[:, other].split(_ROWS, 1)]
        noise[:, other] = torch.cat(parts, 1).clamp(max=5).exp()
    shares = 1 / (noise + _REGRESSION_FLOOR)[[0] + [1] * (len(both) - 1)]
    return (shares / (shares * both).mean(1, keepdim=True).clamp(min=1e-30)).sqrt()


def _powers(rows: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(rows[:1]), rows, rows.square(), rows**3])


def _by_kernel(network: Stack, weights: Tensor, targets: Targets) -> Tensor:
    anchors = targets.points[0, :, :_ANCHORS]
    sharpness = 1 / (_BANDWIDTH**2 * len(anchors))

    def nearness(part: Targets) -> Tensor:
        """A Gaussian kernel (samples, anchors), whose rows sum to 1."""
        logits = torch.addmm(anchors.square().sum(0) / -2, part.points[0].T, anchors) * sharpness
        return (logits - logits.amax(1, keepdim=True)).clamp(min=-30).softmax(1)  # no denormals

    first, *others = targets.split(_ROWS)
    residuals = first.residuals(network, weights)[0]
    exact = first.exact().item() if len(anchors) == 1 else _is_smooth(first.points[0], residuals[0])
    if exact:  # the residuals are no noise, but what is left to fit
        return torch.ones_like(targets.values[0])
    squares, kernel = residuals.square(), nearness(first)
    squares = (squares / squares.mean(1, keepdim=True)).nan_to_num(1.0)
    noise = squares @ kernel / kernel.sum(0) + _FLOOR
    shares = 1 / torch.cat([noise @ kernel.T, *(noise @ nearness(part).T for part in others)], 1)
    return (shares / (shares[:, : len(first)] * squares).mean(1, keepdim=True)).sqrt()


def _is_smooth(points: Tensor, residuals: Tensor) -> bool:
    """Whether each anchor's residual is much like that of its nearest neighbour."""
    anchors = points[:, :_ANCHORS]
    distances = torch.addmm(points.square().sum(0), anchors.T, points, alpha=-2)
    nearest = distances.fill_diagonal_(torch.inf).argmin(1)
    own, other = residuals[: len(nearest)], residuals[nearest]
    return bool((own * other).sum() > _SMOOTH * (own.square() + other.square()).sum() / 2)
