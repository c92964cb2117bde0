"""What a contract sees of a model: a scenario along its dates, and an observation on each."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from dml_lightning.contracts.bridge import Bridge
from dml_lightning.errors import InputError, suggest

_BRIDGE = ("start", "end", "variance")


class OnDemand(Sequence[Tensor]):
    """Tensors that are each worked out when they are read. Only the latest is kept."""

    def __init__(self, length: int, compute: Callable[[int], Tensor]) -> None:
        self._places, self._compute = range(length), lru_cache(1)(compute)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, place: Any) -> Any:
        return self._compute(self._places[place])


@dataclass(frozen=True)
class Scenario:
    """Some paths' spots, and whichever other `arguments` the payoff takes beside them.

    Those are named as in `Payoff`, and each of their tensors has the paths as its first axis.
    """

    spots: Sequence[Tensor] | Tensor  #: on each date: (paths, assets)
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def path(self) -> Tensor:
        """The spots as (paths, dates, assets). In memory they lie date by date."""
        by_date = self.spots if isinstance(self.spots, Tensor) else torch.stack(list(self.spots))
        return by_date.transpose(0, 1)

    def observations(self, places: Sequence[int]) -> Iterator["Observation"]:
        """One for each of the path's dates at `places`, with the dates since the one before."""
        if len(places) == len(self.spots):
            return (Observation(self, *each) for each in enumerate(self.spots))
        periods = self.path.split([end - start for start, end in pairwise([-1, *places])], 1)
        each = zip(places, periods, strict=True)
        return (Observation(self, place, period[:, -1], period) for place, period in each)

    def tensors(self) -> dict[str, Tensor]:
        """All of it by name, each with the paths as its first axis."""
        found = {"path": self.path}
        for name, value in self.arguments.items():
            if name == "bridge":
                found |= {f"bridge {part}": getattr(value, part) for part in _BRIDGE}
            elif name == "model_state":
                found |= {f"model_state {part}": tensor for part, tensor in value.items()}
            else:
                found[name] = value
        return found

    def with_tensors(self, tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `tensors`, for other paths."""
        arguments: dict[str, Any] = {}
        for name, value in self.arguments.items():
            if name == "bridge":
                arguments[name] = replace(value, **{p: tensors[f"bridge {p}"] for p in _BRIDGE})
            elif name == "model_state":
                arguments[name] = {part: tensors[f"model_state {part}"] for part in value}
            else:
                arguments[name] = tensors[name]
        return type(self)(tensors["path"].transpose(0, 1), arguments)


@dataclass(frozen=True)
class Observation:
    """The model on one of a contract's dates. Each number is a tensor of shape (paths,)."""

    scenario: Scenario
    place: int  #: of the date in the path
    spots: Tensor  #: (paths, assets)
    period: Tensor | None = None

    @property
    def time(self) -> Tensor:
        """The date, in years from today."""
        return self._on_this_date(self._argument("dates"))

    @property
    def numeraire(self) -> Tensor:
        """What 1 of today's money has grown to by the time that this date's cash is paid."""
        return 1 / self._on_this_date(self._argument("discounts"))

    @property
    def monitored(self) -> Tensor:
        """The spots on each monitored day of the period that ends here: (paths, days, assets)."""
        return self.spots[:, None] if self.period is None else self.period

    @property
    def bridge(self) -> tuple[Bridge, Tensor] | None:
        """Under continuous monitoring, the steps' bridges and their discounts (paths, steps)."""
        bridge, discounts = map(self.scenario.arguments.get, ("bridge", "discounts"))
        return None if bridge is None or discounts is None else (bridge, discounts)

    def __getitem__(self, name: str) -> Tensor:
        """A named part of the model's state, such as Heston's "variance"."""
        parts = self.scenario.arguments.get("model_state", {})
        if name not in parts:
            known = f" {suggest(name, parts)}" if parts else ""
            raise InputError(
                f"The model shows no '{name}' here.{known} Heston shows its variance on the dates "
                "to come, unless the maturity, the time or one of its own numbers is in vary."
            )
        return self._on_this_date(parts[name])

    def _argument(self, name: str) -> Tensor:
        if name not in self.scenario.arguments:
            raise InputError(
                f"This observation has no {name}. A past date has no numeraire, so give the "
                "contract its state in place of past_spots. A built-in contract lists what it "
                "reads in `extra_arguments`."
            )
        return self.scenario.arguments[name]

    def _on_this_date(self, by_date: Tensor) -> Tensor:
        return by_date[:, self.place].clone()
