"""Where a product is discontinuous: as its payoff declares, or as tracing its code shows.

Each finding is made once, and kept on the product.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Self, TypeVar, cast

import torch
from torch import Tensor

from dml_lightning.contracts.contract import Contract
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.contracts.triggers import Declared, Trigger
from dml_lightning.errors import InputError
from dml_lightning.product import Product
from dml_lightning.simulation.paths import Paths
from dml_lightning.tracing.discontinuities import PATHS, Trace, trace_payoff, trace_steps

Found = TypeVar("Found")

DISCONTINUOUS_PRICE = (
    "The SDE's coefficients are discontinuous in the spot, and so is the price on these steps. "
    "A network smooths that over. Smooth the coefficients, or take more steps."
)
_PROBE_SEED = 2**61  # past every training and reference seed
_NO_VARIANCE = 1e-24
_STRESSED_PATHS = 512


@dataclass(frozen=True)
class Discontinuities:
    """What is known of a payoff, or of a model's steps. The defaults describe a smooth one."""

    count: int = 0
    comparisons: int = 0  #: the simple ones that they are made of
    hidden: str | None = None  #: the function through which it may be discontinuous unseen
    kinked: bool = False
    monotone: bool = True  #: each is crossed only once as all spots rise
    nested: bool = False  #: a quantity that is compared is itself discontinuous
    moved_by_inputs: bool = False  #: other than through the path, as by today's spot
    moving_terms: frozenset[str] = frozenset()  #: the payoff's varied terms that move one
    triggers: Sequence[Trigger] | None = None  #: if they were declared
    trace: Trace | None = None  #: if they were traced

    @property
    def continuous(self) -> bool:
        return not (self.hidden or self.count)

    @classmethod
    def declared(cls, declared: Declared) -> Self:
        """From a payoff's own word."""
        triggers = declared.triggers
        return cls(
            count=len(triggers),
            comparisons=sum(each.comparisons for each in triggers),
            kinked=declared.kinked,
            monotone=all(each.monotone for each in triggers),
            moving_terms=frozenset(term for each in triggers for term in each.terms),
            triggers=triggers,
        )

    @classmethod
    def traced(cls, trace: Trace, terms: Sequence[str] = ()) -> Self:
        """From a trace, in which the payoff had those varied `terms`."""
        distances = [each.distance for each in trace.triggers]
        return cls(
            count=len(trace.discontinuities),
            comparisons=len(distances),
            hidden=trace.hidden,
            kinked=trace.kinked,
            monotone=all(each.trend for each in distances),
            nested=any(each.discontinuities for each in distances),
            moved_by_inputs=trace.moves_with_inputs,
            moving_terms=frozenset(t for at, t in enumerate(terms) if trace.moves_with_term(at)),
            trace=trace,
        )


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
    """Paths of the size that a trace takes."""
    inputs, draws = probe(product, 1, PATHS)
    # The tracer knows an input by its gradient function, and the spots by their own storage.
    paths = product.chain(inputs.clone(), draws)
    ends = inputs.new_tensor([[*product.varied.point(share).values()] for share in (0, 1)])
    terms = {name: each.detach().clone() for name, each in paths.terms.items()}
    ranges = product.varied.by_sample("payoff", ends)
    return replace(paths, start=paths.start.clone(), terms=terms, term_ranges=ranges, looped=True)


@once_per_product
def payoff_discontinuities(product: Product) -> Discontinuities:
    """Those of the payoff. One that declares its triggers, or continuity, is taken at its word."""
    if product.exercise:
        return replace(exercise_discontinuities(product), hidden="the exercise policy", kinked=True)
    if product.properties.continuous_monitoring and _has_no_variance(product):
        return Discontinuities(hidden="a barrier that is monitored with no variance", kinked=True)
    if product.payoff.continuous:
        return Discontinuities(kinked=True, triggers=[])
    if product.properties.declares_triggers and not product.looped:
        declared = product.payoff.declared_triggers(product.dates, product.assets)
        if declared is not None:
            return Discontinuities.declared(declared)
    return traced_discontinuities(product)


def traced_discontinuities(product: Product) -> Discontinuities:
    """Those that tracing the payoff's code finds, whatever it declares."""
    paths = traced_paths(product)
    trace = trace_payoff(paths)
    if trace.hidden and not product.dynamics.logarithmic and _spots_stay_positive(product):
        trace = trace_payoff(paths, positive=True)  # it may only have divided by a spot
    found = Discontinuities.traced(trace, list(paths.terms))
    if product.looped and found.count and not found.hidden:
        return replace(found, hidden="code that runs for one sample at a time")
    return found


@once_per_product
def never_negative(product: Product) -> bool:
    """Whether the price cannot be negative, as the payoff declares or as a trace proves."""
    if product.nonnegative or not product.properties.runs_users_payoff:
        return product.nonnegative
    if product.exercise:
        plain = cast(Product, product.exercise.plain)
        return not product.exercise.terms.may_charge and never_negative(plain)
    trace = payoff_discontinuities(product).trace or trace_payoff(traced_paths(product))
    return trace.nonnegative


@once_per_product
def exercise_discontinuities(product: Product) -> Discontinuities:
    """Those of a product with early exercise, apart from the policy's boundary."""
    feature = product.exercise
    assert feature is not None
    plain = cast(Product, feature.plain)
    own, amount = payoff_discontinuities(plain), feature.terms.amounts[0]
    # A contract's state decides where a fixed amount can be taken.
    follows_payoff = amount is None or isinstance(plain.payoff, Contract)
    users_code = isinstance(amount, Payoff) or (follows_payoff and own.trace is not None)
    if not users_code or own.hidden or own.moved_by_inputs or (own.count and amount is None):
        return own
    paths, inputs = traced_paths(plain), probe(plain, 1, PATHS)[0]

    def all_cash(states: Tensor) -> Tensor:
        rollout = feature.rollout(paths, states, inputs)
        amounts = (rollout.amount(period).tanh() for period in range(1, len(feature.terms.starts)))
        return sum(amounts, paths.value(states))

    return Discontinuities.traced(trace_payoff(paths, all_cash), list(paths.terms))


@once_per_product
def step_discontinuities(product: Product) -> Discontinuities:
    """Those of a step's law, in the state that it starts from."""
    if product.additive:
        return Discontinuities()
    paths = traced_paths(product)
    if product.smooth_dynamics:  # what cannot be traced in it is a table, which has kinks
        first = trace_steps(replace(paths, steps=paths.steps[:2]))
        return Discontinuities(kinked=bool(first.hidden))
    return Discontinuities.traced(trace_steps(paths))


@once_per_product
def price_is_discontinuous(product: Product) -> bool:
    """Whether the first step's law is discontinuous in today's spots, and so the scheme's price."""
    if product.additive or product.smooth_dynamics:
        return False
    paths = traced_paths(product)
    return bool(trace_steps(replace(paths, steps=paths.steps[:1]), first=0).discontinuities)


def _spots_stay_positive(product: Product) -> bool:
    """Whether they do on paths with twice the noise, so that a real path all but surely does."""
    inputs, draws = probe(product, _STRESSED_PATHS, 1)
    try:
        paths = product.chain(inputs.detach(), 2 * draws)
        states = [paths.start, *paths.run()]
    except InputError:
        return False
    return all(bool(state[..., : product.assets].min() > 0) for state in states)


def _has_no_variance(product: Product) -> bool:
    """Whether a step's bridge is a straight line, which a barrier cuts off at once."""
    if not product.degeneracy():
        return False
    paths = product.chain(*probe(product, 1, 1))
    variances = (
        step.law(paths.start).variance() if step.variance is None else step.variance
        for step in paths.steps
    )
    return any(bool(each.min() < _NO_VARIANCE) for each in variances)
