"""Opening and saving sites in every format."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike
from beamsim_datasets.checks.physics import check
from beamsim_datasets.formats import (
    deepmimo_export,
    deepmimo_legacy,
    deepmimo_v4,
    insite,
    path_table,
    site_file,
)
from beamsim_datasets.formats.options import ReadOptions
from beamsim_datasets.site import Site
from beamsim_datasets.table import TABLE_ENDINGS

BUNDLED = {file.stem: file for file in sorted((Path(__file__).parent / "bundled").glob("*.h5"))}


@dataclass(frozen=True)
class Reader:
    recognises: Callable[[Path], bool]
    read: Callable[[Path, ReadOptions], Site]
    takes_power: bool = True


READERS = {
    "beamsim": Reader(site_file.recognises, site_file.read, takes_power=False),
    "DeepMIMO v4": Reader(deepmimo_v4.recognises, deepmimo_v4.read),
    "DeepMIMO v3": Reader(deepmimo_legacy.recognises_v3, deepmimo_legacy.read_v3),
    "DeepMIMO v2": Reader(deepmimo_legacy.recognises_v2, deepmimo_legacy.read_v2),
    "Wireless InSite": Reader(insite.recognises, insite.read),
    "path table": Reader(Path.is_file, path_table.read),
}
"""Tried in order. The last takes any file, and says what is missing from it."""

WRITERS: dict[str, Callable[[Site, Path], None]] = {
    ".h5": site_file.write_site_file,
    **dict.fromkeys(TABLE_ENDINGS, path_table.write),
    "": deepmimo_export.write,
}
"""By the ending of the name. A name without one is a folder."""

_DEEPMIMO_PART = re.compile(
    r"params\.(mat|json)|BS\d+_(UE_.*|BS)\.mat|\w+_t\d+_tx\d+_r\d+\.(npz|npy|mat)"
    r"|.*\.(CIR|Do[AD]|params)\.mat"
)


def load_site(
    source: PathLike = "etoile",
    *,
    transmitter: str | int | None = None,
    traced_power_dbm: float | None = None,
    carrier_hz: float | None = None,
) -> Site:
    """Open a bundled site by name, or any file or folder whose content a reader recognises.

    Its line-of-sight paths are checked against physics, and each doubt is an `InputWarning`.

    Parameters
    ----------
    source : str or path-like
        "etoile", "etoile-twin", a site file, a path table, a Wireless InSite paths file or
        project, or a DeepMIMO scenario.
    transmitter : str or int, optional
        Which one, where the files hold several.
    traced_power_dbm : float, optional
        The tracer's transmit power, where the files hold received powers and do not state it.
    carrier_hz : float, optional
        The carrier, where the files do not state it.

    Returns
    -------
    Site

    Raises
    ------
    InputError
        If the source is missing, damaged or of no known format, or has gains above 0 dB.

    Examples
    --------
    >>> load_site("etoile").carrier_hz
    28000000000.0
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
        if path.is_file() and _DEEPMIMO_PART.fullmatch(path.name):
            raise InputError("it is one file of a DeepMIMO scenario. Give the scenario's folder.")
        reader = _reader(path) or _refuse_folder(path)
        if not reader.takes_power:
            options.refuse_power(path)
        return check(reader.read(path, options), path)
    except InputError as error:
        if str(error).startswith((str(path), str(path.absolute().parent))):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _reader(path: Path) -> Reader | None:
    return next((reader for reader in READERS.values() if reader.recognises(path)), None)


def _refuse_folder(folder: Path) -> NoReturn:
    """A dynamic scenario has a folder for each moment."""
    inner = sorted((f for f in folder.iterdir() if f.is_dir()), key=lambda f: (len(f.name), f.name))
    if not (scenes := [f.name for f in inner if _reader(f)]):
        raise InputError(
            "no site was found in this folder. Give an InSite project or a DeepMIMO scenario."
        )
    shown = scenes if len(scenes) <= 8 else [*scenes[:6], "...", scenes[-1]]
    raise InputError(
        f"it holds a folder for each scene: {', '.join(shown)}. Give one, such as "
        f"{folder / scenes[0]}."
    )


def site_writer(path: PathLike) -> Callable[[Site, Path], None]:
    name = Path(path).name.lower()
    ending = "".join(Path(name).suffixes[-2 if name.endswith(".gz") else -1 :])
    if ending:
        check_choice(
            f"{path} (a name without an ending is a DeepMIMO folder)", ending, filter(None, WRITERS)
        )
    return WRITERS[ending]


def save_site(site: Site, path: PathLike) -> None:
    """Write a site in the format that the name implies.

    Parameters
    ----------
    site : Site
    path : path-like
        A site file (.h5), a path table (.csv, .tsv, .xlsx, .parquet, .npz, .mat), or with no
        ending a DeepMIMO v4 folder.

    Raises
    ------
    InputError
        If the ending is unknown, or DeepMIMO needs what the site lacks.
    """
    site_writer(path)(site, Path(path))
