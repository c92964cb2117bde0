"""Read a sheet of an Excel or OpenDocument workbook, as the CSV that it would be saved as."""

import csv
import io
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import ParseError

from python_calamine import CalamineError, CalamineWorkbook

from dml_lightning.errors import suggest
from dml_lightning.tables.delimited import read_delimited
from dml_lightning.tables.error_cells import BOOK, UNCALCULATED, error_cells
from dml_lightning.tables.source import Source
from dml_lightning.tables.table import Table

_HEAD_ROWS = 200


def read_workbook(source: Source) -> Table:
    """Read the sheet that is named, or the only one that could hold the table."""
    try:
        if zipfile.is_zipfile(source.path):
            with zipfile.ZipFile(source.path) as archive:
                source.check_limits(size=sum(member.file_size for member in archive.infolist()))
        with source.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if source.sheet and source.sheet not in book.sheet_names:
            hint = suggest(source.sheet, book.sheet_names)
            raise source.error(f"there is no sheet {source.sheet!r}. {hint}")
        sheet = book.get_sheet_by_name(source.sheet or _only_sheet(source, book))
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        _show_errors(source, sheet.name, rows)
    except (CalamineError, zipfile.BadZipFile, ParseError, KeyError) as error:
        raise source.error(
            f"this is not a readable workbook ({error}). Save it again with no password, or as CSV."
        ) from error
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(_cells(row, source.decimal) for row in rows)
    data = text.getvalue().encode()
    return read_delimited(replace(source, delimiter=","), lambda: [(data, 1.0)])


def _show_errors(source: Source, sheet: str, rows: list[list[Any]]) -> None:
    """Put back the text of error cells, or a row of them would pass for an empty one."""
    filled = {number for number, row in enumerate(rows) if any(cell != "" for cell in row)}
    if zipfile.is_zipfile(source.path):
        with zipfile.ZipFile(source.path) as archive:
            if BOOK in archive.namelist():
                for row, column, text in error_cells(archive, sheet):
                    if text != UNCALCULATED or row not in filled:
                        source.check_limits(rows=row, columns=column)
                        rows += [[] for _ in range(row + 1 - len(rows))]
                        rows[row] += [""] * (column + 1 - len(rows[row]))
                        rows[row][column] = text
                width = max(map(len, rows), default=0)
                for cells in rows:
                    cells += [""] * (width - len(cells))
                return
    numeric = (n for n, row in enumerate(rows) if any(isinstance(c, float | int) for c in row))
    first = next(numeric, len(rows))
    if doubtful := sorted({*range(max(first - 1, 0), len(rows))} - filled):
        more = f", as are {len(doubtful) - 1} more" * (len(doubtful) > 1)
        source.note(
            f"this row is left out{more}: it is empty, or holds only errors such as #N/A. Save "
            "the workbook as .xlsx to tell which.",
            doubtful[0] + 1,
        )


def _only_sheet(source: Source, book: CalamineWorkbook) -> str:
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    scores = {}
    for name in book.sheet_names:
        if head := book.get_sheet_by_name(name).to_python(nrows=_HEAD_ROWS):
            scores[name] = max(source.matches(list(map(str, row))) for row in head)
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise source.error(
            f"the sheets {', '.join(map(repr, best))} could each hold the table. Keep one."
            + source.advice("sheet", "NAME", "to choose one")
        )
    return (best or book.sheet_names)[0]


def _cells(row: Iterable[Any], decimal: str | None) -> list[str]:
    """Spell numbers so that no decimal mark is in doubt, and whole ones, such as ids, bare."""
    cells = []
    for cell in row:
        text = str(cell)
        if isinstance(cell, float):
            text = text.removesuffix(".0")
            text += "0" * (text[-4:-3] == ".")  # 1.234 could be a thousand
            text = text.replace(".", ",") if decimal == "comma" else text
        cells.append(text)
    return cells if any(cells) else []
