"""A fit's errors, epoch by epoch."""

from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.training.objective import Objective


class History:
    """Errors (replications, columns): those of the first weights, then each epoch's mean."""

    def __init__(self, objective: Objective, first: Tensor) -> None:
        self.objective = objective
        self.epochs = [first]
        self.batches: list[Tensor] = []  #: of an epoch that is not over

    @property
    def position(self) -> tuple[int, int]:
        """The whole epochs done, and the batches done since."""
        return len(self.epochs) - 1, len(self.batches)

    def record(self, batch: int, errors: Tensor) -> None:
        """Keep a batch's errors. An optimiser may evaluate one batch several times."""
        self.batches[batch:] = [errors]

    def close(self, batches: float) -> None:
        """End the epoch, if it has all its `batches`."""
        if len(self.batches) >= batches:
            self.epochs, self.batches = self.so_far(), []

    def so_far(self) -> list[Tensor]:
        """The errors of every epoch, with one that was cut short."""
        if not self.batches:
            return self.epochs
        return [*self.epochs, torch.stack(self.batches).mean(0).double()]

    def state(self) -> dict[str, Any]:
        """All of it as tensors and plain values."""
        epochs = torch.stack(self.epochs)
        return {
            "terms": dict(vars(self.objective)),
            "epochs": epochs,
            "batches": list(self.batches),
        }

    @classmethod
    def restored(cls, state: dict[str, Any], objective: Objective | None = None) -> Self:
        """The inverse of `state`. A fit that goes on gives its own `objective`."""
        if objective is None:
            objective = object.__new__(Objective)
            vars(objective).update(state["terms"])
        device = objective.squares.device
        history = cls(objective, state["epochs"][0])
        history.epochs = list(state["epochs"].to(device))
        history.batches = [each.to(device) for each in state["batches"]]
        return history
