"""A seasoned trade's past: the spots on its past dates, and what a user is told of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dml_lightning.contracts.state import Value
from dml_lightning.errors import InputError
from dml_lightning.market.dates import Dates

_FARTHEST = 10  # times today's spot, or a share of it: a past spot beyond is likely in another unit


def past_fixings(past_spots: Any, dates: Dates, spots: Tensor, state_given: bool) -> Tensor | None:
    """The spots on each past date, (dates, assets), or None if they are not known.

    A fixing today that is left out is today's `spots`.
    """
    if past_spots is None:
        return spots[None] if dates.fixes_today and dates.past == 1 and not state_given else None
    fixings = _rows(past_spots, len(spots))
    if dates.fixes_today and len(fixings) == dates.past - 1:
        return torch.cat([fixings, spots[None]])
    if len(fixings) != dates.past:
        raise InputError(
            f"past_spots holds {len(fixings)} of the past dates' spots, and {dates.past_ones} on "
            "or before today. List every date in dates, the past ones too: as calendar dates, or "
            "as years that are 0 or negative."
        )
    return fixings if len(fixings) else None


def described(today: Mapping[str, Value], declared: Mapping[str, Value]) -> str:
    """The parts of today's state that are not as declared, as a clause."""
    changed = {name: value for name, value in today.items() if value != declared[name]}
    return f", with {_listed(changed)} today" if changed else ""


def notes(dates: Dates, past_spots: Any, today: Mapping[str, Value], replayed: bool) -> list[str]:
    """How the past and the last payment were read."""
    found = []
    if (
        replayed
        and dates.fixes_today
        and len(() if past_spots is None else past_spots) < dates.past
    ):
        found.append("Today's fixing is taken at the product's spot, and does not move with it.")
    if replayed:
        found.append(f"After its past dates, the contract has {_listed(today)}.")
    if not today["alive"]:
        found.append("The contract has ended, so it pays nothing more and is worth 0.")
    if dates.payment is not None:
        days = (dates.payment - dates.times[-1]) * 365
        found.append(f"The last date's cash is paid at maturity, {days:.3g} days after that date.")
    return found


def warnings(
    past_spots: Any, spots: Tensor, replayed: Mapping[str, Value], given: Mapping[str, Value]
) -> list[str]:
    """Of past spots in another unit than today's `spots`, and of a state that contradicts them."""
    found = []
    if lost := {
        name: replayed[name] for name in given if replayed.get(name, given[name]) != given[name]
    }:
        found.append(
            f"past_spots gives {_listed(lost)}, but state overrides that with "
            f"{_listed({name: given[name] for name in lost})}. Leave one of the two out."
        )
    ratios = _rows([] if past_spots is None else past_spots, len(spots)) / spots
    if spots.min() > 0 and ((ratios < 1 / _FARTHEST) | (ratios > _FARTHEST)).any():
        found.append(
            f"past_spots runs from {ratios.min():.3g} to {ratios.max():.3g} times today's spot. "
            "Give it in the spot's units."
        )
    return found


def _listed(values: Mapping[str, Value]) -> str:
    spelt = {k: str(v).lower() if isinstance(v, bool) else f"{v:.6g}" for k, v in values.items()}
    return ", ".join(f"{name}={value}" for name, value in spelt.items())


def _rows(past_spots: Any, assets: int) -> Tensor:
    wanted = "a spot" if assets == 1 else f"a list of {assets} spots"
    fault = InputError(f"past_spots must hold {wanted} for each past date, oldest first.")
    try:
        rows = torch.tensor(np.asarray(past_spots, dtype=float))
    except (TypeError, ValueError):
        raise fault from None
    if rows.ndim == 1 and (assets == 1 or not len(rows)):
        rows = rows.view(-1, 1).expand(-1, assets)
    if rows.ndim != 2 or rows.shape[1] != assets or not rows.isfinite().all():
        raise fault
    return rows
