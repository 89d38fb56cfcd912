"""Parquet files and folders of them, through pyarrow."""

import re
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
    """`dataset` is pyarrow's. A folder named as in "drive=3" gives its files that column."""

    path: Path
    dataset: Any
    titles: list[str]
    unit: str = "row"

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
        names, done = [self.titles[i] for i in wanted], 0
        with refusing_damage(self.path):
            files = [fragment.metadata for fragment in self.dataset.get_fragments()]
            unpacked = sum(
                f.row_group(i).total_byte_size for f in files for i in range(f.num_row_groups)
            )
            if (
                sum(f.num_rows for f in files) * len(names) > MAX_VALUES
                or unpacked > MAX_UNPACKED_BYTES
            ):
                raise InputError(
                    f"{self.path}: over {MAX_VALUES:,} values, or {MAX_UNPACKED_BYTES // 10**9} GB "
                    "unpacked. Split the file."
                )
            columns = list(dict.fromkeys(names))
            for batch in self.dataset.to_batches(
                columns=columns, batch_size=_BLOCK_ROWS, use_threads=False
            ):
                if len(batch):
                    rows = done + 1 + np.arange(len(batch))
                    yield RowBlock(rows, [_cells(batch[name]) for name in names])
                    done += len(batch)


def is_parquet_folder(path: Path) -> bool:
    return path.is_dir() and bool(_parts(path))


def open_parquet(path: Path) -> ParquetSheet:
    arrow, datasets = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.dataset"))
    files = [str(file) for file in (_parts(path) if path.is_dir() else [path])]
    options = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    with refusing_damage(path):
        found = datasets.dataset(files, format="parquet", **options)
        if len(files) > 1:  # By itself, pyarrow would keep only the first file's columns.
            schemas = [found.schema, *(part.physical_schema for part in found.get_fragments())]
            schema = arrow.unify_schemas(schemas, promote_options="permissive")
            found = datasets.dataset(files, schema, format="parquet", **options)
        return ParquetSheet(path, found, found.schema.names)


def _parts(folder: Path) -> list[Path]:
    """The Parquet files of a folder and of its partitions, with part 2 before part 10."""
    files = [file for file in folder.glob("[!._]*.parquet") if file.is_file()]
    files += [file for inner in folder.glob("*=*") if inner.is_dir() for file in _parts(inner)]
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda m: m[0].zfill(20), str(file)))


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
