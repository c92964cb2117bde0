"""The default sweeper: every combination of the swept values."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from hydra.core.override_parser.types import Override, RangeSweep

from dml_lightning.app.jobs.plan import Plan, Point
from dml_lightning.app.sweeps.compose import Composer
from dml_lightning.app.sweeps.sweep import ResumableSweeper
from dml_lightning.errors import InputError

MAX_JOBS = 10_000
Grid = Mapping[str, Any]


class GridSweeper(ResumableSweeper):
    """Each of `grids` in turn, crossed with `params`, in batches of `max_batch_size`."""

    def __init__(
        self,
        params: Grid | None = None,
        grids: Sequence[Grid] = (),
        max_batch_size: int | None = None,
    ) -> None:
        self.params, self.grids, self.batch = params, grids, max_batch_size or MAX_JOBS

    def preview(self) -> list[Point]:
        return expand(self.command.composer, self.command.overrides, self.params, self.grids)

    def explore(self, previewed: list[Plan]) -> None:
        total = len({plan.fingerprint for plan in previewed})
        for start in range(0, len(previewed), self.batch):
            self.run(previewed[start : start + self.batch], total)


def expand(
    composer: Composer,
    command: Sequence[str],
    params: Grid | None = None,
    grids: Sequence[Grid] = (),
) -> list[Point]:
    """The jobs of each grid in turn. The `command` line wins."""
    typed = composer.parse(command)
    named = [read(composer, params or {}) + read(composer, grid) for grid in grids or [{}]]
    swept = [*itertools.chain(*named), *(o for o in typed if o.is_sweep_override())]
    merged = [list({key(o): o for o in [*grid, *typed]}.values()) for grid in named]
    count = sum(math.prod(map(_size, overrides)) for overrides in merged)
    if not 0 < count <= MAX_JOBS:
        raise InputError(f"A sweep has from 1 to {MAX_JOBS:,} jobs, and this one has {count:,}.")
    jobs = (job for overrides in merged for job in itertools.product(*map(choices, overrides)))
    return [point(composer, list(job), list(map(key, swept))) for job in jobs]


def read(composer: Composer, grid: object) -> list[Override]:
    """The overrides that a grid in a YAML file stands for."""
    if not isinstance(grid, Mapping):
        raise InputError(f'A grid maps keys to values, as in {{lambda: "0.1,1"}}, but got {grid}.')
    return composer.parse([f"{k}={'null' if v is None else v}" for k, v in grid.items()])


def key(override: Override) -> str:
    """The setting that an override is about."""
    return override.get_key_element().lstrip("+~")


def choices(override: Override) -> list[str]:
    """An override for each of its values."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    try:
        return [f"{override.get_key_element()}={text}" for text in override.sweep_string_iterator()]
    except Exception as error:  # Hydra raises several types for a glob() it cannot expand
        raise InputError(f"Cannot list the values of {override.input_line}. Write A,B.") from error


def point(composer: Composer, overrides: list[str], columns: list[str]) -> Point:
    """The job with these overrides, and its values of the swept keys."""
    cells: dict[str, Any] = dict.fromkeys(columns)
    for override in composer.parse(overrides):
        if key(override) in cells:
            value = override.value()
            plain = isinstance(value, str | int | float) and not isinstance(value, bool)
            cells[key(override)] = value if plain else override.get_value_element_as_str()
    return Point(overrides, cells)


def _size(override: Override) -> int:
    """Count an override's values, without listing those of a huge range."""
    if override.is_interval_sweep():
        raise InputError(
            f"{override.input_line} is not a list of values. Write A,B or range(A,B), or search "
            "it with hydra/sweeper=optuna."
        )
    if not isinstance(values := override.value(), RangeSweep):
        return len(choices(override))
    steps = (values.stop - values.start) / values.step if values.step else math.nan  # type: ignore[operator]
    if not math.isfinite(steps):
        raise InputError(f"{override.input_line} has no end.")
    return max(0, math.ceil(steps))
