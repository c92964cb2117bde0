"""Write columns as CSV, Parquet or NPZ."""

import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path

Columns = Mapping[str, Sequence[Any] | NDArray[Any]]

_FORMULA = r"^[\s\p{Z}]*[=+\-@\t\r]"
_JUST_A_NUMBER = r"^ *[+-]?(\d+([.,]\d+)*[.,]?|[.,]\d+)([eE][+-]?\d+)? *$"
_BATCH_ROWS = 65_536


def check_output(path: str | os.PathLike[str]) -> Path:
    """Refuse a path whose format is unknown, before the work that would fill it."""
    if Path(path).suffix.lower() not in (".csv", ".parquet", ".npz"):
        raise InputError(f"Cannot write {path}: end its name in .csv, .parquet or .npz.")
    return Path(path)


def write_table(path: str | os.PathLike[str], columns: Columns) -> None:
    """Write equally long, one-dimensional `columns` atomically, in the format of the suffix."""
    target = check_output(path)
    writers = {".csv": _save_csv, ".parquet": _save_parquet, ".npz": _save_npz}
    writer = writers[target.suffix.lower()]
    table = _to_arrow(columns)
    try:
        with atomic_path(target) as scratch:
            writer(scratch, table)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"Cannot write {target}: {reason}. Choose another path.") from error


def write_csv(stream: TextIO, columns: Columns) -> None:
    """Write `columns` as CSV. Text that a spreadsheet would run gets a leading apostrophe.

    >>> import sys
    >>> write_csv(sys.stdout, {"trade": ["007", "=A1"], "price": [0.1, None]})
    trade,price
    007,0.1
    '=A1,
    """
    _stream_csv(stream, _to_arrow(columns))


def _to_arrow(columns: Columns) -> pa.Table:
    """Return the columns with None and NaN as nulls, and every float as a float64."""
    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
    for name, array in arrays.items():
        if pa.types.is_floating(array.type):
            arrays[name] = array.cast(pa.float64())
    return pa.table(arrays)


def _stream_csv(stream: TextIO, table: pa.Table) -> None:
    header = _csv_cells(pa.array(table.column_names, pa.string()))
    stream.write(",".join(header.to_pylist()) + "\n")
    for batch in table.to_batches(_BATCH_ROWS):
        lines = pc.binary_join_element_wise(*map(_csv_cells, batch.columns), ",")
        # A lone empty cell is quoted, or its row would be a blank line.
        stream.writelines((line or '""') + "\n" for line in lines.to_pylist())


def _csv_cells(values: pa.Array) -> pa.Array:
    """Spell each value as a CSV cell. Arrow's own writer would quote all text and headers."""
    cells = values.cast(pa.string()).fill_null("")
    if pa.types.is_primitive(values.type):
        return cells
    formula = pc.and_not(
        pc.match_substring_regex(cells, _FORMULA), pc.match_substring_regex(cells, _JUST_A_NUMBER)
    )
    cells = pc.if_else(formula, pc.binary_join_element_wise("'", cells, ""), cells)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(cells, '"', '""'), '"', "")
    # Spreadsheets in many locales split at semicolons or tabs, so those are quoted too.
    return pc.if_else(pc.match_substring_regex(cells, r'[",;\t\r\n]'), quoted, cells)


def _save_csv(path: Path, table: pa.Table) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        _stream_csv(stream, table)


def _save_parquet(path: Path, table: pa.Table) -> None:
    pq.write_table(table, path)


def _save_npz(path: Path, table: pa.Table) -> None:
    # `np.savez` takes names as keywords, so it cannot write a column called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, column in zip(table.column_names, table.columns, strict=True):
            array = column.to_numpy()
            if array.dtype == object:
                array = column.cast(pa.string()).fill_null("").to_numpy().astype(str)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
