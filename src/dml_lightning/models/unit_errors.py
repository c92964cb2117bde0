"""Rates and vols that were typed in percent, and times that were typed in days."""

import math
from collections.abc import Sequence
from typing import Any

from dml_lightning.errors import InputError
from dml_lightning.market.curves import numbers_in

_MOST_YEARS = 60  # a longer time was probably typed in days
_WEEK = 7


def in_percent(name: str, value: Any, most: float) -> list[str]:
    """A warning if a yearly rate or vol is so large that it must have been meant in percent."""
    quoted = [number for number in numbers_in(value) if isinstance(number, int | float)]
    largest = max(quoted, key=abs, default=0)
    if abs(largest) <= most:
        return []
    fix = f"For {largest:g}%, write {largest / 100:g}."
    return [f"{name} is {largest:g}, or {largest:,.0%} a year. {fix}"]


def lognormal_vol_errors(vol: Any, maturity: float) -> list[str]:
    """`in_percent` for a lognormal vol. One that leaves no path above 0 is refused."""
    errors = in_percent("vol", vol, 2.5)
    if errors and max(numbers_in(vol)) * math.sqrt(maturity) > 5:
        raise InputError(errors[0])
    return errors


def in_days(name: str, times: Sequence[float], maturity: float, fix: str) -> list[str]:
    """A warning if whole `times` run past any market's years, or all lie far past the maturity.

    >>> len(in_days("vol", [30, 91], 1, "")), len(in_days("rate", [1, 2, 5, 10, 30], 1, ""))
    (1, 0)
    """
    coming = [time for time in times if time > 0]
    if not coming or any(time % 1 for time in coming):
        return []
    if coming[-1] <= _MOST_YEARS and (coming[0] < _WEEK or coming[0] <= 2 * maturity):
        return []
    return [
        f"The times of {name} are read as years, up to {coming[-1]:g}. If they are days, {fix}."
    ]
