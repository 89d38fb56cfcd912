"""What is shown of a site, a map or a report, from above. A report keeps it as a file."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from beamsim.base.files import PathLike
from beamsim.output.description import name_of_beams
from beamsim_datasets.raytracing.footprints import read_buildings
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import Footprints
from ckm.geometry.positions import spacing
from ckm.radio.link import Link
from ckm.radio.thinning import squares
from ckm.trained.levels import has_learnt_beams

FORMAT_VERSION = 4
IN_A_REPORT = "view.h5"
MOST_PLACES = 50_000
"""Chosen: a browser redraws so many in about a tenth of a second."""

_TABLES = ("places", "labels", "heights", "paths", "beams", "instants")

Table = dict[str, NDArray]


class Layer(NamedTuple):
    """A column that colours the picture, its title, its `scale`'s, and a matplotlib colour map."""

    column: str
    title: str
    scale: str
    colours: str


LAYERS = {
    "gain": Layer("gain_db", "Gain", "Gain (dB)", "viridis"),
    "beam-gain": Layer("beam_gain_db", "Gain", "Gain of the best beam (dB)", "viridis"),
    "beam": Layer("beam_deg", "Best beam", "Where the best beam points (°)", "turbo"),
    "coverage": Layer("coverage", "Coverage", "Chance of coverage", "cividis"),
    "cell": Layer("cell", "Cell", "", ""),
    "loss": Layer("loss", "Loss", "Capacity lost (bit/s/Hz)", "inferno_r"),
    "height": Layer("height_m", "Inferred height", "Median height (m)", "plasma"),
}
"""The last is a column of `Overview.heights`, and the others are of `Overview.places`."""


@dataclass(frozen=True)
class CellMark:
    """A cell's name, its mast if that is known, where its array faces, and its beams in words."""

    name: str
    position_m: list[float] | None
    bearing_rad: float | None
    beams: str

    @staticmethod
    def of(name: str, mast_m: NDArray | None, link: Link | None) -> "CellMark":
        position_m = None if mast_m is None else np.asarray(mast_m, float).tolist()
        if link is None:
            return CellMark(name, position_m, None, "the radio's own")
        bearing_rad = None if has_learnt_beams(link) else link.tx.array.bearing_rad
        return CellMark(name, position_m, bearing_rad, name_of_beams(link))


@dataclass(frozen=True, eq=False, kw_only=True)
class Overview:
    """Tables of numbers, of which any may be empty. A `cell` in them is an index of `cells`.

    Attributes
    ----------
    title : str
    notes : list of str
        What a reader must know, such as that the places were thinned.
    places : x_m, y_m, any of the `LAYERS`, and the best `beam`
    labels : x_m, y_m
    heights : a row for each of the `buildings`, as in `BuildingHeights.to_frame`
    paths, beams : several rows for each `place`, in the order of those
    instants : a row for each user at each time, under each of the `methods`
    """

    title: str
    notes: list[str]
    cells: list[CellMark]
    buildings: Footprints | None
    places: Table
    labels: Table = field(default_factory=dict)
    heights: Table = field(default_factory=dict)
    paths: Table = field(default_factory=dict)
    beams: Table = field(default_factory=dict)
    instants: Table = field(default_factory=dict)
    methods: list[str] = field(default_factory=list)

    @property
    def layers(self) -> dict[str, Layer]:
        """Those that it has."""
        columns = {*self.places, *self.heights} - (set() if self.cells[1:] else {"cell"})
        return {name: layer for name, layer in LAYERS.items() if layer.column in columns}

    def span(self, layer: Layer) -> tuple[float, float]:
        """The ends of a layer's scale of colours. A few far weaker gains do not stretch it."""
        values = {**self.places, **self.heights}[layer.column]
        values = values[np.isfinite(values)]
        if layer.column == "coverage" or not len(values):
            return 0, 1
        if layer.column.endswith("gain_db"):
            return np.quantile(values, 0.05), values.max()
        return values.min(), values.max()

    def save(self, path: PathLike) -> None:
        with hdf5.create(path, "view", FORMAT_VERSION) as file:
            cells = [asdict(own) for own in self.cells]
            about = {"title": self.title, "notes": self.notes, "methods": self.methods}
            hdf5.write_json(file, "about", about | {"cells": cells})
            if self.buildings is not None:
                self.buildings.write(file.create_group("buildings"))
            for name in _TABLES:
                hdf5.write_arrays(file.create_group(name), getattr(self, name))

    @staticmethod
    def load(path: PathLike) -> "Overview":
        with hdf5.open_checked(path, "view", FORMAT_VERSION) as file:
            about = hdf5.read_json(file, "about")
            about["cells"] = [CellMark(**own) for own in about["cells"]]
            about |= {name: hdf5.read_arrays(file[name]) for name in _TABLES}
            buildings = Footprints.read(file["buildings"]) if "buildings" in file else None
            return Overview(**about, buildings=buildings)


def in_plan(positions_m: NDArray) -> Table:
    return {"x_m": positions_m[:, 0], "y_m": positions_m[:, 1]}


def positions_of(table: Table) -> NDArray:
    """(rows, 2)."""
    return np.column_stack([table["x_m"], table["y_m"]])


def footprints_of(site: Site | None) -> Footprints | None:
    return read_buildings(site) if site is not None and site.buildings else None


def credits_of(metadata: Mapping[str, str], buildings: Footprints | None) -> list[str]:
    credits = metadata.get("credit"), buildings.credit if buildings else None
    return [credit for credit in dict.fromkeys(credits) if credit]


def thinned(positions_m: NDArray) -> tuple[NDArray, list[str]]:
    """The rows of at most `MOST_PLACES` that are evenly spread, and a note if any are left out."""
    count = len(positions_m)
    if count <= MOST_PLACES:
        return np.arange(count), []
    size_m = 1.001 * spacing(positions_m[:, :2]) or 1.0
    rows: NDArray = np.arange(count)
    while len(rows) > MOST_PLACES:
        size_m *= max(2.0 if len(rows) == count else 1.5, np.sqrt(len(rows) / MOST_PLACES))
        rows = np.sort(np.unique(squares(positions_m, size_m), return_index=True)[1])
    return rows, [f"Thinned: {len(rows):,} of {count:,} places are shown, {size_m:.2g} m apart."]
