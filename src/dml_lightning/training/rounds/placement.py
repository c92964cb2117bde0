"""Drawing a further round's inputs: inside the domain, and mostly where the error is."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from dml_lightning.inputs.domain import Domain
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.sampling import Draws, Sampling, stream_seed
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.product import Product

_CELLS = 512
_CELL_SAMPLES = 32
_CANDIDATES = 4  # for each sample; a place gets at most this many times its plain share
_LEAST_SHARE = 0.4  # of its plain share that any place keeps
_WIDER = 2.0  # times the usual spread, which reaches the range's edges and corners
_MAXIMA_SHARE = 1 / 16
_ROWS = 16_384  # at a time


@dataclass(frozen=True)
class ErrorMap:
    """A pricer's distance from its labels, in cells around some of their inputs."""

    mean: Tensor  #: (inputs,)
    scale: Tensor  #: (inputs,); an input counts by how much it moves the price
    anchors: Tensor  #: (cells, inputs), scaled
    errors: Tensor  #: (cells,)

    @classmethod
    def measure(cls, pricer: Pricer, labels: Labels) -> Self:
        """From the first replication's root mean squared residuals, price and deltas alike."""
        rows = labels.map(lambda tensor: tensor[0, -_CELLS * _CELL_SAMPLES * 2 :])
        parts = [pricer.evaluate(part, 1) for part in pricer.chunks(rows.inputs, 1)]
        price, slopes = (torch.cat(each, 1).mean(0) for each in zip(*parts, strict=True))
        squares = _unit((price - rows.price).square())
        if rows.delta_inputs:
            squares += _unit((slopes[:, rows.delta_inputs] - rows.delta).square()).mean(1)
        spread = rows.inputs.std(0).clamp(min=1e-300)
        scale = _unit((slopes * spread).square().mean(0)).add(0.05).sqrt() / spread
        mean, cells = rows.inputs.mean(0), max(1, min(_CELLS, len(price) // _CELL_SAMPLES))
        empty = cls(mean, scale, ((rows.inputs[:cells] - mean) * scale).float(), price[:0])
        nearest = empty._cells(rows.inputs)
        counts = nearest.bincount(minlength=cells).clamp(min=1)
        return replace(empty, errors=(nearest.bincount(squares, cells) / counts).sqrt())

    def at(self, inputs: Tensor) -> Tensor:
        """The error near each of `inputs` (points, inputs)."""
        return self.errors[self._cells(inputs)]

    def _cells(self, inputs: Tensor) -> Tensor:
        points, own = ((inputs - self.mean) * self.scale).float(), self.anchors.square().sum(1)
        each = (torch.addmm(own, part, self.anchors.T, alpha=-2) for part in points.split(_ROWS))
        return torch.cat([distances.argmin(1) for distances in each])


@dataclass(frozen=True)
class Placed(Sampling):
    """The paths of `sampling`, from inputs inside `covered` that are thinned by `errors`.

    With `wide`, half of the candidates reach out to the edges, where the worst error tends to lie.
    Some inputs move most of the way to one of the error's local `maxima`, which draws may miss.
    """

    sampling: Sampling
    covered: Domain
    errors: ErrorMap
    wide: bool
    maxima: Tensor | None = None  #: (points, inputs)

    def draws(self, product: Product, samples: int, seed: int, device: torch.device) -> Draws:
        inputs = self.normals(product, samples, seed).to(device)
        return replace(self.sampling.draws(product, samples, seed, device), inputs=inputs)

    def normals(self, product: Product, samples: int, seed: int) -> Tensor:
        """The inputs' standard normals, (samples, inputs), sorted along the first."""
        generator = torch.Generator().manual_seed(stream_seed(seed, 6))
        pool = self.sampling.draws(product, _CANDIDATES * samples, seed, torch.device("cpu")).inputs
        if self.wide:
            widened = torch.rand(len(pool), 1, generator=generator) < 0.5
            pool = torch.where(widened, _WIDER * pool, pool)
        pool = pool[pool[:, 0].argsort()]
        inputs = torch.cat([product.place(part) for part in pool.split(_ROWS)])
        if inputs.shape[1] > 1:  # faces and corners need the draws that pass them
            inputs = self.covered.project(inputs)
            pool = torch.cat([product.normals(part) for part in inputs.split(_ROWS)])
        inside = ~self.covered.outside(inputs)
        shares = _unit(self.errors.at(inputs)).clamp(_LEAST_SHARE, _CANDIDATES)
        totals = (shares * inside if inside.any() else shares).cumsum(0)
        marks = torch.arange(samples) + torch.rand((), generator=generator, dtype=totals.dtype)
        chosen = pool[torch.searchsorted(totals, marks.double() * (totals[-1] / samples))]
        if self.maxima is None:
            return chosen
        moved = torch.randperm(samples, generator=generator)[: int(_MAXIMA_SHARE * samples)]
        maxima = self.maxima[torch.arange(len(moved)) % len(self.maxima)]
        back = torch.rand(len(moved), 1, generator=generator, dtype=maxima.dtype) ** 2 / 2
        chosen[moved] = product.normals(torch.lerp(maxima, product.place(chosen[moved]), back))
        return chosen[chosen[:, 0].argsort()]


def _unit(values: Tensor) -> Tensor:
    """`values` over their mean along the first axis, or ones where that is 0."""
    return (values / values.mean(0)).nan_to_num(1.0)
