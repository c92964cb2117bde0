"""The bias of a scheme's time steps, from the same paths on finer steps."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.devices import simulation_device
from dml_lightning.labels.estimators.auto import unbiased
from dml_lightning.labels.estimators.base import Estimator
from dml_lightning.labels.estimators.pathwise import NoLabels
from dml_lightning.product import Product
from dml_lightning.simulation.stepping import MAX_DRAWS_PER_PATH, MAX_STEPS
from dml_lightning.validation import batches, points
from dml_lightning.validation.units import price_unit

POINTS = 24
_FINEST = 64  # steps, or four times the product's if that is more
_MARGIN = 10  # the largest bias over its noise, so that a smaller one today shows too
_SOBOL_STEPS = 256  # finer steps are filled in by independent draws
_TOLERANCE = 2e-4  # of the price's unit, for steps that are left to us
_MOST_CHOSEN = 256
_CHOICE_WORK = 1.0


@dataclass(frozen=True)
class StepBias:
    """The scheme's price less the continuous model's. Each is (points,)."""

    bias: Tensor
    stderr: Tensor

    @property
    def least(self) -> Tensor:
        """The size of the bias that is beyond its noise."""
        return (self.bias.abs() - 2 * self.stderr).clamp(min=0)


def step_bias(
    product: Product, inputs: Tensor, enough: float, work: float, cache_key: str | None = None
) -> StepBias:
    """The bias at `inputs`, to a tenth of its size or a third of `enough`, if `work` allows.

    The limit is extrapolated from the two finest of three grids, as for a scheme of first order.
    """
    finest = 4 * 2 ** max(0, math.ceil(math.log2(_FINEST / (4 * product.steps))))
    while finest > 2 and finest * product.steps * product.dynamics.factors > MAX_DRAWS_PER_PATH:
        finest //= 2
    middle = max(1, finest // 4)
    grids = {cuts: product.refined(cuts) if cuts > 1 else product for cuts in (1, middle, finest)}
    estimators = {cuts: _prices(grid) for cuts, grid in grids.items()}
    drawn = max(cuts for cuts in grids if cuts == 1 or cuts * product.steps <= _SOBOL_STEPS)
    run = 2**22 // (grids[finest].steps * product.dynamics.factors)  # paths in memory at a time

    def batch(index: int) -> batches.Batch:
        generator = torch.Generator(simulation_device()).manual_seed(index)

        def prices(normals: Tensor) -> batches.Batch:
            found = {}
            for cuts, grid in grids.items():
                paired = _on_grid(normals, grid.steps, generator)
                normals = paired if cuts > drawn else normals
                found[cuts] = batches.estimate(grid, estimators[cuts], inputs, paired)["price"]
            limit = found[finest] + (found[finest] - found[middle]) / (finest / middle - 1)
            return {"bias": found[1] - limit}

        blocks = batches.draws(grids[drawn], index, paths)
        return batches.average(prices, (part for each in blocks for part in each.split(run, 2)))

    each = sum(batches.work(grid, estimators[cuts], len(inputs)) for cuts, grid in grids.items())
    most = max(batches.affordable(work / each), 256)
    paths = min(most, 2048)
    while True:
        found = batches.run_batches(batch, cache_key and f"{cache_key} steps {paths}")
        bias, stderr = batches.mean_and_stderr(found["bias"])
        wanted = max(bias.abs().max().item() / _MARGIN, enough / 3, 1e-300)
        excess = stderr.max().item() / wanted
        if not excess > 1 or paths >= most:
            return StepBias(bias, stderr)
        paths = batches.more_paths(paths, excess, most)


def enough_steps(product: Product, tolerance: float | None = None) -> Product:
    """The same contract on steps that bias its price by under 2 bp, up to 256 of them.

    A `tolerance`, in the price's units, replaces the 2 bp and allows up to `most_steps`.
    It is `product` itself if its scheme is exact or its steps were given.
    """
    if product.exact_steps or product.steps_given:
        return product
    with torch.inference_mode(False), torch.no_grad():
        test = product.test_inputs(256)
        inputs = torch.cat([points.today(product), points.spread_out(product, test, POINTS // 2)])
        normals = next(batches.draws(product, 0, 256 * batches.BATCHES))
        rough = batches.estimate(product, _prices(product), inputs, normals)["price"]
        chosen, most = product, most_steps(product)
        if tolerance is None:
            tolerance, most = _TOLERANCE * price_unit(product, rough)[0], min(_MOST_CHOSEN, most)
        while chosen.steps < most:
            found = step_bias(chosen, inputs, tolerance, _CHOICE_WORK)
            if not found.least.max() > tolerance:
                break
            size = found.bias[found.least.argmax()].abs().item()
            chosen = product.with_steps(min(steps_for(chosen, size, tolerance), most))
    return chosen


def steps_for(product: Product, bias: float, wanted: float) -> int:
    """The steps, by doubling, that take a `bias` of first order down to `wanted`."""
    return product.steps * 2 ** max(1, math.ceil(math.log2(bias / max(wanted, 1e-9 * bias))))


def most_steps(product: Product) -> int:
    """The most steps, by doubling, that the limits allow."""
    limit = min(MAX_STEPS, MAX_DRAWS_PER_PATH // product.dynamics.factors)
    return product.steps * 2 ** max(0, math.floor(math.log2(limit / product.steps)))


def _prices(product: Product) -> Estimator:
    """The prices of least variance: the plain ones, if the coefficients depend on the state."""
    return unbiased(product, 0)[0] if product.additive or product.exercise else NoLabels()


def _on_grid(normals: Tensor, steps: int, generator: torch.Generator) -> Tensor:
    """Draws of the same Brownian paths on `steps` steps: by sums, or by a Brownian bridge."""
    if steps <= len(normals):
        return normals.unflatten(0, (steps, -1)).sum(1) * (steps / len(normals)) ** 0.5
    shape = (len(normals), steps // len(normals), *normals.shape[1:])
    fresh = torch.randn(shape, generator=generator, dtype=normals.dtype, device=normals.device)
    return (fresh - fresh.mean(1, keepdim=True) + normals[:, None] / shape[1] ** 0.5).flatten(0, 1)
