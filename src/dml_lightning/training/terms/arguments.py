"""What a loss term is given: the network's Greeks, and the samples' inputs and labels."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dml_lightning.errors import InputError, suggest
from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.scaling import Scaling


class Columns(Mapping[str, Tensor]):
    """Tensors (n,) by name."""

    def __init__(self, kind: str, columns: Mapping[str, Tensor]) -> None:
        self._kind, self._columns = kind, columns

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._columns:
            raise _NoColumnError(f"There is no {self._kind} {name!r}. {suggest(str(name), self)}")
        return self._columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


class _NoColumnError(KeyError):
    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would quote it


class Inputs(Columns):
    """The inputs of n samples, by name as in `inputs["spot"]` or by place as in `inputs[:, 0]`.

    Attributes:
        rows: All of them: (n, inputs).
    """

    def __init__(self, labels: Labels) -> None:
        self.rows, self._labels = labels.inputs.flatten(0, 1), labels
        super().__init__("input", dict(zip(labels.names, self.rows.unbind(1), strict=True)))

    def __getitem__(self, key: Any) -> Tensor:
        return super().__getitem__(key) if isinstance(key, str) else self.rows[key]

    @cached_property
    def labels(self) -> Columns:
        """The samples' labels, named as in a table: "price", "delta_spot", "gamma_spot"."""
        named = self._labels.columns().items()
        return Columns("label", {name: column.flatten() for name, column in named})


class TensorGreeks:
    """As `Greeks`, but float64 tensors in the network's graph, for the n samples of `labels`.

    `outputs` are the network's own. The last may hold only the second derivative along each spot.

    Attributes:
        read: The names of the derivatives that have been read.
    """

    def __init__(self, outputs: list[Tensor], scaling: Scaling, labels: Labels) -> None:
        self._outputs, self._scaling, self._labels = outputs, scaling, labels
        self._assets = labels.assets
        self.read: set[str] = set()

    @cached_property
    def price(self) -> Tensor:
        """(n,)."""
        return (self._scaling.price_mean[:, None] + self._output(0)[:, 0]).flatten()

    @cached_property
    def delta(self) -> Tensor:
        """By the spots: (n, assets)."""
        return self._gradient[:, : self._assets]

    @cached_property
    def sensitivities(self) -> Columns:
        """The first derivative by every input, by its name: each (n,)."""
        named = zip(self._labels.names, self._gradient.unbind(1), strict=True)
        return Columns("input", dict(named))

    @cached_property
    def gamma(self) -> Tensor:
        """By the spots: (n, assets, assets)."""
        self.read.add("gamma")
        spots = self._scaling.projection[:, : self._assets]
        hessian = torch.einsum("rai,rijs,rbj->rsab", spots, self._output(2, whole=True), spots)
        if self._scaling.warp is None:
            return hessian.flatten(0, 1)
        rates, added = self._transform
        return hessian.flatten(0, 1) * rates[:, :, None] * rates[:, None] + added.diag_embed()

    @cached_property
    def gamma_diagonal(self) -> Tensor:
        """Twice by each spot: (n, assets). With many assets it costs far less than `gamma`."""
        self.read.add("gamma_diagonal")
        diagonal = self._output(2)
        if diagonal.ndim == 4:
            spots = self._scaling.projection[:, : self._assets]
            diagonal = torch.einsum("rai,rijs,raj->ras", spots, diagonal, spots)
        diagonal = diagonal.mT.flatten(0, 1)
        if self._scaling.warp is None:
            return diagonal
        rates, added = self._transform
        return diagonal * rates.square() + added

    def _output(self, order: int, whole: bool = False) -> Tensor:
        """One of the network's outputs, in the price's units."""
        if order >= len(self._outputs) or (whole and self._outputs[order].ndim < 4):
            raise InputError(
                "A loss term reads a Greek that it did not read in its first call. Read the same "
                "Greeks in every call, and choose between them with torch.where."
            )
        output = self._outputs[order].double()
        return output * self._scaling.price_scale.view(-1, *[1] * (output.ndim - 1))

    @cached_property
    def _slopes(self) -> Tensor:
        """The gradient by the transformed inputs: (n, inputs)."""
        self.read.add("delta")
        return (self._scaling.projection @ self._output(1)).mT.flatten(0, 1)

    @cached_property
    def _gradient(self) -> Tensor:
        if (warp := self._scaling.warp) is None:
            return self._slopes
        return self._slopes * warp.derivatives(self._labels.inputs)[0].flatten(0, 1)

    @cached_property
    def _transform(self) -> tuple[Tensor, Tensor]:
        """The input transform's slope at each spot, and what its curvature adds to that gamma."""
        assert self._scaling.warp is not None
        both = self._scaling.warp.derivatives(self._labels.inputs)
        first, second = (each.flatten(0, 1)[:, : self._assets] for each in both)
        return first, second * self._slopes[:, : self._assets]
