"""The pricer's file: tensors in safetensors, the rest as JSON in its header. Nothing in it runs."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path
from dml_lightning.inputs.domain import Domain
from dml_lightning.pricer.activations import ACTIVATIONS
from dml_lightning.pricer.exact_values import ExactValues, KnockOut
from dml_lightning.pricer.module_network import Factory, ModuleNetwork
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.pricer.training_range import TrainingRange

FORMAT = 3  #: the newest. A pricer is written in the oldest format that can hold it
_KEY = "dml_lightning"


class Parts(TypedDict):
    """The arguments of `Pricer`."""

    inputs: list[str]
    assets: int
    network: Network | ModuleNetwork
    weights: Tensor
    scaling: Scaling
    training_range: Domain
    settings: dict[str, Any]
    report: dict[str, Any]
    exact: ExactValues


class WrongModuleError(InputError):
    """The caller's class is missing, or is not the one that was trained."""


def write(path: Path, parts: Parts) -> None:
    """Write a pricer atomically."""
    text, tensors = pack(parts)
    header = json.loads(text)
    header["sha256"] = _checksum(header, tensors)
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(tensors, {_KEY: json.dumps(header)}))


def read(path: Path, module: Factory | None = None) -> Parts:
    """What the file holds. `module` is the class of a network that is the user's own."""
    with _opened(path) as (header, file):
        names = file.keys()
        tensors = {name: file.get_tensor(name).clone() for name in names}
    with _damage(str(path)):
        _verify(json.loads(header), tensors)
    return unpack(header, tensors, module, str(path))


def module_name(path: Path) -> str | None:
    """The class that loading this file needs, or None for the built-in network."""
    with _opened(path) as (header, _), _damage(str(path)):
        shape = json.loads(header)["network"]
        return str(shape["module"]) if "module" in shape else None


def pack(parts: Parts) -> tuple[str, dict[str, Tensor]]:
    """The JSON header and the tensors."""
    network, weights = parts["network"], parts["weights"]
    if isinstance(network, Network):
        version, shape = 1 if parts["scaling"].warp is None else 2, asdict(network)
    else:
        version, shape = 2, {"inputs": network.inputs, "module": network.name}
        shape |= {"keywords": network.keywords, "signature": network.signature(weights)}
    header = {
        "format_version": version,
        "inputs": parts["inputs"],
        "assets": parts["assets"],
        "network": shape,
        "settings": parts["settings"],
        "report": parts["report"],
    }
    domain, exact = parts["training_range"], parts["exact"]
    inferred = isinstance(domain, TrainingRange)
    if not inferred or exact.nonnegative or exact.knock_out:
        header["format_version"] = 3
        header["domain"] = "inferred" if inferred else "declared"
        header["nonnegative"] = exact.nonnegative
    tensors = {"weights": weights} | parts["scaling"].tensors() | domain.tensors() | exact.tensors()
    copies = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
    return json.dumps(header, default=str), copies


def unpack(text: str, tensors: dict[str, Tensor], module: Factory | None, source: str) -> Parts:
    """The inverse of `pack`, with every part checked. Errors name `source`."""
    with _damage(source):
        header = json.loads(text)
        version = checks.count("format_version", header["format_version"])
        if version <= FORMAT:
            return _parts(header, tensors, module, source)
    raise InputError(
        f"{source} has format {version}, and this release reads up to {FORMAT}. "
        "Upgrade dml-lightning."
    )


def _checksum(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """Of the header without its own checksum, then of each tensor in the order of their names."""
    plain = {key: value for key, value in header.items() if key != "sha256"}
    digest = hashlib.sha256(json.dumps(plain).encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def _verify(header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Refuse a file that has changed. Releases 0.1.0 and 0.2.0 wrote no checksum."""
    version = checks.count("format_version", header["format_version"])
    checked = version <= FORMAT and (version > 2 or "sha256" in header)
    if checked and header["sha256"] != _checksum(header, tensors):
        raise ValueError("its checksum does not match its contents")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[str, Any]]:
    if not path.is_file():
        raise InputError(f"There is no pricer at {path}. Give a run's pricer.safetensors.")
    try:
        with safe_open(path, "pt") as file:
            if (header := (file.metadata() or {}).get(_KEY)) is None:
                raise InputError(f"{path} was not written by dml_lightning. Give a run's pricer.")
            yield header, file
    except SafetensorError:
        raise InputError(
            f"{path} is cut short, or is not a safetensors file. Copy the pricer again."
        ) from None


@contextmanager
def _damage(source: str) -> Iterator[None]:
    try:
        yield
    except WrongModuleError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{source} is damaged: {cause}. Copy the pricer again.") from None


def _parts(
    header: dict[str, Any], tensors: dict[str, Tensor], module: Factory | None, source: str
) -> Parts:
    names, shape = [str(name) for name in header["inputs"]], header["network"]
    axes = checks.count("inputs", shape["inputs"], most=10_000)
    replications, inputs = checks.count("replications", len(tensors["weights"])), len(names)
    network: Network | ModuleNetwork
    if "module" in shape:
        network = _module_network(shape, axes, tensors["weights"], module, source)
    elif module is not None:
        raise WrongModuleError(f"{source} holds the built-in network. Name no module for it.")
    else:
        width, depth = (checks.count(name, shape[name], most=10_000) for name in ("width", "depth"))
        activation = checks.choice("activation", shape["activation"], ACTIVATIONS)
        network = Network(axes, width, depth, activation)
    shapes = {
        "weights": (replications, network.size),
        "input_mean": (replications, inputs),
        "projection": (replications, inputs, axes),
        **dict.fromkeys(("price_mean", "price_scale"), (replications,)),
        **dict.fromkeys(("low", "high", "centre"), (inputs,)),
        "ellipsoid": (inputs, inputs),
    }
    if any(name.startswith("warp_") for name in tensors):
        regions = (replications, inputs, *tensors["warp_centre"].shape[-1:])
        shapes |= dict.fromkeys(("warp_centre", "warp_slope", "warp_height"), regions)
    if "logarithmic" in tensors:
        shapes["logarithmic"] = (inputs,)
    for name in tensors.keys() & {"barriers", "knock_out_barriers"}:
        shapes[name] = (len(tensors[name]), inputs + 1)
    knock_out = None
    if "knock_out_barriers" in tensors:
        shapes["knock_out_rebate"] = (3, inputs + 1)
        knock_out = KnockOut(tensors["knock_out_barriers"], tensors["knock_out_rebate"])
    for name, expected in shapes.items():
        tensor = tensors[name]
        if tensor.shape != expected or tensor.dtype != torch.float64 or not tensor.isfinite().all():
            raise ValueError(f"'{name}' is not a finite float64 tensor of shape {expected}")
    kind = Domain if header.get("domain") == "declared" else TrainingRange
    limits = {field.name: tensors[field.name] for field in fields(kind) if field.name in tensors}
    return {
        "inputs": names,
        "assets": checks.count("assets", header["assets"], most=inputs),
        "network": network,
        "weights": tensors["weights"],
        "scaling": Scaling.from_tensors(tensors),
        "training_range": kind(**limits),
        "settings": dict(header["settings"]),
        "report": dict(header.get("report", {})),
        "exact": ExactValues(bool(header.get("nonnegative")), knock_out),
    }


def _module_network(
    shape: dict[str, Any], axes: int, weights: Tensor, module: Factory | None, source: str
) -> ModuleNetwork:
    name = str(shape["module"])
    if not callable(module) or isinstance(module, torch.nn.Module):
        raise WrongModuleError(
            f"{source} holds the weights of {name}, and no code. Supply that class: "
            f"Pricer.load(path, module={name.rpartition('.')[2]}), or --module {name}."
        )
    keywords = dict(shape["keywords"]) | (module.keywords if isinstance(module, partial) else {})
    try:
        network = ModuleNetwork(partial(module, **keywords), axes)
    except InputError as error:
        raise WrongModuleError(f"{source} holds the weights of {name}, but {error}") from error
    if weights.shape[1:] != (network.size,) or not torch.allclose(
        *torch.tensor([network.signature(weights), shape["signature"]], dtype=torch.float64)
    ):
        raise WrongModuleError(
            f"{network.name} does not give the prices that {name} gave when {source} was "
            "written. Supply the class as it was then, with any keywords that are not numbers "
            "or text in a functools.partial."
        )
    return network
