"""The paper's recipe as a quant would write it in PyTorch, with nothing of this package.

Labels come from the paper's formulas, vectorised. The fit is eager autograd with fused Adam, on
slices of tensors, and logs nothing.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

SAMPLES, EPOCHS, BATCH = 1024, 100, 256
VOL, THIRD = 0.2, 1 / 3
SCHEDULE = (0.0, 0.2, 0.6, 0.9, 1.0), (1e-8, 0.1, 0.01, 1e-6, 1e-8)


def _normals(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _one_step(spots: Tensor) -> tuple[Tensor, Tensor]:
    """The spots at maturity, and the draws over σ√T."""
    draws, deviation = _normals(SAMPLES, 10), VOL * math.sqrt(THIRD)
    return spots * (deviation * draws - deviation**2 / 2).exp(), draws / deviation


def _digital(spots: Tensor) -> list[Tensor]:
    final, score = _one_step(spots)
    payoff = (final > 1.1).double()
    return [payoff, payoff * score / spots]


def _portfolio(spots: Tensor, legs=((0.85, 1), (0.9, -1.5), (1.15, 0.75))) -> list[Tensor]:
    final, score = _one_step(spots)
    payoff = sum(quantity * (final - strike).relu() for strike, quantity in legs)
    delta = sum(quantity * (final > strike) for strike, quantity in legs) * final / spots
    return [payoff, delta, delta * (score - 1) / spots]


def _call(spots: Tensor) -> list[Tensor]:
    return _portfolio(spots, [(1.1, 1.0)])[:2]


def _barrier(spots: Tensor) -> list[Tensor]:
    draws, deviation = _normals(16, SAMPLES, 100), VOL * math.sqrt(THIRD)
    path = spots * (deviation * draws - deviation**2 / 2).cumsum(0).exp()
    payoff = (path[:-1].amin(0) > 0.85) * (path[-1] - 1).relu()
    return [payoff, payoff * draws[0] / (spots * deviation)]


def heston_paths(spots: Tensor, paths: int = 100) -> list[Tensor]:
    """The default Heston digital's payoffs and LRM deltas from `spots` (samples, 1)."""
    draws, interval, rho = _normals(10, 2, len(spots), paths), 0.1, -0.7
    own = math.sqrt(1 - rho**2)
    level, variance = spots.log(), torch.tensor(0.04)
    for first, second in draws:
        accrued = variance.relu() * interval
        level = level - accrued / 2 + accrued.sqrt() * (rho * first + own * second)
        variance = variance + 0.04 * interval - accrued + 0.15 * accrued.sqrt() * first
    payoff = (level > 0).double()
    return [payoff, payoff * draws[0, 1] / (spots * own * math.sqrt(0.04 * interval))]


LABELS = {
    "call": _call,
    "digital": _digital,
    "portfolio": _portfolio,
    "barrier": _barrier,
    "heston": heston_paths,
}


def train(product: str, seed: int) -> Callable[[Tensor], list[Tensor]]:
    """Simulate and fit. The result maps spots (n, 1) to prices and deltas."""
    torch.manual_seed(seed)
    spots = (0.3 * _normals(SAMPLES, 1) - 0.045).exp()
    price, *greeks = (label.mean(1, keepdim=True) for label in LABELS[product](spots))
    centre, spread, level, scale = spots.mean(), spots.std(), price.mean(), price.std()
    greeks = [greek * spread ** (order + 1) / scale for order, greek in enumerate(greeks)]
    inputs, *targets = (
        t.float() for t in ((spots - centre) / spread, (price - level) / scale, *greeks)
    )
    weights = [
        share / t.square().mean().item() for share, t in zip((1, 1, 0.5), targets, strict=False)
    ]

    layers = [nn.Linear(*pair) for pair in pairwise([1, 20, 20, 20, 20, 1])]
    for layer in layers:
        nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
        nn.init.zeros_(layer.bias)
    network = nn.Sequential(*[part for layer in layers for part in (layer, nn.Softplus())][:-1])

    def outputs(points: Tensor, count: int) -> list[Tensor]:
        points = points.detach().requires_grad_()
        results = [network(points)]
        while len(results) < count:
            results += torch.autograd.grad(results[-1].sum(), points, create_graph=True)
        return results

    optimizer = torch.optim.Adam(network.parameters(), fused=True)
    batches = list(zip(*(tensor.split(BATCH) for tensor in (inputs, *targets)), strict=True))
    for epoch in range(EPOCHS):
        optimizer.param_groups[0]["lr"] = float(np.interp(epoch / EPOCHS, *SCHEDULE))
        for points, *wanted in batches:
            terms = zip(weights, outputs(points, len(wanted)), wanted, strict=True)
            loss = sum(weight * nn.functional.mse_loss(got, want) for weight, got, want in terms)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    def predict(new: Tensor) -> list[Tensor]:
        value, slope = (each.detach() for each in outputs(((new - centre) / spread).float(), 2))
        return [level + scale * value, slope * scale / spread]

    return predict
