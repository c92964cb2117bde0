"""Tables in files: read as people save them, and written so that any tool can open them."""

from dml_lightning.tables.write import write_csv, write_table

__all__ = ["write_csv", "write_table"]
