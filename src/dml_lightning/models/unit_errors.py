"""Rates and vols that were typed in percent."""

import math
from typing import Any

from dml_lightning.errors import InputError
from dml_lightning.market.curves import numbers_in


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
    slips = in_percent("vol", vol, 2.5)
    if slips and max(numbers_in(vol)) * math.sqrt(maturity) > 5:
        raise InputError(slips[0])
    return slips
