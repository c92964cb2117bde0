"""Evaluating a loss's own terms on a fit's samples, and the trial that finds their faults."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.errors import DmlError, InputError
from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.network import Stack
from dml_lightning.pricer.scaling import Scaling
from dml_lightning.training.terms.arguments import Inputs, TensorGreeks
from dml_lightning.training.terms.base import LossTerm
from dml_lightning.user_code import failure

TRIAL_SAMPLES = 13


@dataclass(frozen=True)
class TermSamples:
    """The `terms` that a fit evaluates in the user's units, with its samples in those units."""

    terms: Mapping[str, LossTerm]
    labels: Labels
    scaling: Scaling
    order: int  #: the highest derivative that a term reads
    cross_gammas: bool  #: a term reads the whole of `gamma`

    @classmethod
    def of(cls, terms: Mapping[str, LossTerm], labels: Labels, scaling: Scaling) -> Self:
        """The terms on `labels`, once they have passed their trial."""
        reads = try_terms(terms, labels)
        on_device = {name: each.to(labels.price.device) for name, each in scaling.tensors().items()}
        return cls(terms, labels, Scaling.from_tensors(on_device), *reads)

    def take(self, samples: slice, replications: Tensor | slice) -> Self:
        """Some samples of some replications."""
        labels = self.labels.map(lambda tensor: tensor[:, samples][replications])
        scaling = {name: each[replications] for name, each in self.scaling.tensors().items()}
        return replace(self, labels=labels, scaling=Scaling.from_tensors(scaling))

    def permuted(self, order: Tensor) -> Self:
        """Each replication's samples in its own `order` (replications, samples)."""
        rows = torch.arange(len(order), device=order.device)[:, None]
        return replace(self, labels=self.labels.map(lambda tensor: tensor[rows, order]))

    def residuals(self, outputs: list[Tensor]) -> list[Tensor]:
        """Each term's residuals at the network's `outputs`: (replications, columns, samples).

        They are scaled so that a sample's squares sum to its share of the term's error, which is
        counted in the price's variance as the price's own error is.
        """
        greeks, inputs = TensorGreeks(outputs, self.scaling, self.labels), Inputs(self.labels)
        scale = self.scaling.price_scale[:, None, None]
        inverse, found = torch.where(scale > 0, 1 / scale, 0), []
        for name, term in self.terms.items():
            residuals = _call(name, term, greeks, inputs).reshape(*self.labels.price.shape, -1)
            found.append(residuals.mT * (inverse / residuals.shape[2] ** 0.5))
        return found

    def squares(self, network: Stack, layers: Any, points: Tensor) -> Tensor:
        """Each term's squared `residuals` at `points`: (replications, terms, samples)."""
        spots = self.scaling.projection[:, : self.labels.assets].mT.to(points)
        outputs = network.evaluate(layers, points, self.order, None if self.cross_gammas else spots)
        return torch.stack([each.square().sum(1) for each in self.residuals(outputs)], 1)


def try_terms(terms: Mapping[str, LossTerm], labels: Labels) -> tuple[int, bool]:
    """The highest derivative that `terms` read, and whether they read cross gammas.

    They are called on a few of the `labels`, with made-up Greeks. One that a fit could not honour
    is refused.
    """
    read: set[str] = set()
    with torch.inference_mode(False), torch.enable_grad():
        few = labels.map(lambda tensor: tensor[:1, :TRIAL_SAMPLES].clone())
        for name, term in terms.items():
            residuals, greeks = _on_made_up_greeks(name, term, few, slice(None))
            if not residuals.requires_grad:
                raise InputError(
                    f"The loss term {name} has no gradient, so it could not change the fit. Work "
                    "it out from greeks with torch's functions, and with clamp for a condition."
                )
            for part in (slice(None, None, 2), slice(1, None)) if len(residuals) > 1 else ():
                apart = _on_made_up_greeks(name, term, few, part)[0]
                if not torch.allclose(apart, residuals[part], equal_nan=True):
                    raise InputError(
                        f"The loss term {name} mixes samples or draws random numbers, so its "
                        "value would depend on the batch. Give each row from its own sample alone."
                    )
            read |= greeks.read
    return 2 if read - {"delta"} else len(read), "gamma" in read


def _on_made_up_greeks(
    name: str, term: LossTerm, labels: Labels, samples: slice
) -> tuple[Tensor, TensorGreeks]:
    """A term's residuals at some `samples`, for a network whose axes are the inputs."""
    like, (_, count, inputs) = labels.price, labels.inputs.shape

    def made_up(*shape: int) -> Tensor:
        angles = torch.arange(1, 1 + count * torch.Size(shape).numel()).to(like)
        return angles.square().sin().view(1, *shape, count)[..., samples].requires_grad_()

    projection = torch.eye(inputs).to(like)[None]
    scaling = Scaling(labels.inputs.mean(1), projection, like.mean(1), like.new_ones(1))
    labels = labels.map(lambda tensor: tensor[:, samples])
    greeks = TensorGreeks([made_up(1), made_up(inputs), made_up(inputs, inputs)], scaling, labels)
    return _call(name, term, greeks, Inputs(labels)), greeks


def _call(name: str, term: LossTerm, greeks: TensorGreeks, inputs: Inputs) -> Tensor:
    residuals, rows = guarded(f"The loss term {name}", term.residuals, greeks, inputs), inputs.rows
    if not isinstance(residuals, Tensor):
        kind = type(residuals).__name__
        raise InputError(f"The loss term {name} returned {kind}. Return a torch tensor.")
    if residuals.shape[:1] != rows.shape[:1] or not residuals.numel():
        raise InputError(
            f"The loss term {name} returned shape {tuple(residuals.shape)} for {len(rows)} "
            "samples. Return a row for each sample, and leave the mean square to the fit."
        )
    return residuals.to(rows.dtype)


def guarded(subject: str, function: Callable[..., object], *arguments: object) -> object:
    """Call a user's `function`. An error in it names the `subject` and the user's line."""
    try:
        return function(*arguments)
    except DmlError:
        raise
    except Exception as error:
        raise failure(f"{subject} failed", error) from error
