"""The labels of all rounds so far, and how much of a fit's residual is their noise."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dml_lightning.devices import chunk_size, simulation_device
from dml_lightning.labels.estimators.base import with_autograd
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.sampling import Sobol
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.training.data import SimulatedData


@dataclass(frozen=True)
class Pool:
    """The labels of all rounds, the newest last, and each one's paths: (samples,)."""

    labels: Labels
    paths: Tensor

    def joined(self, newer: "Pool", most: int) -> "Pool":
        labels = Labels.concatenate([self.labels, newer.labels], 1)
        kept = labels.map(lambda tensor: tensor[:, -most:])
        return Pool(kept, torch.cat([self.paths, newer.paths])[-most:])


class RoundData(SimulatedData):
    """The pool, shuffled. A label counts by its paths, and more so if they are stratified."""

    def __init__(self, first: SimulatedData, pool: Pool) -> None:
        super().__init__(first.simulation)
        order = torch.randperm(len(pool.paths), generator=torch.Generator().manual_seed(0))
        self.made, self._first = pool.labels.map(lambda tensor: tensor[:, order]), first
        if not first.exact and pool.paths.min() < pool.paths.max():
            counts = pool.paths ** (1.5 if isinstance(first.simulation.sampling, Sobol) else 1)
            self.weights = (counts / counts.mean())[order].expand_as(self.made.price)

    def check_labels(self) -> Any:
        return None

    def validation_labels(self) -> Labels:
        return self._first.validation_labels()


def noise_share(simulation: Simulation, pricer: Pricer, labels: Labels) -> float:
    """The share of the price's mean squared residual that other paths would change."""
    rows, product = labels.map(lambda tensor: tensor[0, :256]), simulation.product
    affordable = min(2**18 // simulation.paths, simulation.samples // 4)
    count = min(len(rows.price), max(32, affordable))
    device = simulation_device()
    draws = Sobol().draws(product, count, simulation.seed + 2**32, device)
    fresh = []
    with with_autograd():
        for row in range(0, count, size := max(1, chunk_size(4096, device) // simulation.paths)):
            chosen = range(row, min(row + size, count))
            inputs = rows.inputs[chosen].to(device).requires_grad_()
            normals = draws.paths(chosen, min(simulation.paths, 2**14))
            fresh.append(simulation.estimator.estimate(product, inputs, normals).price.cpu())
    noise = (torch.cat(fresh) - rows.price[:count]).square().mean() / 2
    misses = pricer.evaluate(rows.inputs[:count], 0)[0].mean(0) - torch.cat(fresh)
    return (noise / misses.square().mean()).item()
