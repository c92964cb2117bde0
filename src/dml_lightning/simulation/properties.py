"""What is known of a product before any path is drawn. Estimators say which of it they need.

A model and a payoff declare flags. A user's subclass that replaces one of our methods inherits
none that promises something, and this is the place that settles which ones hold.
"""

from dataclasses import dataclass
from typing import Self

from dml_lightning.contracts.option import Option
from dml_lightning.contracts.payoff import FunctionPayoff, Payoff
from dml_lightning.errors import Unmet
from dml_lightning.inputs.vary import Varied
from dml_lightning.models.base import Dynamics
from dml_lightning.simulation.simulator import Simulator
from dml_lightning.simulation.timeline import ContractDates
from dml_lightning.user_code import customised, declares, overrides

_LEVELS = {"strike", "strikes", "barrier", "second_barrier", "trigger", "knock_in"}  # of any sign


@dataclass(frozen=True)
class Properties:
    """One record for a model, a payoff, their steps and what varies."""

    built_in_model: bool  #: no user's code replaces a method of ours
    built_in_payoff: bool
    runs_users_payoff: bool  #: as a subclass or as a function
    exact_steps: bool  #: finer steps would give the same price
    additive: bool  #: no step's move depends on the state, which is then affine in the noise
    smooth_steps: bool  #: no step's law is discontinuous in the state
    aggregates_steps: bool  #: the steps between two dates add up to one Gaussian step
    conditionally_gaussian: bool  #: they are Gaussian only given other draws, as under Heston
    zero_variance_steps: bool  #: one after the first can have no variance
    degeneracy: str | None  #: the setting that leaves the first step with no density
    continuous_monitoring: bool
    last_date_only: bool  #: the payoff reads no earlier spots
    nonnegative: bool  #: it never pays less than 0
    declared_continuous: bool
    declares_triggers: bool  #: its word on them holds under this model
    moving_arguments: frozenset[str]  #: those that the payoff takes, and that the inputs move

    @classmethod
    def of(cls, simulator: Simulator) -> Self:
        """Read them off the product's parts."""
        model, payoff, varied = simulator.dynamics, simulator.payoff, simulator.varied
        dates, built_in = simulator.timeline.dates, not customised(payoff)
        any_spots = isinstance(payoff, Option) or model.logarithmic
        signs_vary = bool(varied.numbers("payoff") - _LEVELS)
        degeneracies = (case.degeneracy() for case in varied.extreme_models(model))
        # A built-in option's use of the bridge is smooth in all that it reads.
        reads = () if built_in and isinstance(payoff, Option) else payoff.extra_arguments()
        return cls(
            built_in_model=not customised(model),
            built_in_payoff=built_in,
            runs_users_payoff=not built_in or isinstance(payoff, FunctionPayoff),
            exact_steps=_exact_steps(model, payoff, varied, dates),
            additive=declares(model, "additive_steps")
            and not simulator.timeline.stepping.dividends,
            smooth_steps=declares(model, "continuous_coefficients"),
            aggregates_steps=model.merges,
            conditionally_gaussian=model.mixture,
            zero_variance_steps=model.stalls,
            degeneracy=next(filter(None, degeneracies), None),
            continuous_monitoring=dates.continuous,
            last_date_only=declares(payoff, "last_date_only"),
            nonnegative=any_spots and not signs_vary and declares(payoff, "never_negative"),
            declared_continuous=payoff.continuous,
            declares_triggers=_declares_triggers(model, payoff),
            moving_arguments=_moved_by_inputs(varied).intersection(reads),
        )

    def score_obstacle(self, order: int) -> Unmet | None:
        """Why no score holds up to `order`, unless tracing proves that one does."""
        reads, continuous = self.moving_arguments, self.declared_continuous
        if not reads or (continuous and (order < 2 or not reads & {"spot", "bridge"})):
            return None
        what = "kinks" if continuous else "discontinuities"
        return Unmet(
            f"the payoff reads `{min(reads)}`, so its {what} may move with the inputs, and a "
            "score misses that"
        )


def default_steps(model: Dynamics, payoff: Payoff, varied: Varied, dates: ContractDates) -> int:
    """Enough steps for a small bias, or 0 if one for each date is exact."""
    if _exact_steps(model, payoff, varied, dates):
        return 0
    enough = max(case.default_steps(dates.longest) for case in varied.extreme_models(model))
    if dates.continuous:  # an exact bridge leaves only the time of a hit unknown
        enough = enough // 4 if declares(model, "exact_bridge") else enough * 4
    return max(enough, 1)


def beyond_closed_forms(simulator: Simulator, known: Properties, exercise: bool) -> str | None:
    """Why the hand-written conditional formulas do not hold, if they do not."""
    timeline, varied = simulator.timeline, simulator.varied.numbers("dynamics", "clock")
    counts_vary = {"intensity", "maturity", "time"} & varied
    terms = {
        "early exercise": exercise,
        "a payoff with methods of its own": not known.built_in_payoff,
        "a model with methods of its own": not known.built_in_model,
        "cash dividends": timeline.stepping.dividends,
        "uneven numbers of steps between the dates": not (known.aggregates_steps or timeline.even),
        "a varied number of jumps": counts_vary and "intensity" in simulator.dynamics.parameters(),
    }
    term = simulator.payoff.special_term() or next((name for name in terms if terms[name]), None)
    return term and f"the hand-written formulas do not cover {term}"


def _exact_steps(model: Dynamics, payoff: Payoff, varied: Varied, dates: ContractDates) -> bool:
    if not declares(model, "exact_scheme"):
        return False
    bridged = declares(model, "exact_bridge") and declares(payoff, "exact_bridge")
    off_knots = varied.of("clock") and model.curve_parameters()
    return not dates.continuous or (bridged and not off_knots)


def _declares_triggers(model: Dynamics, payoff: Payoff) -> bool:
    stated = not customised(payoff) or overrides(payoff, "declared_triggers")
    return stated and not payoff.ramp and not overrides(model, "observe")


def _moved_by_inputs(varied: Varied) -> frozenset[str]:
    """Of the arguments that a payoff may take beside the path."""
    numbers, moved = varied.numbers("dynamics", "clock"), {"spot", "bridge"}
    if "maturity" in numbers:
        moved.add("dates")
    if {"maturity", "time", "rate"} & numbers:
        moved.add("discounts")
    return frozenset(moved)
