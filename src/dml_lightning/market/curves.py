"""Market data by date: curves of rates and vols, and cash dividends."""

import copy
import datetime
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market.dates import When, in_years, listed, on_calendar


class Series:
    """`values` at `times`, which are years from today or calendar dates."""

    def __init__(self, times: Sequence[When], values: Sequence[float]) -> None:
        self.times: list[Any] = listed("times", times)
        self.values = checks.numbers("values", listed("values", values))
        if len(self.times) != len(self.values):
            raise InputError(
                f"There are {len(self.times)} times and {len(self.values)} values. "
                "Give one value for each time."
            )
        in_years("times", self.times, datetime.date.min)

    @classmethod
    def read(cls, name: str, given: object) -> Self:
        """One of these, from itself or from a mapping with `times` and `values`."""
        if isinstance(given, cls):
            return given
        if not isinstance(given := _as_mapping(given), Mapping) or set(given) != {
            "times",
            "values",
        }:
            raise InputError(f"{name} must be written {{times:[...],values:[...]}}, not {given!r}.")
        try:
            return cls(given["times"], given["values"])
        except InputError as error:
            raise InputError(f"In {name}: {error}") from None

    def dated(self, name: str, today: datetime.date | None) -> Self:
        """A copy whose times are years from `today`."""
        changed = copy.copy(self)
        changed.times = in_years(f"the times of {name}", self.times, today)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.times}, {self.values})"


class Payments(Series):
    """Cash dividends: `values` in the spot's units, with their ex-dates as `times`."""


class Curve(Series):
    """Continuously compounded zero rates or dividend yields, or implied vols, by expiry.

    Forward rates and forward variances are flat between the `times`. Before the first and after the
    last, the value itself is flat.

    >>> [round(rate, 6) for rate in Curve([1, 2], [0.02, 0.03]).forwards()]
    [0.02, 0.04, 0.03]
    """

    def __init__(self, times: Sequence[When], values: Sequence[float]) -> None:
        super().__init__(times, values)
        self._drop_today()

    def dated(self, name: str, today: datetime.date | None) -> Self:
        changed = super().dated(name, today)
        changed._drop_today()
        return changed

    def _drop_today(self) -> None:
        """A value for no time at all moves no forward."""
        if self.times[0] == 0 and len(self.times) > 1:
            self.times, self.values = self.times[1:], self.values[1:]

    def forwards(self, power: int = 1) -> list[float]:
        """The forward rate up to each time, and after the last. For `power` 2, the variance."""
        totals = [(time, time * value**power) for time, value in self._points()]
        slopes = [(b - a) / (end - start) for (start, a), (end, b) in pairwise([(0, 0), *totals])]
        return [*slopes, self.values[-1] ** power]

    def check(self, name: str) -> None:
        """Raise `InputError` unless this can be the curve of `name`."""
        if on_calendar(self.times):
            return  # checked once today is known
        if self.times[0] <= 0:
            raise InputError(f"The times of {name} must lie after today. Leave out the past ones.")
        spans = zip(pairwise(self._points()), self.forwards(2)[1:], strict=False)
        for ((start, before), (end, after)), variance in spans:
            if name == "vol" and variance < -1e-12:
                raise InputError(
                    f"vol has a negative forward variance between {start:.4g} and {end:.4g} years: "
                    f"after {before:g}, the next vol must be at least "
                    f"{before * math.sqrt(start / end):.4g}, not {after:g}."
                )

    def _points(self) -> list[tuple[float, float]]:
        return list(zip(self.times, self.values, strict=True))


Quote = float | Curve | Mapping[str, Sequence[Any]]
Quotes = Quote | Sequence[Quote]  #: one for all assets, or one for each
Dividends = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Sequence[Any]] | None] | None


def quote(name: str, given: Any, assets: int | None = None, **bounds: float) -> Any:
    """A checked number or `Curve`, or a list with one for each of `assets` if that is given."""
    given = checks.flat(_as_mapping(given))
    if hasattr(type(given), "iloc") and _is_by_time(given.index):
        raise InputError(f"{name} is indexed by time. For a curve, write Curve(s.index, s.values).")
    if assets is not None and checks.is_list(given):
        each = [quote(name, value, None, **bounds) for value in listed(name, given)]
        if len(each) != assets:
            raise InputError(
                f"{name} must hold {assets} numbers, one for each asset, not {len(each)}. "
                "A curve is written {times:[...],values:[...]}."
            )
        return each
    if not isinstance(given, Curve | Mapping):
        return checks.number(name, given, **bounds)
    curve = Curve.read(name, given)
    checks.numbers(name, curve.values, None, **bounds)
    curve.check(name)
    return curve


def payments(given: Any, assets: int) -> list[Payments | None]:
    """The checked cash dividends of each asset, or an empty list."""
    if _is_empty(given):
        return []
    each = list(given) if checks.is_list(given) else [given]
    if len(each) != assets:
        raise InputError(
            f"cash_dividends must hold one {{times:[...],values:[...]}} or null for each of the "
            f"{assets} assets, not {len(each)}."
        )
    read = [None if _is_empty(one) else Payments.read("cash_dividends", one) for one in each]
    for one in filter(None, read):
        checks.numbers("cash_dividends", one.values, least=0)
    return read


def _as_mapping(given: Any) -> Any:
    """A DataFrame with the columns of a `Series`, as the mapping that is written in its place."""
    is_series = checks.is_frame(given) and set(given.columns) == {"times", "values"}
    return given.to_dict("list") if is_series else given


def _is_by_time(index: Sequence[object]) -> bool:
    return any(isinstance(label, float | datetime.date) for label in index)


def _is_empty(given: Any) -> bool:
    """Whether `given` says that there are no dividends."""
    if isinstance(given := _as_mapping(given), Mapping):
        return set(given) <= {"times", "values"} and all(map(_is_empty, given.values()))
    return given is None or (checks.is_list(given) and not len(given))


def curves_in(value: object) -> list[Curve]:
    """The curves in a parameter."""
    each = value if isinstance(value, list) else [value]
    return [one for one in each if isinstance(one, Curve)]


def numbers_in(value: Any) -> list[float]:
    """Every number that a parameter quotes."""
    each = value if isinstance(value, list) else [value]
    return [number for one in each for number in (one.values if isinstance(one, Curve) else [one])]


def pieces(value: Any, start: Tensor, end: Tensor, power: int = 1) -> tuple[Tensor, Tensor]:
    """Cut each span from `start` to `end`, both (..., 1), wherever a curve in `value` has a time.

    Returns the share of the span in each piece, (..., pieces), and the forward rate or variance
    there, (pieces, assets or 1). If some of the numbers are inputs, (samples, 1) come first.
    """
    knots = sorted({time for curve in curves_in(value) for time in curve.times})
    edges = start.new_tensor([0, *knots, math.inf])

    def column(one: Any) -> Tensor:
        if isinstance(one, Curve):
            places = torch.searchsorted(start.new_tensor(one.times), edges[1:])
            return _row(one.forwards(power), start)[..., places]
        return _row([one**power] * (len(knots) + 1), start)

    columns = [column(one) for one in (value if isinstance(value, list) else [value])]
    table = torch.stack(torch.broadcast_tensors(*columns), -1)
    overlaps = (end.minimum(edges[1:]) - start.maximum(edges[:-1])).clamp(min=0)
    return overlaps / (end - start), table.clamp(min=1e-30) if power == 2 else table


def average(value: Any, start: Tensor, end: Tensor, power: int = 1) -> Any:
    """The flat rate, or for `power` 2 the flat vol, that equals `value` from `start` to `end`."""
    if not curves_in(value):
        return value
    shares, table = pieces(value, start, end, power)
    return (shares.unsqueeze(-2) @ table).squeeze(-2) ** (1 / power)


def _row(numbers: Sequence[Any], like: Tensor) -> Tensor:
    """Numbers along a last axis. One that is an input is (samples, 1, 1)."""
    if not any(isinstance(number, Tensor) for number in numbers):
        return like.new_tensor(numbers)
    each = (one if isinstance(one, Tensor) else like.new_full((1,), one) for one in numbers)
    return torch.cat(torch.broadcast_tensors(*each), -1)
