"""Parquet files, through pyarrow."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, import_extra
from beamsim_datasets.tables.table import Cells, RowBlock, refusing_damage

MAX_VALUES = 100_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
_BLOCK_ROWS = 8192


@dataclass(frozen=True)
class ParquetSheet:
    path: Path
    titles: list[str]
    unit: str = "row"

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
        names, done = [self.titles[i] for i in wanted], 0
        with refusing_damage(self.path), _parquet().ParquetFile(self.path) as file:
            about = file.metadata
            unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            if about.num_rows * len(names) > MAX_VALUES or unpacked > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{self.path}: over {MAX_VALUES:,} values, or {MAX_UNPACKED_BYTES // 10**9} GB "
                    "unpacked. Split the file."
                )
            for batch in file.iter_batches(_BLOCK_ROWS, columns=list(dict.fromkeys(names))):
                rows = done + 1 + np.arange(len(batch))
                yield RowBlock(rows, [_cells(batch[name]) for name in names])
                done += len(batch)


def open_parquet(path: Path) -> ParquetSheet:
    with refusing_damage(path):
        return ParquetSheet(path, _parquet().read_schema(path).names)


def write_parquet(file: IO[bytes], columns: Mapping[str, NDArray]) -> None:
    """NaN becomes null."""
    arrow = import_extra("pyarrow", "parquet")
    arrays = {name: arrow.array(values, from_pandas=True) for name, values in columns.items()}
    _parquet().write_table(arrow.table(arrays), file)


def _parquet() -> Any:
    return import_extra("pyarrow.parquet", "parquet")


def _cells(column: Any) -> Cells:
    """Whole numbers with gaps go as text, since floats would round a long id."""
    types = import_extra("pyarrow", "parquet").types
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy(zero_copy_only=False)
    if types.is_temporal(column.type):
        column = column.cast("string")
    return ["" if value is None else str(value) for value in column.to_pylist()]
