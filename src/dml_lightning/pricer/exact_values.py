"""What a contract says exactly, and so a pricer does not ask its network for."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from dml_lightning.inputs.domain import affine


@dataclass(frozen=True)
class KnockOut:
    """Continuous barriers, at and beyond which the option is worth its rebate.

    Both tensors hold `affine` forms of the inputs, since any of these terms may be an input.
    """

    barriers: Tensor  #: (k, inputs + 1). The option is alive where all are positive
    rebate: Tensor  #: (3, inputs + 1): its amount, the rate, and the years until it is paid

    def is_dead(self, rows: Tensor) -> Tensor:
        """Whether each of `rows` (n, inputs) is knocked out."""
        return (affine(self.barriers, rows) <= 0).any(1)

    def value(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The discounted rebate (n,), and its gradient (n, inputs)."""
        amount, rate, years = affine(self.rebate, rows).unsqueeze(2).unbind(1)
        by_amount, by_rate, by_years = self.rebate[:, :-1].unbind(0)
        discount = (-rate * years).exp()
        gradient = discount * (by_amount - amount * (by_rate * years + rate * by_years))
        return (amount * discount)[:, 0], gradient


@dataclass(frozen=True)
class ExactValues:
    """Corrections to the values of a pricer's networks."""

    nonnegative: bool = False  #: the contract never pays a negative amount
    knock_out: KnockOut | None = None

    @property
    def flat_floor(self) -> bool:
        """Whether a price at the floor has no derivatives. A barrier meets 0 on a slope."""
        return self.nonnegative and self.knock_out is None

    def applied(self, rows: Tensor, values: list[Tensor]) -> list[Tensor]:
        """`values`, as `Pricer.evaluate` gives them at `rows`, with the corrections."""
        if self.nonnegative:
            negative, floored = values[0] < 0, len(values) if self.flat_floor else 1
            zeros = [_replaced(each, negative, each.new_zeros(())) for each in values[:floored]]
            values = zeros + values[floored:]
        if self.knock_out is not None:
            dead = self.knock_out.is_dead(rows).unsqueeze(0)
            exact = *self.knock_out.value(rows), rows.new_zeros(())
            values = [_replaced(each, dead, new) for each, new in zip(values, exact, strict=False)]
        return values

    def tensors(self) -> dict[str, Tensor]:
        """Every tensor, by its name in a pricer's file."""
        own = {} if self.knock_out is None else vars(self.knock_out)
        return {f"knock_out_{name}": tensor for name, tensor in own.items()}

    def cpu(self) -> Self:
        """The same on the CPU."""
        if self.knock_out is None:
            return self
        return replace(self, knock_out=KnockOut(*(each.cpu() for each in self.tensors().values())))


def _replaced(values: Tensor, chosen: Tensor, new: Tensor) -> Tensor:
    """`values` (replications, n, ...), with `new` ones where `chosen` (replications, n)."""
    return torch.where(chosen[(..., *[None] * (values.ndim - 2))], new, values)
