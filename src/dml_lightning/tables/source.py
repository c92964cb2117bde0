"""The file being read: the caller's options, the size limits, and errors that say where."""

from dataclasses import dataclass
from pathlib import Path

from dml_lightning.errors import InputError

MAX_BYTES = 2_000_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 2_000


@dataclass(frozen=True)
class Source:
    """A path, with the options of `read_table`."""

    path: Path
    header: bool | None
    decimal: str | None
    encoding: str | None
    option_prefix: str

    def error(self, message: str, row: int | None = None, column: str | None = None) -> InputError:
        """Return an error that starts with the file, and the row and column if given."""
        place = str(self.path)
        if row is not None:
            place += f", row {row}"
        if column is not None:
            place += f", column {column!r}"
        return InputError(f"{place}: {message}")

    def option(self, name: str, value: str) -> str:
        """Spell an option as the user would type it."""
        return f"{self.option_prefix}{name}={value}"

    def check_limits(self, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
        """Refuse a table that has too many bytes, rows or columns."""
        for count, limit, unit in (
            (rows, MAX_ROWS, "rows"),
            (columns, MAX_COLUMNS, "columns"),
            (size, MAX_BYTES, "bytes"),
        ):
            if count > limit:
                raise self.error(
                    f"it holds {count:,} {unit}, and the limit is {limit:,}. Use a smaller file."
                )
