"""Whether a user's dynamics have the density that a score needs, as some paths show it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.labels.analysis import once_per_product, probe
from dml_lightning.models.base import Gaussian, SingularStepError
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths, States

_PROBE_PATHS = 512
_STRESSES = (1, 2, 4)  # times the noise: an event of 8 deviations then takes 2


@dataclass(frozen=True)
class Density:
    """The defaults describe steps with a density."""

    singular_step: int | None = None  #: the first that has none
    untracked: bool = False  #: autograd misses how the first step depends on the spots
    #: Which states have noise, if the spots do, the rest never do, and the former have a density.
    noisy: Tensor | None = None


@once_per_product
def density(product: Product) -> Density:
    """Look at the steps of a few hundred paths."""
    if product.smooth_dynamics:
        return Density()
    inputs, draws = probe(product, _PROBE_PATHS, 1)
    paths, untracked = product.chain(inputs.detach(), draws), _untracked(product, inputs, draws[:1])
    states = paths.run()
    for index, (step, before) in enumerate(zip(paths.steps, [paths.start, *states], strict=False)):
        try:
            step.law(before).noise(states[index])
        except InputError:
            return Density(index, untracked, _noisy_states(paths, states))
    return Density(None, untracked)


@once_per_product
def may_turn_singular(product: Product) -> bool:
    """Whether a later step has no density on some rare path, as paths with more noise show."""
    if product.smooth_dynamics or density(product).noisy is not None:
        return False
    inputs, draws = probe(product, _PROBE_PATHS, 1)
    for stress in _STRESSES:
        paths = product.chain(inputs.detach(), stress * draws)
        state = paths.start
        try:
            for step in paths.steps:
                law = step.law(state)
                state = law.sample(step.noise)
                law.noise(state)
        except SingularStepError:
            return True
        except InputError:  # such wild paths may leave the coefficients' domain
            break
    return False


def noisy_log_density(paths: Paths, states: States, noisy: Tensor) -> Tensor:
    """That of the `noisy` states' path, given which the others follow from the start."""
    state, total, noisy = paths.start, paths.start.new_zeros(()), noisy.to(paths.start.device)
    for step, after in zip(paths.steps, states, strict=True):
        law = step.law(state)
        if (law.variance() * ~noisy).any():
            raise InputError(
                "A state has noise on some steps and none on others, so no score exists. "
                "Give it noise on every step, or use labels=none."
            )
        total = total + _marginal(law, noisy).log_density(after[..., noisy])
        state = torch.where(noisy, after, law.mean)
    return total


def _marginal(law: Gaussian, kept: Tensor) -> Gaussian:
    mean, scale = (part[..., kept] for part in torch.broadcast_tensors(law.mean, law.scale))
    if law.mix is None:
        return Gaussian(mean, scale)
    rows = law.mix[..., kept, :]
    factor, failed = torch.linalg.cholesky_ex(rows @ rows.mT)
    pivots = factor.diagonal(dim1=-2, dim2=-1) / rows.norm(dim=-1)
    singular = failed.any() or (pivots < 1e-6).any()
    return Gaussian(mean, scale * 0 if singular else scale, factor)


def _noisy_states(paths: Paths, states: States) -> Tensor | None:
    variance = paths.steps[0].law(paths.start).variance() + torch.zeros_like(paths.start)
    noisy = variance.flatten(0, 1).any(0)
    try:
        noisy_log_density(paths, states, noisy)
    except InputError:
        return None
    return noisy if noisy[: paths.dynamics.assets].all() else None


def _untracked(product: Product, inputs: Tensor, draws: Tensor) -> bool:
    """Whether autograd's slopes of the first step often differ from finite differences."""

    def moved(start: Tensor) -> Tensor:
        return product.chain(start, draws, merged=False).run()[0].sum((1, 2))

    bump = 1e-3 * (inputs.detach() - inputs.detach().roll(1, 0))
    bump[:, product.assets :] = 0
    (slopes,) = torch.autograd.grad(moved(inputs).sum(), inputs)
    with torch.no_grad():
        exact, rough = (slopes * bump).sum(1), (moved(inputs + bump) - moved(inputs - bump)) / 2
    return bool(((exact - rough).abs() > 0.002 * exact.abs()).double().mean() > 0.1)
