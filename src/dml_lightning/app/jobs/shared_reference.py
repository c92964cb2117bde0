"""One Monte Carlo reference for all of a sweep's jobs on a product.

Each job simulates only as many paths as its own errors need, and keeps them beside its networks'
values at the test points. The finest of those references then scores every job, by arithmetic.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from dml_lightning.app.jobs.folders import TEST_POINTS, JobFolder
from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path
from dml_lightning.validation.batches import mean_and_stderr
from dml_lightning.validation.evaluation import by_kind, mean_errors, predictions, with_bounds
from dml_lightning.validation.findings import Report

if TYPE_CHECKING:
    from dml_lightning.pricer.pricer import Pricer

#: For each RMSE, how far it would move if one batch of the reference stood for them all.
Shifts = dict[str, list[float]]


def save_test_points(folder: Path, pricer: "Pricer", report: Report, product: str) -> None:
    """Keep what `share_reference` needs. Jobs with the same text in `product` may share."""
    if report.truth is None or (batches := report.truth.batches) is None:
        return
    true = report.truth.values
    predicted = (torch.cat(parts, 1) for parts in zip(*predictions(pricer, true), strict=True))
    kinds = {
        "networks": by_kind(true, *predicted),
        "batches": by_kind(true, batches.price, batches.delta, batches.gamma),
    }
    tensors = {
        f"{part}/{kind}": values.flatten(1).clone(memory_format=torch.contiguous_format)
        for part, each in kinds.items()
        for kind, values in each.items()
    }
    key = hashlib.sha256(json.dumps([product, true.inputs.tolist()]).encode()).hexdigest()
    header = {"key": key, "paths": str(int(report.metrics["reference_paths"]))}
    with atomic_path(folder / TEST_POINTS) as scratch:
        save_file(tensors, scratch, header)


def share_reference(jobs: Iterable[JobFolder]) -> dict[JobFolder, Shifts]:
    """Rewrite the RMSEs of finished `jobs`, each against the finest reference of its product."""
    groups: dict[str, dict[JobFolder, int]] = defaultdict(dict)
    for job in jobs:
        if (file := job.path / TEST_POINTS).exists():
            header = _header(file)
            groups[header["key"]][job] = int(header["paths"])
    shifts: dict[JobFolder, Shifts] = {}
    for paths in groups.values():
        reference: dict[str, Tensor] = {}
        for job in sorted(paths, key=paths.__getitem__):  # the finest may have left gammas out
            reference |= _part(job, "batches")
        shifts |= {job: _score(job, reference, max(paths.values())) for job in paths}
    return shifts


def _score(job: JobFolder, reference: dict[str, Tensor], paths: int) -> Shifts:
    metrics, replications, shifts = job.metrics(), job.replications(), {}
    for kind, predicted in _part(job, "networks").items():
        name, (true, stderr) = f"{kind}_rmse", mean_and_stderr(reference[kind])
        errors = (predicted - true).square().mean(1).sqrt()
        gradient = ((true - predicted) / errors[:, None].clamp(min=1e-300)).mean(0) / len(true)
        shifts[name] = ((reference[kind] - true) @ gradient).tolist()
        replications[name] = errors.tolist()
        metrics |= mean_errors({kind: errors})
        metrics[f"{kind}_reference_stderr"] = stderr.square().mean().sqrt().item()
    if paths != metrics["reference_paths"]:
        job.write_replications(replications)
        job.write_metrics(with_bounds(metrics | {"reference_paths": float(paths)}))
    return shifts


def _header(file: Path) -> dict[str, str]:
    try:
        with safe_open(file, "pt") as opened:
            return dict(opened.metadata())
    except SafetensorError:
        raise InputError(f"{file} is damaged. Delete its folder, to fit that job again.") from None


def _part(job: JobFolder, part: str) -> dict[str, Tensor]:
    tensors = load_file(job.path / TEST_POINTS).items()
    return {name.partition("/")[2]: each for name, each in tensors if name.startswith(f"{part}/")}
