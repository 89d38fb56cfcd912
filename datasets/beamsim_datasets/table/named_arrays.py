"""Tables as NumPy and MATLAB files, with one array for each column."""

import re
import zipfile
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray
from scipy import io as scipy_io

from beamsim.base.errors import InputError
from beamsim_datasets.arrays import array_format, read_arrays
from beamsim_datasets.table.values import Block, Cells

_POSITIONS = "(positions?|points|pos|xyz?)(_m)?|arr_0"
_MATRICES = "(powers?|rsrp|rssi?|gains?)(_dbm?)?"
_AXES = ("x_m", "y_m", "z_m")
_MATLAB_NAME_LENGTH = 63


@dataclass(frozen=True, eq=False)
class ArraySheet:
    """A single value stands for a whole column."""

    path: Path
    titles: list[str]
    arrays: list[NDArray]
    unit: str = "row"

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[Block, None, None]:
        length = max(self.arrays[i].size for i in needed)
        columns: list[Cells] = []
        for i in wanted:
            values = self.arrays[i]
            if values.dtype == object and all(np.size(cell) <= 1 for cell in values.flat):
                values = np.array(["".join(map(str, np.ravel(cell))) for cell in values.flat])
            fits = values.size == 1 or length == values.size == max(values.shape)
            if fits and values.dtype.kind in "biufSUM":
                values = values if values.dtype.kind in "biuf" else values.astype(str)
                columns.append(np.broadcast_to(values.ravel(), length))
            elif i in needed:
                raise InputError(
                    f"{self.path}: {self.titles[i]} is {values.dtype} of shape {values.shape}, but "
                    f"the table has {length} rows. Give one real number per row."
                )
            else:
                columns.append([""] * length)
        if length:
            yield Block(np.arange(1, length + 1), columns)


def open_arrays(path: Path, names: str) -> ArraySheet:
    """The arrays that match `names`. Matrices of positions or powers are split into columns."""
    if array_format(path) == "npy":
        arrays = read_arrays(path, "positions_m")
    else:
        arrays = read_arrays(path, f"{names}|{_POSITIONS}|{_MATRICES}")
    columns: dict[str, NDArray] = {}
    for name, values in arrays.items():
        if values.dtype.names:
            columns |= {field: values[field] for field in values.dtype.names}
        elif re.fullmatch(_POSITIONS, name, re.IGNORECASE):
            if values.ndim > 2 or values.shape[-1:] not in ((2,), (3,)):
                raise InputError(
                    f"{path}: its array has shape {values.shape}. Give positions of shape "
                    "(rows, 2 or 3), or save each column under its name."
                )
            columns |= zip(_AXES, np.atleast_2d(values).T, strict=False)
        elif re.fullmatch(_MATRICES, name, re.I) and values.ndim == 2 and min(values.shape) > 1:
            columns |= {f"{name}_{j}": column for j, column in enumerate(values.T)}
        else:
            columns[name] = values
    return ArraySheet(path, list(columns), list(columns.values()))


def write_npz(file: IO[bytes], columns: Mapping[str, NDArray]) -> None:
    """As numpy.savez_compressed, which cannot store a column that is named "file"."""
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, values in columns.items():
            with archive.open(f"{name.replace('/', '_')}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, values, allow_pickle=False)


def write_mat(file: IO[bytes], columns: Mapping[str, NDArray]) -> None:
    """Names become ones that MATLAB allows, and text becomes cell arrays."""
    variables: dict[str, NDArray] = {}
    for title, values in columns.items():
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", title, flags=re.ASCII))
        if (name := name[:_MATLAB_NAME_LENGTH]) in variables:
            name = f"{name[: _MATLAB_NAME_LENGTH - 8]}_{len(variables) + 1}"
        variables[name] = values.astype(object) if values.dtype.kind == "U" else values
    scipy_io.savemat(file, variables, do_compression=True, oned_as="column")
