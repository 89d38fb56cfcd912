"""The one reader of tables, and their writer: text, workbooks, Parquet and named arrays."""
