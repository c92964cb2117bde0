"""A product in words: how it was understood, and which of its settings look like mistakes."""

from collections.abc import Sequence

from dml_lightning.models.base import Dynamics
from dml_lightning.simulation.properties import Properties
from dml_lightning.simulation.simulator import Simulator

_MOST_YEARS = 60  # a longer maturity was probably typed in days


def summary(simulator: Simulator, known: Properties, exercise: str | None) -> str:
    """The contract, its dates, the model and its steps, in a line."""
    payoff, dynamics, timeline = simulator.payoff, simulator.dynamics, simulator.timeline
    terms, own = payoff.describe_terms(), type(payoff).__name__
    if not known.built_in_payoff and not f"{terms},".startswith(f"{own},"):
        terms = f"{own}, changed from: {terms}"
    if moved := simulator.varied.of("payoff"):
        terms += f" (varied: {', '.join(moved[:3])}{', ...' * (len(moved) > 3)})"
    if exercise:
        terms += f", {exercise}"

    model = dynamics.describe_model()
    if dynamics.assets > 1:
        model += f" on {dynamics.assets} assets"
    extras = [f"a {name} curve" for name in dynamics.curve_parameters()]
    if count := len(timeline.stepping.dividends):
        extras.append(f"{count} ex-date{'s' * (count > 1)}")
    if extras:
        model += f" with {', '.join(extras)}"
    steps = f"{timeline.steps}{' exact' * known.exact_steps} step{'s' * (timeline.steps > 1)}"
    return f"{terms}; {timeline.dates.own}; {model}, {steps}"


def notes(simulator: Simulator) -> list[str]:
    """What a user should know of how the contract and the market were read."""
    dates, varied = simulator.timeline.dates.own, simulator.varied
    found = simulator.payoff.spot_notes(simulator.spots, dates) + varied.notes()
    if "maturity" in varied.inputs and len(dates.times) > 1:
        found.append(
            "Varying the maturity stretches all the dates in proportion, so the sensitivity "
            "to it is not theta. For theta, vary time, which keeps the dates fixed."
        )
    return found


def warnings(simulator: Simulator) -> list[str]:
    """Settings that seem to be in the wrong unit, each with its fix."""
    spots, varied, longest = simulator.spots, simulator.varied, simulator.timeline.dates.longest
    covariance = simulator.loadings @ simulator.loadings.T
    each_payoff = [
        payoff.unit_slips(spots, covariance, simulator.dynamics.logarithmic)
        for payoff in varied.extreme_payoffs(simulator.payoff)
    ]
    found = model_unit_errors(varied.extreme_models(simulator.dynamics), spots.tolist(), longest)
    found.extend(sorted(each_payoff, key=len, reverse=True)[0])
    if longest > _MOST_YEARS:
        found.append(f"Dates and the maturity are in years, and the last is {longest:g}.")
    if (simulator.timeline.stepping.total_dividends(spots) > spots.abs() / 2).any():
        found.append("The cash dividends pass half the spot. Give them in the spot's units.")
    return found


def model_unit_errors(models: Sequence[Dynamics], spots: list[float], longest: float) -> list[str]:
    """The warnings of whichever of `models` has the most. The worst errors raise `InputError`."""
    each = [model.unit_slips(spots, longest) for model in reversed(models)]
    return max(each, key=len)
