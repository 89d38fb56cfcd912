"""Opening and saving sites in every format."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike
from beamsim_datasets.formats import deepmimo_legacy, deepmimo_v4, insite, path_table, site_file
from beamsim_datasets.formats.options import ReadOptions
from beamsim_datasets.site import Site

BUNDLED = {file.stem: file for file in sorted((Path(__file__).parent / "bundled").glob("*.h5"))}


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadOptions], Site]


READERS = {
    "beamsim": Reader(site_file.recognises, site_file.read),
    "DeepMIMO v4": Reader(deepmimo_v4.recognises, deepmimo_v4.read),
    "DeepMIMO v3": Reader(deepmimo_legacy.recognises_v3, deepmimo_legacy.read_v3),
    "DeepMIMO v2": Reader(deepmimo_legacy.recognises_v2, deepmimo_legacy.read_v2),
    "Wireless InSite": Reader(insite.recognises, insite.read),
    "path table": Reader(Path.is_file, path_table.read),
}
"""Tried in order. The last takes any file, and says what is missing from it."""

WRITERS: dict[str, Callable[[Site, Path], None]] = {
    ".h5": site_file.write_site_file,
    ".csv": path_table.write,
    ".csv.gz": path_table.write,
    ".npz": path_table.write,
    ".mat": path_table.write,
    "": deepmimo_v4.write,
}
"""By the ending of the name. A name without one is a folder."""


def load_site(
    source: PathLike = "etoile",
    *,
    transmitter: str | int | None = None,
    traced_power_dbm: float | None = None,
    carrier_hz: float | None = None,
) -> Site:
    """Open a bundled site by name, or any file or folder whose content a reader recognises.

    `traced_power_dbm` and `carrier_hz` supply what the files do not state.
    """
    options = ReadOptions(
        transmitter=None if transmitter is None else str(transmitter),
        traced_power_dbm=traced_power_dbm,
        carrier_hz=carrier_hz,
    )
    path = BUNDLED.get(source, Path(source)) if isinstance(source, str) else Path(source)
    try:
        if not path.exists():
            raise InputError(
                f"no such file or folder. Give a site's path, or {' or '.join(BUNDLED)}."
            )
        if path.is_file() and not path.stat().st_size:
            raise InputError("the file is empty. Copy or export it again.")
        for reader in READERS.values():
            if reader.recognises(path):
                return reader.read(path, options)
        raise InputError(
            "no site was found in this folder. Give an InSite project or a DeepMIMO scenario."
        )
    except InputError as error:
        if str(error).startswith((str(path), str(path.absolute().parent))):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def site_writer(path: PathLike) -> Callable[[Site, Path], None]:
    name = Path(path).name.lower()
    ending = ".csv.gz" if name.endswith(".csv.gz") else Path(name).suffix
    if ending:
        check_choice(
            f"{path} (a name without an ending is a DeepMIMO folder)", ending, filter(None, WRITERS)
        )
    return WRITERS[ending]


def save_site(site: Site, path: PathLike) -> None:
    """Write a site file (.h5), a path table (.csv, .npz, .mat) or a DeepMIMO v4 folder."""
    site_writer(path)(site, Path(path))
