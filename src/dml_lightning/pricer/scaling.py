"""The maps between the user's units and the network's."""

from dataclasses import dataclass, fields
from typing import Self

from torch import Tensor

from dml_lightning.pricer.input_transform import InputTransform


@dataclass(frozen=True)
class Scaling:
    """price = price_mean + price_scale × network((transform(inputs) - input_mean) @ projection)."""

    input_mean: Tensor  #: (replications, inputs)
    projection: Tensor  #: (replications, inputs, axes)
    price_mean: Tensor  #: (replications,)
    price_scale: Tensor  #: (replications,)
    warp: InputTransform | None = None  #: the input transform, by its name in a pricer's file

    def points(self, inputs: Tensor) -> Tensor:
        """(replications, axes, samples), from `inputs` ([replications,] samples, inputs)."""
        if self.warp is not None:
            inputs = self.warp.applied(inputs)
        return self.projection.mT @ (inputs - self.input_mean.unsqueeze(1)).mT

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor, by its name in a pricer's file."""
        warp = {} if self.warp is None else vars(self.warp)
        own = {name: tensor for name, tensor in vars(self).items() if name != "warp"}
        return own | {f"warp_{name}": tensor for name, tensor in warp.items()}

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self:
        """The inverse of `tensors`."""
        warp = None
        if "warp_centre" in tensors:
            warp = InputTransform(
                *(tensors[f"warp_{field.name}"] for field in fields(InputTransform))
            )
        return cls(**{each.name: tensors[each.name] for each in fields(cls)[:-1]}, warp=warp)
