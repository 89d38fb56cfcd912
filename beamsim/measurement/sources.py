"""Where labels and the truth come from: a site or a table of sweeps, of one cell or several."""

from beamsim.base.files import PathLike
from beamsim_datasets.measurements.logs import holds_measurements, read_measurements
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import load_site
from beamsim_datasets.sites.site import Site
from ckm.radio.cells import Cells, one_cell

Source = Site | Measurements | Cells[Site] | Cells[Measurements]


def as_source(source: Source | PathLike, *, needs_positions: bool = True) -> Source:
    if isinstance(source, Site | Measurements | Cells):
        return source
    if holds_measurements(source):
        return read_measurements(source, needs_positions=needs_positions)
    return load_site(source)


def as_site(site: Site | PathLike) -> Site:
    return one_cell(site if isinstance(site, Site | Cells) else load_site(site), "site")
