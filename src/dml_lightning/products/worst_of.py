"""An autocall with its jumps integrated out: one-step survival for the worst of several assets.

One direction of a step's noise raises every asset. Given the rest of the noise, the worst
performance is above a level exactly when the noise along that direction is above a threshold. So
the chance of redemption is known, and the path goes on among those that are not redeemed.
"""

import math

import torch
from torch import Tensor

from dml_lightning.products.chain import Chain
from dml_lightning.products.dynamics.base import Gaussian
from dml_lightning.products.payoffs.autocall import Autocall
from dml_lightning.products.payoffs.legs import normal_cdf


def autocall_value(chain: Chain, note: Autocall) -> Tensor:
    """The discounted payoff of each path, (samples, paths), continuous in the inputs."""
    state, dynamics = chain.start, chain.dynamics
    fixings = note.asset_fixings(state)
    trigger = dynamics.start(note.trigger * fixings)
    alive, value = state.new_ones(()), state.new_zeros(())
    for date, step in enumerate(chain.steps, start=1):
        line = _Line(step.law(state), step.noise)
        chance = line.chance_below(trigger)
        discounted = alive * chain.discounts[..., date - 1]
        value = value + discounted * (1 - chance) * (1 + note.coupon * date)
        if date < len(chain.steps):
            alive, state = alive * chance, line.state_below(chance)
    level = max(min(note.knock_in, note.trigger), 1e-100)
    knocked_in = line.chance_below(dynamics.start(level * fixings))
    worst = (dynamics.observe(line.state_below(knocked_in)) / fixings).amin(-1)
    return value + discounted * (chance - knocked_in * (note.put_strike - worst).relu())


class _Line:
    """A step's states as `base + rise × t`, where t is standard normal and `rise` is positive."""

    def __init__(self, law: Gaussian, noise: Tensor) -> None:
        ones = noise.new_ones(noise.shape[-1])
        direction = ones if law.mix is None else torch.linalg.solve(law.mix, ones)
        along = noise @ direction / direction.norm()
        self.rise = law.scale / direction.norm()
        self.base = torch.addcmul(law.sample(noise), self.rise, along.unsqueeze(-1), value=-1)
        self.quantile = normal_cdf(along)

    def chance_below(self, levels: Tensor) -> Tensor:
        """The chance that some asset ends at or below its level."""
        return normal_cdf(((levels - self.base) / self.rise).max(-1).values)

    def state_below(self, chance: Tensor) -> Tensor:
        """The state at the drawn quantile of that event."""
        moved = torch.erfinv((2 * chance * self.quantile - 1).clamp(-1 + 1e-15, 1 - 1e-15))
        return torch.addcmul(self.base, self.rise, moved.unsqueeze(-1), value=math.sqrt(2))
