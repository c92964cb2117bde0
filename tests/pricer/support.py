import torch

from dml_lightning import Pricer
from dml_lightning.pricer.input_transform import InputTransform
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.pricer.training_range import TrainingRange


def made(network, names=("a", "b", "c"), assets=2, replications=2, regions=0):
    """A pricer with random weights, over correlated inputs."""
    generator, inputs = torch.Generator().manual_seed(0), len(names)

    def normal(*shape):
        return torch.randn(replications, *shape, generator=generator, dtype=torch.float64)

    warp = None
    if regions:  # those with a slope of 0 are unused
        centre, slope, height = (normal(inputs, regions) for _ in range(3))
        warp = InputTransform(centre, 30 * slope.relu(), height.abs() / 5)
    projection = normal(inputs, network.inputs) / inputs**0.5
    scaling = Scaling(normal(inputs), projection, normal(), normal().exp(), warp)
    covered = TrainingRange.around(normal(500, inputs) + 3 * normal(500, 1))
    weights = 2 * normal(network.size) / network.width**0.5
    return Pricer(names, assets, network, weights, scaling, covered)
