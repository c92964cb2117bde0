"""All that the estimators need to know of a product, found once and remembered."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TypeVar, cast

import torch
from torch import Tensor

from dml_lightning.contracts.payoff import Payoff
from dml_lightning.labels.conditioning.preintegration import Preintegration
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.discontinuities import PATHS, Discontinuities, trace_payoff, trace_steps

Found = TypeVar("Found")

_PROBE_SEED = 2**61  # past every training and reference seed


def once_per_product(find: Callable[[Product], Found]) -> Callable[[Product], Found]:
    """Keep what `find` returns in the product's `analysis`."""
    key = f"{find.__module__}.{find.__qualname__}"

    @wraps(find)
    def remembered(product: Product) -> Found:
        if key not in product.analysis:
            with torch.inference_mode(False), torch.enable_grad():
                product.analysis[key] = find(product)
        return cast(Found, product.analysis[key])

    return remembered


def forget(product: Product) -> None:
    """Have `product` analysed afresh: a number that its payoff reads may have been changed."""
    product.analysis.clear()
    if product.exercise:
        forget(cast(Product, product.exercise.plain))


def probe(product: Product, samples: int, paths: int) -> tuple[Tensor, Tensor]:
    """Inputs from the training law, and draws for them, that no label shares."""
    generator = torch.Generator().manual_seed(_PROBE_SEED)

    def normals(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    inputs = product.place(normals(samples, len(product.inputs))).requires_grad_()
    return inputs, normals(product.steps, samples, paths, product.dynamics.factors)


def traced_paths(product: Product) -> Paths:
    """A chain of the size that a survey takes."""
    inputs, draws = probe(product, 1, PATHS)
    # The tracer knows an input by its gradient function, and the spots by their own storage.
    chain = product.chain(inputs.clone(), draws)
    ends = inputs.new_tensor([[*product.varied.point(share).values()] for share in (0, 1)])
    terms = {name: each.detach().clone() for name, each in chain.terms.items()}
    ranges = product.varied.by_sample("payoff", ends)
    return replace(chain, start=chain.start.clone(), terms=terms, term_ranges=ranges, looped=True)


@once_per_product
def payoff_discontinuities(product: Product) -> Discontinuities:
    """Where the payoff can jump. One that is declared continuous is taken at its word."""
    if product.exercise:
        return replace(exercise_discontinuities(product), hidden="the exercise policy", kinked=True)
    if product.payoff.continuous:
        return Discontinuities(kinked=True)
    analysis = trace_payoff(traced_paths(product))
    if product.looped and not (analysis.continuous or analysis.hidden):
        return replace(analysis, hidden="code that runs for one sample at a time")
    return analysis


@once_per_product
def exercise_discontinuities(product: Product) -> Discontinuities:
    """Where a product with an exercise right can jump, but for the policy's boundary."""
    feature = product.exercise
    assert feature is not None
    plain = cast(Product, feature.plain)
    own, amount = payoff_discontinuities(plain), feature.terms.amounts[0]
    traced = isinstance(amount, Payoff) or (amount is None and not plain.payoff.continuous)
    if not traced or own.hidden or own.moves_with_inputs or (own.jumps and amount is None):
        return own
    chain, inputs = traced_paths(plain), probe(plain, 1, PATHS)[0]

    def all_cash(states: Tensor) -> Tensor:
        rollout = feature.rollout(chain, states, inputs)
        amounts = (rollout.amount(period).tanh() for period in range(1, len(feature.terms.starts)))
        return sum(amounts, chain.value(states))

    return trace_payoff(chain, all_cash)


@once_per_product
def step_discontinuities(product: Product) -> Discontinuities:
    """Where a step's law can jump with the state that it starts from."""
    if product.additive:
        return Discontinuities()
    chain = traced_paths(product)
    if product.smooth_dynamics:  # what cannot be traced in it is a table, which has kinks
        return Discontinuities(
            kinked=bool(trace_steps(replace(chain, steps=chain.steps[:2])).hidden)
        )
    return trace_steps(chain)


@once_per_product
def preintegration(product: Product) -> Preintegration:
    """The plan for integrating the payoff's jumps out."""
    return Preintegration(payoff_discontinuities(product))
