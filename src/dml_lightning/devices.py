"""Where paths are simulated, and what that asks of the code that simulates them.

Labels are made on the device that they are asked for. All other paths (an exercise policy's, a
reference's, a check's) go to the one that `simulating_on` has set, and their results come back.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

CPU = torch.device("cpu")
_GPU_CHUNKS = 16  # a CPU's chunks in one of a GPU's, which then takes up to about 4 GB
_MOST_KEPT = 2**12  # numbers in a constant
_device = ContextVar("device", default=CPU)
_pending = ContextVar[list[tuple[Tensor, Exception]] | None]("pending", default=None)


def simulation_device() -> torch.device:
    """The device that `simulating_on` has set, or else the CPU."""
    return _device.get()


@contextmanager
def simulating_on(device: torch.device | str) -> Iterator[None]:
    """Simulate on `device` inside the block, at full precision."""
    token = _device.set(torch.device(device))
    try:
        with full_precision():
            yield
    finally:
        _device.reset(token)


def chunk_size(on_cpu: int, device: torch.device) -> int:
    """How much to work on at a time.

    A CPU is quickest with a chunk that stays in its cache. A GPU pays a fixed cost for each
    operation, and so is quickest with few large ones.
    """
    return on_cpu if device.type == "cpu" else _GPU_CHUNKS * on_cpu


def constant(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers, or nested lists of them, as a tensor on `device`.

    A GPU's is kept for the next call, as each copy to a GPU waits for all the work queued on it.
    """
    if device.type == "cpu":
        return torch.as_tensor(values, dtype=dtype)
    if isinstance(values, Tensor) and (values.requires_grad or not values.is_cpu):
        return values.to(device, dtype)
    host = torch.as_tensor(values, dtype=dtype)
    if host.numel() > _MOST_KEPT:
        return host.to(device)
    return _uploaded(tuple(host.flatten().tolist()), host.shape, host.dtype, device).clone()


@lru_cache(maxsize=1024)
def _uploaded(
    numbers: tuple[float, ...], shape: torch.Size, dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=dtype).view(shape).to(device)


def require(holds: Tensor, error: Exception) -> None:
    """Raise `error` unless `holds`. On a GPU, `checking_later` may put that off."""
    if not holds.is_cpu and (pending := _pending.get()) is not None:
        pending.append((holds, error))
    elif not holds:
        raise error


@contextmanager
def checking_later() -> Iterator[None]:
    """Read a GPU's `require`ments at the end of the block, in one wait and not one a step."""
    pending: list[tuple[Tensor, Exception]] = []
    token = _pending.set(pending)
    try:
        yield
    finally:  # the first that fails is the cause of any later error too
        _pending.reset(token)
        held = torch.stack([holds for holds, _ in pending]).tolist() if pending else []
        if not all(held):
            raise pending[held.index(False)][1]


def has_full_precision() -> bool:
    """Whether products of float32 matrices keep all their digits."""
    return all(each.fp32_precision in ("none", "ieee") for each in _matrix_backends())


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32, which Lightning advises turning on. Its three digits swamp a fit's error."""
    if has_full_precision():
        yield
        return
    before = [each.fp32_precision for each in _matrix_backends()]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # it was set for one backend, and torch then refuses to sum it up
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(_matrix_backends(), before, strict=True):
            backend.fp32_precision = precision


def _matrix_backends() -> list[Any]:
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
