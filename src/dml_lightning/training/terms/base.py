"""A term of the loss."""

import re
from abc import ABC, abstractmethod

from torch import Tensor

from dml_lightning import checks
from dml_lightning.training.terms.arguments import Inputs, TensorGreeks


class LossTerm(ABC):
    """Adds `weight` × the mean square of its `residuals` to the price's mean squared error.

    Args:
        name: Its curve is logged as `NAME_loss`. By default it is the class's name, in snake case.

    >>> class NegativeDelta(LossTerm):
    ...     def residuals(self, greeks, inputs):
    ...         return greeks.delta.clamp(max=0)
    >>> NegativeDelta(weight=10).name
    'negative_delta'
    """

    weight: float = 1.0
    name: str = ""

    def __init__(self, weight: float = 1.0, name: str | None = None) -> None:
        self.weight = checks.number("weight", weight, least=0)
        if name is not None:
            self.name = name

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).strip("_").lower()

    @abstractmethod
    def residuals(self, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
        """What should be 0, in the user's units: (n,), or (n, ...) for several a sample.

        Each row may depend only on its own sample.

        Args:
            greeks: The network's `price`, `delta`, `gamma`, `gamma_diagonal` and `sensitivities`
                at n samples, shaped as in `Greeks`.
            inputs: Each input by its name, and the samples' `labels` by theirs: each (n,).
        """
