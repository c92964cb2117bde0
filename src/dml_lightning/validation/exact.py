"""Exact prices, as functions that autograd can differentiate."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from dml_lightning.contracts.barrier import Barrier
from dml_lightning.contracts.bridge import Bridge
from dml_lightning.contracts.legs import Level, normal_pdf
from dml_lightning.contracts.option import Option
from dml_lightning.labels.conditioning import closed_forms
from dml_lightning.models.base import Gaussian
from dml_lightning.models.brownian import Brownian
from dml_lightning.models.merton import Merton, poisson_chances
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths

_MAX_NODES = 6_000
_MAX_KERNEL_VALUES = 2**28  # over all the steps that differ
_PANEL_NODES = 10  # Gauss-Legendre nodes for every two deviations of a step


def exact_price(product: Product) -> Callable[[Tensor], Tensor] | None:
    """The map from inputs (points, inputs) to prices (points,), or None if no method is exact."""
    option, dynamics = product.payoff, product.dynamics
    if not (isinstance(dynamics, Brownian) and isinstance(option, Option)):
        return None
    built_in = product.properties.built_in_model and product.properties.built_in_payoff
    if not built_in or option.ramp or product.exercise:
        return None
    if isinstance(option, Barrier) and option.seasoned:
        return None
    if not product.additive or (option.averages and product.dates > 1):
        return None
    if closed_forms.is_pair(product):
        return lambda inputs: closed_forms.conditional_value(_still(product, inputs)[0])[:, 0]
    if dynamics.logarithmic and (product.assets > 1 or product.weights[0] <= 0):
        return None
    if option.knock is None:
        return partial(_european, product)
    if product.assets > 1 or product.weights[0] != 1 or product.vary:
        return None
    if isinstance(dynamics, Merton) or product.degeneracy():
        return None
    quadrature = _Quadrature(product, option)
    return quadrature if quadrature.affordable() else None


def _still(product: Product, inputs: Tensor) -> tuple[Paths, list[Gaussian]]:
    """The paths with no noise and no jump, and the law of each step's move."""
    draws = inputs.new_zeros(product.steps, 1, 1, product.dynamics.factors)
    draws[..., product.assets : 2 * product.assets] = -math.inf  # Merton's counts
    paths = product.chain(inputs, draws)
    return paths, [step.law(torch.zeros_like(paths.start)) for step in paths.steps]


def _european(product: Product, inputs: Tensor) -> Tensor:
    """Black's or Bachelier's formula, or Merton's series."""
    paths, moves = _still(product, inputs)
    dynamics, weights = paths.dynamics, product.weights.to(inputs)
    option = closed_forms.own_terms(paths)
    mean = sum((move.mean for move in moves), paths.start)
    if dynamics.logarithmic:
        mean, weights = mean + weights.log(), torch.ones_like(weights)
    loadings = (weights * move.scale for move in moves)
    variance = sum(
        (each if move.mix is None else (each.unsqueeze(-2) @ move.mix).squeeze(-2)).square().sum(-1)
        for each, move in zip(loadings, moves, strict=True)
    )
    mean, chances = mean @ weights, inputs.new_ones(1, 1, 1)
    if isinstance(dynamics, Merton):
        intensity, size, deviation = (t.reshape(-1, 1) for t in dynamics.jump_terms(inputs))
        chances = poisson_chances(intensity * (paths.times[..., -1] - paths.age))
        counts = torch.arange(len(chances)).to(inputs).view(-1, 1, 1)
        mean, variance = mean + counts * size, variance + counts * deviation.square()
    level = Level(mean, torch.as_tensor(variance).clamp(min=1e-100).sqrt(), dynamics.logarithmic)
    return ((chances * _legs(option, level)).sum(0) * paths.discounts[..., -1])[:, 0]


def _legs(option: Option, level: Level) -> Tensor:
    return torch.stack([leg.expectation(level) for leg in option.last_legs([])]).sum(0)


class _Quadrature:
    """A barrier's price by backward induction over its dates, on the states between its levels."""

    def __init__(self, product: Product, option: Option) -> None:
        assert option.knock is not None
        self.product, self.option, self.knock = product, option, option.knock
        self.logarithmic = product.dynamics.logarithmic
        paths, moves = _still(product, product.centre[None])
        #: The mean and the deviation of each move. Rounded, so that equal steps share a kernel.
        self.moves = [
            (float(f"{move.mean.item():.13g}"), float(f"{move.scale.item():.13g}"))
            for move in moves
        ]
        self.discounts = paths.discounts.flatten().tolist()
        if self.knock.continuous:  # a hit is discounted from the middle of its step
            self.at_hit = [math.sqrt(a * b) for a, b in pairwise([1, *self.discounts])]
        else:
            self.at_hit = self.discounts
        self.monitored = len(moves) - (not (self.knock.watch_expiry or self.knock.continuous))
        spots = product.place(product.centre.new_tensor([[-5], [5]]))
        self.starts = product.dynamics.start(torch.cat([spots, product.test_inputs()]))
        self._values = lru_cache(1)(self._first_values)

    def affordable(self) -> bool:
        """Whether the steps are long enough for the nodes to resolve them."""
        nodes = _PANEL_NODES * sum(self._panels(*self._span(self.starts))[1])
        kernels = 1 + sum(before != after for before, after in pairwise(self.moves))
        cost = nodes**2 * kernels * (self.monitored > 1)
        return nodes <= _MAX_NODES and cost <= _MAX_KERNEL_VALUES

    def __call__(self, inputs: Tensor) -> Tensor:
        start = self.product.dynamics.start(inputs)
        if self.monitored:
            span = self._span(torch.cat([self.starts, start.detach().to(self.starts)]))
            nodes, weights, values = (part.to(inputs) for part in self._values(*span))
            kernel = self._kernel(start, nodes, weights, *self.moves[0])
            price = self._earlier(0, kernel, values) + self._paid_at_once(start)
        else:
            price = self._unmonitored(start[:, 0])
        if self.knock.knocks_in:
            price = _european(self.product, inputs) - price
        return price

    def _paid_at_once(self, start: Tensor) -> Tensor | float:
        """A spot that is past a continuous barrier gets its rebate now, and not in mid-step."""
        if not (self.knock.continuous and self.knock.rebate_at_hit):
            return 0.0
        bridge = Bridge(start[:, None], start[:, None], start[:, None], self.logarithmic)
        past = ~bridge.starts_between(*self.knock.corridor)[:, 0]
        return past.to(start) * self.knock.rebate * (1 - self.at_hit[0])

    def _first_values(self, low: float, high: float) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes, their weights, and the discounted values on them on the first date."""
        nodes, weights = self._nodes(low, high)
        values = self._unmonitored(nodes)
        kernel = lru_cache(1)(partial(self._kernel, nodes[:, None], nodes, weights))
        for date in range(self.monitored - 1, 0, -1):
            values = self._earlier(date, kernel(*self.moves[date]), values)
        return nodes, weights, values

    def _unmonitored(self, states: Tensor) -> Tensor:
        """The value on the last monitored date. A knock-in is the option less this knock-out."""
        shift, deviation = (0.0, 0.0) if self.monitored == len(self.moves) else self.moves[-1]
        level = Level(states + shift, states.new_tensor(deviation), self.logarithmic)
        forgone = self.knock.rebate * self.knock.knocks_in
        return (_legs(self.option, level) - forgone) * self.discounts[-1]

    def _earlier(self, date: int, kernel: Tensor, values: Tensor) -> Tensor:
        discount = self.at_hit[date] if self.knock.rebate_at_hit else self.discounts[-1]
        rebate = 0 if self.knock.knocks_in else self.knock.rebate * discount
        return rebate + kernel @ (values - rebate)

    def _kernel(
        self, states: Tensor, nodes: Tensor, weights: Tensor, shift: float, deviation: float
    ) -> Tensor:
        """The chance of going from each of `states` (rows, 1) to each node, and not knocking."""
        kernel = normal_pdf((nodes - states - shift) / deviation) * (weights / deviation)
        if not self.knock.continuous:
            return kernel
        start, end = torch.broadcast_tensors(states, nodes)
        bridge = Bridge(start, end, nodes.new_tensor(deviation**2), self.logarithmic)
        return kernel * bridge.survival(*self.knock.corridor)

    def _span(self, starts: Tensor) -> tuple[float, float]:
        """The states between the barriers that paths from `starts` can reach."""
        variance = sum(deviation**2 for _, deviation in self.moves)
        reach = sum(abs(shift) for shift, _ in self.moves) + self.logarithmic * variance
        reach += 9 * math.sqrt(variance)
        low, high = starts.min().item() - reach, starts.max().item() + reach
        lower, upper = (
            end if level is None else min(max(self._state(level), low), high)
            for level, end in zip(self.knock.corridor, (low, high), strict=True)
        )
        return lower, upper

    def _panels(self, low: float, high: float) -> tuple[list[float], list[int]]:
        """The span's edges, with the strikes among them, and the panels between each two."""
        strikes = {self._state(float(leg.strike)) for leg in self.option.legs}
        edges = [low, *sorted(strike for strike in strikes if low < strike < high), high]
        width = 2 * min(deviation for _, deviation in self.moves)
        return edges, [max(1, math.ceil((end - start) / width)) for start, end in pairwise(edges)]

    def _nodes(self, low: float, high: float) -> tuple[Tensor, Tensor]:
        edges, counts = self._panels(low, high)
        spans = zip(pairwise(edges), counts, strict=True)
        cuts = np.concatenate([*(np.linspace(*ends, n + 1)[:-1] for ends, n in spans), [high]])
        points, weights = np.polynomial.legendre.leggauss(_PANEL_NODES)
        halves = np.diff(cuts)[:, None] / 2
        nodes = cuts[:-1, None] + halves * (points + 1)
        return torch.tensor(nodes.flatten()), torch.tensor((halves * weights).flatten())

    def _state(self, level: float) -> float:
        return math.log(max(level, 1e-100)) if self.logarithmic else level
