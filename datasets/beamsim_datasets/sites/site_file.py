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
from ckm.radio.survey import read_survey, write_survey

FORMAT_VERSION = 2
"""Version 1 has no origin, stated errors or buildings."""


def recognises(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def read(path: Path, options: ReadOptions) -> Site:
    if options.transmitter is not None:
        options.choose_transmitter(path, ["1"])
    site = read_site_file(path)
    return replace(site, carrier_hz=options.carrier(path, site.carrier_hz))


def write_site_file(site: Site, path: PathLike) -> None:
    with hdf5.create(path, "site", FORMAT_VERSION) as file:
        hdf5.write_text(file, "name", site.name)
        hdf5.write_json(file, "metadata", site.metadata)
        write_survey(file, site)
        if site.buildings:
            group = file.create_group("buildings")
            hdf5.write_array(group, "count", [len(ring) for ring in site.buildings])
            hdf5.write_array(group, "corners_m", np.vstack(site.buildings))


def read_site_file(path: PathLike) -> Site:
    with hdf5.open_checked(path, "site", FORMAT_VERSION) as file:
        survey = replace(read_survey(file), metadata=hdf5.read_json(file, "metadata"))
        buildings = _read_buildings(file["buildings"]) if "buildings" in file else ()
        return Site(name=hdf5.read_text(file, "name"), buildings=buildings, **vars(survey))


def _read_buildings(group: h5py.Group) -> tuple[NDArray, ...]:
    counts, corners = hdf5.read_array(group, "count"), hdf5.read_array(group, "corners_m")
    if counts.min() < 1 or corners.shape != (counts.sum(), 2) or not np.isfinite(corners).all():
        raise ValueError("the buildings' corners do not match their counts")
    return tuple(np.split(corners, np.cumsum(counts)[:-1]))


READER = Reader(recognises, read, takes_power=False)
