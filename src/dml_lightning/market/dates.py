"""Dates as users write them: years from today, or calendar dates."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dml_lightning import checks
from dml_lightning.errors import InputError

When = float | datetime.date | str
DAYS_A_YEAR = 365  # Actual/365
TRADING_DAYS = 252
SAME_TIME = 1e-9  # years
MAX_DATES = 4_000
ADD_DATES = "Give its payoff dates: a count, as in dates=12, or a list, as in dates=[0.5,1]"
_MOST_YEARS = 1_000


@dataclass(frozen=True)
class Dates:
    """A contract's dates."""

    times: tuple[float, ...]  #: those still to come, in years from today
    past: int = 0  #: how many more were listed, on or before today
    today: datetime.date | None = None  #: given only if they were calendar dates
    stated: bool = True  #: false if neither `dates` nor `steps` was given
    past_times: tuple[float, ...] = ()  #: in years from today, so none is positive
    payment: float | None = None  #: when the last date's cash is paid, if that is later

    @property
    def past_ones(self) -> str:
        """The start of a sentence on the past dates."""
        return f"{self.past} of the dates {'is' if self.past == 1 else 'are'}"

    @property
    def fixes_today(self) -> bool:
        """Whether the last of the past dates is today."""
        return bool(self.past_times) and self.past_times[-1] > -SAME_TIME

    def trading_days(self) -> list[float]:
        """These dates, and each weekday up to the last. Without a calendar, a year has 252."""
        year = TRADING_DAYS if self.today is None else DAYS_A_YEAR
        taken = {round(time * year) for time in self.times}
        days = [day for day in range(1, math.ceil(self.times[-1] * year)) if day not in taken]
        if self.today is not None:
            days = [day for day in days if (self.today.weekday() + day) % 7 < 5]
        return sorted([*self.times, *(day / year for day in days)])

    def __str__(self) -> str:
        names = [self._name(time) for time in self.times]
        unit = "" if self.today else " year" if names[-1] == "1" else " years"
        if len(names) == 1:
            return f"one date, {'' if self.today else 'in '}{names[0]}{unit}"
        if evenly_spaced(self.times) and not self.today:
            return f"{len(names)} dates, every {names[0]} up to {names[-1]}{unit}"
        shown = names if len(names) <= 6 else [*names[:2], "...", names[-1]]
        return f"{len(names)} dates ({', '.join(shown)}{unit})"

    def _name(self, time: float) -> str:
        if self.today is None:
            return f"{time:.4g}"
        return str(self.today + datetime.timedelta(round(time * DAYS_A_YEAR)))


def contract_dates(
    dates: Any,
    maturity: When | None,
    steps: int | None,
    today: datetime.date | None,
    seasoned: bool = False,
    pays_later: bool = False,
) -> Dates:
    """The dates of a payoff that lists them, counts them, or leaves them to `steps`.

    A `seasoned` one may list years that are past. One that `pays_later` may mature after its dates.
    """
    dates, maturity = _plain(dates), _plain(maturity)
    (last,) = [1.0] if maturity is None else in_years("maturity", [maturity], today)
    if last <= 0:
        bound = f"after today, {today}" if on_calendar([maturity]) else "greater than 0"
        raise InputError(f"maturity must be {bound}, not {maturity}.")
    if not checks.is_list(dates):
        if isinstance(dates, str | datetime.date):
            raise InputError(f"dates must be a count or a list. For one date, write [{dates}].")
        count = (steps or 1) if dates is None else checks.count("dates", dates, most=MAX_DATES)
        if steps is not None and steps % count:
            raise InputError(
                f"steps must be a multiple of the payoff's {count} dates, not {steps}."
            )
        times = tuple(last * (index / count) for index in range(1, count + 1))
        calendar = count == 1 and on_calendar([maturity])
        return Dates(times, 0, today if calendar else None, (dates, steps) != (None, None))
    dates = listed("dates", dates)
    years = in_years("dates", dates, today)
    if years[0] <= 0 and not (on_calendar(dates) or seasoned):
        raise InputError(
            f"dates are years from today, so each must be greater than 0, not {dates[0]}. "
            "Leave out those that are past, or give a Contract its past_spots."
        )
    if years[-1] <= 0:
        now = f"today is {today}, " if today else ""
        raise InputError(f"The contract has expired: {now}its last date {dates[-1]}.")
    payment = last if pays_later and maturity is not None and last > years[-1] + SAME_TIME else None
    if maturity is not None and abs(last - years[-1]) > SAME_TIME and payment is None:
        raise InputError(
            f"maturity is {maturity}, but the last of the dates is {dates[-1]}. "
            "Leave maturity out, or set it to null."
        )
    coming = tuple(time for time in years if time > 0)
    past, calendar_today = tuple(years[: -len(coming)]), today if on_calendar(dates) else None
    return Dates(coming, len(past), calendar_today, past_times=past, payment=payment)


def listed(name: str, values: Any) -> list[Any]:
    """A list, an array or a tensor, as a list that is not empty."""
    if not checks.is_list(values := _plain(values)):
        raise InputError(f"{name} must be a list, such as [0.5,1], not {values!r}.")
    clean = [_plain(value) for value in values]
    if not 0 < len(clean) <= MAX_DATES:
        raise InputError(f"{name} must hold 1 to {MAX_DATES:,} values, not {len(clean):,}.")
    return clean


def _plain(values: Any) -> Any:
    """What NumPy, pandas or torch holds, as Python's own numbers and dates."""
    if isinstance(values, np.ndarray | np.datetime64) and values.dtype.kind == "M":
        values = values.astype("datetime64[D]")
    return values.tolist() if hasattr(values, "tolist") else values


def on_calendar(values: Sequence[object]) -> bool:
    """Whether any of `values` is meant as a calendar date."""
    return any(isinstance(value, str | datetime.date) for value in values)


def calendar_date(name: str, value: object) -> datetime.date:
    """A date, from a date or from ISO text."""
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    try:
        return datetime.date.fromisoformat(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(
            f"In {name}, {value!r} is not a date. Write it as year-month-day, such as 2027-03-19."
        ) from None


def in_years(name: str, values: Sequence[object], today: datetime.date | None) -> list[float]:
    """Years from today, checked to rise.

    >>> in_years("dates", ["2027-03-04", "2027-12-21"], datetime.date(2026, 12, 21))
    [0.2, 1.0]
    """
    if on_calendar(values):
        days = [calendar_date(name, value) for value in values]
        if today is None:
            raise InputError(
                f"With calendar dates in {name}, the product needs today's, as in today={days[0]}."
            )
        years = [(day - today).days / DAYS_A_YEAR for day in days]
    else:
        years = checks.numbers(name, values)
        if max(years) > _MOST_YEARS:
            raise InputError(
                f"In {name}, a number is in years from today, so {max(years):.10g} is too far. "
                "Write a calendar date as year-month-day, such as 2027-03-19."
            )
    for (first, before), (second, after) in pairwise(zip(values, years, strict=True)):
        if abs(after - before) <= SAME_TIME:
            raise InputError(f"In {name}, {second} is repeated. Give each date once.")
        if after < before:
            raise InputError(f"{name} must be sorted, but {second} comes after {first}.")
    return years


def evenly_spaced(times: Sequence[float]) -> bool:
    """Whether `times` are the multiples of the first."""
    step = times[-1] / len(times)
    return all(abs(time - index * step) <= SAME_TIME for index, time in enumerate(times, start=1))
