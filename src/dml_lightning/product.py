"""A product is a dynamics times a payoff."""

import copy
import datetime
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.legs import normal_cdf
from dml_lightning.contracts.option import Option
from dml_lightning.contracts.payoff import FunctionPayoff, Payoff
from dml_lightning.errors import InputError
from dml_lightning.exercise.feature import ExerciseFeature
from dml_lightning.exercise.terms import Exercise, ExerciseTerms
from dml_lightning.inputs.high_gamma import bends
from dml_lightning.inputs.spots import LognormalSpots, Scale, Spots
from dml_lightning.inputs.vary import Varied
from dml_lightning.market.curves import average
from dml_lightning.market.dates import When, calendar_date, contract_dates
from dml_lightning.models.base import Dynamics, as_tensor
from dml_lightning.simulation.clock import Clock, check_clock
from dml_lightning.simulation.paths import Paths
from dml_lightning.simulation.schedule import round_step
from dml_lightning.simulation.stepping import MAX_DRAWS_PER_PATH as MAX_DRAWS_PER_PATH
from dml_lightning.simulation.stepping import MAX_STEPS as MAX_STEPS
from dml_lightning.simulation.stepping import Stepping
from dml_lightning.user_code import customised, declares
from dml_lightning.work import PathWork

GRID_POINTS = 121
_LEVELS = {"strike", "strikes", "barrier", "second_barrier", "trigger", "knock_in"}  # of any sign


class Product:
    """What to price, and over which inputs.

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

    >>> from dml_lightning import BlackScholes, Digital
    >>> Product(BlackScholes(), Digital(strike=1.1), vary={"vol": [0.1, 0.4]}).inputs
    ['spot', 'vol']
    """

    exercise: ExerciseFeature | None = None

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
    ) -> None:
        if not isinstance(dynamics, Dynamics):
            raise InputError(f"dynamics must be a Dynamics, such as Euler, not {dynamics!r}.")
        self.today = None if today is None else calendar_date("today", today)
        self._model = self.dynamics = dynamics.in_years_from(self.today)
        self.assets = dynamics.assets
        self.spots = spots or LognormalSpots()
        self.spot = self._spot(spot)
        payoff = payoff if isinstance(payoff, Payoff) else FunctionPayoff(payoff)
        steps = None if steps is None else checks.count("steps", steps, most=MAX_STEPS)
        self._always_watched = "bridge" in payoff.extra_arguments()
        self._steps_are_dates = payoff.dates is None and not self._always_watched
        counted = None if self._always_watched else steps
        self._own_dates = contract_dates(payoff.dates, maturity, counted, self.today)
        self.payoff, self._watched = payoff.on_dates(self._own_dates)
        self.maturity = self._own_dates.times[-1]
        self.weights = self.payoff.asset_weights(self.assets)
        self.varied = Varied(vary, self.dynamics, self.payoff, self.maturity, self.today)
        self.vary = {name: (each.low, each.high) for name, each in self.varied.inputs.items()}
        if self.varied.of("payoff"):
            self.payoff = self._payoff_at(None)
        #: Each strike, barrier and trigger that is known, as spots, and when it is first tested.
        self.timed_levels = [
            level
            for payoff in self._extreme_payoffs
            for level in payoff.spot_levels(self.centre, self._own_dates)
        ]
        self._model_slips()  # the worst of them are refused
        self._lay_steps(steps, max_step)
        check_clock(self.vary, self.dynamics, self._first_stop, self.maturity)
        if exercise is not None:
            terms = ExerciseTerms.of(
                exercise, self.payoff, self._own_dates, self._watched, self.today
            )
            self.exercise = ExerciseFeature(exercise, terms, plain=copy.copy(self))

    @property
    def inputs(self) -> list[str]:
        """The names of the pricer's inputs, spots first."""
        several = [f"spot_{asset + 1}" for asset in range(self.assets)]
        return (several if self.assets > 1 else ["spot"]) + list(self.vary)

    def chain(self, inputs: Tensor, draws: Tensor, merged: bool = True) -> Paths:
        """The chain from `inputs` (samples, inputs) for `draws` (steps, samples, paths, factors).

        Where the dynamics allow, `merged` makes one step of all those between two watched dates.
        The paths on those dates are the same either way. Draws with one sample serve every sample.
        Draws for the first steps alone give a chain that stops there.
        """
        chain = self._chain(inputs, draws, merged, self.looped is not None)
        return self.exercise.attach(chain, inputs) if self.exercise else chain

    def _chain(self, inputs: Tensor, draws: Tensor, merged: bool, looped: bool) -> Paths:
        numbers = partial(self.varied.by_sample, columns=inputs[:, self.assets :])
        when, dynamics = numbers("clock"), self.dynamics.with_values(**numbers("dynamics"))
        stretch = as_tensor(when.get("maturity", self.maturity), inputs) / self.maturity
        clock = Clock(stretch, when.get("time"), self._first_stop)
        steps, ends = self._stepping.steps(dynamics, draws, clock, merged)
        times = replace(clock, age=None)(inputs.new_tensor(self.times).view(1, 1, -1))
        until, now = times.movedim(-1, 0).unsqueeze(-1), inputs.new_zeros(1, 1, 1)
        now = now if clock.age is None else clock(now)
        rates = average(dynamics.rate, *torch.broadcast_tensors(now, until))
        return Paths(
            dynamics=dynamics,
            payoff=self.payoff,
            start=dynamics.start(inputs[:, None, : self.assets]),
            steps=steps,
            ends=ends,
            times=times,
            discounts=torch.exp(-rates * (until - now)).squeeze(-1).movedim(0, -1),
            dividends=self._stepping.dividends_on_dates(inputs),
            age=now[..., 0],
            terms={
                name: each.detach() if looped else each for name, each in numbers("payoff").items()
            },
            looped=looped,
        )

    @cached_property
    @torch.inference_mode(False)
    @torch.enable_grad()
    def looped(self) -> str | None:
        """Why the payoff must be called for one sample at a time, if varied terms force that."""
        if not self.varied.of("payoff"):
            return None
        try:
            inputs = self.today_inputs.repeat(3, 1).requires_grad_()
            draws = inputs.new_zeros(self.steps, 1, 5, self.dynamics.factors)
            chain = self._chain(inputs, draws, merged=True, looped=False)
            chain.value(chain.run())
        except InputError as error:
            return str(error)
        return None

    @property
    def today_inputs(self) -> Tensor:
        """Today's inputs: (inputs,). A number whose own value is outside its range is central."""
        return torch.cat([self.centre, self.centre.new_tensor([*self.varied.point().values()])])

    @property
    def extreme_models(self) -> list[Dynamics]:
        """The model in the middle of `vary`, and at both ends of each range."""
        return [self.dynamics.with_values(**case) for case in self.varied.extremes("dynamics")]

    @property
    def longest(self) -> float:
        """The longest maturity among the inputs."""
        return self.vary.get("maturity", (self.maturity,))[-1]

    @property
    def grid(self) -> tuple[float, ...]:
        """The end of each step, in years."""
        return self._stepping.schedule.grid

    @property
    def times(self) -> tuple[float, ...]:
        """The dates of the payoff's path, in years."""
        return self.grid if self._always_watched else self._watched.times

    @property
    def levels(self) -> tuple[tuple[float, ...], ...]:
        """Each asset's spot at the strikes, barriers and triggers that are known."""
        each = [spots.tolist() for spots, _ in self.timed_levels]
        return tuple(tuple(sorted({at[asset] for at in each})) for asset in range(self.assets))

    @property
    def first_steps(self) -> int:
        """How many steps lie up to the first date or cash dividend."""
        return self._stepping.stops[0]

    @property
    def exact_steps(self) -> bool:
        """Whether finer steps would give the same price."""
        if not declares(self.dynamics, "exact_scheme"):
            return False
        bridged = all(declares(part, "exact_bridge") for part in (self.dynamics, self.payoff))
        off_knots = self.varied.of("clock") and self.dynamics.curve_parameters()
        return not self._always_watched or (bridged and not off_knots)

    def refined(self, parts: int) -> Self:
        """The same contract and scheme, with each step cut into equal `parts`."""
        finer = copy.copy(self)
        finer._adopt(self._stepping.cut(checks.count("parts", parts)))
        return finer

    def with_steps(self, steps: int) -> Self:
        """The product that `steps_setting(steps)` gives, which has at least that many."""
        changed = copy.copy(self)
        changed._lay_steps(**self._given | self._setting_for(steps))
        return changed

    def steps_setting(self, steps: int) -> str:
        """What to type for at least `steps` steps on the same contract, such as `steps=64`."""
        ((name, value),) = self._setting_for(steps).items()
        return f"{name}={value}"

    def describe(self) -> str:
        """The contract as it was understood, in a line.

        >>> from dml_lightning import Heston, Vanilla
        >>> Product(Heston(), Vanilla(1), steps=10).describe()
        'call at 1; one date, in 1 year; Heston by the Euler scheme, 10 steps'
        """
        terms, model = self.payoff.describe_terms(), self.dynamics.describe_model()
        own = type(self.payoff).__name__
        if customised(self.payoff) and terms != own:
            terms = f"{own}, changed from: {terms}"
        if moved := self.varied.of("payoff"):
            terms += f" (varied: {', '.join(moved[:3])}{', ...' * (len(moved) > 3)})"
        terms += f", {self.exercise.terms.describe()}" if self.exercise else ""
        extras = [f"a {name} curve" for name in self.dynamics.curve_parameters()]
        extras += [f"{n} ex-date{'s' * (n > 1)}" for n in [len(self._stepping.dividends)] if n]
        model += f" on {self.assets} assets" if self.assets > 1 else ""
        model += f" with {', '.join(extras)}" if extras else ""
        steps = f"{self.steps}{' exact' * self.exact_steps} step{'s' * (self.steps > 1)}"
        return f"{terms}; {self._own_dates}; {model}, {steps}"

    def notes(self) -> list[str]:
        """What a user should know of how the contract was read."""
        notes = self.payoff.spot_notes(self.centre, self._own_dates) + self.varied.notes()
        notes += self.exercise.terms.notes(self.payoff) if self.exercise else []
        if "maturity" in self.vary and len(self._own_dates.times) > 1:
            notes.append(
                "Varying the maturity stretches all the dates in proportion, so the sensitivity "
                "to it is not theta. For theta, vary time, which keeps the dates fixed."
            )
        return notes

    def warnings(self) -> list[str]:
        """Settings that seem to be in the wrong unit, each with its fix."""
        covariance, logarithmic = self.loadings @ self.loadings.T, self.dynamics.logarithmic
        each = (
            one.unit_slips(self.centre, covariance, logarithmic) for one in self._extreme_payoffs
        )
        slips = self._model_slips() + max(each, key=len)
        slips += self.exercise.terms.unit_slips(self.payoff) if self.exercise else []
        if self.longest > 60:
            slips.append(f"Dates and the maturity are in years, and the last is {self.longest:g}.")
        if (self._stepping.total_dividends(self.centre) > self.centre.abs() / 2).any():
            slips.append("The cash dividends pass half the spot. Give them in the spot's units.")
        return slips

    @property
    def nonnegative(self) -> bool:
        """Whether the price is known never to be negative."""
        if self.exercise and self.exercise.terms.may_charge:
            return False
        any_spots = isinstance(self.payoff, Option) or self.dynamics.logarithmic
        signs = {self.varied.inputs[name].number for name in self.varied.of("payoff")} - _LEVELS
        return any_spots and not signs and declares(self.payoff, "never_negative")

    @property
    def additive(self) -> bool:
        """Whether each step's move is independent of the state, which is then affine in noise."""
        return declares(self.dynamics, "additive_steps") and not self._stepping.dividends

    @property
    def smooth_dynamics(self) -> bool:
        """Whether the steps' laws are known not to jump with the state."""
        return declares(self.dynamics, "continuous_coefficients")

    @property
    def path_work(self) -> PathWork:
        """What one of its paths takes."""
        model, moved = self.dynamics, self.varied.of("dynamics", "clock")
        visited = self.dates if model.merges and not self.vary else self.steps
        return PathWork(
            states=visited * model.factors,
            draws=self.steps * model.factors,
            state_dependent=not model.merges,
            through_variance=model.mixture and self.steps > 1 and bool(moved),
            policy=self.exercise.work if self.exercise else 0.0,
        )

    def special_term(self) -> str | None:
        """Why the hand-written conditional formulas do not hold, if they do not."""
        stops, numbers = self._stepping.stops, self._varied_numbers
        weighted = {"intensity", "maturity", "time"} & numbers
        uneven = not self.dynamics.merges and stops != tuple(
            range(stops[0], stops[-1] + 1, stops[0])
        )
        terms = {
            "early exercise": self.exercise,
            "a payoff with methods of its own": customised(self.payoff),
            "a model with methods of its own": customised(self.dynamics),
            "cash dividends": self._stepping.dividends,
            "uneven numbers of steps between the dates": uneven,
            "a varied number of jumps": weighted and "intensity" in self.dynamics.parameters(),
        }
        term = self.payoff.special_term() or next((name for name in terms if terms[name]), None)
        return term and f"the hand-written formulas do not cover {term}"

    def score_obstacle(self, order: int) -> str | None:
        """Why no score gives unbiased derivatives up to `order`, if none does."""
        if isinstance(self.payoff, Option) and not customised(self.payoff):
            return None  # its bridge is smooth in all that it reads
        moved = {"spot", "bridge"} | ({"dates"} if "maturity" in self.vary else set())
        moved |= {"discounts"} if {"maturity", "time", "rate"} & self._varied_numbers else set()
        reads = moved.intersection(self.payoff.extra_arguments())
        if reads and not (self.payoff.continuous and (order < 2 or not reads & {"spot", "bridge"})):
            what = "kinks" if self.payoff.continuous else "jumps"
            return (
                f"the payoff reads `{min(reads)}`, so its {what} may move with the inputs, and a "
                "score misses that. Use labels=auto."
            )
        return None

    def place(self, normals: Tensor) -> Tensor:
        """Training inputs from independent standard normals, both (..., inputs)."""
        low, high = self._ends(normals)
        parameters = torch.lerp(low, high, normal_cdf(normals[..., self.assets :]))
        return torch.cat([self._scale.spots(normals[..., : self.assets]), parameters], -1)

    def normals(self, inputs: Tensor) -> Tensor:
        """The inverse of `place`."""
        low, high = self._ends(inputs)
        shares = ((inputs[..., self.assets :] - low) / (high - low)).clamp(1e-12, 1 - 1e-12)
        spots = self._scale.normals(inputs[..., : self.assets])
        return torch.cat([spots, torch.special.ndtri(shares)], -1)

    def test_inputs(self, points: int = 4096) -> Tensor:
        """Where errors are measured: an even grid for one input, else `points` fixed draws."""
        if len(self.inputs) == 1:
            shares = torch.linspace(0, 1, GRID_POINTS, dtype=torch.float64)[:, None]
        else:
            engine = torch.quasirandom.SobolEngine(len(self.inputs), scramble=True, seed=0)
            shares = engine.draw(points, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        low, high = self._ends(shares)
        spots = self.spots.test_spots(self._scale, self.centre, shares[:, : self.assets])
        return torch.cat([spots, torch.lerp(low, high, shares[:, self.assets :])], 1)

    @cached_property
    @torch.inference_mode(False)
    def centre(self) -> Tensor:
        """The spot of each asset: (assets,)."""
        return torch.tensor(self.spot, dtype=torch.float64).expand(self.assets)

    @cached_property
    @torch.inference_mode(False)
    def loadings(self) -> Tensor:
        """Each asset's σ√T today, in the spot's units, split by factor: (assets, factors)."""
        instant = torch.tensor(1e-16, dtype=torch.float64)
        flat = self.dynamics.flat_between(
            instant.new_zeros(1), instant.new_full((1,), self.maturity)
        )

        def spots(draw: Tensor) -> Tensor:
            # Antithetic differences, since a mixture hides some of its draws from autograd.
            (step,) = flat.steps(draw[None, None], instant, 1)
            state = step.law(self.dynamics.start(self.centre.view(1, 1, -1))).sample(step.noise)
            return self.dynamics.observe(state)[0]

        bumps = 1e3 * torch.eye(self.dynamics.factors, dtype=torch.float64)
        slopes = (spots(bumps) - spots(-bumps)).T / 2e3
        return slopes * (self.maturity / instant).sqrt()

    def degeneracy(self) -> str | None:
        """The setting that leaves the first step with no density, anywhere in `vary`."""
        return next(filter(None, (case.degeneracy() for case in self.extreme_models)), None)

    @cached_property
    @torch.inference_mode(False)
    def _scale(self) -> Scale:
        scale = self.spots.scale(self.centre, self.loadings.norm(dim=1), self.dynamics.logarithmic)
        return self.spots.focus(scale, partial(bends, self))

    def _ends(self, like: Tensor) -> Tensor:
        """The lows and the highs of the parameters that vary."""
        return as_tensor(list(self.vary.values()), like).view(-1, 2).T

    def _spot(self, spot: object) -> float | list[float]:
        clean = checks.per_asset("spot", spot, self.assets)
        lowest = min(clean) if isinstance(clean, list) else clean
        if lowest <= 0 and (self.dynamics.logarithmic or self.spots.positive):
            fix = "Give the product spots=NormalSpots(), or product/spots=normal."
            if self.dynamics.logarithmic:
                fix = "For a spot that can be 0 or negative, use the Bachelier model."
            raise InputError(f"spot must be greater than 0, not {lowest:g}. {fix}")
        return clean

    @property
    def _first_stop(self) -> float:
        """The first date or ex-date."""
        return min([self._watched.times[0], *self._stepping.dividends])

    @property
    def _varied_numbers(self) -> set[str]:
        """The numbers of the model and the clock that hold an input."""
        return {self.varied.inputs[name].number for name in self.varied.of("dynamics", "clock")}

    def _payoff_at(self, share: float | None) -> Payoff:
        return self.payoff.with_values(**self.varied.at("payoff", self.varied.point(share)))

    @property
    def _extreme_payoffs(self) -> list[Payoff]:
        """Today's payoff, and that at the low and the high ends of the terms that vary."""
        return [self.payoff, *map(self._payoff_at, (0, 1) if self.varied.of("payoff") else ())]

    def _model_slips(self) -> list[str]:
        each = [case.unit_slips(self.centre.tolist(), self.longest) for case in self.extreme_models]
        return max(reversed(each), key=len)

    def _lay_steps(self, steps: Any, max_step: Any) -> None:
        self._given = {"steps": steps, "max_step": max_step}
        self.steps_given = max_step != "auto" and (steps, max_step) != (None, None)
        self.dynamics = self._model.with_scheme(steps is not None and max_step is None)
        longest = math.inf
        if max_step not in (None, "auto"):
            longest = checks.number("max_step", max_step, above=0) * self.maturity / self.longest
        elif not self.steps_given and not self.exact_steps:
            enough = max(case.default_steps(self.longest) for case in self.extreme_models)
            if self._always_watched:  # an exact bridge leaves only the time of a hit unknown
                enough = enough // 4 if declares(self.dynamics, "exact_bridge") else enough * 4
            longest = self.maturity / max(enough, 1)
        dates, always = self._watched.times, self._always_watched
        if always and len(dates) > 1:
            raise InputError(
                "A payoff that is watched at all times has no dates but its maturity. "
                "Leave dates out, and set the steps with max_step."
            )
        total = None if self._steps_are_dates else steps
        self._adopt(Stepping.lay(self.dynamics, dates, total, longest, always))

    def _adopt(self, stepping: Stepping) -> None:
        self._stepping, self.steps = stepping, stepping.stops[-1]
        self.dates = len(self.times)

    def _setting_for(self, steps: int) -> dict[str, float]:
        free = not self._steps_are_dates and self._watched == self._own_dates
        if free and self._given["steps"] and self._given["max_step"] is None:
            dates = len(self._watched.times)
            if (whole := math.ceil(steps / dates) * dates) <= MAX_STEPS:
                return {"steps": whole}
        return {"max_step": round_step(self.longest, steps)}
