"""Named arrays from NumPy and MATLAB files, with sizes checked before anything is allocated."""

import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import IO

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import io as scipy_io

from beamsim.base import hdf5
from beamsim.base.errors import InputError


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
                    return {k: hdf5.read_array(file, k).T for k in file if wanted.fullmatch(k)}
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


def _read_mat(path: Path, wanted: re.Pattern[str]) -> dict[str, NDArray]:
    with path.open("rb") as file:
        shapes = {
            name: shape for name, shape, _ in scipy_io.whosmat(file) if wanted.fullmatch(name)
        }
        for shape in shapes.values():
            _check_size(shape, 1, hdf5.MAX_COMPRESSION * path.stat().st_size)
        loaded = scipy_io.loadmat(file, variable_names=list(shapes)) if shapes else {}
    return {name: np.asarray(loaded[name]) for name in shapes}
