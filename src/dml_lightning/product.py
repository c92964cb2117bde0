"""A product is a dynamics times a payoff. This is the front of the parts that do its work."""

import copy
import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.payoff import FunctionPayoff, Payoff, SpotLevel
from dml_lightning.errors import InputError, Unmet
from dml_lightning.exercise.feature import ExerciseFeature
from dml_lightning.exercise.terms import Exercise, ExerciseTerms
from dml_lightning.inputs.high_gamma import high_gamma_regions
from dml_lightning.inputs.space import InputSpace
from dml_lightning.inputs.spots import LognormalSpots, Spots
from dml_lightning.inputs.vary import Varied
from dml_lightning.market.dates import When, calendar_date
from dml_lightning.models.base import Dynamics
from dml_lightning.simulation import description, market_notes
from dml_lightning.simulation.clock import check_clock
from dml_lightning.simulation.paths import Paths
from dml_lightning.simulation.properties import Properties, beyond_closed_forms, default_steps
from dml_lightning.simulation.simulator import Simulator
from dml_lightning.simulation.stepping import MAX_STEPS
from dml_lightning.simulation.timeline import ContractDates, StepSetting, Timeline
from dml_lightning.work import PathWork


class Product:
    """What to price, and over which inputs. It does not change once it is made.

    The inputs are the spots, then the numbers in `vary`, each uniform on its [low, high].

    Args:
        maturity: In years, or a calendar date. None is the payoff's last listed date, or else 1.
        steps: The model's steps. They are also the dates of a payoff that has none of its own.
            None takes one for each date if the scheme is exact, and else enough for a small bias.
        max_step: The longest step in years, or "auto" for enough. It never changes the contract.
        vary: Any number of the dynamics or the payoff, an entry such as `vol_2`, all entries as
            `vol_each`, the `maturity`, or `time`, which ages the trade with its dates fixed.
        today: The date from which calendar dates are counted, by Actual/365.
        exercise: The holder's or the issuer's right to end the contract early.
        notional: What the report's basis points are of. None takes the contract's evident size.

    >>> from dml_lightning import BlackScholes, Digital
    >>> Product(BlackScholes(), Digital(strike=1.1), vary={"vol": [0.1, 0.4]}).inputs
    ['spot', 'vol']
    """

    _exercise: ExerciseFeature | None = None
    _is_copy = False

    @torch.inference_mode(False)
    def __init__(
        self,
        dynamics: Dynamics,
        payoff: Payoff | Callable[..., Tensor],
        spot: float | Sequence[float] = 1.0,
        maturity: When | None = None,
        steps: int | None = None,
        spots: Spots | None = None,
        vary: Mapping[str, Sequence[float]] | None = None,
        max_step: float | str | None = None,
        today: datetime.date | str | None = None,
        exercise: Exercise | None = None,
        notional: float | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise InputError(f"dynamics must be a Dynamics, such as Euler, not {dynamics!r}.")
        self._today = None if today is None else calendar_date("today", today)
        self.notional = None if notional is None else checks.number("notional", notional, above=0)
        self._model, self._spots = dynamics.in_years_from(self._today), spots or LognormalSpots()
        self._spot = _checked_spot(spot, dynamics, self._spots)
        centre = torch.tensor(self._spot, dtype=torch.float64).expand(dynamics.assets)
        steps = None if steps is None else checks.count("steps", steps, most=MAX_STEPS)

        payoff = payoff if isinstance(payoff, Payoff) else FunctionPayoff(payoff)
        payoff, dates = ContractDates.of(payoff, maturity, steps, self._today)
        self._weights = payoff.asset_weights(dynamics.assets)
        payoff = payoff.from_spots(centre)
        varied = Varied(vary, self._model, payoff, dates.maturity, self._today)
        dates = replace(dates, longest=varied.ranges.get("maturity", (dates.maturity,))[-1])
        models = varied.extreme_models(self._model)
        description.model_unit_errors(models, centre.tolist(), dates.longest)

        payoff, setting = varied.payoff_at(payoff), StepSetting(steps, max_step)
        self._simulator = _simulator(self._model, payoff, varied, centre, dates, setting)
        self._levels = [
            level
            for extreme in varied.extreme_payoffs(payoff)
            for level in extreme.spot_levels(centre, dates.own)
        ]
        check_clock(self.vary, self.dynamics, self.timeline.first_stop, dates.own)
        if exercise is not None:
            terms = ExerciseTerms.of(exercise, payoff, dates, self.properties, self._today)
            self._exercise = ExerciseFeature(exercise, terms, plain=self._with(self._simulator))

    # Its parts

    @property
    def timeline(self) -> Timeline:
        """Its dates, and the steps between them."""
        return self._simulator.timeline

    @cached_property
    @torch.inference_mode(False)
    def space(self) -> InputSpace:
        """Its inputs, and where they are sampled."""
        deviations, positive = self.loadings.norm(dim=1), self.dynamics.logarithmic
        high_gamma = partial(high_gamma_regions, self)
        spots = self.spots, self.varied, self.centre, deviations, positive, high_gamma
        return InputSpace(*spots, self.payoff)

    @cached_property
    def properties(self) -> Properties:
        """What is known of it before any path is drawn."""
        return Properties.of(self._simulator)

    @cached_property
    def analysis(self) -> dict[str, Any]:
        """What the estimators have found out about it. A copy starts with none."""
        return {}

    @property
    def exercise(self) -> ExerciseFeature | None:
        """Its early exercise, with the policy."""
        return self._exercise

    # The model and the contract

    @property
    def dynamics(self) -> Dynamics:
        """The model, with its calendar dates as years and its scheme settled."""
        return self._simulator.dynamics

    @dynamics.setter
    def dynamics(self, dynamics: Dynamics) -> None:
        self._swap("dynamics", dynamics)

    @property
    def payoff(self) -> Payoff:
        """The payoff, on its dates."""
        return self._simulator.payoff

    @payoff.setter
    def payoff(self, payoff: Payoff) -> None:
        self._swap("payoff", payoff)

    @property
    def assets(self) -> int:
        """How many spots there are."""
        return self.dynamics.assets

    @property
    def spot(self) -> float | list[float]:
        """Today's spot, as it was given."""
        return self._spot

    @property
    def centre(self) -> Tensor:
        """The spot of each asset: (assets,)."""
        return self._simulator.spots

    @property
    def loadings(self) -> Tensor:
        """Each asset's σ√T today, in the spot's units, split by factor: (assets, factors)."""
        return self._simulator.loadings

    @property
    def weights(self) -> Tensor:
        """The mix of assets that matters most to the payoff: (assets,)."""
        return self._weights

    @property
    def timed_levels(self) -> list[SpotLevel]:
        """Each strike, barrier and trigger that is known, as spots, and when it is first tested."""
        return self._levels

    @property
    def levels(self) -> tuple[tuple[float, ...], ...]:
        """Each asset's spot at the strikes, barriers and triggers that are known."""
        each = [spots.tolist() for spots, _ in self.timed_levels]
        return tuple(tuple(sorted({at[asset] for at in each})) for asset in range(self.assets))

    # Its inputs

    @property
    def inputs(self) -> list[str]:
        """The names of the pricer's inputs, spots first."""
        return self.space.names

    @property
    def spots(self) -> Spots:
        """How the spots are sampled."""
        return self._spots

    @property
    def varied(self) -> Varied:
        """The inputs beside the spots."""
        return self._simulator.varied

    @property
    def vary(self) -> dict[str, tuple[float, float]]:
        """The range of each of those."""
        return self.varied.ranges

    @property
    def today_inputs(self) -> Tensor:
        """Today's inputs: (inputs,). A number whose own value is outside its range is central."""
        return self.varied.today(self.centre)

    @property
    def extreme_models(self) -> list[Dynamics]:
        """The model in the middle of `vary`, and at both ends of each range."""
        return self.varied.extreme_models(self.dynamics)

    def place(self, normals: Tensor) -> Tensor:
        """Training inputs from independent standard normals, both (..., inputs)."""
        return self.space.place(normals)

    def normals(self, inputs: Tensor) -> Tensor:
        """The inverse of `place`."""
        return self.space.normals(inputs)

    def test_inputs(self, points: int = 4096) -> Tensor:
        """Where errors are measured: an even grid for one input, else `points` fixed draws."""
        return self.space.test_inputs(points)

    # Its dates and steps

    @property
    def today(self) -> datetime.date | None:
        """The date from which calendar dates are counted."""
        return self._today

    @property
    def maturity(self) -> float:
        """The last date on which it reads the spots, in years."""
        return self.timeline.dates.maturity

    @property
    def longest(self) -> float:
        """The longest maturity among the inputs."""
        return self.timeline.dates.longest

    @property
    def times(self) -> tuple[float, ...]:
        """The dates of the payoff's path, in years."""
        return self.timeline.times

    @property
    def dates(self) -> int:
        """How many of those there are."""
        return len(self.times)

    @property
    def grid(self) -> tuple[float, ...]:
        """The end of each step, in years."""
        return self.timeline.grid

    @property
    def steps(self) -> int:
        """How many steps there are."""
        return self.timeline.steps

    @property
    def first_steps(self) -> int:
        """How many steps lie up to the first date or cash dividend."""
        return self.timeline.stepping.stops[0]

    @property
    def steps_given(self) -> bool:
        """Whether the user chose the steps."""
        return self.timeline.setting.given

    def steps_setting(self, steps: int) -> str:
        """What to type for at least `steps` steps on the same contract, such as `steps=64`."""
        ((name, value),) = self.timeline.setting_for(steps).items()
        return f"{name}={value}"

    # Its paths, and products like it

    def chain(self, inputs: Tensor, draws: Tensor, merged: bool = True) -> Paths:
        """The paths from `inputs` (samples, inputs) for `draws` (steps, samples, paths, factors).

        Where the dynamics allow, `merged` makes one step of all those between two dates. The paths
        on those dates are the same either way. Draws with one sample serve every sample. Draws for
        the first steps alone give paths that stop there.
        """
        paths = self._simulator.paths(inputs, draws, merged)
        return self.exercise.attach(paths, inputs) if self.exercise else paths

    @property
    def path_work(self) -> PathWork:
        """What one of its paths takes."""
        return self._simulator.work(self.exercise.work if self.exercise else 0.0)

    def refined(self, parts: int) -> Self:
        """The same contract and scheme, with each step cut into equal `parts`."""
        timeline = self.timeline.cut(checks.count("parts", parts))
        return self._with(replace(self._simulator, timeline=timeline))

    def with_steps(self, steps: int) -> Self:
        """The product that `steps_setting(steps)` gives, which has at least that many."""
        changed: dict[str, Any] = self.timeline.setting_for(steps)
        parts = self._model, self.payoff, self.varied, self.centre, self.timeline.dates
        return self._with(_simulator(*parts, replace(self.timeline.setting, **changed)))

    def stopped_at_barriers(self) -> Self:
        """The same product, whose training inputs do not cross a continuous barrier."""
        if self.space.stops_at_barriers or self.space.live_side is None:
            return self
        other = self._with(self._simulator)
        vars(other)["space"] = replace(self.space, stops_at_barriers=True)
        return other

    def smoothed(self, ramp: float) -> Self:
        """The same product, with a ramp of that width wherever its payoff uses `step`."""
        return self._with(replace(self._simulator, payoff=self.payoff.smoothed(ramp)))

    # What is known of it

    @property
    def exact_steps(self) -> bool:
        """Whether finer steps would give the same price."""
        return self.properties.exact_steps

    @property
    def additive(self) -> bool:
        """Whether each step's move is independent of the state, which is then affine in noise."""
        return self.properties.additive

    @property
    def smooth_dynamics(self) -> bool:
        """Whether the steps' laws are known to be continuous in the state."""
        return self.properties.smooth_steps

    @property
    def nonnegative(self) -> bool:
        """Whether the price is known never to be negative."""
        return self.properties.nonnegative and not (
            self.exercise and self.exercise.terms.may_charge
        )

    @property
    def looped(self) -> Unmet | None:
        """Why the payoff must be called for one sample at a time, if varied terms force that."""
        return self._simulator.vmap_failure

    def degeneracy(self) -> str | None:
        """The setting that leaves the first step with no density, anywhere in `vary`."""
        return self.properties.degeneracy

    def special_term(self) -> str | None:
        """Why the hand-written conditional formulas do not hold, if they do not."""
        return beyond_closed_forms(self._simulator, self.properties, bool(self.exercise))

    def score_obstacle(self, order: int) -> str | None:
        """Why no score gives unbiased derivatives up to `order`, if none does."""
        return self.properties.score_obstacle(order)

    def describe(self) -> str:
        """The contract as it was understood, in a line.

        >>> from dml_lightning import Heston, Vanilla
        >>> Product(Heston(), Vanilla(1), steps=10).describe()
        'call at 1; one date, in 1 year; Heston by the Euler scheme, 10 steps'
        """
        exercise = self.exercise.terms.describe() if self.exercise else None
        return description.summary(self._simulator, self.properties, exercise)

    def notes(self) -> list[str]:
        """What a user should know of how the contract was read."""
        exercise = self.exercise.terms.notes(self.payoff) if self.exercise else []
        starts = self.exercise.terms.starts[1:] if self.exercise else ()
        market = market_notes.notes(
            self.dynamics, self.longest, [self.times[n - 1] for n in starts]
        )
        return description.notes(self._simulator) + exercise + market

    def warnings(self) -> list[str]:
        """Settings that seem to be in the wrong unit, each with its fix."""
        exercise = self.exercise.terms.unit_errors(self.payoff) if self.exercise else []
        market = market_notes.warnings(self.dynamics, self.longest)
        return description.warnings(self._simulator) + exercise + market

    def __getstate__(self) -> dict[str, Any]:
        found_out = ("analysis", "properties")
        return {k: v for k, v in vars(self).items() if k not in found_out} | {"_is_copy": True}

    def _with(self, simulator: Simulator) -> Self:
        """A product on the same inputs and with the same exercise policy."""
        other = copy.copy(self)
        vars(other).update(_simulator=simulator, space=self.space, _is_copy=False)
        return other

    def _swap(self, part: str, value: Any) -> None:
        """Estimators written for release 0.2.0 put another payoff or model in a `copy.copy`."""
        if not self._is_copy:
            raise AttributeError(f"A product does not change. Make a new one with that {part}.")
        vars(self).update(space=self.space, _simulator=replace(self._simulator, **{part: value}))
        vars(self).pop("properties", None)
        self.analysis.clear()


def _simulator(
    model: Dynamics,
    payoff: Payoff,
    varied: Varied,
    spots: Tensor,
    dates: ContractDates,
    setting: StepSetting,
) -> Simulator:
    model = model.with_scheme(setting.counted)
    enough = partial(default_steps, model, payoff, varied, dates)
    return Simulator(model, payoff, Timeline.lay(dates, setting, model, enough), varied, spots)


def _checked_spot(spot: object, dynamics: Dynamics, spots: Spots) -> float | list[float]:
    checks.asset_names(getattr(dynamics, "asset_names", None), spot=spot)
    clean = checks.per_asset("spot", spot, dynamics.assets)
    lowest = min(clean) if isinstance(clean, list) else clean
    if lowest <= 0 and (dynamics.logarithmic or spots.positive):
        fix = "Give the product spots=NormalSpots(), or product/spots=normal."
        if dynamics.logarithmic:
            fix = "For a spot that can be 0 or negative, use the Bachelier model."
        raise InputError(f"spot must be greater than 0, not {lowest:g}. {fix}")
    return clean
