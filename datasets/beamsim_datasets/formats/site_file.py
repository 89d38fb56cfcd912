"""beamsim's own site file. docs/formats.md describes it."""

from dataclasses import replace
from pathlib import Path

from beamsim.base import hdf5
from beamsim.base.files import PathLike
from beamsim_datasets.formats.options import ReadOptions
from beamsim_datasets.site import Site
from ckm.survey_file import read_survey, write_survey

FORMAT_VERSION = 1


def recognises(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"\x89HDF" or path.suffix == ".h5"


def read(path: Path, options: ReadOptions) -> Site:
    options.choose_transmitter(path, ["1"])
    site = read_site_file(path)
    return replace(site, carrier_hz=options.carrier(path, site.carrier_hz))


def write_site_file(site: Site, path: PathLike) -> None:
    with hdf5.create(path, "site", FORMAT_VERSION) as file:
        hdf5.write_text(file, "name", site.name)
        hdf5.write_json(file, "metadata", site.metadata)
        write_survey(file, site)


def read_site_file(path: PathLike) -> Site:
    with hdf5.open_checked(path, "site", FORMAT_VERSION) as file:
        return Site(
            name=hdf5.read_text(file, "name"),
            metadata=hdf5.read_json(file, "metadata"),
            **vars(read_survey(file)),
        )
