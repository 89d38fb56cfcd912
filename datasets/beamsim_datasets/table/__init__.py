"""The one reader of tables, and their writer: text, workbooks, Parquet and named arrays."""

from beamsim_datasets.table.header import Columns, Header
from beamsim_datasets.table.reading import open_table, read_table
from beamsim_datasets.table.values import Table
from beamsim_datasets.table.writing import TABLE_ENDINGS, check_table_name, write_rows, write_table

__all__ = [
    "TABLE_ENDINGS",
    "Columns",
    "Header",
    "Table",
    "check_table_name",
    "open_table",
    "read_table",
    "write_rows",
    "write_table",
]
