"""Local volatility from a table."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError
from dml_lightning.market import curves
from dml_lightning.market.curves import Dividends, Quote
from dml_lightning.market.dates import in_years, listed, on_calendar
from dml_lightning.models.base import Dynamics, Gaussian, Grid, Step, as_tensor
from dml_lightning.models.unit_errors import in_days, in_percent, lognormal_vol_errors

_COLUMNS = ("time", "spot", "vol")


class LocalVol(Dynamics):
    """dS = (rate - dividend) S dt + vol(t, S) S dW for one asset, by Euler steps of log S.

    `surface` holds local vols, not implied ones. It is a file or a DataFrame with the columns
    time, spot and vol, or a mapping whose "vols" have a row for each of its "times" and a column
    for each of its "spots". It is bilinear inside and flat outside. A step takes it at its middle
    time.

    >>> LocalVol({"times": [1], "spots": [0.5, 1.5], "vols": [[0.3, 0.15]]}).vols
    [[0.3, 0.15]]
    """

    logarithmic = continuous_coefficients = True

    def __init__(
        self,
        surface: Mapping[str, Any] | str | os.PathLike[str],
        rate: Quote = 0.0,
        dividend: Quote = 0.0,
        cash_dividends: Dividends = None,
        assets: int = 1,
    ) -> None:
        if assets != 1:
            raise InputError(f"LocalVol has one asset, not {assets}. Set assets=1.")
        if isinstance(surface, str | os.PathLike):
            surface = _read(Path(surface).expanduser())
        elif checks.is_frame(frame := surface) and set(_COLUMNS) <= set(frame):
            rows = zip(*(checks.numbers(name, frame[name]) for name in _COLUMNS), strict=True)
            surface = _grid("The vol table", rows)
        if not isinstance(surface, Mapping) or set(surface) != {"times", "spots", "vols"}:
            raise InputError(
                "surface must be a file or a DataFrame with the columns time, spot and vol, or be "
                "written {times:[...],spots:[...],vols:[[...]]}."
            )
        self.times, self.spots, self.vols = _checked(**surface)
        self.rate = rate
        self.dividend: Any = dividend
        self.cash_dividends = curves.payments(cash_dividends, 1)
        self.check()

    def transitions(self, draws: Tensor, grid: Grid) -> list[Step]:
        start, end = grid.times[:-1], grid.times[1:]
        flat = self.flat_between(start, end)
        carries = (flat.rate - flat.dividend) * grid.intervals
        spots = draws.new_tensor(self.spots)
        vols = as_tensor(self.vols, draws).reshape(-1, len(self.times), len(spots))
        sample = torch.arange(len(vols), device=vols.device).view(-1, 1)
        below, above, share = _bracket(draws.new_tensor(self.times), (start + end)[..., 0] / 2)
        smiles = torch.lerp(vols[sample, below], vols[sample, above], share.unsqueeze(-1))
        each = zip(smiles, carries, grid.intervals, draws, strict=True)
        return [Step(partial(_law, spots, *terms), noise) for *terms, noise in each]

    def parameters(self) -> list[str]:
        return ["rate", "dividend"]

    def named_numbers(self) -> dict[str, Any]:
        return super().named_numbers() | {"vols": self.vols}

    def check(self) -> None:
        checks.numbers("vols", [vol for row in self.vols for vol in row], above=0)
        self.rate = curves.quote("rate", self.rate)
        self.dividend = curves.quote("dividend", self.dividend)

    def describe_model(self) -> str:
        return f"{type(self).__name__} by the Euler scheme"

    def unit_slips(self, spots: Sequence[float], maturity: float) -> list[str]:
        errors = lognormal_vol_errors(min(map(min, self.vols)), maturity)
        if len(self.spots) > 1 and not self.spots[0] <= spots[0] <= self.spots[-1]:
            errors.append(
                f"The spot, {spots[0]:g}, lies outside the vol table's {self.spots[0]:g} to "
                f"{self.spots[-1]:g}, where the surface is flat. Give both in the same units."
            )
        errors += in_days("the vol table", self.times, maturity, "divide them by 365")
        errors += in_percent("dividend", self.dividend, 0.5)
        return errors + super().unit_slips(spots, maturity)


def _law(spots: Tensor, smile: Tensor, carry: Tensor, interval: Tensor, state: Tensor) -> Gaussian:
    """`smile` is (samples or 1, 1, spots)."""
    below, above, share = _bracket(spots, state.exp())
    rows = smile.expand(len(state), 1, -1).mT
    vol = torch.lerp(rows.gather(1, below), rows.gather(1, above), share)
    return Gaussian(state + carry - vol.square() * (interval / 2), vol * interval.sqrt())


def _bracket(nodes: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes on both sides of each point, and its share of the way between them."""
    above = (
        torch.searchsorted(nodes, points.detach().contiguous()).clamp(1).clamp(max=len(nodes) - 1)
    )
    below = (above - 1).clamp(min=0)
    gap = (nodes[above] - nodes[below]).clamp(min=1e-30)
    return below, above, ((points - nodes[below]) / gap).clamp(0, 1)


def _checked(
    times: Any, spots: Any, vols: Any
) -> tuple[list[float], list[float], list[list[float]]]:
    vols = vols.to_numpy() if checks.is_frame(vols) else vols
    times, rows = listed("times", times), listed("vols", vols)
    if on_calendar(times):
        raise InputError(f"The times of a vol table are years from today, not {times[0]!r}.")
    times = checks.numbers("times", in_years("times", times, None), least=0)
    spots = checks.numbers("spots", listed("spots", spots), least=0)
    for lower, higher in pairwise(spots):
        if higher <= lower:
            raise InputError(f"spots must rise, but {higher:g} comes after {lower:g}.")
    if len(rows) != len(times):
        raise InputError(f"vols needs {len(times)} rows, one for each time, not {len(rows)}.")
    name = "Each row of vols, with a vol for each spot,"
    return times, spots, [checks.numbers(name, row, len(spots), above=0) for row in rows]


def _read(path: Path) -> dict[str, Any]:
    from dml_lightning.tables import read_table

    table = read_table(path, expected=_COLUMNS, option_prefix=None)
    return _grid(str(path), table.numbers(_COLUMNS).tolist())


def _grid(name: str, rows: Iterable[Sequence[float]]) -> dict[str, Any]:
    """The grid in a table that has a row for each time and spot, in any order."""
    cells: dict[tuple[float, float], float] = {}
    for time, spot, vol in rows:
        if (time, spot) in cells:
            raise InputError(f"{name} has time {time:g} and spot {spot:g} twice. Keep one row.")
        cells[time, spot] = vol
    times, spots = (sorted(set(axis)) for axis in zip(*cells, strict=True))
    try:
        vols = [[cells[time, spot] for spot in spots] for time in times]
    except KeyError as error:
        time, spot = error.args[0]
        raise InputError(
            f"{name} has no vol for time {time:g} and spot {spot:g}. Give every time every spot."
        ) from None
    return {"times": times, "spots": spots, "vols": vols}
