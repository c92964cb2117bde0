"""The barriers of an option."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.contracts.bridge import Bridge

StepFunction = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Knock:
    """A barrier, and perhaps a `second` on the other side. `side` is 1 if it is the lower."""

    level: float
    side: int
    knocks_in: bool
    second: float | None = None
    watch_expiry: bool = False
    continuous: bool = False  #: watched at every instant, not only on the dates
    rebate: float = 0.0
    rebate_at_hit: bool = False

    @property
    def corridor(self) -> tuple[float | None, float | None]:
        """The lower and the upper barrier."""
        return (self.level, self.second) if self.side > 0 else (self.second, self.level)

    @property
    def has_rebate(self) -> bool:
        return isinstance(self.rebate, Tensor) or self.rebate != 0

    def on_dates(self, cash: Tensor, levels: Tensor, step: StepFunction) -> Tensor:
        """What is paid of `cash` (paths,), given the underlying's `levels` (paths, dates)."""
        watched = levels if self.watch_expiry else levels[:, :-1]
        if not watched.shape[1]:
            return self._at_expiry(cash, torch.ones_like(cash))
        if not self.rebate_at_hit:
            return self._at_expiry(cash, self._inside(watched.amin(1), watched.amax(1), step))
        alive = self._inside(watched, watched, step).cumprod(1)
        return self._by_date(
            cash, alive if self.watch_expiry else torch.cat([alive, alive[:, -1:]], 1)
        )

    def at_all_times(
        self, cash: Tensor, bridge: Bridge, weight: float, discounts: Tensor
    ) -> Tensor:
        """The mean of what is paid, given the steps. The underlying is `weight` times one asset."""
        levels = (None if level is None else level / weight for level in self.corridor)
        survival = bridge.survival(*levels).squeeze(-1)
        if not self.rebate_at_hit:
            return self._at_expiry(cash, survival.prod(1))
        earlier = torch.cat([torch.ones_like(discounts[:, :1]), discounts[:, :-1]], 1)
        return self._by_date(cash, survival.cumprod(1), (earlier / discounts).sqrt())  # mid-step

    def _inside(self, lowest: Tensor, highest: Tensor, step: StepFunction) -> Tensor:
        lower, upper = self.corridor
        if lower is None:
            return step(self.level - highest)
        return step(lowest - lower) * (1 if upper is None else step(upper - highest))

    def _at_expiry(self, cash: Tensor, untouched: Tensor) -> Tensor:
        live = 1 - untouched if self.knocks_in else untouched
        return cash * live + self.rebate * (1 - live) if self.has_rebate else cash * live

    def _by_date(self, cash: Tensor, alive: Tensor, interest: Tensor | float = 1.0) -> Tensor:
        hit = torch.cat([torch.ones_like(alive[:, :1]), alive[:, :-1]], 1) - alive
        final = torch.nn.functional.pad((cash * alive[:, -1])[:, None], (alive.shape[1] - 1, 0))
        return self.rebate * hit * interest + final
