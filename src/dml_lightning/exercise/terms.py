"""The right to end a contract early, as users give it and as it fits a contract's dates."""

import datetime
from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.contract import rolls_forward
from dml_lightning.contracts.option import Option
from dml_lightning.contracts.payoff import DateSetting, FunctionPayoff, Payoff
from dml_lightning.errors import InputError
from dml_lightning.market.dates import (
    DAYS_A_YEAR,
    MAX_DATES,
    SAME_TIME,
    Dates,
    in_years,
    listed,
    on_calendar,
)
from dml_lightning.simulation.properties import Properties
from dml_lightning.simulation.timeline import ContractDates
from dml_lightning.user_code import required

Amount = float | Sequence[float] | Callable[..., Tensor] | None
_HALF_DAY = 0.5 / DAYS_A_YEAR


class Exercise:
    """The holder's or the issuer's right to end a contract on some of its dates.

    Args:
        by: "holder" or "issuer".
        dates: Some of the payoff's dates: a list, or a count of evenly spaced ones. None is all.
        amount: What the holder is paid on exercise, beside that date's own cash: one number, one
            for each of `dates`, or a function of the path so far, (paths, dates, assets) to
            (paths,). None is what the payoff would pay if it ended there, or a note's notional.
        paths: On which the policy is learned. None chooses by the product.
        seed: Of those paths. The policy belongs to the product, so a job's seed does not move it.
        derivatives: Whether the continuation values are fitted with derivative labels.

    >>> from dml_lightning import BlackScholes, Product, Vanilla
    >>> put = Product(BlackScholes(), Vanilla(1, "put", dates=4), exercise=Exercise())
    >>> put.describe().partition(";")[0]
    'put at 1, which the holder may exercise on 3 earlier dates'
    """

    def __init__(
        self,
        by: str = "holder",
        dates: DateSetting = None,
        amount: Amount = None,
        paths: int | None = None,
        seed: int = 0,
        derivatives: bool = True,
    ) -> None:
        self.by = checks.choice("by", by, ["holder", "issuer"])
        self.dates = dates
        self.amount: Any = amount
        if checks.is_list(amount):
            self.amount = checks.numbers("amount", amount)
        elif amount is not None and not callable(amount):
            self.amount = checks.number("amount", amount)
        if callable(amount) and required(amount, ["bridge"]):
            raise InputError("amount sees only the dates, so it cannot take `bridge`.")
        self.paths = None if paths is None else checks.count("paths", paths, least=64, most=2**21)
        self.seed = checks.count("seed", seed, least=0, most=2**53)
        self.derivatives = checks.flag("derivatives", derivatives)


@dataclass(frozen=True)
class ExerciseTerms:
    """An `Exercise` on one contract. A period starts today, and another on each exercise date."""

    side: int  #: 1 for the holder, who seeks the larger value, and -1 for the issuer
    starts: tuple[int, ...]  #: how many dates of the path lie up to each period's start
    #: For each exercise date: a number, a function as a payoff, or None for the contract's own.
    amounts: tuple[float | Payoff | None, ...]
    last_date_only: bool  #: the payoff reads no earlier spots

    @classmethod
    def of(
        cls,
        exercise: Exercise,
        payoff: Payoff,
        dates: ContractDates,
        known: Properties,
        today: datetime.date | None,
    ) -> "ExerciseTerms":
        """Check `exercise` against the payoff and its `dates`."""
        own, monitored = dates.own, dates.monitored
        if not isinstance(exercise, Exercise):
            raise InputError(
                f"exercise must be an Exercise, not {exercise!r}. On the command line, write "
                "+product/exercise=holder, or issuer."
            )
        if dates.continuous:
            raise InputError(
                "A payoff with continuous monitoring has no dates on which to exercise. "
                "Monitor it on dates, as in dates=252."
            )
        note, amount = isinstance(payoff, Autocall), exercise.amount
        last = len(own.times) - 1
        if exercise.dates is None:
            first = max(payoff.non_call - own.past, 0) if isinstance(payoff, Autocall) else 0
            places = list(range(first, last))
        else:
            places = _places(exercise.dates, own, today)
        amounts = [1.0 if note and amount is None else amount] * len(places)
        if callable(amount):
            amounts = [FunctionPayoff(amount)] * len(places)
        elif isinstance(amount, list):
            amounts = amount
        if len(amounts) != len(places):
            raise InputError(
                f"exercise.amount must hold one number for each of the {len(places)} exercise "
                f"dates, not {len(amounts)}."
            )
        if last in places and amount is not None and checks.is_list(exercise.dates):
            raise InputError(
                "The last of exercise.dates is the maturity, when the contract pays its own cash "
                "and not exercise.amount. Leave that date out."
            )
        kept = [(at, each) for at, each in zip(places, amounts, strict=True) if 0 <= at < last]
        if not kept:
            raise InputError(
                f"No exercise date lies between today and the maturity: the payoff has {own}. Give "
                "it more, as in product.payoff.dates=12, or set product.exercise=null."
            )
        starts = [monitored.times.index(own.times[at]) + 1 for at, _ in kept]
        side, amounts = 1 if exercise.by == "holder" else -1, [amount for _, amount in kept]
        return cls(side, (0, *starts), tuple(amounts), known.last_date_only)

    def steps_until(self, times: Sequence[float], grid: Sequence[float]) -> list[int]:
        """How many steps of `grid` lie up to each period's start, given the path's `times`."""
        return [0, *(bisect(grid, times[start - 1] + SAME_TIME) for start in self.starts[1:])]

    @property
    def may_charge(self) -> bool:
        """Whether exercise might cost the holder money, though the payoff never does."""
        return any(isinstance(each, Payoff) or (each or 0) < 0 for each in self.amounts)

    def notes(self, payoff: Payoff) -> list[str]:
        """What a user should know of how the right was read."""
        if rolls_forward(payoff) and self.amounts[0] is None and not isinstance(payoff, Option):
            return [
                "Exercise pays what `advance` adds when that date is the contract's last_date. "
                "For anything else, give exercise.amount."
            ]
        may_end = not (rolls_forward(payoff) or isinstance(payoff, Autocall) or self.last_date_only)
        if may_end and self.side > 0 and isinstance(self.amounts[0], float):
            return [
                "The holder may take exercise.amount on every path. If the contract can end "
                "sooner, as by a knock-out, give a function of the path that is then 0."
            ]
        return []

    def unit_errors(self, payoff: Payoff) -> list[str]:
        """Warnings of an amount that seems to be in the wrong unit."""
        largest = max(each if isinstance(each, float) else 0 for each in self.amounts)
        if isinstance(payoff, Autocall) and largest > 3:
            return [
                f"exercise.amount is a share of the notional, so {largest:g} is {largest:,.0%}. "
                f"For {largest:g}%, write {largest / 100:g}."
            ]
        return []

    def describe(self) -> str:
        """The right, as a clause."""
        count, fixed = len(self.amounts), [each for each in self.amounts if isinstance(each, float)]
        text = "which the " + ("holder may exercise" if self.side > 0 else "issuer may call")
        if fixed:
            text += f" at {fixed[0]:g}" + f" to {fixed[-1]:g}" * (len(set(fixed)) > 1)
        elif self.amounts[0] is not None:
            text += " for your amount"
        return f"{text} on {count} earlier date{'s' * (count > 1)}"


def _places(dates: Any, own: Dates, today: datetime.date | None) -> list[int]:
    """Where each of `dates` is among the contract's, or -1 if it is past."""
    if isinstance(dates, str | datetime.date):
        raise InputError(f"exercise.dates must be a count or a list. For one, write [{dates}].")
    if checks.is_list(dates):
        given = listed("exercise.dates", dates)
        years = in_years("exercise.dates", given, today)
    else:
        count = checks.count("exercise.dates", dates, most=MAX_DATES)
        given = years = [own.times[-1] * (index / count) for index in range(1, count + 1)]
    close = min(_HALF_DAY, *((b - a) / 4 for a, b in pairwise([0, *own.times])))
    places: list[int] = []
    for name, time in zip(given, years, strict=True):
        nearest = min(range(len(own.times)), key=lambda place: abs(own.times[place] - time))
        shown = name if on_calendar(given) else f"{time:.6g}"
        if time <= 0 and (own.past or on_calendar(given)):
            nearest = -1
        elif abs(own.times[nearest] - time) > close:
            where = "after the maturity" if time > own.times[-1] else "not a date of the payoff"
            raise InputError(
                f"The exercise date {shown} is {where}: the payoff has {own}. "
                "Choose among those, or add it to product.payoff.dates."
            )
        elif nearest in places:
            raise InputError(f"In exercise.dates, {shown} is repeated. Give each date once.")
        places.append(nearest)
    return places
