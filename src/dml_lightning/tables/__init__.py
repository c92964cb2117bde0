"""Tables in files: read as people save them, and written so that any tool can open them.

`read` picks the format. Parquet and NumPy files go through `arrays`. Text goes through
`decoding`, `delimiter`, `layout` and `delimited`, in that order. Both give a `Table`, whose
cells become numbers only on request, in `numerals`.
"""

from dml_lightning.tables.read import read_table
from dml_lightning.tables.table import Table, column_key
from dml_lightning.tables.write import check_output, write_csv, write_table

__all__ = ["Table", "check_output", "column_key", "read_table", "write_csv", "write_table"]
