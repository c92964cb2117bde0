"""The input transform: logarithms of several spots, and a stretch of each high-gamma region.

Along each input, the prices are averaged in bins and regressed on broad features. What is left is
explained greedily by blurred steps and kinks (matching pursuit). The narrow ones are the regions.
"""

from dataclasses import replace

import torch
from torch import Tensor

from dml_lightning.labels.labels import Labels
from dml_lightning.labels.smoother import inverse_spread
from dml_lightning.pricer.input_transform import InputTransform

_MOST_INPUTS = 6  # with more, a price is steep along a mix of inputs, if at all
_LOG = 1e5  # a logarithm's height and slope, in units of the mean spot
_WIDE = 2.0  # the highest spot over the lowest; over less, a logarithm is about linear
_LINEAR = 0.5  # spots stay linear if that cuts the deltas off their main direction so far
_MIX = 0.1  # of the deltas' mean square: the most off one mix, and the least off any one asset
_CORRELATED = 0.2
_ROWS = 16_384
_BINS = 256
_BROAD = 0.4  # the width of the broad features; like all widths, in deviations of the input
_STEEP = 0.2  # a region that is narrower than this is stretched
_WIDTHS = [_BROAD / 1.6**step for step in range(18)]
_ROUNDS = 12
_NEGLIGIBLE = 3e-4  # root mean square, as a share of the price's deviation
_CHANCE = 40.0  # χ² of two features; noise alone gives the best of a thousand pairs about 15
_REACH = 3.0  # widths over which a region is stretched evenly


def find_input_transform(labels: Labels) -> InputTransform | None:
    """The transform that each replication's labels call for, or None if they need none."""
    stretch = _stretch(labels)
    if not _suit_logarithms(labels):
        return stretch
    # Far from its centre, asinh is a logarithm. So high a one leaves nothing of x beside it.
    sizes = labels.inputs.mean(1).unsqueeze(2)
    is_spot = (torch.arange(sizes.shape[1], device=sizes.device) < labels.assets)[:, None]
    slope, height = (torch.where(is_spot, each, 0) for each in (_LOG / sizes, _LOG * sizes))
    if stretch is None:
        return InputTransform(torch.zeros_like(slope), slope, height)
    rates = 1 + torch.where(is_spot & (stretch.slope > 0), height / stretch.centre, 0)
    pairs = (stretch.centre, 0 * slope), (stretch.slope, slope), (stretch.height * rates, height)
    return InputTransform(*(torch.cat(pair, 2) for pair in pairs))


def _suit_logarithms(labels: Labels) -> bool:
    """Whether several positive spots range widely, and the price is not a function of their sum.

    Ranks and ratios of spots are simple in logarithms, and a low spot's moves are small.
    """
    assets, spots = labels.assets, labels.inputs[..., : labels.assets]
    low, high = spots.flatten(0, 1).aminmax(dim=0)
    if assets < 2 or not ((low > 0) & (high > _WIDE * low)).all():
        return False
    if not (slopes := _slopes(labels)):
        return not labels.gamma_pairs  # a gamma can be carried over only with its delta
    by_spots, by_logarithms = (_first_component(each)[1] for each in slopes)
    return by_spots > _LINEAR * by_logarithms


def _follows_a_mix(labels: Labels) -> bool:
    """Whether the price may be steep along one mix of the spots, and not at a level of each.

    Spots that move together make such a price look steep along each, and a stretch would spoil it.
    """
    if labels.assets < 2:
        return False
    if not (slopes := _slopes(labels)):
        correlations = labels.inputs[0, :_ROWS, : labels.assets].T.corrcoef()
        return bool(correlations.triu(1).abs().max() > _CORRELATED)
    components = map(_first_component, slopes)
    return any(left < _MIX and mix.square().max() < 1 - _MIX for mix, left in components)


def _slopes(labels: Labels) -> list[Tensor]:
    """The deltas by the spots, in units of the mean spots, and by their logarithms, if known."""
    assets = labels.assets
    if labels.delta_inputs[:assets] != list(range(assets)):
        return []
    deltas, spots = labels.delta[0, :_ROWS, :assets], labels.inputs[0, :_ROWS, :assets]
    return [deltas * spots.abs().mean(0), deltas * spots]


def _first_component(slopes: Tensor) -> tuple[Tensor, float]:
    """The first principal component, and the share of the `slopes`' mean square that it leaves."""
    variances, components = torch.linalg.eigh(slopes.T @ slopes)
    return components[:, -1], float(1 - variances[-1] / variances.sum())


def _stretch(labels: Labels) -> InputTransform | None:
    """The stretch of each replication's high-gamma regions, or None if there is none."""
    replications, samples, inputs = labels.inputs.shape
    if inputs > _MOST_INPUTS or samples < _BINS:
        return None
    # A gamma label can be carried over only with the delta of its input.
    fixed = {i for i, j in labels.gamma_pairs if i == j and i not in labels.delta_inputs}
    fixed |= set(range(labels.assets)) if _follows_a_mix(labels) else set()
    found = {
        (row, column): _regions(labels.inputs[row, :, column].cpu(), labels.price[row].cpu())
        for row in range(replications)
        for column in set(range(inputs)) - fixed
    }
    most = max(map(len, found.values()), default=0)
    if most == 0:
        return None
    tensors = labels.inputs.new_zeros(3, replications, inputs, most)
    for (row, column), regions in found.items():
        for index, region in enumerate(regions):
            tensors[:, row, column, index] = tensors.new_tensor(region)
    return InputTransform(*tensors)


def transformed_labels(labels: Labels, transform: InputTransform) -> Labels:
    """`labels` as a function of the transformed inputs, by the chain rule."""
    first, second = transform.derivatives(labels.inputs)
    delta, gamma = labels.delta / first[..., labels.delta_inputs], labels.gamma.clone()
    for column, (i, j) in enumerate(labels.gamma_pairs):
        if i == j and i in labels.delta_inputs:
            gamma[..., column] -= delta[..., labels.delta_inputs.index(i)] * second[..., i]
        gamma[..., column] /= first[..., i] * first[..., j]
    return replace(labels, inputs=transform.applied(labels.inputs), delta=delta, gamma=gamma)


def _regions(inputs: Tensor, prices: Tensor) -> list[tuple[float, float, float]]:
    """The centre, slope and height of each high-gamma region along one input."""
    pairs = torch.stack([inputs, prices], 1)
    inverse = inverse_spread(pairs)
    if not inverse.all():
        return []
    ordered = ((pairs - pairs.mean(0)) * inverse)[inputs.argsort(stable=True)]
    binned = torch.nn.functional.adaptive_avg_pool1d(ordered.T, _BINS)
    points, values = binned[:, 2:-2]  # the outermost bins are too wide to stand for a point
    steep: list[tuple[float, float]] = []
    for centre, width in _pursuit(points.contiguous(), values):
        # A feature close to an earlier one only mends that one's shape.
        near = (abs(centre - other) < _REACH * max(width, its) for other, its in steep)
        if width < _STEEP and not any(near):
            steep.append((centre, width))
    mean, spread = inputs.mean().item(), 1 / inverse[0].item()
    return [(mean + spread * at, 1 / (_REACH * width * spread), spread) for at, width in steep]


def _pursuit(points: Tensor, values: Tensor) -> list[tuple[float, float]]:
    """The centres and widths of the features that explain `values` beyond chance, best first."""
    knots = torch.linspace(points[0], points[-1], 2 + int((points[-1] - points[0]) / _BROAD))
    broad = _features(points, knots.to(points), points.new_tensor(_BROAD))[:, 1]
    basis = _orthonormal(torch.cat([broad, points[None], torch.ones_like(points)[None]]))
    left = values - (basis @ values) @ basis
    least = _NEGLIGIBLE**2 * len(points)
    # Noise changes as much from bin to bin as it varies. A missed region is smooth.
    if left.square().sum() < max(least, 0.75 * left.diff().square().sum().item()):
        return []

    centres, widths = _candidates(points)
    features, found = _features(points, centres, widths), []
    for _ in range(_ROUNDS if len(centres) else 0):
        features = features - (features @ basis.T) @ basis
        gram = features @ features.mT + 1e-9 * torch.eye(2).to(points)
        overlap = features @ left
        gains = (torch.linalg.solve(gram, overlap) * overlap).sum(1)
        best = int(gains.argmax())
        basis = _orthonormal(features[best])
        left = left - (basis @ left) @ basis
        noise = (basis.square() @ left.square()).mean()
        if gains[best] < max(least, _CHANCE * noise.item()):
            break
        found.append((centres[best].item(), widths[best].item()))
    return found


def _candidates(points: Tensor) -> tuple[Tensor, Tensor]:
    """Centres half a width apart, wherever there are points to tell that width from another."""
    centres, distinct = [], points.unique()
    for width in _WIDTHS:
        grid = (points / (width / 2)).round().unique() * (width / 2)
        below, above = (torch.searchsorted(distinct, grid + side * width) for side in (-3, 3))
        centres.append(grid[(above - below >= 3) & (below > 0) & (above < len(distinct))])
    widths = [torch.full_like(each, width) for each, width in zip(centres, _WIDTHS, strict=True)]
    return torch.cat(centres), torch.cat(widths)


def _features(points: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """A step and a kink, blurred by a normal, for each centre: (centres, 2, points)."""
    widths = widths.unsqueeze(-1)
    distance = (points - centres[:, None]) / widths
    near = distance.clamp(-9, 9)
    step, density = torch.special.ndtr(near), (near * near / -2).exp() / (2 * torch.pi) ** 0.5
    return torch.stack([step, widths * (distance * step + density)], 1)


def _orthonormal(rows: Tensor) -> Tensor:
    _, sizes, basis = torch.linalg.svd(rows, full_matrices=False)
    spanning: Tensor = basis[sizes > 1e-9 * sizes[0]]
    return spanning
