"""Find the cells of an .xlsx sheet that hold an error, which calamine reads as empty."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

BOOK = "xl/workbook.xml"
UNCALCULATED = "#UNCALCULATED!"  # stands for a formula that was saved without its value
_MAY_HOLD_ONE = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >]""")


def error_cells(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Each one's row and column, counted from 0, and its text, such as #N/A."""
    member = _member(archive, sheet)
    if not _MAY_HOLD_ONE.search(archive.read(member)):
        return
    with archive.open(member) as file:
        row = 0
        for _, element in ElementTree.iterparse(file):
            if element.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(element.get("r", row + 1)), 0
            for cell in element.iterfind("{*}c"):
                column = _column(cell.get("r", "")) or column + 1
                kind, value = cell.get("t", "n"), cell.findtext("{*}v")
                if kind == "e":
                    yield row - 1, column - 1, value or "#N/A"
                elif kind == "n" and not value and cell.find("{*}f") is not None:
                    yield row - 1, column - 1, UNCALCULATED
            element.clear()


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    book, links = (
        ElementTree.fromstring(archive.read(name)) for name in (BOOK, "xl/_rels/workbook.xml.rels")
    )
    entry = {each.get("name"): each for each in book.iterfind(".//{*}sheet")}[sheet]
    ids = {key.rpartition("}")[2]: value for key, value in entry.items()}
    target = {each.get("Id"): each.attrib["Target"] for each in links}[ids["id"]]
    path = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")
    return {name.lower(): name for name in archive.namelist()}[path.lower()]


def _column(reference: str) -> int:
    """The column of a cell such as AB7, counted from 1, or 0 if it names none."""
    number = 0
    for letter in filter(str.isalpha, reference.upper()):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
