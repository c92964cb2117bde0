"""Monte Carlo in independent batches, whose scatter gives the standard error, and their cache."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import torch
from filelock import FileLock
from platformdirs import user_cache_path
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from dml_lightning.devices import checking_later, chunk_size, simulation_device
from dml_lightning.files import atomic_path
from dml_lightning.labels.estimators.base import Estimate, Estimator
from dml_lightning.labels.sampling import Sobol
from dml_lightning.product import Product

BATCHES = 16
_SEED = 2**60  # past every training seed
_CHUNK_STATES = 2**19
_CHUNK_PATHS = 2**13

Batch = dict[str, Tensor]


def cache_folder() -> Path:
    """DML_LIGHTNING_CACHE, else the user's cache folder. Anything in it may be deleted."""
    return Path(os.environ.get("DML_LIGHTNING_CACHE") or user_cache_path("dml_lightning"))


def work(product: Product, estimator: Estimator, points: int) -> float:
    """The work of one path from each of `points` inputs: a count, scaled to about a second."""
    return product.path_work.seconds(estimator.order, estimator.cost(product), points)


def affordable(paths: float) -> int:
    """The nearest power of two, which balances Sobol points, and at least four for each batch."""
    return 2 ** round(math.log2(min(max(paths, 4 * BATCHES), 2**24)))


def more_paths(paths: int, excess: float, most: int) -> int:
    """The paths to try next, up to `most`, when the noise is `excess` times too large."""
    wanted = paths * 2 ** math.ceil(math.log2(min(max(excess**1.5, 4), 16)))
    return most if 2 * wanted >= most else wanted


def draws(product: Product, batch: int, paths: int) -> Iterator[Tensor]:
    """One batch's share of `paths`, in blocks (steps, 1, paths, factors) of bounded memory."""
    count = paths // BATCHES
    device, per_path = simulation_device(), product.steps * product.dynamics.factors
    block = min(chunk_size(4096, device), max(1, 2**22 // per_path))
    source = Sobol().draws(product, 1, _SEED + batch, device)
    return (source.paths(range(1), min(block, count - done)) for done in range(0, count, block))


def estimate(product: Product, estimator: Estimator, inputs: Tensor, normals: Tensor) -> Batch:
    """The fields of the estimate at `inputs`, which all share the draws `normals`.

    It is worked out on the device of the draws, and comes back on that of the inputs.
    """
    states = product.path_work.states * estimator.cost(product)
    # A long path leaves the cache anyway, and small chunks would spend their time in Python.
    at_once = chunk_size(_CHUNK_STATES, normals.device)
    paths = max(at_once / states, min(_CHUNK_PATHS, 8 * _CHUNK_STATES / states))
    parts = []
    for rows in inputs.to(normals.device).split(max(1, int(paths / normals.shape[2]))):
        rows = rows.clone().requires_grad_(estimator.order > 0)
        with checking_later():
            parts.append(vars(estimator.estimate(product, rows, normals)))
    found = [name for name, value in parts[0].items() if value is not None]
    return {
        name: torch.cat([part[name].detach() for part in parts]).to(inputs.device) for name in found
    }


def average(compute: Callable[[Tensor], Batch], blocks: Iterator[Tensor]) -> Batch:
    """The mean over all paths of what `compute` gives for each block of draws."""
    totals: Batch = {}
    count = 0
    for normals in blocks:
        count += normals.shape[2]
        for name, value in compute(normals).items():
            totals[name] = totals.get(name, 0) + value * normals.shape[2]
    return {name: total / count for name, total in totals.items()}


def controlled(estimator: Estimator, batches: Batch) -> Estimate:
    """Stacked `batches` with their control variates applied: the others are each one's baseline."""
    others = {name: (value.sum(0) - value) / (BATCHES - 1) for name, value in batches.items()}
    return estimator.with_baseline(Estimate(**batches), Estimate(**others))


def mean_and_stderr(batches: Tensor) -> tuple[Tensor, Tensor]:
    """Over the leading axis."""
    mean = batches.mean(0)
    return mean, (batches - mean).norm(dim=0) / (len(batches) * (len(batches) - 1)) ** 0.5


def run_batches(batch: Callable[[int], Batch], cache_key: str | None) -> Batch:
    """Every batch's tensors, stacked, and kept on disk if there is a `cache_key`.

    The first batch is always simulated, and its values are part of the key. So a change in any
    code or data that moves one of its paths gives a new key.
    """
    first = batch(0)

    def compute() -> Batch:
        each = [first, *map(batch, range(1, BATCHES))]
        return {name: torch.stack([one[name] for one in each]) for name in first}

    if cache_key is None:
        return compute()
    digest = hashlib.sha256(cache_key.encode())
    digest.update(save({name: value.contiguous() for name, value in first.items()}))
    return _cached(cache_folder() / f"reference-{digest.hexdigest()[:32]}.safetensors", compute)


def _cached(file: Path, compute: Callable[[], Batch]) -> Batch:
    lock = FileLock(file.with_suffix(".lock"))  # parallel jobs wait for the first to compute it
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError:  # a cache that cannot be written only costs time
        return compute()
    try:
        return load(file.read_bytes())
    except (OSError, SafetensorError):
        tensors = compute()
        with suppress(OSError), atomic_path(file) as scratch:
            scratch.write_bytes(save(tensors))
        return tensors
    finally:
        lock.release()
