"""The lines of a report: each kind of value today, and its error on average and at worst."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from dml_lightning.columns import delta_name
from dml_lightning.labels.labels import Labels
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.validation.evaluation import BOUND, MARGIN, predictions
from dml_lightning.validation.reference import Truth

_LISTED_ASSETS = 4  # up to so many, each delta has its own line

Line = dict[str, Any]


def root_mean_square(values: Tensor) -> float:
    """Over all entries."""
    return values.square().mean().sqrt().item()


def size(measured: float, noise: float) -> Line:
    """An error that stands out from the `noise` of its measure, or else an upper bound on it."""
    bound = MARGIN * noise > measured
    return {"value": measured + BOUND * noise * bound, "bound": bound}


def as_metrics(name: str, error: Line) -> dict[str, float]:
    """A `size` under this name, and again as its `_bound` if that is all it is."""
    names = [name, f"{name}_bound"] if error["bound"] else [name]
    return dict.fromkeys(names, float(error["value"]))


def worst(errors: Tensor, stderr: Tensor, inputs: Tensor, names: list[str]) -> Line:
    """The largest `size` among `errors` (points, columns), with the inputs where it lies."""
    sizes = errors.abs()
    values = sizes + BOUND * stderr * (MARGIN * stderr > sizes)
    row, column = divmod(int(values.argmax()), errors.shape[1])
    at = dict(zip(names, inputs[row].tolist(), strict=True))
    return size(sizes[row, column].item(), stderr[row, column].item()) | {"at": at}


@dataclass(frozen=True)
class Comparison:
    """A pricer, as the mean of its networks, beside the truth.

    The first `tests` points are the test points. Today's inputs follow, if they are known.
    """

    pricer: Pricer
    truth: Truth
    tests: int

    @cached_property
    def predicted(self) -> Labels:
        """The pricer's values, in the form of the truth's."""
        true = self.truth.values
        parts = zip(*predictions(self.pricer, true), strict=True)
        price, delta, gamma = (torch.cat([p.mean(0) for p in each])[None] for each in parts)
        return replace(true, price=price, delta=delta, gamma=gamma)

    @cached_property
    def inside(self) -> Tensor:
        """Which points lie in the training range; all, if none does."""
        inside = ~self.pricer.training_range.outside(self.truth.values.inputs[0])
        return inside if inside.any() else ~inside

    @cached_property
    def kinds(self) -> dict[str, tuple[str, list[int]]]:
        """For each kind of value, named as in the metrics, its tensor and its columns there."""
        true = self.truth.values
        spots = [column for column, index in enumerate(true.delta_inputs) if index < true.assets]
        kinds = {"price": ("price", [0]), "delta": ("delta", spots)}
        kinds["gamma"] = "gamma", list(range(len(true.gamma_pairs)))
        for column, index in enumerate(true.delta_inputs):
            if index >= true.assets or 1 < len(spots) <= _LISTED_ASSETS:
                kinds[delta_name(true.names[index])] = "delta", [column]
        return {name: kind for name, kind in kinds.items() if kind[1]}

    def values(self, name: str) -> tuple[Tensor, Tensor, Tensor]:
        """One kind's predicted values, true values and standard errors: (points, columns)."""
        tensor, columns = self.kinds[name]
        predicted, true, stderr = (
            getattr(labels, tensor).reshape(len(self.inside), -1)[:, columns]
            for labels in (self.predicted, self.truth.values, self.truth.stderr or self.predicted)
        )
        return predicted, true, stderr if self.truth.stderr else torch.zeros_like(true)

    def rmse(self, name: str) -> tuple[float, float]:
        """Over the test points, the pricer's error and the truth's own."""
        predicted, true, stderr = (each[: self.tests] for each in self.values(name))
        return root_mean_square(predicted - true), root_mean_square(stderr)

    def excess_noise(self) -> float:
        """How many times too noisy the truth is to resolve the price's and the delta's RMSE."""
        pairs = [self.rmse(name) for name in ("price", "delta") if name in self.kinds]
        return max(MARGIN * noise / max(error, 1e-300) for error, noise in pairs)

    def relative_delta_error(self) -> float:
        """The deltas' RMSE over their own size, with each spot in units of its spread."""
        predicted, true, _ = (each[: self.tests] for each in self.values("delta"))
        values = self.truth.values
        spots = [values.delta_inputs[column] for column in self.kinds["delta"][1]]
        spread = values.inputs[0, : self.tests, spots].std(0, correction=0)
        scale = root_mean_square(true * spread)
        return root_mean_square((predicted - true) * spread) / scale if scale else float("nan")

    @cached_property
    def tested(self) -> Tensor:
        """Which points in the training range lie where the test points do."""
        inputs = self.truth.values.inputs[0]
        low, high = inputs[: self.tests].aminmax(dim=0)
        within = self.inside & ((inputs >= low) & (inputs <= high)).all(1)
        if inputs.shape[1] > 1:  # the corners of their box are far from them all
            within[self.tests + 1 :] = False
        return within if within.any() else self.inside

    def worst(self, name: str, tested: bool = False) -> Line:
        """The largest error in the training range, or if `tested` where the test points are."""
        (predicted, true, stderr), values = self.values(name), self.truth.values
        inputs, chosen = values.inputs[0], self.tested if tested else self.inside
        return worst((predicted - true)[chosen], stderr[chosen], inputs[chosen], values.names)

    def line(self, name: str, metrics: dict[str, float]) -> Line:
        """One kind's line. Its RMSE is that of `metrics`: the mean over the networks."""
        true = self.values(name)[1]
        error, noise = self.rmse(name)
        if f"{name}_rmse" not in metrics:  # one asset's delta among several
            error = _each_network(self, name)
        error = metrics.get(f"{name}_rmse", error)
        noise = metrics.get(f"{name}_reference_stderr", noise)
        # A corner's huge gamma, as at a maturity of 0, would make every share look small.
        usual = self.tested if len(self.pricer.inputs) > 1 else self.inside
        line = {
            "name": name,
            "scale": true[usual].abs().max().item(),
            "rmse": size(error, noise) | {"stderr": metrics.get(f"{name}_rmse_stderr")},
            "worst": self.worst(name),
        }
        if len(true) > self.tests and true.shape[1] == 1:
            now, reference, noise = (each[self.tests, 0].item() for each in self.values(name))
            line |= {"today": now, "reference": reference, "reference_stderr": noise}
            line["today_error"] = size(abs(now - reference), noise)
        return line


def _each_network(comparison: Comparison, name: str) -> float:
    true, pricer = comparison.values(name)[1][: comparison.tests, 0], comparison.pricer
    values = comparison.truth.values
    index = values.delta_inputs[comparison.kinds[name][1][0]]
    chunks = pricer.chunks(values.inputs[0, : comparison.tests], 1)
    deltas = torch.cat([pricer.evaluate(rows, 1)[1][..., index] for rows in chunks], 1)
    return (deltas - true).square().mean(1).sqrt().mean().item()
