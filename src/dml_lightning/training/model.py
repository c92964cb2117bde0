"""The network's settings, and its first weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.labels.sampling import stream_seed
from dml_lightning.pricer.activations import ACTIVATIONS, WITHOUT_GAMMA
from dml_lightning.pricer.network import Network

MAX_WIDTH = 1_024
MAX_DEPTH = 16


class Model:
    """`depth` hidden layers of `width` units. The defaults are the tuned recipe's.

    Args:
        width: None starts at 10 for one input axis and 8 for several, and grows slowly with the
            samples and the axes.
        depth: None is 2 for one input axis, and 4 for several.
        pca: Feed the network the differential principal axes in place of the inputs.
        input_bias: The deviation of the first layer's starting biases, which scatters its units
            over the inputs. Other biases start at 0, and weights with variance 1 / fan-in.
    """

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        activation: str = "silu",
        pca: bool = True,
        input_bias: float = 1.0,
    ) -> None:
        self.width = None if width is None else checks.count("width", width, most=MAX_WIDTH)
        self.depth = None if depth is None else checks.count("depth", depth, most=MAX_DEPTH)
        self.activation = checks.choice("activation", activation, ACTIVATIONS)
        self.pca = checks.flag("pca", pca)
        self.input_bias = checks.number("input_bias", input_bias, least=0)

    def check(self, order: int) -> None:
        """Refuse labels of an `order` that the activation cannot follow."""
        if order > 1 and self.activation in WITHOUT_GAMMA:
            raise InputError(
                f"A {self.activation} network has no gamma, so it cannot fit gamma labels. "
                "Use model.activation=softplus, or set lambda_gamma=0."
            )

    def network(self, inputs: int, samples: int) -> Network:
        """The shape for that many inputs and samples."""
        doublings = max(0.0, math.log2(samples / 1024))
        if inputs == 1:
            width, depth = 10 + round(doublings), 2
        else:
            width, depth = min(max(8, 2 + 2 * inputs), 16) + round(max(0, doublings - 4)), 4
        return Network(inputs, self.width or width, self.depth or depth, self.activation)

    def initial_weights(self, network: Network, seeds: Sequence[int]) -> Tensor:
        """Float64 weights (replications, size), each row from its own seed."""
        generators = [torch.Generator().manual_seed(stream_seed(seed, 4)) for seed in seeds]
        weights = torch.stack(
            [torch.randn(network.size, generator=each, dtype=torch.float64) for each in generators]
        )
        for index, (matrix, bias) in enumerate(network.layers(weights)):
            matrix /= math.sqrt(matrix.shape[2])
            bias *= 0 if index else self.input_bias
        return weights
