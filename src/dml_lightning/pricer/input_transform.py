"""A smooth stretch of the inputs around the places where the price is steep."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class InputTransform:
    """Each input x becomes x + Σ height × asinh(slope × (x - centre)), over its regions.

    Each tensor is (replications, inputs, regions). A region of slope 0 changes nothing, and a high
    and narrow one at 0 makes x a logarithm.
    """

    centre: Tensor
    slope: Tensor
    height: Tensor

    @property
    def regions(self) -> Tensor:
        """How many high-gamma regions each replication has. A logarithm is none."""
        return ((self.slope > 0) & (self.centre != 0)).sum((1, 2))

    def applied(self, inputs: Tensor) -> Tensor:
        """(replications, samples, inputs), from `inputs` ([replications,] samples, inputs)."""
        distance, root = self._distances(inputs)
        side = 1 - 2 * (distance < 0).to(distance)
        asinh = side * (side * distance + root).log()  # ONNX Runtime's has no float64
        return inputs + (self.height.unsqueeze(1) * asinh).sum(3)

    def derivatives(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The first and the second derivative of `applied`, each input by itself."""
        distance, root = self._distances(inputs)
        rate = self.slope.unsqueeze(1) / root
        rise = self.height.unsqueeze(1) * rate
        return 1 + rise.sum(3), -(rise * rate * distance / root).sum(3)

    def _distances(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        distance = self.slope.unsqueeze(1) * (inputs.unsqueeze(-1) - self.centre.unsqueeze(1))
        return distance, (1 + distance * distance).sqrt()
