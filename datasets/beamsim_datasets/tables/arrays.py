"""NumPy and MATLAB files, as named arrays or as a table with one array for each column.

Sizes are checked before anything is allocated, and nothing is ever unpickled.
"""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import IO

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import io as scipy_io

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from beamsim_datasets.tables.table import Cells, RowBlock

_POSITIONS = "(positions?|points|pos|xyz?)(_m)?|arr_0"

_MATRICES = "(powers?|rsrp|rssi?|gains?)(_dbm?)?"

_AXES = ("x_m", "y_m", "z_m")

# Both are chosen. Channels hardly shrink, and compressing gigabytes of them takes minutes.
_CHUNK_BYTES, _MOST_COMPRESSED_BYTES = 16_000_000, 200_000_000
_MATLAB_NAME_LENGTH = 63
_MATLAB_KEYWORD = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor"
    "|persistent|return|spmd|switch|try|while"
)


def array_format(path: Path) -> str | None:
    """One of npy, npz, mat and mat73, by the file's first bytes."""
    with path.open("rb") as file:
        head = file.read(16)
    marks = {b"\x93NUMPY": "npy", b"PK": "npz", b"MATLAB 7.3": "mat73", b"MATLAB": "mat"}
    return next((kind for mark, kind in marks.items() if head.startswith(mark)), None)


def read_arrays(path: Path, names: str) -> dict[str, NDArray]:
    """The arrays whose names match the pattern `names`, in any case. A .npy's name is `names`."""
    wanted = re.compile(names, re.IGNORECASE)
    try:
        kind = array_format(path)
        with warnings.catch_warnings(action="ignore"):
            if kind == "npy":
                with path.open("rb") as file:
                    return {names: _read_npy(file, path.stat().st_size)}
            if kind == "npz":
                return _read_npz(path, wanted)
            if kind == "mat73":
                with h5py.File(path, "r") as file:
                    found = (k for k in file if wanted.fullmatch(k) and not k.startswith("#"))
                    return {k: hdf5.read_array(file, k).T for k in found if _holds_numbers(file, k)}
            return _read_mat(path, wanted)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except FileNotFoundError as error:
        raise InputError(f"{path}: no such file. Copy the whole folder.") from error
    except Exception as error:  # The libraries raise a dozen kinds on damaged files.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: truncated or damaged ({cause}). Copy it again.") from error


def read_numbers(path: Path, name: str) -> NDArray:
    """One array of real numbers."""
    values = next(iter(read_arrays(path, name).values()), None)
    if values is None or values.dtype.kind not in "biuf":
        raise InputError(f"{path}: it has no array of numbers named {name}. Export it again.")
    with np.errstate(invalid="ignore"):
        return values.astype(float)


def _check_size(shape: tuple[int, ...], item_bytes: int, room_bytes: int) -> None:
    size = math.prod(shape)
    if size > hdf5.MAX_ARRAY_VALUES or size * item_bytes > room_bytes:
        raise InputError(
            f"an array declares {size:,} values, more than the file holds or the limit of "
            f"{hdf5.MAX_ARRAY_VALUES:,}. Copy the file again, or split it."
        )


def _read_npy(file: IO[bytes], room_bytes: int) -> NDArray:
    npy = np.lib.format
    header = (
        npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded. Save plain numbers.")
    _check_size(shape, dtype.itemsize, room_bytes)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npz(path: Path, wanted: re.Pattern[str]) -> dict[str, NDArray]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            if wanted.fullmatch(name := entry.filename.removesuffix(".npy")):
                with archive.open(entry) as file:
                    room = min(entry.file_size, hdf5.MAX_COMPRESSION * path.stat().st_size)
                    arrays[name] = _read_npy(file, room)
    return arrays


def _holds_numbers(file: h5py.File, name: str) -> bool:
    """False for the structs, cells and text of a MATLAB 7.3 file. Links are refused on reading."""
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        return True
    other = (b"struct", b"cell", b"char", b"string")
    return (
        isinstance(file[name], h5py.Dataset) and file[name].attrs.get("MATLAB_class") not in other
    )


def _read_mat(path: Path, wanted: re.Pattern[str]) -> dict[str, NDArray]:
    with path.open("rb") as file:
        shapes = {
            name: shape for name, shape, _ in scipy_io.whosmat(file) if wanted.fullmatch(name)
        }
        for shape in shapes.values():
            _check_size(shape, 1, hdf5.MAX_COMPRESSION * path.stat().st_size)
        loaded = scipy_io.loadmat(file, variable_names=list(shapes)) if shapes else {}
    return {name: np.asarray(loaded[name]) for name in shapes}


@dataclass(frozen=True, eq=False)
class ArraySheet:
    """A single value stands for a whole column."""

    path: Path
    titles: list[str]
    arrays: list[NDArray]
    unit: str = "row"

    def blocks(self, wanted: list[int], needed: list[int]) -> Generator[RowBlock, None, None]:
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
            yield RowBlock(np.arange(1, length + 1), columns)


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


@dataclass(frozen=True, eq=False)
class ChunkedArray:
    """A complex64 array that need not fit in memory. `rows` computes a slice of its first axis."""

    shape: tuple[int, ...]
    rows: Callable[[slice], NDArray]

    @property
    def nbytes(self) -> int:
        return np.dtype(np.complex64).itemsize * math.prod(self.shape)

    def chunks(self) -> Iterator[NDArray]:
        step = max(1, _CHUNK_BYTES * self.shape[0] // self.nbytes)
        for start in range(0, self.shape[0], step):
            yield np.ascontiguousarray(self.rows(slice(start, start + step)), np.complex64)


def write_npz(file: IO[bytes], columns: Mapping[str, NDArray | ChunkedArray]) -> None:
    """As numpy.savez_compressed, which takes neither chunks nor a column that is named "file"."""
    large = any(values.nbytes > _MOST_COMPRESSED_BYTES for values in columns.values())
    with zipfile.ZipFile(
        file, "w", zipfile.ZIP_STORED if large else zipfile.ZIP_DEFLATED
    ) as archive:
        names = _distinct({title: re.sub(r"[/\\\0]", "_", title) for title in columns}, 200)
        for title, values in columns.items():
            with archive.open(f"{names[title]}.npy", "w", force_zip64=True) as entry:
                if isinstance(values, ChunkedArray):
                    header = {"descr": "<c8", "fortran_order": False, "shape": values.shape}
                    np.lib.format.write_array_header_1_0(entry, header)
                    entry.writelines(chunk.tobytes() for chunk in values.chunks())
                else:
                    np.lib.format.write_array(entry, values, allow_pickle=False)


def write_mat(file: IO[bytes], columns: Mapping[str, NDArray | ChunkedArray]) -> None:
    """Names become ones that MATLAB allows, and text becomes cell arrays."""
    names = _distinct({title: _matlab_name(title) for title in columns}, _MATLAB_NAME_LENGTH)
    whole = {
        title: np.concatenate(list(values.chunks())) if isinstance(values, ChunkedArray) else values
        for title, values in columns.items()
    }
    variables = {
        names[title]: values.astype(object) if values.dtype.kind == "U" else values
        for title, values in whole.items()
    }
    scipy_io.savemat(file, variables, do_compression=True, oned_as="column")


def _matlab_name(title: str) -> str:
    name = re.sub(r"\W", "_", title, flags=re.ASCII)
    valid = name[:1].isalpha() and not _MATLAB_KEYWORD.fullmatch(name)
    return (name if valid else f"x{name}")[:_MATLAB_NAME_LENGTH]


def _distinct(wanted: dict[str, str], longest: int) -> dict[str, str]:
    """A different name for each title. Titles that needed no change keep theirs.

    >>> _distinct({"a b": "a_b", "a_b": "a_b", "a_b_2": "a_b_2"}, 63)["a b"]
    'a_b_3'
    """
    names = {title: name for title, name in wanted.items() if name == title}
    taken = set(names)
    for title, stem in wanted.items():
        if title not in names:
            numbered = (f"{stem[: longest - 8]}_{number}" for number in count(2))
            names[title] = next(name for name in chain([stem], numbered) if name not in taken)
            taken.add(names[title])
    return names
