"""The written-out derivatives equal autograd's."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from dml_lightning import Model
from dml_lightning.labels.labels import upper_pairs
from dml_lightning.pricer.activations import ACTIVATIONS
from dml_lightning.pricer.network import Network
from dml_lightning.training.optimizers.jacobian import jacobian_blocks
from dml_lightning.training.preparation.targets import Targets


def stack(inputs, depth, activation):
    network = Network(inputs, 3, depth, activation)
    points = torch.randn(2, inputs, 4, generator=torch.Generator().manual_seed(0)).double()
    return network, Model().initial_weights(network, [0, 1]), points


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(("inputs", "depth"), [(1, 1), (2, 3), (5, 2)])
def test_twin_network(inputs, depth, activation):
    network, weights, points = stack(inputs, depth, activation)
    value, gradient, hessian = network.evaluate(network.layers(weights), points.requires_grad_(), 2)
    assert_close(gradient, torch.autograd.grad(value.sum(), points, retain_graph=True)[0])
    if activation != "relu":
        rows = [
            torch.autograd.grad(row.sum(), points, retain_graph=True)[0]
            for row in gradient.unbind(1)
        ]
        assert_close(hessian, torch.stack(rows, 1))


@given(
    st.sets(st.integers(0, 2)),
    st.sets(st.sampled_from(upper_pairs(3))),
    st.integers(1, 3),
    st.sampled_from(["softplus", "silu", "tanh", "sigmoid"]),
)
def test_jacobian_in_the_weights(axes, pairs, depth, activation):
    network, weights, points = stack(3, depth, activation)
    values = points.new_zeros(2, 1 + len(axes) + len(pairs), 4)
    sample_weights = torch.linspace(0.5, 2, values.numel()).view_as(values).double()
    targets = Targets(points, values, sorted(axes), sorted(pairs), sample_weights)
    expected = torch.func.jacrev(lambda w: targets.residuals(network, w).sum(0))(weights)
    blocks = torch.stack([block.clone() for block in jacobian_blocks(network, weights, targets)])
    assert_close(blocks, expected.permute(0, 2, 3, 1))
