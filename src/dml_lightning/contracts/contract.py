"""A contract that declares its state, and advances it from date to date."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, Self, TypeGuard

import torch
from torch import Tensor

from dml_lightning.contracts import seasoning
from dml_lightning.contracts.payoff import DateSetting, Payoff, numeric_terms
from dml_lightning.contracts.scenario import Observation, Scenario
from dml_lightning.contracts.state import (
    BadResultError,
    Cash,
    Changes,
    State,
    Value,
    checked_result,
    declared_values,
    given_values,
    kind_of,
    on_each_path,
)
from dml_lightning.errors import DmlError, InputError, suggest
from dml_lightning.market.dates import ADD_DATES, Dates
from dml_lightning.user_code import failure, returning_line, takes

PastSpots = Sequence[float] | Sequence[Sequence[float]] | None


@dataclass(frozen=True)
class Settlement:
    """One date of a contract, on some paths."""

    date: int
    observation: Observation
    before: State
    cash: Cash  #: 0 where the contract had ended
    after: State


class Contract(Payoff):
    """Named state, and a rule that takes it from one date to the next.

    A subclass sets `state` to today's values, where a bool, an int or a float says the kind, and
    writes `advance`. Every contract also has `alive`. Once that is false, nothing more is paid.

    Args:
        dates: A list, a count of evenly spaced ones, or None for the product's `steps` of them.
        state: Today's values, where they are not those of the class.
        past_spots: The spots on each of the `dates` that is past, from which the state is found.
        terms: Other values for the attributes of the class. Any number may be in `vary`.

    >>> class Tarf(Contract):
    ...     state = {"gained": 0.0}
    ...     target = 0.25
    ...
    ...     def advance(self, date, spots, state):
    ...         gain = (spots[:, 0] - 1).relu()
    ...         gained = state["gained"] + gain
    ...         cash = gain - 2 * (1 - spots[:, 0]).relu()
    ...         return cash, {"gained": gained, "alive": gained < self.target}
    >>> Tarf(state={"gained": 0.1})(torch.tensor([[[0.75], [1.25], [1.5]]]))
    tensor([[-0.5000,  0.2500,  0.0000]])
    """

    state: Mapping[str, Value] = MappingProxyType({})
    past_spots: PastSpots = None
    #: A product's maturity may lie after the last date. That date's cash is then paid at maturity.
    may_pay_later: ClassVar[bool] = True
    #: With past dates and no word on them, nothing is taken to have happened. Else it is refused.
    assumes_uneventful_past: ClassVar[bool] = False
    #: Its cash is linear in each part of the state. All are then floats, and a bool is a chance.
    #: `advance` then returns the whole chance of being alive, and not that of one more date.
    takes_chances: ClassVar[bool] = False

    _built_in: ClassVar[bool] = False  #: `advance` is ours, so it needs no checks
    _observes: ClassVar[bool] = False  #: `advance` takes an observation
    _given: Mapping[str, Any] = MappingProxyType({})
    _opening: Mapping[str, Value] | None = None  #: `state` before the given values went into it
    _replayed: Mapping[str, Value] | None = None
    _dates = Dates((1.0,))
    _count = 1  #: of all its dates, the past ones included
    _places: Sequence[int] | None = None  #: of its own dates among the path's, if that has more
    _keeps_kinds = True
    _has_varied_terms = False

    def __init_subclass__(cls, built_in: bool = False, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "advance" in vars(cls) or built_in:
            cls._built_in = built_in
        cls._observes = takes(cls.advance, "observation")

    def __init__(
        self,
        dates: DateSetting = None,
        state: Mapping[str, Value] | None = None,
        past_spots: PastSpots = None,
        **terms: Any,
    ) -> None:
        if dates is not None:
            self.dates = dates
        self.past_spots = past_spots
        if (state or past_spots is not None) and not rolls_forward(self):
            raise InputError(
                f"{type(self).__name__} has a __call__ of its own, which may not read the state. "
                "To give it state or past_spots, write `advance` in its place."
            )
        if state is not None:
            self._keep_state(state)
        known = self._class_terms()
        for name, value in terms.items():
            if name not in known:
                choices = suggest(name, [*known, "dates", "state", "past_spots"])
                raise InputError(f"{type(self).__name__} has no term '{name}'. {choices}")
            setattr(self, name, value)

    @abstractmethod
    def advance(self, date: int, spots: Tensor, state: State) -> tuple[Cash, Changes]:
        """That date's undiscounted cash, and the parts of the state that change: each (paths,).

        `date` counts from 0, past dates included, up to `self.last_date`. `spots` has shape
        (paths, assets). A fourth argument named `observation` gets an `Observation`.
        """

    @property
    def last_date(self) -> int:
        """The number of the date on which it ends at the latest."""
        return self._count - 1

    @property
    def seasoned(self) -> bool:
        """Whether today's state differs from that of a new trade."""
        return self.todays_state() != self._declared_state()

    def todays_state(self) -> dict[str, Value]:
        """The values from which every path starts."""
        return self._declared_state() | dict(self._replayed or {}) | self._overrides()

    def with_values(self, **values: Any) -> Self:
        varied = any(isinstance(value, Tensor) for value in values.values())
        return super().with_values(**values, _has_varied_terms=varied)

    def ending_on(self, date: int) -> Self:
        """The contract as it pays if it is exercised on `date`, which is then its last."""
        return self._with(_count=date + 1)

    def exercisable(self, state: State) -> Tensor:
        """On which paths an exercise right still exists."""
        return state["alive"]

    # As a function of the path

    def __call__(
        self, path: Tensor, bridge: Any = None, discounts: Any = None, **arguments: Any
    ) -> Tensor:
        named = {"bridge": bridge, "discounts": discounts, **arguments}
        given = {name: value for name, value in named.items() if value is not None}
        return self.cash_by_date(Scenario(path.transpose(0, 1), given))

    def cash_by_date(self, scenario: Scenario) -> Tensor:
        """What each path pays: (paths, dates), or (paths,) if it pays on its last date alone."""
        paid = {each.observation.place: each.cash for each in self.settlements(scenario)}
        nothing, dates = torch.zeros_like(scenario.spots[-1][:, 0]), len(scenario.spots)
        due = {place: cash for place, cash in paid.items() if isinstance(cash, Tensor)}
        if due.keys() <= {dates - 1}:
            return due.get(dates - 1, nothing)
        return torch.stack([due.get(place, nothing) for place in range(dates)]).T

    def settlements(self, scenario: Scenario) -> Iterator[Settlement]:
        """Each of its dates in `scenario`, in turn. The last of them is the maturity."""
        past, dates = self._dates.past, len(scenario.spots)
        places = self._own_places(dates)
        count = past + len(places)
        contract = self if count == self._count else self._with(_count=count)
        state: State = {}
        for date, observation in enumerate(scenario.observations(places), start=past):
            state = state or self._start(self.todays_state(), observation.spots)
            cash, after = contract.settle(date, observation, state)
            yield Settlement(date, observation, state, cash, after)
            state = after

    def settle(self, date: int, observation: Observation, state: State) -> tuple[Cash, State]:
        """`advance`, with the rule of `alive`: that date's cash, and the whole state after it."""
        cash, changes = self._advanced(date, observation, state)
        if isinstance(cash, Tensor) or cash:
            cash = state["alive"].to(observation.spots.dtype) * cash
        if "alive" in changes and not (self._built_in and self.takes_chances):
            changes["alive"] = torch.minimum(state["alive"], changes["alive"])
        return cash, {**state, **changes}

    def with_soft_logic(self) -> Self:
        """A copy whose bools and ints may turn into floats, as they do under ramps."""
        return self._with(_keeps_kinds=False)

    # As a part of a product

    def extra_arguments(self) -> tuple[str, ...]:
        observed = self._observes and not self._built_in
        return (*super().extra_arguments(), *("dates", "discounts", "model_state") * observed)

    def named_numbers(self) -> dict[str, Any]:
        own = numeric_terms(self._class_terms()) | super().named_numbers()
        return {name: value for name, value in own.items() if name != "past_spots"}

    @property
    def knows_its_past(self) -> bool:
        """Whether it was given `past_spots` or `state`."""
        return self.past_spots is not None or bool(self._given)

    def on_dates(self, dates: Dates) -> tuple[Self, Dates]:
        return self._with(_dates=dates, _count=dates.past + len(dates.times), _places=None), dates

    def from_spots(self, spots: Tensor) -> Self:
        fixings = seasoning.past_fixings(self.past_spots, self._dates, spots, bool(self._given))
        if fixings is not None and rolls_forward(self):
            return self._replaying(fixings)
        if self._dates.past and not (self._given or self.assumes_uneventful_past):
            raise InputError(
                f"{self._dates.past_ones} on or before today, and this payoff does not know the "
                "spots of the past. Give it past_spots, with the spots on those dates, or state, "
                f"with today's {', '.join(reversed(self.todays_state()))}."
            )
        self.todays_state()  # a wrong name or kind shows now
        return self

    def describe_terms(self) -> str:
        declared, today = self._declared_state(), self.todays_state()
        return type(self).__name__ + seasoning.described(today, declared)

    def spot_notes(self, spots: Tensor, dates: Dates) -> list[str]:
        replayed = self._replayed is not None
        notes = seasoning.notes(dates, self.past_spots, self.todays_state(), replayed)
        if not dates.stated and not self.assumes_uneventful_past:
            notes.append(f"{type(self).__name__} has one date alone, its maturity. {ADD_DATES}.")
        return notes

    def unit_slips(self, spots: Tensor, covariance: Tensor, logarithmic: bool) -> list[str]:
        own = seasoning.warnings(self.past_spots, spots, self._replayed or {}, self._overrides())
        return super().unit_slips(spots, covariance, logarithmic) + own

    def _keep_state(self, given: Mapping[str, Value]) -> None:
        declared = self._declared_state()
        if len(declared) == 1 and isinstance(given, Mapping):  # a constructor may yet declare more
            self._given = given
        else:
            self._opening, self._given = declared, given_values(given, declared)
            self.state = declared | self._given

    def _overrides(self) -> dict[str, Value]:
        """The values that were given as `state=`, as they stand now."""
        if self._opening is None:
            return given_values(self._given, self._declared_state())
        own = declared_values(self.state, type(self).__name__)
        return {name: own[name] for name in self._given if name in own}

    def _replaying(self, fixings: Tensor) -> Self:
        """The contract after the last of its past dates, whose `fixings` are (dates, assets)."""
        first, state = (
            self._dates.past - len(fixings),
            self._start(self._declared_state(), fixings[:1]),
        )
        times = fixings.new_tensor([self._dates.past_times[first:]])
        scenario = Scenario(fixings[:, None], {"dates": times})
        for date, observation in enumerate(scenario.observations(range(len(fixings))), start=first):
            if state["alive"].item():
                state = self.settle(date, observation, state)[1]
        kinds = {name: type(value) for name, value in self._declared_state().items()}
        return self._with(_replayed={name: kinds[name](state[name].item()) for name in kinds})

    def _declared_state(self) -> dict[str, Value]:
        """The values before any date, and before `state=`."""
        own, opening = declared_values(self.state, type(self).__name__), self._opening or {}
        return own | {
            name: opening[name] for name in opening.keys() & own.keys() & self._given.keys()
        }

    def _class_terms(self) -> dict[str, Any]:
        """The plain attributes that a subclass adds."""
        found: dict[str, Any] = {}
        for kind in reversed(type(self).__mro__):
            found |= vars(kind)
        settings = {name for name in dir(Contract) if not callable(getattr(Contract, name))}
        plain = (name for name, value in found.items() if not hasattr(value, "__get__"))
        return {name: found[name] for name in plain if name[0] != "_" and name not in settings}

    def _own_places(self, dates: int) -> Sequence[int]:
        """Which of so many dates of a path are its own."""
        if self._places is None:
            return range(dates)
        return [*(place for place in self._places if place < dates - 1), dates - 1]

    def _start(self, values: Mapping[str, Value], spots: Tensor) -> State:
        return {
            name: on_each_path(value, float if self.takes_chances else kind_of(value), spots)
            for name, value in values.items()
        }

    def _advanced(
        self, date: int, observation: Observation, state: State
    ) -> tuple[Cash, dict[str, Any]]:
        more: dict[str, Any] = {"observation": observation} if self._observes else {}
        spots = observation.spots
        if self._built_in:
            cash, changes = self.advance(date, spots, state, **more)
            return cash, dict(changes)
        # A user's code may edit its tensors in place, so it gets copies.
        copies = MappingProxyType({name: value.clone() for name, value in state.items()})
        call = partial(self.advance, date, spots.clone(), copies, **more)
        strict = self._keeps_kinds and not self.takes_chances
        kinds = {name: kind_of(value) if strict else None for name, value in state.items()}
        try:
            return checked_result(call(), kinds, spots, scalars=self._has_varied_terms)
        except BadResultError as error:
            raise InputError(
                f"On date {date}, {type(self).__name__}.advance, at {returning_line(call)}, "
                f"returned {error}"
            ) from None
        except DmlError:
            raise
        except Exception as error:
            hint = ""
            if isinstance(error, KeyError) and str(error.args[0]) not in state:
                hint = f". If that is a part of the state: {suggest(str(error.args[0]), state)}"
            elif "required positional argument" in str(error):
                hint = ". It takes (self, date, spots, state), and a fourth must be `observation`."
            elif "mappingproxy" in str(error):
                hint = ". The state cannot be set: return the parts that change."
            what = f"On date {date}, {type(self).__name__}.advance failed"
            raise failure(what, error, hint) from error

    def _with(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed


def rolls_forward(payoff: Payoff) -> TypeGuard[Contract]:
    """Whether `payoff` is a contract whose cash comes from `advance` alone."""
    return type(payoff).__call__ is Contract.__call__
