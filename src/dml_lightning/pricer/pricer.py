"""A trained pricer."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.inputs.domain import Domain
from dml_lightning.pricer import storage
from dml_lightning.pricer.exact_values import ExactValues
from dml_lightning.pricer.greeks import Array, Greeks, Values
from dml_lightning.pricer.module_network import Factory, ModuleNetwork
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.one_row import RowNetwork
from dml_lightning.pricer.scaling import Scaling

_CHUNK_VALUES = 2**16  # of one layer's output at a time, so that a chunk stays in the cache
_MOST_ROW_NETWORKS = 8  # more are evaluated faster together, even for one row
_Kind = TypeVar("_Kind", bound=Values)


class Pricer:
    """Prices and Greeks in the user's units, in float64: the mean of one or more networks.

    Attributes:
        inputs: The names of the columns that `predict` takes, spots first.
        assets: How many of them are spots.
        training_range: Where its networks hold, which is also its `domain`.
        exact: What it takes from the contract, and not from its networks.
        settings: Those of the run that trained it.
        report: That run's account of its errors, as plain JSON values; empty if it made none.
    """

    def __init__(
        self,
        inputs: Sequence[str],
        assets: int,
        network: Network | ModuleNetwork,
        weights: Tensor,
        scaling: Scaling,
        training_range: Domain,
        settings: Mapping[str, Any] | None = None,
        report: Mapping[str, Any] | None = None,
        exact: ExactValues | None = None,
    ) -> None:
        self.inputs, self.assets, self.network = list(inputs), assets, network
        self.weights = weights.to("cpu", torch.float64)
        self.scaling = Scaling.from_tensors(_on_cpu(scaling.tensors()))
        self.training_range, self.exact = training_range.cpu(), (exact or ExactValues()).cpu()
        self.settings, self.report = dict(settings or {}), dict(report or {})
        layers: Any = network.layers(self.weights)
        if isinstance(network, Network):
            layers = [(matrix.contiguous(), bias.contiguous()) for matrix, bias in layers]
        self._layers = layers

    @classmethod
    def load(cls, path: str | os.PathLike[str], module: Factory | None = None) -> Self:
        """Read a pricer.safetensors, the run folder that holds one, or MLflow's `runs:/<id>`.

        The file holds no code, so a pricer of your own `nn.Module` needs its class as `module`.
        """
        if str(path).startswith("runs:/"):
            from dml_lightning.store.destination import download_pricer

            with tempfile.TemporaryDirectory() as folder:
                return cls.load(download_pricer(str(path), Path(folder)), module)
        file = Path(path).expanduser()
        return cls(**storage.read(file / "pricer.safetensors" if file.is_dir() else file, module))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the pricer as one safetensors file."""
        storage.write(Path(path), self.parts())

    def parts(self) -> storage.Parts:
        """The arguments that make this pricer."""
        return {
            "inputs": self.inputs,
            "assets": self.assets,
            "network": self.network,
            "weights": self.weights,
            "scaling": self.scaling,
            "training_range": self.training_range,
            "settings": self.settings,
            "report": self.report,
            "exact": self.exact,
        }

    @property
    def domain(self) -> Domain:
        """Where its networks were trained, and their errors searched."""
        return self.training_range

    @property
    def replications(self) -> int:
        """How many networks it averages."""
        return len(self.weights)

    def predict(self, inputs: ArrayLike | Mapping[str, ArrayLike]) -> Greeks:
        """Price rows given as (n, inputs), as (n,) for one input, or as columns by name."""
        rows = self.rows(inputs)
        if self._is_plain_row(rows):
            first = self._row_statistics(rows[0])
            outside = np.array([not self.domain.contains_row(rows[0])])
        else:
            first = self._statistics(rows, order=1)
            outside = self.outside(torch.from_numpy(rows)).numpy()
        found: dict[bool, Array] = {}

        def second(diagonal: bool) -> Array:
            if diagonal not in found:
                found[diagonal] = self._statistics(rows, 2, diagonal)[0]
            return found[diagonal]

        def values(kind: "type[_Kind]", index: int) -> _Kind:
            gammas = (lambda: second(False)[index]), (lambda: second(True)[index])
            return kind(self.inputs, self.assets, first[0][index], first[1][index], *gammas)

        greeks = values(Greeks, 0)
        greeks.outside, greeks.spread = outside, values(Values, 1) if len(first[0]) > 1 else None
        return greeks

    def evaluate(self, rows: Tensor, order: int, diagonal: bool = False) -> list[Tensor]:
        """Each replication's price at `rows` (n, inputs), and its derivatives up to `order`.

        Shapes: (replications, n), (replications, n, inputs), (replications, n, assets, assets).
        With `diagonal`, the last has no cross terms: (replications, n, assets).
        """
        scaling = self.scaling
        along = scaling.projection[:, : self.assets].mT if diagonal else None
        outputs = self.network.evaluate(self._layers, scaling.points(rows), order, along)
        scale = scaling.price_scale[:, None, None]
        results = [scaling.price_mean[:, None] + (scale * outputs[0])[:, 0]]
        if order > 0:
            results.append(((scale * scaling.projection) @ outputs[1]).mT)
        if order > 1 and diagonal:
            results.append((scale * outputs[2]).mT)
        elif order > 1:
            spots = scaling.projection[:, : self.assets]
            half = ((scale * spots) @ outputs[2].flatten(2)).unflatten(2, (self.network.inputs, -1))
            results.append((spots.unsqueeze(1) @ half).permute(0, 3, 1, 2))
        if order > 0 and scaling.warp is not None:  # those are by the transformed inputs
            first, second = scaling.warp.derivatives(rows)
            if order > 1:
                rates = first[..., : self.assets]
                curved = (results[1] * second)[..., : self.assets]
                if diagonal:
                    results[2] = results[2] * rates * rates + curved
                else:
                    own = curved.unsqueeze(3) * torch.eye(self.assets, dtype=curved.dtype)
                    results[2] = results[2] * rates.unsqueeze(3) * rates.unsqueeze(2) + own
            results[1] = results[1] * first
        return self.exact.applied(rows, results)

    def outside(self, rows: Tensor) -> Tensor:
        """Whether each of `rows` (n, inputs) is flagged: it is neither in the domain nor exact."""
        outside = self.domain.outside(rows)
        if self.exact.knock_out is None:
            return outside
        low, high = self.domain.box  # a knocked-out option's value is exact at any spot
        other_beyond = (~((rows >= low) & (rows <= high)))[:, 1:].any(1)
        return outside & (other_beyond | ~self.exact.knock_out.is_dead(rows))

    def chunks(self, rows: Tensor, order: int) -> Sequence[Tensor]:
        """`rows` in runs that `evaluate` handles in little memory."""
        breadth = self.network.width * (len(self.inputs) if order > 1 else 1)
        return rows.split(max(16, _CHUNK_VALUES // (self.replications * breadth)))

    @cached_property
    def _row_networks(self) -> list[RowNetwork]:
        if not isinstance(self.network, Network) or self.replications > _MOST_ROW_NETWORKS:
            return []
        parts = self.network, self.weights, self.scaling, self.exact
        return [RowNetwork(*parts, index) for index in range(self.replications)]

    def _is_plain_row(self, rows: Array) -> bool:
        """Whether there is one row, whose values are those of `_row_networks`."""
        if len(rows) != 1 or not self._row_networks:
            return False
        if self.exact.knock_out is None:
            return True
        barriers = self.exact.knock_out.barriers.numpy()
        return bool((barriers[:, :-1].dot(rows[0]) + barriers[:, -1]).min() > 0)

    def _row_statistics(self, row: Array) -> list[Array]:
        """As `_statistics` of order 1."""
        prices, gradients = zip(*[each.evaluate(row) for each in self._row_networks], strict=True)
        values = [np.array(prices)[:, None], np.array(gradients)[:, None]]
        if len(prices) == 1:
            return values
        return [np.array([each.mean(0), each.std(0, ddof=1)]) for each in values]

    def _statistics(self, array: Array, order: int, diagonal: bool = False) -> list[Array]:
        """The price and gradient, or for `order` 2 the gamma; each as its mean, then any spread."""
        rows = torch.from_numpy(array)
        evaluate = partial(self.evaluate, diagonal=True) if diagonal else self.evaluate
        results: list[Array] = []
        start = 0
        with torch.inference_mode():
            for part in self.chunks(rows if len(rows) else rows.new_ones(1, rows.shape[1]), order):
                values = [
                    (each if len(each) == 1 else torch.stack([each.mean(0), each.std(0)])).numpy()
                    for each in evaluate(part, order)[2 if order > 1 else 0 :]
                ]
                if len(part) == len(rows):
                    return values
                results = results or [np.empty((len(v), len(rows), *v.shape[2:])) for v in values]
                for result, each in zip(results, values, strict=True):
                    result[:, start : start + len(part)] = each
                start += len(part)
        return results

    def rows(self, inputs: Any) -> Array:
        """Whatever `predict` takes, as a checked array (n, inputs)."""
        names = ", ".join(self.inputs)
        if hasattr(inputs, "keys") and getattr(inputs, "ndim", 2) == 2:  # a mapping or a DataFrame
            if missing := [name for name in self.inputs if name not in inputs]:
                raise InputError(f"The column '{missing[0]}' is missing. The inputs are {names}.")
            columns = [inputs[name] for name in self.inputs]
        else:
            columns = None
        try:
            if isinstance(inputs, Tensor):
                inputs = inputs.detach().cpu().numpy()
            elif columns is not None:
                inputs = np.stack(np.broadcast_arrays(*columns), -1)
            rows = np.array(inputs, dtype=np.float64, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"Give rows of numbers for {names} ({error}).") from None
        if rows.ndim < 2 and (len(self.inputs) == 1 or rows.size in (0, len(self.inputs))):
            rows = rows.reshape(-1, len(self.inputs))
        if rows.ndim != 2 or rows.shape[1] != len(self.inputs):
            raise InputError(f"Give shape (n, {len(self.inputs)}) for {names}, not {rows.shape}.")
        if not np.isfinite(rows).all():
            row, column = np.argwhere(~np.isfinite(rows))[0]
            raise InputError(f"{self.inputs[column]} is not finite in row {row}. Give a number.")
        return rows

    def __repr__(self) -> str:
        return f"Pricer(inputs={self.inputs}, replications={self.replications})"


def _on_cpu(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in tensors.items()}
