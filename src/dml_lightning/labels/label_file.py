"""Labels in files: those from a user's own engine, and those that a simulation writes."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from pathlib import Path

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.columns import delta_name, gamma_name
from dml_lightning.errors import InputError, suggest
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.simulation import MAX_LABEL_VALUES, MAX_REPLICATIONS
from dml_lightning.tables import Table, column_key, read_table, write_table

File = str | os.PathLike[str] | None
MIN_ROWS = 8
MAX_INPUTS = 500


class LabelFile:
    """One table at `path`, or the separate files `x`, `y` and `dydx`.

    A table has inputs, `price`, and any of `delta_<input>`, `gamma_<input>` and
    `gamma_<input>_<input>`. Separate files need no header, and are matched by position.

    Args:
        test_path: A table of test rows. `x_test`, `y_test` and `dydx_test` are its separate form.
        inputs: The input columns; by default all that are not labels. It names the columns of
            an `x` with no header.
        columns: The file's names for ours, such as {"price": "PV", "delta_spot": "Delta"}.
        holdout: The share of rows kept for testing when there is no test data.
        decimal: "point" or "comma", for a file that does not show which it uses.
        encoding: For text that is neither Unicode nor Windows-1252.
    """

    def __init__(
        self,
        path: File = None,
        *,
        x: File = None,
        y: File = None,
        dydx: File = None,
        test_path: File = None,
        x_test: File = None,
        y_test: File = None,
        dydx_test: File = None,
        inputs: Sequence[str] | None = None,
        columns: Mapping[str, str] | None = None,
        holdout: float = 0.2,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        self._training = _paths(path=path, x=x, y=y, dydx=dydx)
        self._test = _paths(test_path=test_path, x_test=x_test, y_test=y_test, dydx_test=dydx_test)
        if not self._training:
            raise InputError("Name the labels: product.path=FILE, or product.x= and product.y=.")
        if inputs is not None and not (checks.is_list(inputs) and inputs):
            raise InputError(f"inputs must be a list of names, such as [spot,vol], not {inputs!r}.")
        if columns is not None and not isinstance(columns, Mapping):
            raise InputError("columns must map names, as in +product.columns.price=PV.")
        self._inputs = None if inputs is None else [column_key(str(name)) for name in inputs]
        if self._inputs and len(set(self._inputs)) < len(self._inputs):
            raise InputError("inputs names a column twice. Name each once.")
        self._renamed = {column_key(str(ours)): str(its) for ours, its in (columns or {}).items()}
        self.holdout = checks.number("holdout", holdout, above=0, most=0.9)
        self._decimal, self._encoding = decimal, encoding

    @property
    def files(self) -> list[Path]:
        """Every file that it reads."""
        return [*self._training.values(), *self._test.values()]

    @property
    def holds_out(self) -> bool:
        """Whether the test rows are taken from the labels, and so are as noisy."""
        return not self._test

    def training(self, samples: int | None = None, replications: int = 1) -> Labels:
        """At most `samples` training rows, in a fixed random order, for each replication."""
        rows = self._split[0]
        wanted = None if samples is None else checks.count("samples", samples)
        copies = checks.count("replications", replications, most=MAX_REPLICATIONS)
        rows = rows.map(lambda tensor: tensor[:, :wanted].expand(copies, *[-1] * (tensor.ndim - 1)))
        if (
            size := rows.inputs.numel() + rows.delta.numel() + rows.gamma.numel()
        ) > MAX_LABEL_VALUES:
            raise InputError(
                f"This run needs {size:,} label values, past the limit of {MAX_LABEL_VALUES:,}. "
                "Lower samples or replications."
            )
        return rows

    def test(self) -> Labels:
        """The test rows."""
        return self._split[1]

    @cached_property
    def _split(self) -> tuple[Labels, Labels]:
        rows = self._read(self._training, self._inputs)
        count = rows.price.shape[1]
        if count < MIN_ROWS:
            raise InputError(f"{self.files[0]} has {count} rows. Give at least {MIN_ROWS}.")
        checks.count(f"The number of inputs in {self.files[0]}", len(rows.names), most=MAX_INPUTS)
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        held = max(1, int(self.holdout * count)) if self.holds_out else 0
        training = rows.map(lambda tensor: tensor[:, order[held:]])
        if self.holds_out:
            return training, rows.map(lambda tensor: tensor[:, order[:held].sort().values])
        return training, self._read(self._test, rows.names)

    def _read(self, files: dict[str, Path], names: list[str] | None) -> Labels:
        header = True if len(files) == 1 else None
        options = {"decimal": self._decimal, "encoding": self._encoding}
        tables = [
            read_table(file, header=header, option_prefix="product.", **options)
            for file in files.values()
        ]
        if len(tables) > 1:
            return _from_separate(*tables, names=names)
        return _from_table(tables[0], names, self._renamed, is_test=files is self._test)


def write_labels(path: str | os.PathLike[str], labels: Labels) -> None:
    """Write `labels` as one table that `LabelFile` reads. Replications follow one another."""
    columns = dict(zip(labels.names, labels.inputs.unbind(2), strict=True)) | labels.columns()
    write_table(path, {name: values.flatten().cpu().numpy() for name, values in columns.items()})


def _paths(**given: File) -> dict[str, Path]:
    """The files that were given: the table alone, or the inputs, prices and maybe deltas."""
    table, x, y, _ = given
    found = {name: Path(str(file)).expanduser() for name, file in given.items() if file is not None}
    if table in found and len(found) > 1:
        raise InputError(f"Give product.{table}, or product.{x} and product.{y}, but not both.")
    if found and table not in found and not (x in found and y in found):
        raise InputError(f"Separate files need both product.{x} and product.{y}.")
    return found


def _numbers(table: Table, names: Sequence[str]) -> Tensor:
    return torch.from_numpy(table.numbers(names))[None]


def _from_table(
    table: Table, names: list[str] | None, renamed: dict[str, str], is_test: bool
) -> Labels:
    ours = {column_key(its): name for name, its in renamed.items()}
    for its in [] if is_test else renamed.values():
        if table.find(its) is None:
            raise InputError(f"{table.path} has no column '{its}'. {suggest(its, table.names)}")
    found = {ours.get(column_key(name), column_key(name)): name for name in table.names}
    if "price" not in found:
        raise InputError(
            f"{table.path} has no column 'price' among {', '.join(table.names[:12])}. "
            "Name it with +product.columns.price=NAME."
        )
    derivatives = [key for key in found if key.startswith(("delta_", "gamma_"))]
    bare = [key for key in ("delta", "gamma") if key in found and key not in (names or [])]
    chosen = names or [key for key in found if key not in ("price", *derivatives, *bare)]
    if not chosen:
        raise InputError(f"{table.path} has labels but no inputs. Add a column such as 'spot'.")
    if len(chosen) == 1:  # with one input, "delta" can mean only one thing
        found = {f"{key}_{chosen[0]}": found[key] for key in bare} | found
    pairs = list(combinations_with_replacement(range(len(chosen)), 2))
    gammas = {gamma_name(chosen[j], chosen[i]): (i, j) for i, j in pairs}
    gammas |= {gamma_name(chosen[i], chosen[j]): (i, j) for i, j in pairs}
    deltas = {delta_name(name): index for index, name in enumerate(chosen)}
    if names is None:
        for key in derivatives + (bare if len(chosen) > 1 else []):
            if key not in deltas and key not in gammas:
                raise InputError(
                    f"{table.path}: the column '{found[key]}' is the derivative by no input. "
                    f"{suggest(key, [*deltas, *list(gammas)[:20]])} To leave columns out, list "
                    "the inputs in product.inputs=[A,B]."
                )
    delta_columns = {index: found[key] for key, index in deltas.items() if key in found}
    gamma_columns = dict(sorted((pair, found[key]) for key, pair in gammas.items() if key in found))
    try:
        inputs = _numbers(table, [found.get(name, name) for name in chosen])
    except InputError as error:
        hint = "" if names else " If it is no input, list the inputs in product.inputs=[A,B]."
        raise InputError(f"{error}{hint}") from None
    return Labels(
        chosen,
        len(chosen),
        inputs,
        _numbers(table, [found["price"]])[..., 0],
        _numbers(table, list(delta_columns.values())),
        _numbers(table, list(gamma_columns.values())),
        list(delta_columns),
        list(gamma_columns),
    )


def _from_separate(
    x: Table, y: Table, dydx: Table | None = None, *, names: list[str] | None
) -> Labels:
    written = [column_key(name) for name in x.names]
    numbered = [f"x_{index + 1}" for index in range(len(written))]
    names = names or (written if x.has_header else numbered)
    expected = [(x, len(names)), (y, 1), *([(dydx, len(names))] if dydx else [])]
    for table, width in expected:
        if len(table) != len(x):
            raise InputError(
                f"{table.path} has {len(table):,} rows and {x.path} has {len(x):,}, so row "
                f"{min(len(table), len(x)) + 1:,} has no partner. Give one row for each sample."
            )
        if len(table.names) != width:
            raise InputError(f"{table.path} has {len(table.names)} columns. It needs {width}.")

    def matched(table: Table, *spellings: list[str]) -> Tensor:
        """By name where the header has the names, else by position."""
        by_name = (wanted for wanted in spellings if all(map(table.find, wanted)))
        return _numbers(table, next(by_name, table.names))

    delta = dydx and matched(dydx, [delta_name(name) for name in names], names)
    price = _numbers(y, y.names)[..., 0]
    return Labels.dense(names, len(names), matched(x, names), price, delta)  # type: ignore[arg-type]
