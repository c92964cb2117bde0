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
        width: None chooses from the number of the network's inputs and of samples.
        pca: Feed the network the differential principal axes in place of the inputs.
        input_gain: The first layer's weights have variance input_gain² / fan-in; the others'
            have 1 / fan-in.
        input_bias: The deviation of the first layer's biases; the others are 0.
    """

    def __init__(
        self,
        width: int | None = None,
        depth: int = 2,
        activation: str = "silu",
        pca: bool = True,
        input_gain: float = 2.0,
        input_bias: float = 2.0,
    ) -> None:
        self.width = None if width is None else checks.count("width", width, most=MAX_WIDTH)
        self.depth = checks.count("depth", depth, most=MAX_DEPTH)
        self.activation = checks.choice("activation", activation, ACTIVATIONS)
        self.pca = checks.flag("pca", pca)
        self.input_gain = checks.number("input_gain", input_gain, above=0)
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
        chosen = min(10 + 3 * (inputs - 1), 16) + round(doublings)
        return Network(inputs, self.width or chosen, self.depth, self.activation)

    def initial_weights(self, network: Network, seeds: Sequence[int]) -> Tensor:
        """Float64 weights (replications, size), each row from its own seed."""
        generators = [torch.Generator().manual_seed(stream_seed(seed, 4)) for seed in seeds]
        weights = torch.stack(
            [torch.randn(network.size, generator=each, dtype=torch.float64) for each in generators]
        )
        for index, (matrix, bias) in enumerate(network.layers(weights)):
            matrix *= (1 if index else self.input_gain) / math.sqrt(matrix.shape[2])
            bias *= 0 if index else self.input_bias
        return weights
