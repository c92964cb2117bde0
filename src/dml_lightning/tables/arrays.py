"""Read Parquet, NPZ and NPY files, whose sizes are known before their data is loaded."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.lib import format as npy
from numpy.typing import NDArray

from dml_lightning.errors import InputError
from dml_lightning.tables.source import Source
from dml_lightning.tables.table import Table, numbered_names

_DAMAGE = (
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


def read_parquet(source: Source) -> Table:
    """Read a Parquet file, with its pandas index apart from its columns."""
    with _explained(source, "Parquet"), pq.ParquetFile(source.path) as file:
        meta = file.metadata
        unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        size = max(unpacked, 8 * meta.num_rows * meta.num_columns)
        source.check_limits(size=size, rows=meta.num_rows, columns=meta.num_columns)
        table = file.read()
        indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = list(zip(table.column_names, table.columns, strict=True))
    index_names = [index for index in indexes if isinstance(index, str)]
    for index in indexes:
        # pandas stores evenly spaced integers, which may be trade ids, as a range.
        if isinstance(index, dict) and index["name"] is not None:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == len(table):
                columns.insert(0, (str(index["name"]), pa.array(values)))
                index_names.append(str(index["name"]))
    return Table(source, columns, index_names=index_names)


def read_npz(source: Source) -> Table:
    """Read each array of an NPZ file as one or more columns. Scalars are left out."""
    columns: list[tuple[str, pa.Array]] = []
    with _explained(source, "NPZ"), zipfile.ZipFile(source.path) as archive:
        members = archive.infolist()
        source.check_limits(size=sum(member.file_size for member in members))
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                array = _load(source, file, f"array {name!r}")
            if array.ndim:
                columns += _split(array, name)
                source.check_limits(columns=len(columns))
    for name, column in columns:
        first, rows = columns[0][0], len(columns[0][1])
        if len(column) != rows:
            raise source.error(
                f"{name!r} has {len(column)} rows, but {first!r} has {rows}. "
                "Save only arrays of one length."
            )
    return Table(source, columns)


def read_npy(source: Source) -> Table:
    """Read an NPY file. Only a structured array has column names."""
    with _explained(source, "NPY"), source.path.open("rb") as file:
        array = np.atleast_1d(_load(source, file, "the array"))
        columns = _split(array, "")
    if array.dtype.names:
        return Table(source, columns)
    if source.header:
        raise source.error("the array has no column names. Save named arrays as NPZ, or use CSV.")
    named = zip(numbered_names(len(columns)), (values for _, values in columns), strict=True)
    return Table(source, list(named), has_header=False)


@contextmanager
def _explained(source: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise source.error(
            f"this is not a readable {kind} file. It may be cut short: save or copy it again."
        ) from error


def _load(source: Source, file: IO[bytes], label: str) -> NDArray[Any]:
    """Load one array, if its header shows that it can be part of a table."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise source.error(
            f"{label} holds pickled objects, which are never loaded. "
            "Save it with .astype(float) or .astype(str)."
        )
    if len(shape) > 2 or dtype.kind == "c":
        raise source.error(
            f"{label} is {dtype} of shape {shape}. Save real values, as (rows,) or (rows, columns)."
        )
    rows, columns = (*shape, 1, 1)[:2]
    source.check_limits(size=math.prod(shape) * dtype.itemsize, rows=rows, columns=columns)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _split(array: NDArray[Any], name: str) -> list[tuple[str, pa.Array]]:
    """Return the named columns of an array: its fields, itself, or `name_1` to `name_d`."""
    if array.dtype.names:
        return [column for field in array.dtype.names for column in _split(array[field], field)]
    if array.ndim == 1 or array.shape[1] == 1:
        dtype = np.float64 if array.dtype.kind == "f" else array.dtype.newbyteorder("=")
        return [(name, pa.array(array.reshape(len(array)).astype(dtype)))]
    return [column for i, part in enumerate(array.T, 1) for column in _split(part, f"{name}_{i}")]
