import pytest
import torch
from torch.testing import assert_close

from benchmarks import jobs
from dml_lightning import Labels, Loss
from dml_lightning.training.objective import Objective
from dml_lightning.training.preparation.pca import differential_components
from dml_lightning.training.preparation.targets import Targets, standardise


def normals(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


@pytest.mark.parametrize("pca", [False, True])
def test_derivatives_are_scaled_with_inputs_and_prices(pca):
    inputs = 5 + normals(1, 500, 3) @ normals(3, 3, seed=1) * torch.tensor([100, 1, 0.01])
    hessian = torch.tensor([[1e-4, 0.01, 0], [0.01, 2, 50], [0, 50, 1e4]]).double()
    delta = inputs @ hessian
    labels = Labels.dense(
        ["c", "a", "b"], 3, inputs, (delta * inputs).sum(2) / 2, delta, hessian.expand(1, 500, 3, 3)
    )
    scaling, targets = standardise(labels, pca)
    back = torch.linalg.inv(scaling.projection[0])
    point = targets.points[0, :, 7]

    def price(point):
        row = scaling.input_mean[0] + point @ back
        return (row @ hessian @ row / 2 - scaling.price_mean[0]) / scaling.price_scale[0]

    curvature = torch.autograd.functional.hessian(price, point)[*torch.triu_indices(3, 3)]
    expected = torch.cat([price(point)[None], torch.func.grad(price)(point), curvature])
    assert_close(targets.values[0, :, 7], expected)


@pytest.mark.parametrize("sampling", ["independent", "antithetic", "sobol"])
def test_pca_finds_the_baskets_one_axis(sampling):
    labels = jobs.simulation(f"product=basket sampling={sampling}").run()
    (axis,) = differential_components(labels.inputs[0], labels.delta[0]).T
    assert torch.cosine_similarity(axis, torch.ones(20), 0).abs() > 0.999


def test_pca_keeps_a_weak_axis_and_one_whose_slope_averages_zero():
    inputs = normals(8192, 10)
    delta = 0.3 * normals(8192, 10, seed=1)
    delta[:, 0] += 1
    delta[:, 1] += inputs[:, 1]
    delta[:, 2] += 0.1 * inputs[:, 2].tanh()
    axes = differential_components(inputs, delta)
    assert axes.shape[1] == 3 and torch.linalg.svdvals(axes[:3]).min() > 0.9


def test_weights_follow_the_labels_size_or_their_noise():
    values = torch.tensor([1.0, 2, 0, 4]).view(1, 4, 1)
    targets, errors = (
        Targets(values[:, :2], values, [0, 1], [(0, 0)]),
        torch.tensor([[0.5, 0.1, 0.2, 8]]),
    )

    def weights(weighting):
        found = Objective(Loss(3, 0.5, weighting), targets).weights(errors.double())[0]
        return (found / found[0]).tolist()

    assert weights("scale") == pytest.approx([1, 1.5 / 4, 1.5, 0.5 / 16])
    assert weights("noise") == pytest.approx([1, 3 * 5, 1.5, 0.5 / 16])


def test_pca_keeps_axes_that_act_only_together_with_the_leading_one():
    inputs = normals(8192, 10).requires_grad_()
    price = inputs[:, 0] + 0.2 * inputs[:, 0].tanh() * inputs[:, 1] * inputs[:, 2]
    delta = torch.autograd.grad(price.sum(), inputs)[0] + 0.3 * normals(8192, 10, seed=1)
    axes = differential_components(inputs.detach(), delta)
    assert axes.shape[1] == 3 and torch.linalg.svdvals(axes[:3]).min() > 0.9


def test_pca_keeps_every_varied_parameter_of_heston():
    ranges = {"v0": "0.02,0.09", "theta": "0.02,0.09", "rho": "-0.8,-0.2", "eta": "0.1,0.4"}
    ranges |= {"maturity": "0.5,2", "rate": "0,0.05"}
    varied = " ".join(f"+product.vary.{name}=[{ends}]" for name, ends in ranges.items())
    labels = jobs.simulation(f"product=heston samples=16384 paths=16 {varied}").run()
    assert differential_components(labels.inputs[0], labels.delta[0]).shape[1] == 7
