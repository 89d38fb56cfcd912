"""Opening and saving sites in every format."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import NoReturn

import numpy as np

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.sites import deepmimo_export, path_table, site_file
from beamsim_datasets.sites.checks import check
from beamsim_datasets.sites.reader import Reader, ReadOptions
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.writing import TABLE_ENDINGS
from ckm.geometry.positions import described_frame, described_point
from ckm.radio.cells import CellNames, Cells, UnknownCellError, read_cells

BUNDLED = {file.stem: file for file in sorted((Path(__file__).parents[1] / "bundled").glob("*.h5"))}

READERS = [
    "beamsim_datasets.sites.site_file:READER",
    "beamsim_datasets.sites.deepmimo_v4:READER",
    "beamsim_datasets.sites.deepmimo_legacy:V3_READER",
    "beamsim_datasets.sites.deepmimo_legacy:V2_READER",
    "beamsim_datasets.sites.insite:READER",
    "beamsim_datasets.sites.path_table:READER",
]
"""Each `Reader` is tried in this order. The last takes any file, and says what it lacks."""

Writer = Callable[[Site | Cells[Site], Path], None]

WRITERS: dict[str, Writer] = {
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
    transmitter: CellNames = None,
    traced_power_dbm: float | None = None,
    carrier_hz: float | None = None,
) -> Site | Cells[Site]:
    """Open a bundled site by name, or any file or folder whose content a reader recognises.

    Its line-of-sight paths are checked against physics, and each mismatch is an `InputWarning`.

    Parameters
    ----------
    source : str or path-like
        "etoile", "etoile-twin", "etoile-cells", "helsinki", "newyork", a site file, a path table,
        a Wireless InSite paths file or project, or a DeepMIMO scenario.
    transmitter : str, int or list, optional
        Which one, where the files hold several. A list, "A,B" or "all" gives several cells. A site
        file gives all of its own by default.
    traced_power_dbm : float, optional
        The tracer's transmit power, where the files hold received powers and do not state it.
    carrier_hz : float, optional
        The carrier, where the files do not state it.

    Returns
    -------
    Site, or Cells with a site for each

    Raises
    ------
    InputError
        If the source is missing, damaged or of no known format, or has gains above 0 dB.

    Examples
    --------
    >>> load_site("etoile").carrier_hz
    28000000000.0
    """
    options = ReadOptions(traced_power_dbm=traced_power_dbm, carrier_hz=carrier_hz)
    path = BUNDLED.get(source, Path(source)) if isinstance(source, str) else Path(source)

    def read(name: str | None) -> Site:
        return _load(path, replace(options, transmitter=name))

    try:
        found = read_cells(read, transmitter)
    except UnknownCellError:
        if transmitter is not None or not site_file.recognises(path):
            raise
        found = read_cells(read, site_file.cell_names(path))
    return _in_one_frame(found) if isinstance(found, Cells) else found


def _in_one_frame(cells: Cells[Site]) -> Cells[Site]:
    """A table in degrees gives each cell an origin at its own mast. They all get the first's."""
    origin = next(iter(cells.values())).origin

    def moved(site: Site) -> Site:
        if origin is None or site.origin is None or site.origin == origin:
            return site
        points_m = np.vstack([site.transmitter_m, site.positions_m])
        known = np.isfinite(points_m).all(axis=1)
        points_m[known, :2] = origin.to_metres(*site.origin.to_degrees(*points_m[known, :2].T).T)
        return replace(site, transmitter_m=points_m[0], positions_m=points_m[1:], origin=origin)

    return Cells({name: moved(site) for name, site in cells.items()})


def _load(path: Path, options: ReadOptions) -> Site:
    try:
        if not path.exists():
            raise InputError(
                "no such file or folder. Give a site's path, or one of "
                f"{', '.join(sorted(BUNDLED))}."
            )
        if path.is_file() and not path.stat().st_size:
            raise InputError("the file is empty. Copy or export it again.")
        if path.is_file() and _DEEPMIMO_PART.fullmatch(path.name):
            raise InputError("it is one file of a DeepMIMO scenario. Give the scenario's folder.")
        reader = _reader(path) or _refuse_folder(path)
        if not reader.takes_power:
            options.refuse_power(path)
        site = check(reader.read(path, options), path)
        if path not in BUNDLED.values():
            _report(path, site)
        return site
    except InputError as error:
        if str(error).startswith((str(path), str(path.absolute().parent))):
            raise
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _report(path: Path, site: Site) -> None:
    counts = {"receivers": len(site), "paths": int(site.paths.counts.sum())}
    facts = {
        "frame": described_frame(site.positions_m, site.origin),
        "base station": f"{described_point(site.transmitter_m)} m",
    }
    if site.carrier_hz:
        facts["carrier"] = f"{site.carrier_hz / 1e9:g} GHz"
    report(path, counts=counts, facts=facts)
    report_left_out(
        path, "receivers without a path (used only for coverage)", (~site.covered).sum()
    )
    if phases := site.metadata.get("phases"):
        report(
            path, assumed={"phases": f"the phases are {phases}. A column phase_deg states them."}
        )


def _reader(path: Path) -> Reader | None:
    readers: Iterable[Reader] = map(resolve_name, READERS)
    return next((reader for reader in readers if reader.recognises(path)), None)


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


def site_writer(path: PathLike) -> Writer:
    name = Path(path).name.lower()
    ending = "".join(Path(name).suffixes[-2 if name.endswith(".gz") else -1 :])
    if ending:
        check_choice(
            f"{path} (a name without an ending is a DeepMIMO folder)", ending, filter(None, WRITERS)
        )
    return WRITERS[ending]


def save_site(site: Site | Cells[Site], path: PathLike) -> None:
    """Write a site in the format that the name implies.

    Parameters
    ----------
    site : Site or Cells
    path : path-like
        A site file (.h5), a path table (.csv, .tsv, .xlsx, .parquet, .npz, .mat), or with no
        ending a DeepMIMO v4 folder.

    Raises
    ------
    InputError
        If the ending is unknown, or DeepMIMO needs what the site lacks.
    """
    site_writer(path)(site, Path(path))
