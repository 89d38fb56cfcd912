"""beamsim's own site file. docs/formats.md describes it."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from beamsim.base.files import PathLike
from beamsim_datasets.sites.reader import Reader, ReadOptions
from beamsim_datasets.sites.site import Site
from ckm.radio.cells import Cells, choose_cell
from ckm.radio.survey import read_survey, write_survey

FORMAT_VERSION = 4
"""Version 1 has no origin, stated errors or buildings, and version 2 holds only one cell."""


def recognises(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def read(path: Path, options: ReadOptions) -> Site:
    cell, names = None, cell_names(path)
    if names or options.transmitter is not None:
        cell = choose_cell(names or ["1"], options.transmitter, path)
    site = read_site_file(path, cell if names else None)
    if names and cell is not None:  # Its maps and logs then say which cell they are of.
        site = replace(site, metadata={**site.metadata, "cell": cell})
    return replace(site, carrier_hz=options.carrier(path, site.carrier_hz))


def cell_names(path: Path) -> list[str]:
    """It is empty for a file of one cell."""
    with hdf5.open_checked(path, "site", FORMAT_VERSION) as file:
        return list(hdf5.cell_groups(file))


def _write_site(group: h5py.Group, site: Site) -> None:
    hdf5.write_text(group, "name", site.name)
    hdf5.write_json(group, "metadata", site.metadata)
    write_survey(group, site)
    if site.buildings:
        rings = group.create_group("buildings")
        hdf5.write_array(rings, "count", [len(ring) for ring in site.buildings])
        hdf5.write_array(rings, "corners_m", np.vstack(site.buildings))


def write_site_file(site: Site | Cells[Site], path: PathLike) -> None:
    with hdf5.create(path, "site", FORMAT_VERSION) as file:
        if isinstance(site, Cells):
            for name, group in hdf5.create_cells(file, site).items():
                _write_site(group, site[name])
        else:
            _write_site(file, site)


def read_site_file(path: PathLike, cell: str | None = None) -> Site:
    with hdf5.open_checked(path, "site", FORMAT_VERSION) as file:
        group = file if cell is None else hdf5.cell_groups(file)[cell]
        survey = replace(read_survey(group), metadata=hdf5.read_json(group, "metadata"))
        buildings = _read_buildings(group["buildings"]) if "buildings" in group else ()
        return Site(name=hdf5.read_text(group, "name"), buildings=buildings, **vars(survey))


def _read_buildings(group: h5py.Group) -> tuple[NDArray, ...]:
    counts, corners = hdf5.read_array(group, "count"), hdf5.read_array(group, "corners_m")
    if counts.min() < 1 or corners.shape != (counts.sum(), 2) or not np.isfinite(corners).all():
        raise ValueError("the buildings' corners do not match their counts")
    return tuple(np.split(corners, np.cumsum(counts)[:-1]))


READER = Reader(recognises, read, takes_power=False)
