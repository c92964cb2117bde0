"""The training batches: slices of tensors that are already on the device."""

from collections.abc import Iterator

from torch import Tensor

from dml_lightning.training.preparation.targets import Targets


class Batch:
    """Some samples' `targets`. It also unpacks as (points, values).

    It is no tuple or dataclass, which Lightning would search through at every step.
    """

    def __init__(self, targets: Targets) -> None:
        self.targets = targets

    def __getitem__(self, index: int) -> Tensor:
        return (self.targets.points, self.targets.values)[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.targets.points, self.targets.values))


class Batches:
    """Consecutive batches of `size` samples. A DataLoader would collate them row by row."""

    def __init__(self, targets: Targets, size: int) -> None:
        self._size, self._first = size, 0
        self.fill(targets)

    def fill(self, targets: Targets) -> None:
        """Serve `targets` from the next pass on."""
        self._batches = [Batch(part) for part in targets.split(self._size)]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        first, self._first = self._first, 0
        yield from self._batches[first:]

    def state_dict(self) -> dict[str, int]:
        """Where the next pass starts. The module knows that, and sets it in each checkpoint."""
        return {"first": 0}

    def load_state_dict(self, state: dict[str, int]) -> None:
        """Start the next pass where a checkpoint left off."""
        self._first = state["first"]
