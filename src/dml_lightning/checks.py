"""Checks of single settings. Each returns the clean value or raises `InputError`."""

import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

from dml_lightning.errors import InputError, suggest


def number(
    name: str,
    value: object,
    *,
    least: float = -math.inf,
    most: float = math.inf,
    above: float = -math.inf,
) -> float:
    """A finite number within bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    clean = float(value)
    if clean <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}.")
    if clean < least:
        raise InputError(f"{name} must be at least {least:,.10g}, not {value}.")
    if clean > most:
        raise InputError(f"{name} must be at most {most:,.10g}, not {value}.")
    return clean


def count(name: str, value: object, *, least: int = 1, most: float = math.inf) -> int:
    """A whole number within bounds; 1e4 counts as one."""
    clean = number(name, value, least=least, most=most)
    if not clean.is_integer():
        raise InputError(f"{name} must be a whole number, not {value}.")
    return int(clean)


def numbers(name: str, values: object, size: int | None = None, **bounds: float) -> list[float]:
    """A list of finite numbers, of length `size` if that is given."""
    if not is_list(values := flat(values)):
        raise InputError(f"{name} must be a list of numbers, such as [1,2], not {values!r}.")
    clean = [number(name, value, **bounds) for value in values]
    if not clean or (size is not None and len(clean) != size):
        raise InputError(f"{name} must hold {size or 'some'} numbers, not {len(clean)}.")
    return clean


def per_asset(name: str, value: object, assets: int, **bounds: float) -> float | list[float]:
    """One number for all assets, or a list with one for each."""
    if is_list(flat(value)):
        return numbers(name, value, assets, **bounds)
    return number(name, value, **bounds)


def interval(name: str, value: object, **bounds: float) -> tuple[float, float]:
    """A pair [low, high] with low < high."""
    low, high = numbers(name, value, 2, **bounds)
    if low >= high:
        raise InputError(f"{name} must be [low,high] with low below high, not [{low},{high}].")
    return low, high


def flag(name: str, value: object) -> bool:
    """True or false."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """One of `options`."""
    options = list(options)
    if value not in options:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), options)}")
    return str(value)


def is_list(value: object) -> bool:
    """Whether `value` is a sequence of values, as opposed to one value or a mapping."""
    mapping = hasattr(value, "keys") and getattr(value, "ndim", None) != 1  # a Series is a list
    return isinstance(value, Iterable) and not isinstance(value, str) and not mapping


def is_frame(value: object) -> bool:
    """Whether `value` is a DataFrame, told without importing pandas."""
    return hasattr(type(value), "iloc") and getattr(value, "ndim", None) == 2


def flat(value: Any) -> Any:
    """A DataFrame of one column or one row as a Series. Anything else is left as it is."""
    if is_frame(value) and 1 in value.shape:
        return value.iloc[:, 0] if value.shape[1] == 1 else value.iloc[0]
    return value


def asset_names(known: list[str] | None = None, **settings: Any) -> list[str] | None:
    """The names that pandas objects among `settings` give the assets, in the `known` order.

    Values are taken by position, so the same names in another order are refused.
    """
    for name, value in settings.items():
        value = flat(value)
        labels = list(value.keys()) if hasattr(type(value), "iloc") else []
        if len(labels) < 2 or not all(isinstance(label, str) for label in labels):
            continue
        if known and labels != known and set(labels) == set(known):
            raise InputError(
                f"{name} lists the assets as {', '.join(labels[:6])}, and another setting as "
                f"{', '.join(known[:6])}. Put them in one order, as with .loc[names]."
            )
        known = known or labels
    return known
