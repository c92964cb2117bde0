"""Simulating labels, in chunks of bounded memory."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.devices import CPU, chunk_size, simulating_on, simulation_device
from dml_lightning.errors import InputError, LabelWarning
from dml_lightning.labels.analysis import DISCONTINUOUS_PRICE, forget, price_is_discontinuous
from dml_lightning.labels.estimators.auto import Auto
from dml_lightning.labels.estimators.base import (
    Estimate,
    Estimator,
    checked_estimate,
    with_autograd,
)
from dml_lightning.labels.estimators.conditional import Conditional
from dml_lightning.labels.estimators.localised import Localised
from dml_lightning.labels.estimators.pathwise import Pathwise
from dml_lightning.labels.estimators.ranking import sound
from dml_lightning.labels.estimators.score import LikelihoodRatio, SpotScore
from dml_lightning.labels.estimators.trial import STEEP, pathwise_fault
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.precision import float32_is_safe, in_float32
from dml_lightning.labels.sampling import Draws, Independent, Sampling, Sobol, stream_seed
from dml_lightning.messages import reason as in_one_line
from dml_lightning.models.base import SingularStepError
from dml_lightning.product import Product
from dml_lightning.progress import progress_bar

CHUNK_DRAWS = 2**19  # normals at a time; 4 MB, so that a step's tensors stay in the cache
MAX_SAMPLES = 2**24
MAX_PATHS = 2**24
MAX_REPLICATIONS = 1_024
MAX_LABEL_VALUES = 2**28  # 2 GB of inputs and labels
PART_VALUES = 2**25  # of a part of more: 270 MB
MAX_DRAWS = 10**12
MAX_SEED = 2**53
_FIRST_PART_STREAM = 1000
_FLOAT32_DRAWS = 2**24  # in a replication; fewer would not pay for the trial
_FLOAT32_PATHS = 2**16  # at a time; Python's share of a long path's time is then small
_CHUNK_GAMMAS = 2**22  # Hessian entries at a time
_GAMMA_COPIES = 2  # a Hessian comes with its control variate, or with the fit's rescaled copy


class Simulation:
    """`samples` training inputs, each with labels averaged over `paths` paths.

    Replication i uses `seed + i`. The draws do not depend on the estimator.

    With `parts`, a fit makes the samples that many parts at a time, and holds only one. `samples`
    and `run` are then those of the first part. None splits only labels of over 2 GB.

    >>> from dml_lightning import BlackScholes, Digital, Product
    >>> product = Product(BlackScholes(), Digital(strike=1.1))
    >>> Simulation(product, samples=256, replications=3).run().delta.shape
    torch.Size([3, 256, 1])
    """

    @with_autograd()
    def __init__(
        self,
        product: Product,
        estimator: Estimator | None = None,
        sampling: Sampling | None = None,
        samples: int = 1024,
        paths: int = 10,
        seed: int = 0,
        replications: int = 1,
        parts: int | None = 1,
    ) -> None:
        self.product = product
        forget(product)
        self.estimator, self.reason = (estimator or Auto()).resolve(product)
        self.sampling = sampling or Sobol()
        self.samples = checks.count("samples", samples, most=MAX_SAMPLES)
        self.paths = checks.count("paths", paths, most=MAX_PATHS)
        self.seed = checks.count("seed", seed, least=0, most=MAX_SEED)
        self.replications = checks.count("replications", replications, most=MAX_REPLICATIONS)
        if parts is None:
            values = self.samples * self.values
            parts = min(-(-values // PART_VALUES), self.samples) if values > MAX_LABEL_VALUES else 1
        self.parts = checks.count("parts", parts, most=self.samples)
        self.samples = math.ceil(self.samples / self.parts)
        self._check_size()
        self._device_faults: dict[torch.device, str | None] = {}
        self.estimator.check(product)

    @property
    def values(self) -> int:
        """The numbers that one sample takes in memory, over all replications."""
        columns = 2 * len(self.product.inputs) + 1 + _GAMMA_COPIES * self._gammas
        return self.replications * columns

    def part(self, index: int) -> Self:
        """One of the `parts`, counted from 0."""
        part = copy.copy(self)
        part.seed = stream_seed(self.seed, _FIRST_PART_STREAM + index) if index else self.seed
        return part

    @property
    def bias_warning(self) -> str | None:
        """What to tell a user who chose biased labels."""
        if not (cause := self.estimator.bias(self.product) or self._too_steep()):
            return None
        right, paper = (
            Auto().resolve(self.product)[0].name.removesuffix("_gamma"),
            LikelihoodRatio(),
        )
        if right != "lrm" and not (paper.obstacle(self.product) or paper.bias(self.product)):
            right += " (or the paper's labels=lrm)"
        return f"labels={self.estimator.name} is biased here: {cause}. Use labels={right}."

    def _too_steep(self) -> str | None:
        """A ramp that no path lands on biases a pathwise derivative as a discontinuity does."""
        differentiates = isinstance(self.estimator, Pathwise | Conditional | Localised)
        steep = differentiates and self.estimator.order and pathwise_fault(self.product) == STEEP
        return STEEP if steep else None

    @with_autograd()
    def notes(self) -> list[str]:
        """Which derivatives the labels leave out, and why, and any device that failed them."""
        product, estimator, notes = self.product, self.estimator, []
        left_out = estimator.unlabelled(product) if estimator.order else {}
        best = Auto().resolve(product)[0] if left_out else estimator
        for reason in dict.fromkeys(left_out.values()):
            names = [name for name in left_out if left_out[name] == reason]
            several, labelled = (
                len(names) > 1,
                best.order and names[0] not in best.unlabelled(product),
            )
            shown = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if names[6:] else "")
            notes.append(
                f"{shown} {'have' if several else 'has'} no unbiased label, and so "
                f"train{'' if several else 's'} on prices alone: {reason}."
                + (" labels=auto has one." if labelled else "")
            )
        if price_is_discontinuous(product):
            notes.append(DISCONTINUOUS_PRICE)
        if estimator.order > 1 and estimator.cross_gamma is None and not estimator.crosses(product):
            notes.append(
                f"With {product.assets} assets, the gamma labels are the Hessian's diagonal. "
                "For all of it, set labels.cross_gamma=true."
            )
        return notes + [
            f"Paths were simulated on the CPU, as the product's code fails on {device}: {fault}. "
            "Use torch's functions, and move each tensor constant with .to(path.device)."
            for device, fault in self._device_faults.items()
            if fault
        ]

    def usable(self, device: torch.device | str) -> torch.device:
        """`device`, or the CPU if a user's code runs only there, as NumPy's does."""
        if (device := torch.device(device)).type == "cpu":
            return device
        if device not in self._device_faults:
            torch.empty(1, device=device)  # a device that does not work is no fault of the code
            fault = None
            try:
                with simulating_on(device):
                    self.dry_run()
            except SingularStepError:  # it comes from the draws, and `run` deals with it
                pass
            except Exception as error:
                with simulating_on(CPU):
                    self.dry_run()
                fault = in_one_line(error).rstrip(".")
            self._device_faults[device] = fault
        return CPU if self._device_faults[device] else device

    @property
    def float32(self) -> bool:
        """Whether the paths are worked in float32: there are many, and it does them no harm."""
        draws = self.samples * self.paths * self.product.steps * self.product.dynamics.factors
        return draws >= _FLOAT32_DRAWS and self.product.steps > 1 and self._float32_is_safe

    @cached_property
    @with_autograd()
    def _float32_is_safe(self) -> bool:
        return float32_is_safe(self.product, self.estimator)

    @with_autograd()
    def run(self, device: torch.device | str = "cpu", progress: bool = False) -> Labels:
        """Simulate on `device`. The labels are float64, even if the paths are `float32`."""
        if self.bias_warning:
            warnings.warn(self.bias_warning, LabelWarning, stacklevel=2)
        try:
            return self._run(torch.device(device), progress)
        except SingularStepError:
            fallback = SpotScore() if self.product.vary else LikelihoodRatio(control_variate=True)
            if (
                not self.reason
                or type(fallback) is type(self.estimator)
                or not sound(fallback, self.product)
            ):
                raise
        self.reason = (
            "a rare path has a later step with no density, so the first step's score is used"
        )
        warnings.warn(f"labels=auto changed to lrm: {self.reason}.", LabelWarning, stacklevel=2)
        self.estimator = fallback
        return self._run(torch.device(device), progress)

    def _run(self, device: torch.device, progress: bool) -> Labels:
        product, used = self.product, self.usable(device)
        per_replication = self.samples * self.paths * product.steps * product.dynamics.factors
        together = max(1, chunk_size(CHUNK_DRAWS, used) // per_replication)
        seeds = range(self.seed, self.seed + self.replications)
        parts: list[Labels] = []
        bar = progress_bar("Labels", self.replications * self.samples, progress)
        with simulating_on(used), bar:
            for first in range(0, len(seeds), together):
                parts += self._replications(seeds[first : first + together], used, bar.update)
        return _finite(Labels.concatenate(parts)).map(lambda tensor: tensor.to(device))

    @with_autograd()
    def dry_run(self) -> None:
        """Run a few paths, so that a fault in a user's payoff or dynamics shows at once."""
        if self.product.exercise:  # the labels would need its policy, which takes long to learn
            self.product.exercise.dry_run()
            return
        draws = Independent().draws(self.product, 7, self.seed, simulation_device())
        inputs = self.product.place(draws.inputs).requires_grad_()
        checked_estimate(self.estimator, self.product, inputs, draws.paths(range(7), 11))

    def rehearse(self) -> None:
        """Another name for `dry_run`."""
        self.dry_run()

    def _replications(
        self, seeds: range, device: torch.device, advance: Callable[[int], object]
    ) -> list[Labels]:
        product = self.product
        draws = [self.sampling.draws(product, self.samples, seed, device) for seed in seeds]
        inputs = product.place(torch.stack([each.inputs for each in draws]))
        # Sobol samples come sorted; minibatches and cross-fitting need them mixed.
        generators = (torch.Generator().manual_seed(stream_seed(seed, 3)) for seed in seeds)
        orders = torch.stack([torch.randperm(self.samples, generator=g) for g in generators])
        totals = self._totals(draws, inputs, orders.argsort(1).to(device), advance)
        parts = []
        for index, order in enumerate(orders.to(device)):
            points = inputs[index, order]
            raw = Estimate(**{name: total[index] for name, total in totals.items()})
            done = self.estimator.controlled(raw, points)
            labels = Labels.dense(
                product.inputs, product.assets, points, done.price, done.delta, done.gamma
            )
            labels = labels.with_deltas(self.estimator.delta_inputs(product))
            parts.append(labels.map(lambda tensor: tensor[None]))
        return parts

    def _totals(
        self,
        draws: Sequence[Draws],
        inputs: Tensor,
        places: Tensor,
        advance: Callable[[int], object],
    ) -> dict[str, Tensor]:
        """Each field of `Estimate`, as (replications, samples, ...), with samples at `places`."""
        per_path = self.product.steps * self.product.dynamics.factors
        draws_at_once = chunk_size(CHUNK_DRAWS, inputs.device)
        fitting = max(draws_at_once // per_path, 16_384 if per_path <= 512 else 2**23 // per_path)
        if single := self.float32:
            fitting = max(fitting, min(_FLOAT32_PATHS, 2**23 // per_path))
        blocks = math.ceil(self.paths / fitting)
        counts = [len(range(block, self.paths, blocks)) for block in range(blocks)]
        chunk = max(1, fitting // counts[0])
        totals: dict[str, Tensor] = {}
        for start in range(0, self.samples, chunk):
            rows = range(start, min(start + chunk, self.samples))
            for count in counts:
                each = [((single and one.singles) or one.paths)(rows, count) for one in draws]
                normals = each[0] if len(each) == 1 else torch.cat(each, 1)
                points = inputs[:, rows.start : rows.stop].flatten(0, 1)
                offsets = self.samples * torch.arange(len(draws), device=places.device)
                targets = (places[:, rows.start : rows.stop] + offsets[:, None]).flatten()
                for part, estimate in self._estimates(points, normals):
                    for name, value in vars(estimate).items():
                        if value is None:
                            continue
                        if name not in totals:
                            totals[name] = value.new_zeros(places.numel(), *value.shape[1:])
                        totals[name].index_add_(0, targets[part], value, alpha=count / self.paths)
            advance(len(draws) * len(rows))
        return {name: total.unflatten(0, places.shape) for name, total in totals.items()}

    def _estimates(self, points: Tensor, normals: Tensor) -> Iterator[tuple[slice, Estimate]]:
        """The estimates at `points`, in parts whose Hessians are small."""
        size = max(1, _CHUNK_GAMMAS // self._gammas) if self._gammas else len(points)
        for start in range(0, len(points), size):
            part = slice(start, start + size)
            inputs = points[part].detach().requires_grad_()
            given = self.product, self.estimator, inputs
            quick = in_float32(*given, normals[:, part].float()) if self.float32 else None
            yield (
                part,
                quick
                or checked_estimate(
                    self.estimator, self.product, inputs, normals[:, part].double()
                ),
            )

    @property
    def _gammas(self) -> int:
        """The entries of a sample's Hessian, if it has one."""
        power = 2 if self.estimator.crosses(self.product) else 1
        return (self.estimator.order > 1) * int(self.product.assets**power)

    def _check_size(self) -> None:
        product, rows = self.product, self.replications * self.samples * self.parts
        sizes = {
            "label values": (self.samples * self.values, MAX_LABEL_VALUES),
            "draws": (rows * self.paths * product.steps * product.dynamics.factors, MAX_DRAWS),
        }
        for what, (size, limit) in sizes.items():
            if size > limit:
                raise InputError(
                    f"This run needs {size:,} {what}, past the limit of {limit:,}. "
                    "Lower samples, paths or replications"
                    + (
                        ", or set labels.cross_gamma=false."
                        if self._gammas > product.assets
                        else "."
                    )
                )


def _finite(labels: Labels) -> Labels:
    for name in ("price", "delta", "gamma"):
        if not getattr(labels, name).isfinite().all():
            raise InputError(
                f"Some {name} labels are NaN or infinite. Look for an extreme parameter, or for "
                "a root or logarithm at 0 in the payoff or the dynamics, and clamp its argument."
            )
    return labels
