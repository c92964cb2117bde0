"""The affine maps between the user's units and the network's."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Scaling:
    """price = price_mean + price_scale × network((inputs - input_mean) @ projection)."""

    input_mean: Tensor  #: (replications, inputs)
    projection: Tensor  #: (replications, inputs, axes)
    price_mean: Tensor  #: (replications,)
    price_scale: Tensor  #: (replications,)

    def points(self, inputs: Tensor) -> Tensor:
        """(replications, axes, samples), from `inputs` ([replications,] samples, inputs)."""
        return self.projection.mT @ (inputs - self.input_mean.unsqueeze(1)).mT
