"""Contracts written as a user would: plain torch functions, with no mark on their jumps."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from dml_lightning import BlackScholes, Dynamics, Euler, FunctionPayoff, Heston, Product
from dml_lightning.inputs.spots import UniformSpots

FIXINGS = (4200.0, 185.0, 62.0)
DAYS = (7, 70, 133, 196, 259, 322)
TRIGGERS = (0.975, 0.95, 0.925, 0.9, 0.875, 0.85)


def up_and_out_call(path: Tensor) -> Tensor:
    spot = path[:, :, 0]
    return (spot[:, -1] - 1).relu() * (spot.amax(1) < 1.25)


def double_no_touch(path: Tensor) -> Tensor:
    spot = path[:, :, 0]
    return (spot.amin(1) > 0.8) & (spot.amax(1) < 1.2)


def tarf(path: Tensor) -> Tensor:
    """Gains over 1 less twice the losses, until the gains sum to 0.25."""
    gains, losses = (path[:, :, 0] - 1).relu(), (1 - path[:, :, 0]).relu()
    return (gains - 2 * losses) * (gains.cumsum(1) - gains < 0.25)


def phoenix(
    path: Tensor,
    triggers: Sequence[float],
    fixings: Sequence[float] = (1.0,),
    days: Sequence[int] | None = None,
) -> Tensor:
    """A worst-of note with memory. Given its own `days`, the path is daily, as is the knock-in."""
    worst = (path / path.new_tensor(fixings)).amin(-1)
    columns = range(len(triggers)) if days is None else [day - 1 for day in days]
    cash = torch.zeros_like(worst)
    alive, owed = torch.ones_like(worst[:, 0]), torch.zeros_like(worst[:, 0])
    for column, trigger in zip(columns, triggers, strict=True):
        earned, called = worst[:, column] > 0.7, worst[:, column] > trigger
        owed = owed + 0.02
        cash[:, column] = alive * (earned * owed + called)
        alive, owed = alive * ~called, owed * ~earned
    knocked_in = (worst[:, -1] if days is None else worst.amin(1)) < 0.6
    cash[:, -1] += alive * torch.where(knocked_in, worst[:, -1].clamp(max=1), 1)
    return cash


def skewed_vol() -> Euler:
    """A local vol of 0.2 at 1, which rises as the spot falls."""
    return Euler(
        drift=lambda spot, time: 0 * spot,
        diffusion=lambda spot, time: 0.2 * (1 - 0.4 * torch.tanh(2 * (spot - 1))) * spot,
    )


def daily(payoff: object, dynamics: Dynamics) -> Product:
    return Product(dynamics, FunctionPayoff(payoff, dates=252), maturity=1.0)


def quarterly_phoenix(first: float) -> Product:
    """Eight dates a quarter apart, from `first`, with triggers that step down from 1."""
    note = partial(phoenix, triggers=[1 - 0.025 * date for date in range(8)])
    dates = [first + date / 4 for date in range(8)]
    return Product(BlackScholes(assets=3, correlation=0.5), FunctionPayoff(note, dates))


def seasoned_phoenix(daily_knock_in: bool = False) -> Product:
    """The note of `product=phoenix`, on spots from 0.6 to 1.2 times the fixings."""
    correlation = [[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]]
    market = BlackScholes([0.18, 0.28, 0.35], 0.03, [0.02, 0.005, 0.035], 3, correlation)
    days = range(1, DAYS[-1] + 1) if daily_knock_in else DAYS
    terms = {"triggers": TRIGGERS, "fixings": FIXINGS, "days": DAYS if daily_knock_in else None}
    note = FunctionPayoff(phoenix, [day / 252 for day in days], **terms)
    return Product(market, note, FIXINGS, spots=UniformSpots(0.6, 1.2))


PRODUCTS = {
    "up-and-out call, daily": lambda: daily(up_and_out_call, BlackScholes()),
    "double no-touch, daily": lambda: daily(double_no_touch, BlackScholes()),
    "worst-of phoenix, quarterly": lambda: quarterly_phoenix(0.25),
    "the same, next date in 10 days": lambda: quarterly_phoenix(10 / 252),
    "TARF, 12 dates": lambda: Product(BlackScholes(), FunctionPayoff(tarf, dates=12)),
    "the daily call under Heston": lambda: daily(up_and_out_call, Heston()),
    "the daily call under local vol": lambda: daily(up_and_out_call, skewed_vol()),
}
