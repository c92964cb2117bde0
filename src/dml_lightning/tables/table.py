"""A table's columns, found by name and read as numbers or as text."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dml_lightning.errors import InputError, suggest
from dml_lightning.tables import numerals
from dml_lightning.tables.numerals import PADDING
from dml_lightning.tables.source import Source

_PANDAS_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__")
_QUOTED_CHARACTERS = 40


def column_key(name: str) -> str:
    """Return what a column name is matched by.

    >>> column_key("Delta Spot "), column_key("delta--spot")
    ('delta_spot', 'delta_spot')
    """
    folded = unicodedata.normalize("NFC", name.strip(PADDING).strip().casefold())
    return re.sub(r"[\s_-]+", "_", folded)


def numbered_names(count: int) -> list[str]:
    """Return the names of columns that have no header."""
    return [f"column {i + 1}" for i in range(count)]


class Table:
    """The columns of a file, as `read_table` returns them.

    Attributes:
        path: The file.
        has_header: Whether the file names its columns.
        names: The columns as written, trimmed, or "column 1" and so on. No index is among them.
        index_names: The columns of a pandas index, which are read like any other.
    """

    def __init__(
        self,
        source: Source,
        columns: Sequence[tuple[str, pa.Array | pa.ChunkedArray]],
        *,
        has_header: bool = True,
        index_names: Collection[str] = (),
        header_row: int | None = None,
        title: Sequence[tuple[int, list[str]]] = (),
        row_of: Callable[[int], int] = lambda position: position + 1,
        points_are_decimal: bool = True,
    ) -> None:
        self.path = source.path
        self.has_header = has_header
        self.names: list[str] = []
        self.index_names: list[str] = []
        self._source = source
        self._header_row = header_row
        self._title = title
        self._row_of = row_of
        self._points_are_decimal = points_are_decimal
        self._length = len(columns[0][1]) if columns else 0
        self._columns: dict[str, pa.ChunkedArray] = {}
        self._by_key: dict[str, str] = {}
        has_index_name = any(column_key(name) == "index" for name, _ in columns)
        for position, (written, values) in enumerate(columns):
            name = written.strip(PADDING)
            cells = values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
            is_index = written in index_names or bool(_PANDAS_INDEX.fullmatch(name))
            if not name:
                if not any(cell.strip(PADDING) for cell in _text(cells)):
                    continue
                is_index = position == 0
                name = "index" if is_index and not has_index_name else f"column {position + 1}"
            self._add(name, cells, is_index)

    def __len__(self) -> int:
        return self._length

    def find(self, name: str) -> str | None:
        """Return the column, or index column, whose key is that of `name`."""
        return self._by_key.get(column_key(name))

    def numbers(self, names: Sequence[str]) -> NDArray[np.float64]:
        """Return finite float64 values of shape (rows, len(names)), or raise at a bad cell."""
        columns = [self._require(name) for name in names]
        values = np.empty((len(self), len(columns)))
        for i, name in enumerate(columns):
            values[:, i] = self._parse(name)
        finite = np.isfinite(values)
        if not finite.all():
            position, column = divmod(int(finite.argmin()), len(columns))
            raise self._bad_cell(columns[column], position)
        return values

    def text(self, name: str) -> Sequence[str]:
        """Return a column's cells as written. A missing one is empty."""
        return _text(self._columns[self._require(name)])

    def _add(self, name: str, cells: pa.ChunkedArray, is_index: bool) -> None:
        if twin := self.find(name):
            problem = f"it has the same name as column {twin!r}. Rename or delete one of them."
            raise self._source.error(problem, self._header_row, name)
        self._by_key[column_key(name)] = name
        self._columns[name] = cells
        (self.index_names if is_index else self.names).append(name)

    def _require(self, name: str) -> str:
        if found := self.find(name):
            return found
        key = column_key(name)
        for row, cells in self._title:
            if key in map(column_key, cells):
                raise self._source.error(
                    f"there is no number here, so this row reads as the header, and row {row} "
                    "as a title. Put numbers in this row, or delete it.",
                    self._header_row,
                    name,
                )
        hint = suggest(key, [column_key(column) for column in self.names])
        raise self._source.error(f"there is no column {name!r}. {hint}", self._header_row)

    def _parse(self, name: str) -> NDArray[np.float64]:
        cells = self._columns[name]
        if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
            return np.asarray(cells.to_numpy(), dtype=np.float64)
        mark = "point" if pa.types.is_decimal(cells.type) else self._mark(name)
        return numerals.parse(_strings(cells), mark)

    def _mark(self, name: str) -> str:
        """Return a column's decimal mark: from the option, its own cells, or the other columns."""
        cells = _strings(self._columns[name])
        if mark := self._source.decimal or numerals.shown_mark(cells):
            return mark
        position = numerals.first_ambiguous(cells)
        if position is None:
            return "point"
        shown = self._shown_marks
        if self._points_are_decimal and not pc.any(pc.match_substring(cells, ",")).as_py():
            if shown != {"comma"}:
                return "point"
        elif len(shown) == 1:
            return next(iter(shown))
        cell = cells[position].as_py().strip(PADDING)
        mark, other = ("comma", "point") if "," in cell else ("point", "comma")
        raise self._source.error(
            f"{cell!r} is ambiguous. Set {self._source.option('decimal', mark)} if the {mark} is "
            f"a decimal mark, or {self._source.option('decimal', other)} if it marks thousands.",
            self._row_of(position),
            name,
        )

    @cached_property
    def _shown_marks(self) -> set[str]:
        """The decimal marks that the file's columns of numbers prove."""
        texts = [self._columns[name] for name in self.names]
        numeric = [c for c in texts if c.type == pa.string() and numerals.looks_numeric(c)]
        return {mark for mark in map(numerals.shown_mark, numeric) if mark}

    def _bad_cell(self, name: str, position: int) -> InputError:
        cells = self._columns[name][position : position + 1]
        cell = _text(cells)[0].strip(PADDING)
        shown = repr(cell[:_QUOTED_CHARACTERS] + "..." * (len(cell) > _QUOTED_CHARACTERS))
        if not cell:
            problem = "the value is missing. Fill it in, or delete the row."
        elif numerals.is_number(cell) and not np.isinf(self._parse(name)[position]):
            problem = (
                f"{shown} is not a number with a decimal {self._mark(name)}. "
                "Use one decimal mark throughout."
            )
        else:
            problem = f"{shown} is not a finite number. Write a plain number, or delete the row."
        return self._source.error(problem, self._row_of(position), name)


def _strings(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        return cells.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structs and raw bytes
        texts = [None if cell is None else str(cell) for cell in cells.to_pylist()]
        return pa.chunked_array([texts], pa.string())


def _text(cells: pa.ChunkedArray) -> list[str]:
    texts: list[str] = _strings(cells).fill_null("").to_pylist()
    return texts
