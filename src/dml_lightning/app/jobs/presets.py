"""Resolvers by which a packaged product's maturity and steps give way to the user's dates."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from dml_lightning import checks

_STEPPED_EXACTLY = ("BlackScholes", "Bachelier", "Merton")


def register() -> None:
    """Make `${preset_maturity:T}`, `${preset_steps:N}` and `${preset_max_step:}` known."""
    for resolver in (preset_maturity, preset_steps, preset_max_step):
        OmegaConf.register_new_resolver(resolver.__name__, resolver, replace=True)


def preset_maturity(years: float, *, _parent_: DictConfig) -> float | None:
    """`years`, unless the payoff lists its dates."""
    return None if checks.is_list(_dates(_parent_)) else years


def preset_steps(count: int, *, _parent_: DictConfig) -> int | None:
    """`count` steps, which are also the dates, unless the payoff's own dates do not fit them."""
    if (dates := _dates(_parent_)) is None:
        return count
    fits = isinstance(dates, int) and dates > 0 and count % dates == 0
    return count if fits and not OmegaConf.select(_parent_, ".payoff.knock_in_daily") else None


def preset_max_step(*, _parent_: DictConfig) -> str | None:
    """Ask for enough steps where a preset's only stand for its dates, and the scheme needs more."""
    preset = OmegaConf.is_interpolation(_parent_, "steps") and _parent_.steps is not None
    model = str(OmegaConf.select(_parent_, ".dynamics._target_")).rpartition(".")[2]
    continuous = OmegaConf.select(_parent_, ".payoff.monitoring") == "continuous"
    return "auto" if preset and (continuous or model not in _STEPPED_EXACTLY) else None


def _dates(product: DictConfig) -> Any:
    return OmegaConf.select(product, ".payoff.dates")
