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

    None chooses. One input axis gets two layers with sharp, scattered first units (gain and bias
    2). Several get four with mild ones (1). The width starts at 10 or 8, and grows slowly with
    the samples and the axes.

    Args:
        pca: Feed the network the differential principal axes in place of the inputs.
        input_gain: The first layer's weights have variance input_gain² / fan-in; the others'
            have 1 / fan-in.
        input_bias: The deviation of the first layer's biases; the others are 0.
    """

    def __init__(
        self,
        width: int | None = None,
        depth: int | None = None,
        activation: str = "silu",
        pca: bool = True,
        input_gain: float | None = None,
        input_bias: float | None = None,
    ) -> None:
        self.width = None if width is None else checks.count("width", width, most=MAX_WIDTH)
        self.depth = None if depth is None else checks.count("depth", depth, most=MAX_DEPTH)
        self.activation = checks.choice("activation", activation, ACTIVATIONS)
        self.pca = checks.flag("pca", pca)
        self.input_gain, self.input_bias = (
            None if value is None else checks.number(name, value, least=0)
            for name, value in (("input_gain", input_gain), ("input_bias", input_bias))
        )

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
        chosen = 2.0 if network.inputs == 1 else 1.0
        gain, spread = (chosen if v is None else v for v in (self.input_gain, self.input_bias))
        for index, (matrix, bias) in enumerate(network.layers(weights)):
            matrix *= (1 if index else gain) / math.sqrt(matrix.shape[2])
            bias *= 0 if index else spread
        return weights
