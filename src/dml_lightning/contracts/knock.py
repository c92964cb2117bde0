"""The barriers of an option."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.contracts.bridge import Bridge


@dataclass(frozen=True)
class Knock:
    """A barrier, and perhaps a `second` on the other side. `side` is 1 if it is the lower."""

    level: float
    side: int
    knocks_in: bool
    second: float | None = None
    watch_expiry: bool = False
    continuous: bool = False  #: monitored at every instant, not only on the dates
    rebate: float = 0.0
    rebate_at_hit: bool = False

    @property
    def corridor(self) -> tuple[float | None, float | None]:
        """The lower and the upper barrier."""
        return (self.level, self.second) if self.side > 0 else (self.second, self.level)

    @property
    def has_rebate(self) -> bool:
        return isinstance(self.rebate, Tensor) or self.rebate != 0

    def clear(self, level: Tensor, step: Callable[[Tensor], Tensor]) -> Tensor:
        """1 where the underlying's `level` touches no barrier, else 0."""
        lower, upper = self.corridor
        if lower is None:
            return step(self.level - level)
        return step(level - lower) if upper is None else step(level - lower) * step(upper - level)

    def survival(self, bridge: Bridge, discounts: Tensor, weight: float) -> tuple[Tensor, Tensor]:
        """The chance of no hit on any step, and the mean of 1 paid at the hit, as of the last step.

        The underlying is `weight` times one asset. A hit is paid in the middle of its step, or at
        once if the path starts past a barrier.
        """
        lower, upper = (None if level is None else level / weight for level in self.corridor)
        each_step = bridge.survival(lower, upper).squeeze(-1)
        if not self.rebate_at_hit:
            return each_step.prod(1), each_step.new_zeros(())
        survived, ones = each_step.cumprod(1), torch.ones_like(each_step[:, :1])
        started = bridge.starts_between(lower, upper).to(ones)
        hit = torch.cat([started, survived[:, :-1]], 1) - survived
        at_hit = (torch.cat([ones, discounts[:, :-1]], 1) * discounts).sqrt()
        return survived[:, -1], (1 - started[:, 0] + (hit * at_hit).sum(1)) / discounts[:, -1]
