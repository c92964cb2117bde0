"""Read Parquet, NPZ and NPY, whose sizes are known before their data is loaded."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import add
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy
from numpy.typing import NDArray

from dml_lightning.errors import InputError
from dml_lightning.messages import reason
from dml_lightning.tables import source as limits
from dml_lightning.tables.names import numbered_names
from dml_lightning.tables.source import Source
from dml_lightning.tables.table import Block, Table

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
    """Open a Parquet file or a folder of them, with a pandas index apart from the columns."""
    import pyarrow.dataset as ds  # it imports pandas

    with _explained(source, "Parquet"):
        partitioning = (
            "hive" if source.path.is_dir() else None
        )  # by its subfolders, such as vol=0.2
        dataset = ds.dataset(source.path, format="parquet", partitioning=partitioning)
        files = list(dataset.get_fragments())
        if not files:
            raise source.error("this folder holds no Parquet files. Give the path of a file.")
        schema = pa.unify_schemas(
            [*(file.physical_schema for file in files), dataset.schema],
            promote_options="permissive",
        )
        rows, width = sum(file.metadata.num_rows for file in files), len(schema)
        unpacked = sum(group.total_byte_size for file in files for group in file.row_groups)
        size = max(unpacked, 8 * rows * width)
        source.check_limits(size=size * source.limited, rows=rows * source.limited, columns=width)
        indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {  # pandas stores evenly spaced integers, which may be trade ids, as a range
        str(index["name"]): values
        for index in indexes
        if isinstance(index, dict) and index["name"] is not None
        if len(values := range(index["start"], index["stop"], index["step"])) == rows
    }
    options = {
        "batch_size": max(1, limits.BLOCK_BYTES * rows // max(1, size)),
        "batch_readahead": 0,
        "use_threads": False,
        "fragment_scan_options": ds.ParquetFragmentScanOptions(
            use_buffered_stream=True, pre_buffer=False
        ),
    }

    def blocks() -> Iterator[Block]:
        start = 0
        with _explained(source, "Parquet"):
            for batch in (each for file in files for each in file.to_batches(schema, **options)):
                end = start + len(batch)
                arrays = [pa.array(each[start:end], pa.int64()) for each in ranges.values()]
                columns = [pa.chunked_array([array]) for array in arrays + batch.columns]
                yield Block(columns, partial(add, start + 1), end / max(1, rows))
                start = end

    index_names = [*ranges, *(index for index in indexes if isinstance(index, str))]
    return Table(source, [*ranges, *schema.names], blocks, index_names=index_names)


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
    return _in_memory(source, columns)


def read_npy(source: Source) -> Table:
    """Read an NPY file. Only a structured array has column names."""
    with _explained(source, "NPY"), source.path.open("rb") as file:
        array = np.atleast_1d(_load(source, file, "the array"))
        columns = _split(array, "")
    if array.dtype.names:
        return _in_memory(source, columns)
    if source.header:
        raise source.error("the array has no column names. Save named arrays as NPZ, or use CSV.")
    named = zip(numbered_names(len(columns)), (values for _, values in columns), strict=True)
    return _in_memory(source, list(named), has_header=False)


def _in_memory(
    source: Source, columns: list[tuple[str, pa.Array]], has_header: bool = True
) -> Table:
    block = Block([pa.chunked_array([values]) for _, values in columns], partial(add, 1))
    return Table(
        source, [name for name, _ in columns], lambda: iter([block]), has_header=has_header
    )


@contextmanager
def _explained(source: Source, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if source.path.is_dir():
            raise source.error(
                f"this is a folder, and not one of {kind} files that fit together "
                f"({reason(error)}). Give the path of a file."
            ) from error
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
