"""Write columns as CSV, Parquet or NPZ, whole or a part at a time."""

import os
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path
from dml_lightning.tables.table import as_text

Columns = Mapping[str, Sequence[Any] | NDArray[Any] | pa.ChunkedArray]

_FORMULA = r"^[\s\p{Z}]*[=+\-@\t\r]"
_DIGITS = r"(\d+([.,'’\p{Zs}]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)?"
_JUST_A_NUMBER = rf"^ *[+-]?(\p{{Sc}}\p{{Zs}}?)?{_DIGITS}(\p{{Zs}}?[%\p{{Sc}}])? *$"
_BATCH_CELLS = 1 << 20


def check_output(path: str | os.PathLike[str]) -> Path:
    """Refuse a path whose format is unknown, before the work that would fill it."""
    if Path(path).suffix.lower() not in (".csv", ".parquet", ".npz"):
        raise InputError(f"Cannot write {path}: end its name in .csv, .parquet or .npz.")
    return Path(path)


def write_table(path: str | os.PathLike[str], columns: Columns) -> None:
    """Write equally long, one-dimensional `columns` atomically, in the format of the suffix."""
    write_parts(path, [columns])


def write_parts(path: str | os.PathLike[str], parts: Iterable[Columns]) -> None:
    """As `write_table`, from one or more `parts` with the same columns. One is held at a time."""
    target = check_output(path)
    writers = {".csv": _save_csv, ".parquet": _save_parquet, ".npz": _save_npz}
    try:
        with atomic_path(target) as scratch:
            writers[target.suffix.lower()](scratch, map(_to_arrow, parts))
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {target}: {reason}. Choose another path.") from error


def write_csv(stream: TextIO, parts: Iterable[Columns]) -> None:
    """Write `parts` as CSV. Text that a spreadsheet would run gets a leading apostrophe.

    >>> import sys
    >>> write_csv(sys.stdout, [{"trade": ["007", "=A1"], "price": [0.1, None]}])
    trade,price
    007,0.1
    '=A1,
    """
    _stream_csv(stream, map(_to_arrow, parts))


def _to_arrow(columns: Columns) -> pa.Table:
    """Return the columns with None and NaN as nulls, and floats as float64, except Arrow's own."""

    def converted(values: Any) -> pa.Array | pa.ChunkedArray:
        if isinstance(values, pa.ChunkedArray):
            return values
        array = pa.array(values, from_pandas=True)
        return array.cast(pa.float64()) if pa.types.is_floating(array.type) else array

    return pa.table({name: converted(values) for name, values in columns.items()})


def _stream_csv(stream: TextIO, tables: Iterator[pa.Table]) -> None:
    for number, table in enumerate(tables):
        if number == 0:
            header = _csv_cells(pa.chunked_array([table.column_names], pa.string()))
            stream.write(",".join(header.to_pylist()) + "\n")
        rows = max(1, _BATCH_CELLS // table.num_columns)
        for start in range(0, len(table), rows):
            cells = map(_csv_cells, table.slice(start, rows).columns)
            lines = pc.binary_join_element_wise(*cells, ",")
            # A lone empty cell is quoted, or its row would be a blank line.
            stream.writelines((line or '""') + "\n" for line in lines.to_pylist())


def _csv_cells(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Spell each value as a CSV cell. Arrow's own writer would quote all text and headers."""
    cells = as_text(values)
    if pa.types.is_primitive(values.type):
        return cells
    formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _JUST_A_NUMBER)
    )
    cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    # Spreadsheets in many locales split at semicolons or tabs, so those are quoted too.
    return pc.if_else(pc.match_substring_regex(cells, r'[",;\t\r\n]'), quoted, cells)


def _save_csv(path: Path, tables: Iterator[pa.Table]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        _stream_csv(stream, tables)


def _save_parquet(path: Path, tables: Iterator[pa.Table]) -> None:
    first = next(tables)
    repeating = [field.name for field in first.schema if not pa.types.is_floating(field.type)]
    with pq.ParquetWriter(path, first.schema, use_dictionary=repeating) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def _save_npz(path: Path, tables: Iterator[pa.Table]) -> None:
    """NPZ holds one column after another, so the parts wait on disk to be read by column."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        _save_parquet(Path(folder, "parts"), tables)
        # `np.savez` takes names as keywords, so it cannot write a column called "file".
        with pq.ParquetFile(Path(folder, "parts")) as parts, zipfile.ZipFile(path, "w") as archive:
            for name in parts.schema_arrow.names:
                column = parts.read([name], use_threads=False)[name]
                array = column.to_numpy()
                if array.dtype == object:
                    array = as_text(column).to_numpy().astype(str)
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
