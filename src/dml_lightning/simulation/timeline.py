"""When things happen: a contract's dates, and the model's steps between them."""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from dml_lightning import checks
from dml_lightning.contracts.contract import Contract
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates, When, contract_dates
from dml_lightning.models.base import Dynamics
from dml_lightning.simulation.schedule import round_step
from dml_lightning.simulation.stepping import MAX_STEPS, Stepping


@dataclass(frozen=True)
class StepSetting:
    """A product's `steps` and `max_step`, as the user gave them."""

    steps: int | None = None
    max_step: float | str | None = None

    @property
    def given(self) -> bool:
        """Whether the user chose the steps, so that a run adds none."""
        return self.max_step != "auto" and (self.steps, self.max_step) != (None, None)

    @property
    def counted(self) -> bool:
        """Whether they were chosen by their number alone."""
        return self.steps is not None and self.max_step is None


@dataclass(frozen=True)
class ContractDates:
    """The dates of one contract, whatever the model."""

    own: Dates
    monitored: Dates  #: those and any days between them on which it reads the spots
    continuous: bool  #: it is monitored at every instant, so each step ends on a date of its path
    from_steps: bool  #: it lists none, and `steps` counts them
    longest: float  #: the longest maturity among the pricer's inputs

    @classmethod
    def of(
        cls, payoff: Payoff, maturity: When | None, steps: int | None, today: datetime.date | None
    ) -> tuple[Payoff, Self]:
        """The dates that a product's settings give `payoff`, and the payoff on them."""
        continuous = "bridge" in payoff.extra_arguments()
        from_steps = payoff.dates is None and not continuous
        seasoned = payoff.knows_its_past if isinstance(payoff, Contract) else payoff.last_date_only
        pays_later = isinstance(payoff, Contract) and payoff.may_pay_later
        counted = None if continuous else steps
        own = contract_dates(payoff.dates, maturity, counted, today, seasoned, pays_later)
        payoff, monitored = payoff.on_dates(own)
        return payoff, cls(own, monitored, continuous, from_steps, own.times[-1])

    @property
    def maturity(self) -> float:
        """The last date, in years."""
        return self.own.times[-1]


@dataclass(frozen=True)
class Timeline:
    """A contract's dates, with steps laid over them."""

    dates: ContractDates
    setting: StepSetting
    stepping: Stepping

    @classmethod
    def lay(
        cls,
        dates: ContractDates,
        setting: StepSetting,
        dynamics: Dynamics,
        default_steps: Callable[[], int],
    ) -> Self:
        """The steps that `setting` asks for, or else `default_steps` up to the maturity."""
        if setting.max_step not in (None, "auto"):
            max_step = checks.number("max_step", setting.max_step, above=0)
            longest_step = max_step * dates.maturity / dates.longest
        else:
            count = 0 if setting.given else default_steps()
            longest_step = dates.maturity / count if count else math.inf
        times = dates.monitored.times
        if dates.continuous and len(times) > 1:
            raise InputError(
                "A payoff with continuous monitoring has no dates but its maturity. "
                "Leave dates out, and set the steps with max_step."
            )
        steps = None if dates.from_steps else setting.steps
        stepping = Stepping.lay(dynamics, times, steps, longest_step, dates.continuous)
        return cls(dates, setting, stepping)

    @property
    def steps(self) -> int:
        """How many steps there are."""
        return self.stepping.stops[-1]

    @property
    def grid(self) -> tuple[float, ...]:
        """The end of each step, in years."""
        return self.stepping.schedule.grid

    @property
    def times(self) -> tuple[float, ...]:
        """The dates of the payoff's path, in years."""
        return self.grid if self.dates.continuous else self.dates.monitored.times

    @property
    def first_stop(self) -> float:
        """The first date or ex-date."""
        return min([self.dates.monitored.times[0], *self.stepping.dividends])

    @property
    def even(self) -> bool:
        """Whether each two stops have the same number of steps between them."""
        stops = self.stepping.stops
        return stops == tuple(range(stops[0], stops[-1] + 1, stops[0]))

    def cut(self, parts: int) -> Self:
        """With each step cut into equal `parts`."""
        return replace(self, stepping=self.stepping.cut(parts))

    def setting_for(self, steps: int) -> dict[str, float]:
        """The one setting to change for at least `steps` steps on the same contract."""
        dates = self.dates
        if self.setting.counted and not dates.from_steps and dates.monitored == dates.own:
            count = len(dates.own.times)
            if (whole := math.ceil(steps / count) * count) <= MAX_STEPS:
                return {"steps": whole}
        return {"max_step": round_step(dates.longest, steps)}
