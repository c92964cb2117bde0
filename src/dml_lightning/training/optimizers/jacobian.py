"""The Jacobian of the network's price, deltas and gammas in its weights, written out.

The price's row is `adjoint ⊗ layer input` for each layer. A delta's or a gamma's row is the
derivative of that row by the inputs. So every tensor is carried as a jet, a list of its value,
its first derivatives and its second, and the product rule does the rest.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.labels.labels import upper_pairs
from dml_lightning.pricer.activations import ACTIVATIONS
from dml_lightning.pricer.network import Network
from dml_lightning.training.preparation.targets import Targets

Jet = list[Tensor]  # each (replications, units, samples)


class _Jets:
    """The rules of differentiation for jets along `axes`, and along `pairs` of those."""

    def __init__(self, axes: int, pairs: list[tuple[int, int]]) -> None:
        self.axes = axes
        self.pairs = [(1 + first, 1 + second) for first, second in pairs]
        #: For each entry of a product, the entries of the two factors that it sums over.
        self.rule = [[(0, 0)]] + [[(axis, 0), (0, axis)] for axis in range(1, 1 + axes)]
        for entry, (first, second) in enumerate(self.pairs, start=1 + axes):
            self.rule.append([(entry, 0), (0, entry), (first, second), (second, first)])

    def compose(self, derivatives: list[Tensor], inner: Jet) -> Jet:
        """A function of `inner`, given that function's value and `derivatives`."""
        jet = [derivatives[0], *(derivatives[1] * entry for entry in inner[1:])]
        for entry, (first, second) in enumerate(self.pairs, start=1 + self.axes):
            jet[entry] = torch.addcmul(jet[entry], derivatives[2] * inner[first], inner[second])
        return jet

    def product(self, left: Jet, right: Jet, entry: int, out: Tensor | None = None) -> Tensor:
        """One entry of the jet of `left * right`."""
        (first, second), *others = self.rule[entry]
        result = torch.mul(left[first], right[second], out=out)
        for first, second in others:
            result.addcmul_(left[first], right[second])
        return result


def jacobian_blocks(network: Network, weights: Tensor, targets: Targets) -> Iterator[Tensor]:
    """For each label in turn, its Jacobian (replications, weights, samples), in one buffer."""
    axes = sorted({*targets.delta_axes, *(axis for pair in targets.gamma_pairs for axis in pair)})
    jets = _Jets(len(axes), [(axes.index(i), axes.index(j)) for i, j in targets.gamma_pairs])
    entries = range(len(jets.rule))
    layers, points = network.layers(weights), targets.points
    replications, inputs, samples = points.shape

    basis = torch.eye(inputs, dtype=points.dtype, device=points.device)
    basis = basis[:, None, :, None].expand(-1, replications, -1, -1)
    hidden = [[points, *(basis[axis] for axis in axes), *[basis[0] * 0] * len(jets.pairs)]]
    slopes = []
    for matrix, bias in layers[:-1]:
        inner = [
            torch.baddbmm(bias, matrix, hidden[-1][0]),
            *(matrix @ each for each in hidden[-1][1:]),
        ]
        activation = ACTIVATIONS[network.activation](inner[0])
        derivatives = [next(activation) for _ in range(targets.order + 2)]
        hidden.append(jets.compose(derivatives, inner))
        slopes.append(jets.compose(derivatives[1:], inner))

    one = points.new_ones(replications, 1, samples)
    adjoints = [[one, *[one * 0] * (len(entries) - 1)]]
    for (matrix, _), slope in zip(layers[:0:-1], slopes[::-1], strict=True):
        if matrix.shape[1] == 1 and len(adjoints) == 1:  # the output's adjoint is constant
            adjoints.insert(0, [matrix.mT * each for each in slope])
        else:
            back = [matrix.mT @ each for each in adjoints[0]]
            adjoints.insert(0, [jets.product(back, slope, entry) for entry in entries])

    block = points.new_empty(replications, network.size, samples)
    sizes = [size for fan_in, out in network.shapes for size in (out * fan_in, out)]
    parts = block.split(sizes, 1)
    factors = [
        ([each.unsqueeze(2) for each in adjoint], [each.unsqueeze(1) for each in below])
        for adjoint, below in zip(adjoints, hidden, strict=True)
    ]
    deltas = [1 + axes.index(axis) for axis in targets.delta_axes]
    for term, entry in enumerate([0, *deltas, *entries[1 + len(axes) :]]):
        for index, (fan_in, fan_out) in enumerate(network.shapes):
            jets.product(
                *factors[index], entry, out=parts[2 * index].unflatten(1, (fan_out, fan_in))
            )
            parts[2 * index + 1].copy_(adjoints[index][entry])
        yield (
            block
            if targets.sample_weights is None
            else block.mul_(targets.sample_weights[:, term, None])
        )


def own_blocks(
    network: Network, weights: Tensor, targets: Targets
) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each column of the own terms: its term's place, its residuals, and their Jacobian.

    A residual is a function of its own sample's outputs, so by the chain rule its row is a mix of
    those outputs' rows. A term with many columns comes in several runs of samples.
    """
    if (own := targets.own) is None:
        return
    with torch.enable_grad():
        outputs = network.evaluate(network.layers(weights), targets.points, own.order)
        outputs = [each.detach().requires_grad_() for each in outputs]
        columns = [
            (term, column)
            for term, residuals in enumerate(own.residuals(outputs))
            for column in residuals.unbind(1)
        ]
        slopes = torch.stack([_slopes(column, outputs) for _, column in columns])
    if not slopes.isfinite().all():
        raise InputError(
            f"A loss term ({', '.join(own.terms)}) has a slope that is NaN or infinite. Look for "
            "a root, logarithm or division at 0, and clamp its argument."
        )
    axes = list(range(network.inputs))
    layout = axes if own.order else [], upper_pairs(len(axes)) if own.order > 1 else []
    size = max(64, len(targets) // len(columns))
    for start in range(0, len(targets), size):
        run = slice(start, start + size)
        points = targets.points[:, :, run]
        blocks = points.new_zeros(len(columns), *weights.shape, points.shape[2])
        every_output = Targets(points, points[:, :0], *layout)
        for output, block in enumerate(jacobian_blocks(network, weights, every_output)):
            blocks.addcmul_(slopes[:, :, output, None, run], block)
        for (term, column), block in zip(columns, blocks, strict=True):
            yield term, column.detach()[:, run].to(block), block


def _slopes(residuals: Tensor, outputs: list[Tensor]) -> Tensor:
    """By the price, each delta and each distinct gamma: (replications, outputs, samples)."""
    slopes = list(
        torch.autograd.grad(residuals.sum(), outputs, retain_graph=True, materialize_grads=True)
    )
    if len(slopes) > 2:  # an entry off the diagonal stands for two
        hessian, pairs = slopes[2], upper_pairs(slopes[2].shape[1])
        each = [hessian[:, i, j] + hessian[:, j, i] * (i != j) for i, j in pairs]
        slopes[2] = torch.stack(each, 1)
    return torch.cat(slopes, 1)
