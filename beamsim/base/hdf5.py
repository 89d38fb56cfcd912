"""The versioned HDF5 container that sites, maps and selectors share. It holds no pickle."""

import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, atomic_path, check_ending

MAX_ARRAY_VALUES = 500_000_000
"""The most values in one array, padding included: 20 million receivers with 25 paths each."""

MAX_COMPRESSION = 2000  # Deflate cannot pass 1,032 to 1.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, AttributeError, RuntimeError)


@contextmanager
def create(path: PathLike, kind: str, format_version: int) -> Iterator[h5py.File]:
    """Write a file of one `kind` ("site", "map", "selector") atomically."""
    check_ending(path, ".h5")
    # HDF5 crashes when a write fails, as on a full disk, so the file is put together in memory.
    content = io.BytesIO()
    # The 1.10 layout checksums its metadata, so damage there is found, not misread.
    with h5py.File(content, "w", libver=("v110", "v110")) as file:
        write_text(file, "format", f"beamsim-{kind}")
        file.attrs["format_version"] = format_version
        write_text(file, "written_by", f"beamsim {version('beamsim')}")
        yield file
    with atomic_path(path) as draft:
        draft.write_bytes(content.getbuffer())


@contextmanager
def open_checked(path: PathLike, kind: str, newest_version: int) -> Iterator[h5py.File]:
    """Open a file of one `kind`. Whatever goes wrong in the block is reported as damage."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Give the path of a beamsim {kind} file.")
    try:
        with h5py.File(path, "r") as file:
            found = read_text(file, "format") if "format" in file.attrs else "another kind of HDF5"
            if found != f"beamsim-{kind}":
                raise InputError(f"this is {found!r}. Give a beamsim {kind} file.")
            if (stored := int(file.attrs["format_version"])) > newest_version:
                raise InputError(
                    f"{kind} format {stored} is newer than the {newest_version} that this "
                    "beamsim reads. Upgrade beamsim."
                )
            yield file
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:120]
        raise InputError(
            f"{path}: damaged, or not a beamsim {kind} file ({cause}). Copy or write it again."
        ) from error


def kind_of(path: PathLike) -> str | None:
    """The `kind` that one of our files states, or None for anything else."""
    with suppress(*_DAMAGE), h5py.File(path, "r") as file:
        return read_text(file, "format").removeprefix("beamsim-")
    return None


def write_text(group: h5py.Group, name: str, text: str) -> None:
    """Store a string attribute at fixed length, which keeps it under the metadata checksum."""
    group.attrs[name] = np.bytes_(text.encode(errors="replace"))


def read_text(group: h5py.Group, name: str) -> str:
    value = group.attrs[name]
    return value.decode() if isinstance(value, bytes) else str(value)


def write_json(group: h5py.Group, name: str, value: Mapping[str, Any]) -> None:
    write_text(group, name, json.dumps(dict(value)))


def read_json(group: h5py.Group, name: str) -> dict[str, Any]:
    return dict(json.loads(read_text(group, name)))


def write_array(group: h5py.Group, name: str, values: ArrayLike) -> None:
    """Store numbers compressed and checksummed."""
    array = np.atleast_1d(values)
    filters = {"compression": "gzip", "shuffle": True, "fletcher32": True}
    group.create_dataset(name, data=array, **(filters if array.size else {}))


def read_array(group: h5py.Group, name: str) -> NDArray:
    """Read numbers, refusing an array that the file declares but cannot contain."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"it has no array {name!r}")
    dataset = group[name]
    in_parts = dataset.dtype.names == ("real", "imag")  # MATLAB stores complex numbers this way.
    kinds = {dataset.dtype[part].kind for part in (0, 1)} if in_parts else {dataset.dtype.kind}
    if not kinds <= set("biufc") or dataset.external or dataset.is_virtual:
        raise TypeError(f"{name!r} is not an array of numbers stored in the file")
    size = math.prod(dataset.shape)
    room = MAX_COMPRESSION * Path(group.file.filename).stat().st_size
    if size > MAX_ARRAY_VALUES or size * dataset.dtype.itemsize > room:
        raise InputError(
            f"{name!r} declares {size:,} values, more than the file can hold or the limit of "
            f"{MAX_ARRAY_VALUES:,}. Write the file again, in parts if it is that large."
        )
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if in_parts else values


def write_arrays(group: h5py.Group, arrays: Mapping[str, ArrayLike]) -> None:
    for name, values in arrays.items():
        write_array(group, name, values)


def read_arrays(group: h5py.Group) -> dict[str, NDArray]:
    return {name: read_array(group, name) for name in group}


def create_cells(file: h5py.File, names: Iterable[str]) -> dict[str, h5py.Group]:
    """A group for each cell, which then holds what the root of a file of one cell would."""
    groups = {name: file.create_group(f"cells/{number}") for number, name in enumerate(names)}
    for name, group in groups.items():
        write_text(group, "cell", name)
    return groups


def cell_groups(file: h5py.File) -> dict[str, h5py.Group]:
    """What `create_cells` made. It is empty for a file of one cell."""
    groups = (file[f"cells/{number}"] for number in range(len(file.get("cells", ()))))
    return {read_text(group, "cell"): group for group in groups}
