"""Price a table of scenarios a part at a time, so that memory does not grow with its rows."""

import sys
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from dml_lightning.pricer.greeks import Gammas
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.progress import progress_bar
from dml_lightning.tables import Part, Table, column_key
from dml_lightning.tables.carried import comma_columns, with_points
from dml_lightning.tables.summaries import captions

_RESULT_VALUES = 1 << 23  # held at a time


class Scenarios:
    """A table whose inputs have all been read once, so that a bad row stops it before any output.

    Attributes:
        outside: How many of the rows priced so far lie outside the training range.
    """

    def __init__(self, pricer: Pricer, table: Table) -> None:
        self.pricer, self.table, self.outside = pricer, table, 0
        self._inputs = [table.require(name) for name in pricer.inputs]
        for part in table.parts(f"Reading {table.path.name}"):
            part.numbers(self._inputs)
        self._names = table.index_names + table.names
        if caption := captions(part, self._names).get(len(part) - 1):
            row = part.row_of(len(part) - 1)
            message = f"{caption!r} reads like a summary, but is priced as a scenario."
            table.source.note(message + table.source.skipping(row), row)
        self._commas = comma_columns(table, [n for n in self._names if n not in self._inputs])
        if self._commas:
            names = ", ".join(map(repr, self._commas))
            table.source.note(f"the numbers in {names} are written with decimal points.")

    def priced(self, gamma: Gammas) -> Iterator[dict[str, Any]]:
        """Yield runs of rows: the table's own columns, then those of `Greeks.columns`."""
        pricer, names = self.pricer, None
        gammas = pricer.assets ** (2 if gamma is True else 1)
        size = max(1, _RESULT_VALUES // (2 * (len(pricer.inputs) + gammas)))
        with progress_bar("Pricing", len(self.table), sys.stderr.isatty()) as bar:
            for part in self.table.parts():
                rows = part.numbers(self._inputs)
                carried = self._carried(part, rows)
                for start in range(0, len(part), size):
                    greeks = pricer.predict(rows[start : start + size])
                    results = greeks.columns(gamma)
                    names = names or self._apart_from(list(results))
                    self.outside += int(greeks.outside.sum())
                    yield {names[n]: cells[start : start + size] for n, cells in carried} | results
                    bar.update(len(greeks.price))

    def inputs(self) -> Any:
        """Every row's inputs, (rows, inputs)."""
        return self.table.numbers(self._inputs)

    def beside(self, results: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Yield runs of rows: the table's own columns, then `results`, which cover all its rows."""
        names, end = self._apart_from(list(results)), 0
        for part in self.table.parts():
            start, end = end, end + len(part)
            own = self._carried(part, part.numbers(self._inputs))
            ours = {name: pa.array(v[start:end], from_pandas=True) for name, v in results.items()}
            yield {names[name]: cells for name, cells in own} | ours

    def _carried(self, part: Part, rows: Any) -> list[tuple[str, Any]]:
        """Each column in its own type. Inputs that were text become the numbers priced."""
        columns = dict(part.columns) | {name: with_points(part, name) for name in self._commas}
        for name, values in zip(self._inputs, rows.T, strict=True):
            if not pa.types.is_primitive(columns[name].type):
                columns[name] = values
        return [(name, columns[name]) for name in self._names]

    def _apart_from(self, results: list[str]) -> dict[str, str]:
        """A name for each column, where one such as the desk's own price would hide a result."""
        ours = set(map(column_key, results))
        taken, names = ours | set(map(column_key, self._names)), {}
        for name in self._names:
            names[name] = name
            while column_key(name) in ours and column_key(names[name]) in taken:
                names[name] = f"input_{names[name]}"
        return names
