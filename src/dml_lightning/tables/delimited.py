"""Read delimited text. Arrow parses the rows; irregular ones are first checked and evened out."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dml_lightning.tables.decoding import read_utf8
from dml_lightning.tables.delimiter import take_delimiter
from dml_lightning.tables.layout import Layout, find_layout
from dml_lightning.tables.numerals import PADDING
from dml_lightning.tables.records import Record, records, sample
from dml_lightning.tables.source import Source
from dml_lightning.tables.table import Table, numbered_names

_BLOCK_BYTES = 1 << 24  # also the longest row


def read_delimited(source: Source) -> Table:
    """Read a text file into a table of text cells."""
    data = read_utf8(source)
    source.check_limits(rows=data.count(b"\n") - 1)
    if data.find(b"\n") > _BLOCK_BYTES:
        raise source.error("the row is too long for a table. Put each row on its own line.", 1)
    delimiter, data = take_delimiter(source, data)
    layout = find_layout(source, sample(data, delimiter), delimiter)
    names = layout.header.cells if layout.header else numbered_names(layout.columns)

    def rows() -> Iterator[Record]:
        found = records(data, delimiter, layout.first.offset, layout.first.line)
        return (row for row in found if not row.is_blank(layout.width))

    cells = _parse_regular(data, delimiter, layout)
    if cells is None:
        cells = _parse_irregular(source, rows(), layout, names)
    return Table(
        source,
        list(zip(names[: layout.columns], cells.columns, strict=False)),
        has_header=layout.header is not None,
        header_row=layout.header.line if layout.header else None,
        title=[(row.line, row.cells) for row in layout.title],
        row_of=lambda position: next(islice(rows(), position, None)).line,
        points_are_decimal=delimiter in ", ",
    )


def _parse_regular(data: bytes, delimiter: str, layout: Layout) -> pa.Table | None:
    """Return the non-empty rows, or None unless all have one width and sound quotes."""
    body = pa.py_buffer(data).slice(layout.first.offset)
    if data.find(b'"', layout.first.offset) >= 0 and not _quotes_are_sound(body, delimiter):
        return None
    try:
        cells = _parse(body, delimiter, layout.width)
    except pa.ArrowInvalid:
        return None
    if not all(pc.all(_empty(extra)).as_py() for extra in cells.columns[layout.columns :]):
        return None
    blank = _empty(cells[0])
    if layout.width == 1:
        blank = pc.and_(blank, pc.not_equal(cells[0], ""))  # a quoted "" is a missing value
    for column in cells.columns[1:]:
        if not pc.any(blank).as_py():
            return cells
        blank = pc.and_(blank, _empty(column))
    return cells.filter(pc.invert(blank))


def _parse_irregular(
    source: Source, rows: Iterator[Record], layout: Layout, names: list[str]
) -> pa.Table:
    """Return the rows without their trailing delimiters, or raise at the first ragged one."""
    even = io.StringIO()
    writer = csv.writer(even, lineterminator="\n")
    for row in rows:
        _check_row(source, row, layout, names)
        writer.writerow(row.cells[: layout.columns])
    try:
        return _parse(pa.py_buffer(even.getvalue().encode()), ",", layout.columns)
    except pa.ArrowInvalid as error:
        raise source.error("a row is too long for a table. Check its quotes.") from error


def _check_row(source: Source, row: Record, layout: Layout, names: list[str]) -> None:
    count, columns = len(row.cells), layout.columns
    shifted = count > layout.width and layout.ends_empty
    if row.open_quote is not None:
        position, problem = row.open_quote, "a quote is never closed. Close or remove it."
    elif count < columns or row.reach > columns or shifted:
        model = f"the header in row {layout.header.line} has" if layout.header else "others have"
        fix = (
            "Complete or delete the row; the file may be cut short."
            if count < columns
            else "Name every column, and quote any cell that holds the delimiter."
        )
        position = min(count, columns)
        problem = f"the row has {count} cell{'s' * (count > 1)}, but {model} {columns}. {fix}"
    else:
        return
    name = names[position].strip(PADDING) if position < columns else ""
    raise source.error(problem, row.line, name or f"column {position + 1}")


def _parse(body: pa.Buffer, delimiter: str, width: int) -> pa.Table:
    names = numbered_names(width)
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES, use_threads=False),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), check_utf8=False
        ),
    )


def _quotes_are_sound(body: pa.Buffer, delimiter: str) -> bool:
    """Whether each quoted cell is closed where it ends. Arrow would read on past the rows below."""
    stop = re.escape(delimiter) + r"\n"
    pad = "" if delimiter == " " else " *"
    cell = rf'"([^"]|"")*"|{pad}([^" {stop}][^{stop}]*)?'
    text = pa.array([memoryview(body)], pa.large_binary())
    return bool(pc.match_substring_regex(text, rf"\A(({cell})[{stop}])*\z")[0].as_py())


def _empty(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.equal(pc.utf8_trim(column, PADDING), "")
