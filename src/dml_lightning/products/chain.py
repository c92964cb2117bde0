"""A product's Markov chain for one batch of inputs and draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.products.dynamics.base import Dynamics, Step
from dml_lightning.products.payoffs.base import Payoff
from dml_lightning.products.user_code import call_user


@dataclass(frozen=True)
class Chain:
    """Gaussian steps from `start`, of which the payoff sees every `stride`-th."""

    dynamics: Dynamics
    payoff: Payoff
    start: Tensor  # (samples, 1, states)
    steps: list[Step]
    stride: int
    discounts: Tensor  # (samples or 1, 1, dates)

    def run(self) -> list[Tensor]:
        """The state after each step, each (samples, paths, states)."""
        states = [self.start]
        for step in self.steps:
            states.append(step.law(states[-1]).sample(step.noise))
        return states[1:]

    def value(self, states: Sequence[Tensor]) -> Tensor:
        """The discounted payoff of each path: (samples, paths)."""
        # Stacked date by date, so that a reduction over dates runs along whole rows of memory.
        spots = self.dynamics.observe(torch.stack(list(states[self.stride - 1 :: self.stride])))
        dates, samples, paths, _ = spots.shape
        shapes = [(samples * paths,), (samples * paths, dates)]
        cash = call_user("payoff", self.payoff, shapes, spots.flatten(1, 2).transpose(0, 1))
        if cash.ndim == 1:
            return cash.reshape(samples, paths) * self.discounts[..., -1]
        return (cash.unflatten(0, (samples, paths)) * self.discounts).sum(-1)
