"""Open a table in whichever format its first bytes show."""

import os
from pathlib import Path

from dml_lightning.errors import InputError
from dml_lightning.tables.arrays import read_npy, read_npz, read_parquet
from dml_lightning.tables.delimited import read_delimited
from dml_lightning.tables.source import Source
from dml_lightning.tables.table import Table

_WORKBOOK_SUFFIXES = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}
_ARCHIVE_MARKS = (b"PK\x03\x04", b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def read_table(
    path: str | os.PathLike[str],
    *,
    header: bool | None = True,
    decimal: str | None = None,
    encoding: str | None = None,
    option_prefix: str = "--",
) -> Table:
    """Read delimited text, Parquet, NPZ or NPY, or raise an `InputError` that names the fix.

    Args:
        path: The file.
        header: True requires column names, False takes every row as data, and None detects.
        decimal: "point" or "comma", for a file that does not show which it uses.
        encoding: The encoding of text that is neither Unicode nor Windows-1252.
        option_prefix: What messages put before "decimal=" and "encoding=".
    """
    source = Source(Path(path), header, decimal, encoding, option_prefix)
    if decimal not in (None, "point", "comma"):
        raise InputError(f"{option_prefix}decimal must be point or comma, not {decimal!r}.")
    try:
        table = _read(source)
    except FileNotFoundError as error:
        raise source.error("there is no such file. Check the path.") from error
    except OSError as error:
        raise source.error(f"the file cannot be read: {error.strerror or error}.") from error
    if not len(table):
        raise source.error("the table has no rows of data.")
    return table


def _read(source: Source) -> Table:
    path, suffix = source.path, source.path.suffix.lower()
    source.check_limits(size=path.stat().st_size)
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or a device"
        raise source.error(f"this is {kind}. Give the path of a file.")
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise source.error("the file is empty.")
    if start.startswith(b"PAR1\x15") or suffix in (".parquet", ".pq"):
        return read_parquet(source)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        return read_npy(source)
    if suffix == ".npz":
        return read_npz(source)
    if suffix in _WORKBOOK_SUFFIXES or start.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("this is a spreadsheet workbook. Save the sheet as CSV.")
    if start.startswith(_ARCHIVE_MARKS):
        raise source.error("this is an archive or a workbook. Unpack it, or save it as CSV.")
    return read_delimited(source)
