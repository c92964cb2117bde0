"""Normal draws for the spots and the paths."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from dml_lightning import checks
from dml_lightning.devices import CPU
from dml_lightning.product import Product

_GOLDEN = (math.sqrt(5) - 1) / 2
_FEW_ASSETS = 3
_SEQUENCE_LENGTH = 2**SobolEngine.MAXBIT  # past it, torch's engine returns garbage


@dataclass(frozen=True)
class Draws:
    """The standard normals of one replication."""

    inputs: Tensor  #: (samples, inputs)
    #: Given the next rows and a number of paths, returns (steps, rows, paths, factors).
    paths: Callable[[range, int], Tensor]
    #: The same in float32, if there is a faster way. They may lie in memory in any order.
    singles: Callable[[range, int], Tensor] | None = None


class Sampling(ABC):
    """Every draw is standard normal on its own, so no choice of sampling biases a label."""

    @abstractmethod
    def draws(self, product: Product, samples: int, seed: int, device: torch.device) -> Draws:
        """The draws that `seed` gives."""


def stream_seed(seed: int, stream: int) -> int:
    """A seed for one of the unrelated random streams that a replication uses."""
    return int(np.random.SeedSequence([seed, stream]).generate_state(1)[0])


class Independent(Sampling):
    """Independent draws, as in the paper."""

    def draws(self, product: Product, samples: int, seed: int, device: torch.device) -> Draws:
        generator = torch.Generator(device).manual_seed(stream_seed(seed, 0))

        def normals(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64, device=device)

        def paths(rows: range, count: int) -> Tensor:
            return normals(product.steps, len(rows), count, product.dynamics.factors)

        return Draws(normals(samples, len(product.inputs)), paths)


class Antithetic(Independent):
    """Each sample's paths come in pairs, ξ and -ξ. With an odd count, one has no partner."""

    def draws(self, product: Product, samples: int, seed: int, device: torch.device) -> Draws:
        independent = super().draws(product, samples, seed, device)

        def paths(rows: range, count: int) -> Tensor:
            half = independent.paths(rows, (count + 1) // 2)
            return torch.cat([half, -half[:, :, : count // 2]], 2)

        return Draws(independent.inputs, paths)


class Sobol(Sampling):
    """Scrambled Sobol inputs, and paths that are stratified within and across samples.

    Samples are sorted along their first coordinate, and neighbours get paths that fill each
    other's gaps. So the errors of nearby labels cancel in a fit. A `bridge` gives the first
    coordinates to the path's end and midpoints, and `leading_direction` gives the very first to
    the mix of assets that the payoff depends on most.
    """

    def __init__(self, bridge: bool = True, leading_direction: bool = True) -> None:
        self.bridge = checks.flag("bridge", bridge)
        self.leading_direction = checks.flag("leading_direction", leading_direction)

    def draws(self, product: Product, samples: int, seed: int, device: torch.device) -> Draws:
        device = torch.device(device)
        steps, factors, assets = product.steps, product.dynamics.factors, product.assets
        rotate = self.leading_direction and assets > 1
        generator = torch.Generator().manual_seed(stream_seed(seed, 5))
        stream = _Stream(steps * factors, stream_seed(seed, 2))

        def shift() -> Tensor:
            return torch.rand((), generator=generator, dtype=torch.float64)

        def paths(rows: range, count: int) -> Tensor:
            if steps * factors == 1:  # one path a stratum, at an offset that varies by sample
                turned = (offsets[rows.start : rows.stop, None] + shift()).frac().to(device)
                shares = (torch.arange(count, device=device) + turned) / count
            else:
                shares = stream.points(len(rows) * count, device)
            normals = _normals(shares).view(-1, steps, factors).transpose(0, 1)
            if self.bridge and steps > 1:
                normals = _bridge(product.grid).to(device) @ normals.reshape(steps, -1)
            normals = normals.reshape(steps, len(rows), count, factors)
            if rotate:
                normals = normals @ _reflection(product.weights @ product.loadings).to(device)
            return normals.contiguous()

        def singles(rows: range, count: int) -> Tensor:
            if steps * factors == 1:
                return paths(rows, count).float()
            # The paths are the last axis in memory, so that every operation is vectorised.
            normals = stream.normals(len(rows) * count, device).view(steps, factors, -1)
            if self.bridge and steps > 1:
                normals = (_bridge(product.grid).to(normals) @ normals.flatten(1)).view_as(normals)
            if rotate:
                normals = _reflection(product.weights @ product.loadings).to(normals) @ normals
            return normals.unflatten(2, (len(rows), count)).movedim(1, -1)

        spots = _Stream(len(product.inputs) + 1, stream_seed(seed, 1))
        points, ranks = spots.points(samples), torch.arange(samples, dtype=torch.float64)
        points = points[points[:, 0].argsort()]
        points[:, 0] = (ranks + shift()) / samples
        if assets > _FEW_ASSETS:  # else their pattern can line up with the paths', and mislead PCA
            points[:, 1:] = points[torch.randperm(samples, generator=generator), 1:]
        offsets = ranks * _GOLDEN if len(product.inputs) == 1 else points[:, -1]
        inputs = _normals(points[:, :-1].clone())
        if rotate:
            direction = product.weights * product.loadings.norm(dim=1)
            inputs[:, :assets] = inputs[:, :assets] @ _reflection(direction)
        return Draws(inputs.to(device), paths, singles)


class _Stream:
    """Scrambled Sobol points without end: where a sequence runs out, a new scrambling starts."""

    def __init__(self, dimension: int, seed: int) -> None:
        self.engine, self.seed = SobolEngine(dimension, scramble=True, seed=seed), seed

    def points(self, count: int, device: torch.device = CPU) -> Tensor:
        """The next points, moved to the middle of their cells."""
        if device.type != "cpu":  # torch's engine has only the CPU
            cells = self._cells(count, device).T.contiguous()
            return cells.double().add_(0.5).div_(_SEQUENCE_LENGTH)
        self._make_room(count)
        return self.engine.draw(count, dtype=torch.float64).add_(0.5 / 2**SobolEngine.MAXBIT)

    def normals(self, count: int, device: torch.device = CPU) -> Tensor:
        """The next points as normals in float32, (dimension, count), several times as fast."""
        cells = self._cells(count, device)
        centred = cells.sub_(_SEQUENCE_LENGTH // 2).float().mul_(2 / _SEQUENCE_LENGTH)
        return centred.clamp_(-1 + 2**-24, 1 - 2**-24).erfinv_().mul_(math.sqrt(2))

    def _cells(self, count: int, device: torch.device) -> Tensor:
        """The next points as whole numbers, (dimension, count).

        A point is the XOR of a shift and of a direction for each bit in its number's Gray code. So
        the points of any block of 2^k are those of the first, XOR one number.
        """
        self._make_room(count)
        engine, first = self.engine, self.engine.num_generated
        bits = min(count.bit_length() // 2 + 2, SobolEngine.MAXBIT)
        directions = engine.sobolstate.int()

        def unshifted(numbers: Tensor) -> Tensor:
            total, gray = directions.new_zeros(engine.dimension, 1), (numbers ^ numbers >> 1).int()
            for bit in range(int(numbers.max()).bit_length()):
                total = total ^ directions[:, bit, None] * (gray >> bit & 1)
            return total

        starts = torch.arange(first >> bits, (first + count - 1 >> bits) + 1) << bits
        shifted = unshifted(starts) ^ engine.shift.int()[:, None]
        block, last = unshifted(torch.arange(2**bits)), (first + count - 1) % 2**bits
        engine.quasi, engine.num_generated = (shifted[:, -1] ^ block[:, last]).long(), first + count
        cells = (shifted.to(device)[:, :, None] ^ block.to(device)[:, None]).flatten(1)
        return cells[:, first % 2**bits :][:, :count]

    def _make_room(self, count: int) -> None:
        if self.engine.num_generated + count > _SEQUENCE_LENGTH:
            self.seed = stream_seed(self.seed, 2)
            self.engine = SobolEngine(self.engine.dimension, scramble=True, seed=self.seed)


def _normals(shares: Tensor) -> Tensor:
    """Φ⁻¹, in place."""
    return shares.mul_(2).sub_(1).clamp_(-1 + 1e-12, 1 - 1e-12).erfinv_().mul_(math.sqrt(2))


def _reflection(direction: Tensor) -> Tensor:
    """A symmetric orthogonal matrix whose first row lies along `direction` (Householder)."""
    axis = torch.nn.functional.normalize(direction, dim=0, eps=1e-300)
    axis[0] += 1 if axis[0] >= 0 else -1
    return torch.eye(len(axis)).to(axis) - 2 * torch.outer(axis, axis) / axis.square().sum()


@lru_cache(maxsize=4)
def _bridge(grid: tuple[float, ...]) -> Tensor:
    """The orthogonal map to increments from normals that fix the end, then each midpoint."""
    times, steps = (0.0, *grid), len(grid)
    matrix = torch.zeros(steps, steps, dtype=torch.float64)
    matrix[:, 0] = 1
    spans = deque([(0, steps)])
    for column in range(1, steps):
        start, end = spans.popleft()
        middle = (start + end) // 2
        matrix[start:middle, column] = times[end] - times[middle]
        matrix[middle:end, column] = times[start] - times[middle]
        spans.extend(span for span in ((start, middle), (middle, end)) if span[1] - span[0] > 1)
    matrix *= matrix.new_tensor(times).diff().sqrt()[:, None]
    return matrix / matrix.norm(dim=0)
