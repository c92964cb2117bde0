"""An estimator against bump and revalue of the plain payoff, on the same scrambled Sobol paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    checked_estimate,
    differentiate,
)
from dml_lightning.labels.sampling import Sobol
from dml_lightning.product import Product
from dml_lightning.validation.exact import exact_price

BATCHES = 32  # independent scramblings, whose scatter gives the standard error
LIMIT = 5.0  # standard errors; by Student's law, one comparison in 46,000 is past it by chance
_STATES = 2**19

Values = dict[str, Tensor]  #: each batch's "price", "delta" and "gamma": (batches, columns)


@dataclass(frozen=True)
class Trial:
    """`paths` a batch, from spots at `level` times the product's, and parameters mid-range."""

    product: Product
    level: float
    paths: int

    @cached_property
    def point(self) -> Tensor:
        ranges = torch.tensor(list(self.product.vary.values())).double().view(-1, 2)
        return torch.cat([self.level * self.product.centre, ranges.mean(1)])

    @cached_property
    def bumps(self) -> Tensor:
        """One along each input, and for several assets one along all spots: (bumps, inputs)."""
        product = self.product
        deviations = product.loadings.norm(dim=1) * (product.times[0] / product.maturity) ** 0.5
        ranges = [(high - low) / 8 for low, high in product.vary.values()]
        sizes = torch.cat([0.2 * self.level * deviations, torch.tensor(ranges).double()])
        along_spots = sizes * (torch.arange(len(sizes)) < product.assets) / 2
        return torch.cat([sizes.diag(), along_spots[None]]) if product.assets > 1 else sizes.diag()

    @cached_property
    def on_spots(self) -> Tensor:
        return self.bumps[:, : self.product.assets].any(1)

    @cached_property
    def draws(self) -> Sequence[Tensor]:
        sources = (
            Sobol().draws(self.product, 1, seed, torch.device("cpu")) for seed in range(BATCHES)
        )
        each = torch.cat([source.paths(range(1), self.paths) for source in sources], 1)
        return each.split(max(1, _STATES // each[:, 0].numel()), 1)

    @cached_property
    def truth(self) -> Values:
        """Each batch's price, and its slopes and curvatures along the bumps."""
        if price := exact_price(self.product):
            inputs = self.point.repeat(1, 1).requires_grad_()
            return self.along_bumps(differentiate(price(inputs), inputs, 2, self.product.assets))

        def value(shift: Tensor | float) -> Tensor:
            start = (self.point + shift)[None]
            each = (self.product.chain(start.expand(d.shape[1], -1), d) for d in self.draws)
            return torch.cat([paths.value(paths.run()).mean(1) for paths in each])

        # Five-point differences. Their error is of fourth order, so the bumps can be wide.
        middle = value(0)
        far_down, down, up, far_up = (
            torch.stack([value(size * bump) for bump in self.bumps], 1) for size in (-2, -1, 1, 2)
        )
        slopes = (8 * (up - down) - far_up + far_down) / 12
        curvatures = (16 * (up + down) - far_up - far_down - 30 * middle[:, None]) / 12
        return {"price": middle[:, None], "delta": slopes, "gamma": curvatures[:, self.on_spots]}

    def along_bumps(self, estimate: Estimate) -> Values:
        found = {"price": estimate.price[:, None]}
        if estimate.delta is not None:
            found["delta"] = estimate.delta @ self.bumps.T
        if estimate.gamma is not None:
            bumps = self.bumps[self.on_spots, : self.product.assets]
            found["gamma"] = torch.einsum("bij,ki,kj->bk", estimate.gamma, bumps, bumps)
        return found

    def labels(self, estimator: Estimator) -> Values:
        """As `truth`. Each batch's control variates take the other batches as their baseline."""
        parts = []
        for draws in self.draws:
            inputs = self.point.repeat(draws.shape[1], 1).requires_grad_()
            parts.append(vars(checked_estimate(estimator, self.product, inputs, draws)))
        names = [name for name, value in parts[0].items() if value is not None]
        raw = {name: torch.cat([part[name] for part in parts]) for name in names}
        others = {name: (each.sum(0) - each) / (BATCHES - 1) for name, each in raw.items()}
        return self.along_bumps(estimator.with_baseline(Estimate(**raw), Estimate(**others)))

    def stderr(self, kind: str, labels: Values) -> Tensor:
        """Of the paired difference. It is at least one path's worth, and the differences' error."""
        floor = {"price": 1e-7, "delta": 3e-4, "gamma": 3e-3}[kind] * self.truth[kind].mean(0).abs()
        one_path = 0.5 / self.paths / BATCHES if len(self.truth[kind]) > 1 else 0
        floor += 0.1 * floor.max() + one_path
        return ((labels[kind] - self.truth[kind]).var(0) / BATCHES + floor**2).sqrt()

    def mismatch(self, labels: Values) -> float:
        """The largest distance from the truth, in standard errors."""
        misses = ((labels[kind] - self.truth[kind]).mean(0).abs() for kind in labels)
        pairs = zip(labels, misses, strict=True)
        return torch.cat([miss / self.stderr(kind, labels) for kind, miss in pairs]).max().item()

    @property
    def groups(self) -> list[Tensor]:
        return [self.on_spots, ~self.on_spots] if self.product.vary else [self.on_spots]

    def resolves(self, labels: Values) -> bool:
        """Whether 5% of the true delta, and all of the true gamma, lie well past `LIMIT`."""
        sizes: list[tuple[float, str, Any]] = [
            (0.05, "delta", g) for g in self.groups if "delta" in labels
        ]
        sizes += [(1, "gamma", ...)] if "gamma" in labels else []
        return all(
            (share * self.truth[kind].mean(0).abs() / self.stderr(kind, labels))[group].max()
            > LIMIT + 2
            for share, kind, group in sizes
        )

    def spoilt(self, labels: Values) -> Iterator[Values]:
        """The labels with 5% more or less delta, in the spots or the parameters, or twice gamma."""
        for factor in (0.05, -0.05) if "delta" in labels else ():
            yield from ({"delta": labels["delta"] * (1 + factor * group)} for group in self.groups)
        if "gamma" in labels:
            yield {"gamma": 2 * labels["gamma"]}

    def larger(self) -> Self:
        return replace(self, paths=4 * self.paths)


class EachInput(Trial):
    """A 5% error must show in each label by itself. Inputs with no label are not looked at."""

    @cached_property
    def labelled(self) -> list[int]:
        """The inputs that the latest estimator labels."""
        return []

    def labels(self, estimator: Estimator) -> Values:
        found = super().labels(estimator)
        self.labelled[:] = estimator.delta_inputs(self.product)
        for place in set(range(len(self.point))) - set(self.labelled):
            found["delta"][:, place] = self.truth["delta"][:, place]
        return {kind: found[kind] for kind in ("price", "delta")}

    @property
    def groups(self) -> list[Tensor]:
        others = [place for place in self.labelled if place >= self.product.assets]
        return [torch.arange(len(self.bumps)) == place for place in others] or [self.on_spots]
