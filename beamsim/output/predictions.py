"""Predictions as they are exported: the columns of tables of beams and of coverage."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.config import LinkConfig
from beamsim.output.description import station_columns
from beamsim.selectors.cells import CellSelector
from beamsim.selectors.selector import Selector
from beamsim_datasets.tables.positions import Places
from ckm.coverage.prediction import Prospects
from ckm.geometry.position_error import PoseError
from ckm.radio.cells import members_of
from ckm.radio.link import Link, LinkLike, as_link, described, warn_of_other_link
from ckm.radio.multipath import total_gain_db
from ckm.trained.cell_choice import from_own_cells
from ckm.trained.cell_maps import CellMaps, serving_cells
from ckm.trained.levels import is_relative
from ckm.trained.trained_map import TrainedMap
from codebooks.kronecker import Codebook


def prospects_at(trained: TrainedMap, positions_m: NDArray) -> Prospects | None:
    """None for a map without labels, or from a file of format 1."""
    return None if trained.fitted_outlook is None else trained.outlook(positions_m)


def gain_and_coverage(trained: TrainedMap, positions_m: NDArray) -> tuple[NDArray, NDArray]:
    """The total gain in dB (receivers,), and the chance of coverage or else NaN."""
    if (prospects := prospects_at(trained, positions_m)) is None:
        return total_gain_db(trained.predict(positions_m)), np.full(len(positions_m), np.nan)
    return prospects.gain_db, prospects.coverage


def beam_columns(
    positions_m: NDArray, beams: NDArray, link: Link | None, outside: NDArray
) -> dict[str, NDArray]:
    """Positions and their beams (receivers, top), of which −1 is none.

    A link adds each end's index where the receiver has several beams, the direction in which each
    beam leaves the base station, and the name of the array that the numbers belong to.
    """
    columns = dict(zip(("x_m", "y_m", "z_m"), positions_m.T, strict=True))
    for rank, beam in enumerate(beams.T, 1):
        columns[f"beam_{rank}"] = beam
        if link and link.rx.size > 1:
            ends = np.where(beam < 0, -1, np.divmod(beam, link.rx.size))
            columns[f"tx_beam_{rank}"], columns[f"rx_beam_{rank}"] = ends
    columns["outside"] = outside.astype(int)
    if link:
        for rank, beam in enumerate(beams.T, 1):
            zenith, azimuth = np.degrees(link.directions(beam), dtype=float).round(3)
            columns[f"azimuth_{rank}_deg"], columns[f"zenith_{rank}_deg"] = azimuth, zenith
        columns["array"] = np.full(len(beams), described(link))
    return columns


def gain_unit(trained: TrainedMap | CellMaps) -> str:
    """The ending of the title of a gain: "db", or "relative_db" where its scale is unknown."""
    return "relative_db" if any(is_relative(own.metadata) for own in members_of(trained)) else "db"


def coverage_columns(prospects: Prospects | None, unit: str) -> dict[str, NDArray]:
    """An unbounded end of an interval is left empty. The gains' titles end in `unit`."""
    if prospects is None:
        return {}
    low, high = (
        np.where(np.isfinite(end), end, np.nan)
        for end in (prospects.gain_low_db, prospects.gain_high_db)
    )
    return {
        "coverage": prospects.coverage,
        f"total_gain_{unit}": prospects.gain_db,
        f"gain_low_{unit}": low,
        f"gain_high_{unit}": high,
        "indoors": prospects.indoors.astype(int),
    }


def beam_table(
    trained: TrainedMap | CellMaps,
    places: Places,
    link: LinkLike | None,
    top: int,
    error: PoseError,
) -> dict[str, NDArray]:
    """Each place's cell if there are several, its beams, its prospects, and the user's columns."""
    maps = members_of(trained)
    errors = {"position_error_m": error.position_m}
    errors["heading_error_rad"] = error.heading_rad
    links = [link_for(own, link) for own in maps]

    def of_cell(index: int, rows: NDArray) -> dict[str, NDArray]:
        own, points = maps[index], places.positions_m[rows]
        beams = own.beams(points, links[index], top, **errors)
        columns = beam_columns(points, beams, links[index], own.outside(points))
        columns |= coverage_columns(prospects_at(own, points), gain_unit(trained))
        return columns | station_columns(own, len(rows))

    cell = serving_cells(maps, links, places.positions_m)
    names = {"cell": np.array(list(trained))[cell]} if isinstance(trained, CellMaps) else {}
    return places.join(names | from_own_cells(cell, of_cell))


def selected_columns(
    selector: Selector | CellSelector, points_m: NDArray, top: int, **errors: Any
) -> tuple[dict[str, NDArray], NDArray]:
    """The columns of what a selector chooses at each position, and the beams (receivers, top)."""
    if isinstance(selector, Selector):
        beams = selector.select(points_m, top, **errors)
        return beam_columns(points_m, beams, selector.link, selector.outside(points_m)), beams
    names, beams = selector.select(points_m, top, **errors)
    used, cell = np.unique(names, return_inverse=True)

    def of_cell(index: int, rows: NDArray) -> dict[str, NDArray]:
        own = selector[used[index]]
        return beam_columns(points_m[rows], beams[rows], own.link, own.outside(points_m[rows]))

    return {"cell": names, **from_own_cells(cell, of_cell)}, beams


def link_for(trained: TrainedMap, link: LinkLike | None, *, beams: bool = True) -> Link:
    """The link to answer with. Only its arrays matter where no `beams` are chosen.

    Measured or learnt beams exist only in the map, so they are the default where it has them.
    """
    default, own = LinkConfig().link(), trained.link
    if link is None and beams and own is not None and not isinstance(own.tx, Codebook):
        return own
    used = as_link(link, cell=trained.metadata.get("cell")) if link else default
    if not beams:  # `TrainedMap.beams` gives the warning otherwise.
        warn_of_other_link(own, used, beams=False)
    return used
