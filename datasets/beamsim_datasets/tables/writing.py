"""Writing a table in the format that its name promises."""

import csv
import gzip
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, import_extra
from beamsim.base.files import PathLike, atomic_path
from beamsim.base.memory import check_memory
from beamsim_datasets.tables.arrays import ChunkedArray, write_mat, write_npz
from beamsim_datasets.tables.parquet import write_parquet

TABLE_ENDINGS = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".xlsx", ".parquet", ".npz", ".mat")

_UNSPECIFIC = ("", ".txt", ".gz")
_ARRAY_WRITERS = {".parquet": write_parquet, ".npz": write_npz, ".mat": write_mat}
_MAT_BYTES = 2**31 - 1024  # The limit of MATLAB's format 5, less a variable's header.

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NUMERAL = re.compile(r"[+-][\d.,]*([eE][+-]?\d+)?")

Values = Sequence[Any] | NDArray


def check_table_name(path: PathLike) -> str:
    """The ending that decides the format. A name that promises another format is refused."""
    name = Path(path).name.lower()
    inner = Path(name.removesuffix(".gz")).suffix
    ending = f"{inner}.gz" if name.endswith(".gz") else inner
    if ending not in TABLE_ENDINGS and not (ending in _UNSPECIFIC or inner in _UNSPECIFIC):
        raise InputError(
            f"{path}: a table cannot be written as {ending}. End the name in "
            f"{', '.join(TABLE_ENDINGS[:-1])} or {TABLE_ENDINGS[-1]}."
        )
    if ending == ".parquet":
        import_extra("pyarrow", "parquet")
    return ending


def check_variable_fits(path: PathLike, name: str, size_bytes: float) -> None:
    """Refuse an array that a .mat file cannot hold."""
    if Path(path).suffix.lower() == ".mat" and size_bytes >= _MAT_BYTES:
        raise InputError(
            f"{path}: {name} would take {size_bytes / 2**30:.1f} GiB, and a .mat file holds 2 GiB "
            "in one variable. Write .npz, or export fewer positions."
        )


def write_table(path: PathLike, columns: Mapping[str, Values]) -> None:
    """Write atomically. NaN and None become empty cells. With no ending, or .txt, it is CSV."""
    ending = check_table_name(path)
    for name, values in columns.items():
        check_variable_fits(path, name, values.nbytes if isinstance(values, np.ndarray) else 0)
    with atomic_path(path) as draft:
        if ending == ".xlsx":
            from beamsim_datasets.tables.workbook import write_workbook

            with draft.open("wb") as file:
                write_workbook(file, {name: _array(v).tolist() for name, v in columns.items()})
        elif ending in _ARRAY_WRITERS:
            with draft.open("wb") as file:
                _ARRAY_WRITERS[ending](file, {name: _array(v) for name, v in columns.items()})
        else:
            opener: Any = gzip.open if ending.endswith(".gz") else open
            with opener(draft, "wt", encoding="utf-8", newline="") as text:
                write_rows(text, columns, "\t" if ending.startswith(".tsv") else ",")


def check_arrays_fit(path: PathLike, sizes_bytes: Sequence[float]) -> None:
    """Refuse channels that a .mat file, the memory that writes one, or the disk cannot hold."""
    fix = "Export fewer positions, or lower `antennas` or `subcarriers`"
    check_variable_fits(path, "the channels", max(sizes_bytes))
    if Path(path).suffix.lower() == ".mat":  # Writing it makes two copies.
        check_memory(3 * sum(sizes_bytes), f"{fix}, or write .npz")
    folder = next(parent for parent in Path(path).absolute().parents if parent.exists())
    if (needed := sum(sizes_bytes)) > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: the channels would take {needed / 1e9:,.1f} GB, and the disk has "
            f"{free / 1e9:,.1f} GB free. {fix}."
        )


def write_arrays(path: PathLike, arrays: Mapping[str, NDArray | ChunkedArray]) -> None:
    """Write a .npz or .mat file of arrays of any shapes, atomically."""
    if sizes := [values.nbytes for values in arrays.values() if isinstance(values, ChunkedArray)]:
        check_arrays_fit(path, sizes)
    plain = {k: v if isinstance(v, ChunkedArray) else _array(v) for k, v in arrays.items()}
    with atomic_path(path) as draft, draft.open("wb") as file:
        (write_mat if Path(path).suffix.lower() == ".mat" else write_npz)(file, plain)


def write_rows(file: TextIO, columns: Mapping[str, Values], delimiter: str = ",") -> None:
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, str):  # A spreadsheet would run text that starts like a formula.
        runs = value.startswith(_FORMULA_STARTS) and not _NUMERAL.fullmatch(value)
        return f"'{value}" if runs else value
    return value if value == value else None


def _array(values: Values) -> NDArray:
    """Numbers or text, never Python objects. Whole numbers that a float would round become text."""
    array = np.asarray(values)
    if array.dtype != object:
        return array
    if any(
        isinstance(value, str) or (isinstance(value, int) and abs(value) > 2**53) for value in array
    ):
        return np.array(["" if value is None else str(value) for value in array])
    return array.astype(float)
