"""The numbers of a product that are inputs of its pricer, beside the spots.

A dynamics and a payoff each offer `named_numbers`, and take others through `with_values`. An input
is one of those numbers, or an entry of one, such as `vol_2`.
"""

import datetime
import itertools
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.errors import InputError, suggest
from dml_lightning.market.curves import curves_in
from dml_lightning.market.dates import in_years, on_calendar
from dml_lightning.market.parameters import Index, Shared, dense, entries, replaced
from dml_lightning.models.base import Dynamics

Part = Literal["dynamics", "payoff", "clock"]
MAX_VARIED = 2_000
_ALL = "_each"  # after a name, for all its entries
_CORNERS = 64  # of the ranges' box, at which a part is checked
#: Settings that hold numbers, and why none of those can be an input.
_FIXED = dict.fromkeys(("steps", "assets", "non_call", "missed_coupons"), "it is a count.") | {
    "spot": "the spots are always inputs. Set their range with product.spots.",
    "dates": "vary time to age the trade, or maturity to stretch all its dates.",
    "weights": "vary the spots, or write a payoff of your own that takes the weights as a term.",
    "cash_dividends": "they are part of the steps. Vary a dividend yield.",
    "surface": "its entries are named by time and spot, as vols_1_2. All of them are vols_each.",
}
_OPTIONAL = ("second_barrier", "coupon_barrier")


@dataclass(frozen=True)
class Input:
    """The entry at `index` of one of a part's numbers. With no index, all of it."""

    part: Part
    number: str
    index: Index
    low: float
    high: float
    today: float  #: its own value, or the middle of its range if that is outside


class Varied:
    """The inputs that `vary` names, in its order."""

    def __init__(
        self,
        vary: Mapping[str, Sequence[float]] | None,
        dynamics: Dynamics,
        payoff: Payoff,
        maturity: float,
        today: datetime.date | None = None,
    ) -> None:
        if vary is not None and not isinstance(vary, Mapping):
            raise InputError("vary must map names to ranges, as in +product.vary.vol=[0.1,0.4].")
        self.inputs: dict[str, Input] = {}
        self._numbers: dict[Part, dict[str, Any]] = {
            "clock": {"maturity": maturity, "time": 0.0},
            "dynamics": dynamics.named_numbers() if vary else {},
            "payoff": payoff.named_numbers() if vary else {},
        }
        self._names: dict[str, tuple[Part, str]] = {}
        for part, numbers in self._numbers.items():
            for number in numbers:
                self._names[f"{part}_{number}" if number in self._names else number] = part, number
        for name, ends in (vary or {}).items():
            if name in self._numbers["clock"] and checks.is_list(ends) and on_calendar(ends):
                ends = in_years(f"vary.{name}", ends, today)
            self._add(str(name), ends)
        checks.count("The number of inputs in vary", len(self.inputs), least=0, most=MAX_VARIED)
        self._check("dynamics", dynamics)
        self._check("payoff", payoff)

    def of(self, *parts: Part) -> list[str]:
        """The names of the inputs that belong to `parts`."""
        return [name for name, each in self.inputs.items() if each.part in parts]

    def numbers(self, *parts: Part) -> set[str]:
        """The numbers of `parts` that hold an input."""
        return {self.inputs[name].number for name in self.of(*parts)}

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The low and the high end of each input."""
        return {name: (each.low, each.high) for name, each in self.inputs.items()}

    def today(self, spots: Tensor) -> Tensor:
        """Today's `spots` (assets,), followed by today's value of each input."""
        return torch.cat([spots, spots.new_tensor([*self.point().values()])])

    def payoff_at(self, payoff: Payoff, share: float | None = None) -> Payoff:
        """`payoff` with each input at a `share` of the way through its range. None is today."""
        if not self.of("payoff"):
            return payoff
        return payoff.with_values(**self.at("payoff", self.point(share)))

    def extreme_payoffs(self, payoff: Payoff) -> list[Payoff]:
        """`payoff`, and that at the low and the high ends of the terms that vary."""
        shares = (0, 1) if self.of("payoff") else ()
        return [payoff, *(self.payoff_at(payoff, share) for share in shares)]

    def extreme_models(self, model: Dynamics) -> list[Dynamics]:
        """`model` in the middle of the ranges, and with each number at both its ends."""
        return [model.with_values(**case) for case in self.extremes("dynamics")]

    def at(self, part: Part, point: Mapping[str, float]) -> dict[str, Any]:
        """A part's numbers that vary, at a `point` that names each input."""
        return {
            number: replaced(
                self._numbers[part][number], {index: point[name] for name, index in places.items()}
            )
            for number, places in self._groups(part).items()
        }

    def by_sample(self, part: Part, columns: Tensor) -> dict[str, Any]:
        """The same for `columns` (samples, inputs), each as (samples, *its own shape).

        A dynamics gets (samples, 1, 1) for a single number, also within a curve, and else
        (samples, 1, *shape).
        """
        column = {name: place for place, name in enumerate(self.inputs)}
        found = {}
        for number, places in self._groups(part).items():
            own = self._numbers[part][number]
            if () in places.values() or (whole := dense(own)) is None:
                shape = (-1,) if part == "payoff" else (-1, 1, 1)
                each = {at: columns[:, column[name]].view(shape) for name, at in places.items()}
                found[number] = replaced(own, each)
                continue
            filled = whole.to(columns).expand(len(columns), *whole.shape).clone()
            at = torch.tensor(list(places.values()), device=columns.device).T
            filled[:, *at] = columns[:, [column[name] for name in places]]
            found[number] = filled if part == "payoff" else filled[:, None]
        return found

    def point(self, share: float | None = None) -> dict[str, float]:
        """Each input at a `share` of the way through its range. None is today."""
        return {
            name: each.today if share is None else each.low * (1 - share) + each.high * share
            for name, each in self.inputs.items()
        }

    def extremes(self, part: Part) -> list[dict[str, Any]]:
        """A part's numbers in the middle of their ranges, and with each number at both its ends."""
        middle = self.point(0.5)
        ends = [
            {name: end[name] for name in places}
            for places in self._groups(part).values()
            for end in (self.point(0), self.point(1))
        ]
        return [self.at(part, middle | end) for end in [{}, *ends]]

    def notes(self) -> list[str]:
        """Where a name could have meant another number."""
        return list(self._merged()) + [
            f"'{each.number}' varies in the {'model' if each.part == 'dynamics' else 'dates'} "
            f"alone. The payoff's own stays fixed, unless payoff_{each.number} varies too."
            for each in {each.number: each for each in self.inputs.values()}.values()
            if f"payoff_{each.number}" in self._names and each.number not in self._groups("payoff")
        ]

    def _merged(self) -> Iterator[str]:
        for name, each in self.inputs.items():
            owns = {} if each.index else entries(self._numbers[each.part][each.number])
            if (count := len(set(owns.values()))) > 1:
                yield (
                    f"'{name}' varies as one number, in place of its {count} different values. To "
                    f"keep them apart, vary an entry, as {_named(name, min(owns))}, "
                    f"or all as {name}{_ALL}."
                )

    def _groups(self, part: Part) -> dict[str, dict[str, Index]]:
        """For each of a part's numbers, the inputs in it."""
        groups: dict[str, dict[str, Index]] = {}
        for name in self.of(part):
            groups.setdefault(self.inputs[name].number, {})[name] = self.inputs[name].index
        return groups

    def _add(self, name: str, ends: Sequence[float]) -> None:
        base, places = self._find(name)
        part, number = self._names[base]
        low, high = checks.interval(f"vary.{name}", ends, least=0 if part == "clock" else -math.inf)
        owns = entries(self._numbers[part][number])
        taken = set(self._groups(part).get(number, {}).values())
        if taken and (() in taken or () in places or taken.intersection(places)):
            raise InputError(f"'{name}' is in vary twice, as part of '{base}'. Keep one range.")
        for index in places:
            own, *others = {owns[index]} if index in owns else set(owns.values())
            today = own if low <= own <= high and not others else (low + high) / 2
            if (entry := _named(base, index)) in self.inputs:
                raise InputError(f"Two inputs would be called '{entry}'. Rename one number.")
            self.inputs[entry] = Input(part, number, index, low, high, today)

    def _find(self, name: str) -> tuple[str, list[Index]]:
        """The number that `name` speaks of, and the places in it that become inputs."""
        bases = [base for base in self._names if f"{name}_".startswith(f"{base}_")]
        known = list(self._names)
        for base in sorted(bases, key=len, reverse=True):
            part, number = self._names[base]
            value = self._numbers[part][number]
            every = {_named(base, index): index for index in entries(value)}
            if name == base and curves_in(value):
                raise InputError(
                    f"'{name}' cannot vary as one number, as it is a curve. Vary a point, such as "
                    f"{list(every)[-1]}, or all of them as {name}{_ALL}."
                )
            if name == base and isinstance(value, Shared) and every:
                return base, [()]
            stem = name if name in every else name.removesuffix(_ALL)
            if places := [at for entry, at in every.items() if f"{entry}_".startswith(f"{stem}_")]:
                return base, places
            if len(every) > 1 and name.removeprefix(base).replace("_", "").isdigit():
                first, *_, last = every
                raise InputError(f"'{name}' cannot vary: the entries run from {first} to {last}.")
            known += every
        if not (reason := _FIXED.get(name.removesuffix(_ALL).rstrip("_0123456789"))):
            reason = f"it is not a number of this product. {suggest(name, known)}"
        if name in _OPTIONAL:
            reason = "this payoff has none. Give it a value first."
        raise InputError(f"'{name}' cannot vary: {reason}")

    def _check(self, part: Part, owner: Dynamics | Payoff) -> None:
        if not (names := self.of(part)):
            return
        ends = self.point(0), self.point(1)
        for sides in _corners(len(names)):
            point = {name: ends[side][name] for name, side in zip(names, sides, strict=True)}
            owner.check_values(**self.at(part, point))


def _named(base: str, index: Index) -> str:
    return "_".join([base, *(str(place + 1) for place in index)])


def _corners(size: int) -> Iterator[Sequence[int]]:
    """All corners of a box. Of too many: the lowest, the highest, two zigzags, and some others."""
    if 2**size <= _CORNERS:
        yield from itertools.product((0, 1), repeat=size)
        return
    for pattern in ((0, 0), (1, 1), (0, 1), (1, 0)):
        yield (pattern * size)[:size]
    generator = random.Random(0)
    for _ in range(_CORNERS):
        yield generator.choices((0, 1), k=size)
