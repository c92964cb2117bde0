"""Pre-integration (Griewank, Kuo, Leövey and Sloan, 2018): the jumps, integrated along one normal.

Given the rest of the noise, each test in the payoff switches at one value of that normal, its root.
Between sorted roots the payoff is continuous. So the sum, over those intervals, of the interval's
probability times the payoff at a random point inside it has the payoff's mean, and is continuous
in everything that moves the path or the roots. Autograd can then differentiate it.
"""

import math

import torch
from torch import Tensor

from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.labels.conditioning.traced_roots import TracedRoots
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.discontinuities import Discontinuities

MOST = 48  # each costs a call of the payoff; past it, the localised score gives more for less
_STRATA = 4  # with more intervals, the payoff's own slope is taken at this many points
_NEGLIGIBLE = 1e-11  # an interval's probability


class Preintegration:
    """The plan for one payoff."""

    def __init__(self, analysis: Discontinuities) -> None:
        self.analysis, self.cuts = analysis, TracedRoots(analysis)

    @property
    def obstacle(self) -> str | None:
        """Why this payoff's jumps cannot be integrated out, if they cannot."""
        analysis = self.analysis
        if analysis.hidden:
            return f"the payoff may hide its jumps in {analysis.hidden}"
        if any(test.distance.jumps for test in analysis.tests):
            return "the payoff compares a quantity that has jumps of its own"
        if not all(test.distance.trend for test in analysis.tests):
            return (
                "the payoff compares a quantity that may not be monotone as all spots rise, such "
                "as a spread, a ratio or an abs()"
            )
        if (count := max(len(analysis.jumps), len(self.cuts.groups))) > MOST:
            return f"the payoff has {count:,} jumps, and at most {MOST} are integrated out"
        return None

    @property
    def graphs(self) -> int:
        """How many calls of the payoff keep their graph until the derivatives are taken."""
        called = len(self.cuts.groups) - len(self.cuts.simple)
        return called + min(len(self.analysis.jumps) + 1, _STRATA)

    def value(self, chain: Paths, order: int = 1) -> Tensor:
        """Each path's discounted payoff, (samples, paths), with derivatives right to `order`."""
        if not self.analysis.jumps:
            return chain.value(chain.run())
        line = Line.through(chain, self.cuts.tested_steps(chain))
        with torch.enable_grad():
            cuts = self.cuts.locate(chain, line, order)
        edges = normal_cdf(cuts.sort(0).values if len(cuts) > 1 else cuts)
        lower = torch.cat([torch.zeros_like(edges[:1]), edges])
        chances = torch.cat([edges, torch.ones_like(edges[:1])]) - lower
        share, sampled = normal_cdf(line.drawn), order == 1 and len(chances) > _STRATA

        def pay(below: Tensor, chance: Tensor, within: Tensor) -> Tensor:
            """The payoff at a share of the way through an interval's probability."""
            centred = (2 * torch.addcmul(below, chance, within) - 1).clamp(-1 + 1e-15, 1 - 1e-15)
            return chain.value(line.at(torch.erfinv(centred) * math.sqrt(2)))

        total = chances.new_zeros(())
        for below, chance in zip(lower.unbind(), chances.unbind(), strict=True):
            if chance.max() > _NEGLIGIBLE:
                with torch.set_grad_enabled(not sampled):
                    cash = pay(below, chance, share)
                total = torch.addcmul(total, chance, cash)
        # Σ chance × ∇cash is a mean over t, so a few stratified points stand for all the intervals.
        for stratum in range(_STRATA * sampled):
            quantile = ((stratum + share) / _STRATA).clamp(1e-15, 1 - 1e-15)
            interval = (edges < quantile).sum(0, keepdim=True, dtype=torch.uint8).long()
            below, chance = lower.gather(0, interval)[0], chances.gather(0, interval)[0]
            cash = pay(below, chance, ((quantile - below) / chance).detach())
            total = total + (cash - cash.detach()) / _STRATA
        return total
