"""The overview of a site or of a map: what each place gets, along which paths and beams."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.progress import Progress, silent
from beamsim.config import LinkConfig
from beamsim.output.export_places import grid_positions
from beamsim.output.predictions import gain_unit, link_for
from beamsim.output.site_pictures import beam_angles
from beamsim.output.text import sentences
from beamsim.output.view.overview import (
    CellMark,
    Overview,
    Table,
    credits_of,
    footprints_of,
    in_plan,
    thinned,
)
from beamsim.simulator.truth import Truth, label
from beamsim_datasets.sites.site import Site
from ckm.buildings.summary import BuildingHeights
from ckm.maps.interface import in_chunks
from ckm.radio.beam_lists import pick, shares
from ckm.radio.cells import Cells, as_cells, as_given, first_cell, members_of
from ckm.radio.forecast import Forecast, path_chances, scenario_capacity
from ckm.radio.link import Link, LinkLike, warn_of_other_link
from ckm.radio.multipath import total_gain_db
from ckm.radio.survey import with_positions
from ckm.trained.cell_maps import CellMaps, area_of, serving_cells
from ckm.trained.trained_map import TrainedMap
from codebooks.directions import to_angles

# These are chosen.
_PATHS, _BEAMS, _LEAST_CHANCE = 5, 3, 0.02  # What is listed for a place.
_USUAL_PLACES = 30_000  # In the box around a map's area.
_MEETING_M, _STUB_SHARE = 2.0, 0.15  # Legs that miss each other by more are drawn so long.
_WITHIN_1_DB = 10**-0.1


def site_overview(site: Site | Cells[Site], link: LinkConfig | Link | None) -> Overview:
    """The truth at the receivers. Its coverage is 1 where the best beam is over the noise."""
    cells = {name: with_positions(own) for name, own in as_cells(site).items()}
    everywhere_m = np.unique(np.vstack([own.positions_m for own in cells.values()]), axis=0)
    rows, notes = thinned(everywhere_m)
    shown = KDTree(everywhere_m[rows])
    cells = {name: own[shown.query(own.positions_m)[0] == 0] for name, own in cells.items()}
    truth = label(as_given(cells, Cells), link)

    parts = []
    for index, channels in enumerate(truth.cells.values()):
        own: Any = channels[np.flatnonzero(truth.cell == index)]
        if len(own):
            snr_db = own.budget_db + 10 * np.log10(own.gains)
            places = _places(own.site.positions_m, index, own.beams, own.link)
            places |= {"gain_db": total_gain_db(own.paths), "coverage": 1.0 * (snr_db > 0)}
            best = _beams(own.beams[:, None], np.ones((len(own), 1)), snr_db[:, None], own.link)
            forecast = Forecast.certain(own.paths, "beams")
            paths = _paths(forecast, own.site.positions_m, own.site.transmitter_m)
            parts.append((places, paths, best))
    places, paths, beams = _joined(parts)

    unheard_m = shown.data[KDTree(truth.positions_m).query(shown.data)[0] > 1e-2]
    unheard = in_plan(unheard_m) | {"coverage": np.zeros(len(unheard_m))}
    nothing = np.full(len(unheard_m), np.nan)
    first = first_cell(site)
    buildings = footprints_of(first)
    return Overview(
        title=f"The site {first.name}",
        notes=[*notes, *credits_of(first.metadata, buildings)],
        cells=marks_of(truth),
        buildings=buildings,
        places={k: np.append(values, unheard.get(k, nothing)) for k, values in places.items()},
        paths=paths,
        beams=beams,
    )


def map_overview(
    trained: TrainedMap | CellMaps,
    link: LinkLike | None,
    spacing_m: float | None,
    progress: Progress = silent,
) -> Overview:
    """What the maps expect on a grid over their area, without the places that are indoors."""
    maps = members_of(trained)
    links = [link_for(own, link) for own in maps]
    for own, used in zip(maps, links, strict=True):
        warn_of_other_link(own.link, used)
    points_m, notes = _grid(trained, spacing_m)
    parts, done = [], 0
    for chunk_m in in_chunks(points_m):
        progress("Asking the map", done, len(points_m))
        cell, done = serving_cells(maps, links, chunk_m), done + len(chunk_m)
        for index in np.unique(cell):
            parts.append(_expected(maps[index], links[index], index, chunk_m[cell == index]))
    places, paths, beams = _joined(parts)

    first = maps[0]
    heights = first.heights
    buildings = heights.footprints if heights else None
    labels_m = np.unique(np.vstack([own.survey.positions_m for own in maps]), axis=0)
    notes += sentences(first.findings)
    if gain_unit(trained) != "db":
        notes.append("This map knows only the differences between its gains, and not their scale.")
    if "coverage" not in places:
        notes.append("It predicts no coverage, since it has no labels or its file is of format 1.")
    each = zip(as_cells(trained), maps, links, strict=True)
    return Overview(
        title=f"The {first.kind} map, from {len(labels_m):,} labels",
        notes=[*notes, *credits_of(first.metadata, buildings)],
        cells=[CellMark.of(name, own.survey.transmitter_m, used) for name, own, used in each],
        buildings=buildings,
        places=places,
        labels=in_plan(labels_m),
        heights=heights_table(heights),
        paths=paths,
        beams=beams,
    )


def marks_of(truth: Truth) -> list[CellMark]:
    return [
        CellMark.of(name, own.station.transmitter_m if own.station else None, own.link)
        for name, own in truth.cells.items()
    ]


def heights_table(heights: BuildingHeights | None) -> Table:
    """Their columns, other than the positions."""
    columns = {} if heights is None else heights.to_frame().drop(columns=["x_m", "y_m"])
    return {name: np.array(columns[name]) for name in columns}


def _grid(trained: TrainedMap | CellMaps, spacing_m: float | None) -> tuple[NDArray, list[str]]:
    low_m, high_m = area_of(trained).box_m
    if spacing_m is None:
        spacing_m = float(f"{np.sqrt(np.prod(high_m - low_m) / _USUAL_PLACES):.2g}")
    points_m = grid_positions(trained, spacing_m)
    if (outlook := first_cell(trained).fitted_outlook) is not None:
        is_outdoors = ~outlook.indoors(points_m)
        points_m = points_m[is_outdoors] if is_outdoors.any() else points_m
    rows, notes = thinned(points_m)
    said = f"It is asked every {spacing_m:g} m, at a height of {points_m[0, 2]:.3g} m."
    return points_m[rows], [said, *notes]


def _expected(
    trained: TrainedMap, link: Link, cell: int, points_m: NDArray
) -> tuple[Table, Table, Table]:
    """A beam's chance is that of being within 1 dB of the best."""
    forecast = trained.model.forecast(points_m)
    beams = forecast.beams(link, min(_BEAMS, link.size))
    rivals = np.hstack([beams, link.pointing_beams(forecast.departure, forecast.arrival)])
    snr = np.expm1(scenario_capacity(forecast, link, rivals))  # That capacity is in nats.
    own, best = snr[..., : beams.shape[1]], snr.max(axis=2, keepdims=True)
    weight = shares(forecast.weight)[:, None]
    chance = (weight @ ((own >= _WITHIN_1_DB * best) & (best > 0)))[:, 0]
    snr_db = 10 * np.log10((weight @ own)[:, 0] + 1e-30)

    places = _places(points_m, cell, beams[:, 0], link)
    if (outlook := trained.fitted_outlook) is None:
        places["gain_db"] = total_gain_db(trained.model.predict(points_m))
    else:
        prospects = outlook.at(points_m)
        places |= {"gain_db": prospects.gain_db, "coverage": prospects.coverage}
    paths = _paths(forecast, points_m, trained.survey.transmitter_m)
    return places, paths, _beams(beams, chance, snr_db, link)


def _places(positions_m: NDArray, cell: int, beam: NDArray, link: Link) -> Table:
    best = {"beam": beam, "beam_deg": beam_angles(link)[1][beam // link.rx.size]}
    return in_plan(positions_m) | {"cell": np.full(len(beam), cell), **best}


def _beams(beams: NDArray, chance: NDArray, snr_db: NDArray, link: Link) -> Table:
    """From arrays (places, beams)."""
    zenith_deg, azimuth_deg = np.degrees(link.directions(beams))
    columns = {"beam": beams, "chance": chance, "snr_db": snr_db}
    return _listed(columns | {"azimuth_deg": azimuth_deg, "zenith_deg": zenith_deg}, beams >= 0)


def _paths(forecast: Forecast, positions_m: NDArray, mast_m: NDArray) -> Table:
    """The most promising paths, with how far to draw their first and last legs in plan."""
    chance = path_chances(forecast)
    # As in a map's own choice, a path that is 12 dB stronger is worth twice the chance.
    promise = np.where(chance >= _LEAST_CHANCE, chance * forecast.power**0.25, 0)
    kept = np.argsort(-promise, axis=1, kind="stable")[:, :_PATHS]
    departure = pick(forecast.departure, kept)
    arrival = np.nan * departure if forecast.arrival is None else pick(forecast.arrival, kept)
    zenith_deg, azimuth_deg = np.degrees(to_angles(departure))
    first_m, last_m = _legs_m(departure, arrival, (positions_m - mast_m)[:, None])
    columns = {
        "chance": pick(chance, kept),
        "gain_db": 10 * np.log10(pick(forecast.power, kept).astype(float) + 1e-300),
        "azimuth_deg": azimuth_deg,
        "zenith_deg": zenith_deg,
        "arrival_deg": np.degrees(to_angles(arrival)[1]),
        "first_leg_m": first_m,
        "last_leg_m": last_m,
    }
    return _listed(columns, pick(promise, kept) > 0)


def _legs_m(departure: NDArray, arrival: NDArray, offset_m: NDArray) -> tuple[NDArray, NDArray]:
    """The legs of a path that turns once are drawn to where they meet, and any others' as stubs.

    They meet where s·departure = offset + t·arrival, which least squares solves for s and t.
    """
    distance_m = np.linalg.norm(offset_m, axis=-1)
    cosine = np.vecdot(departure, arrival)
    along_first, along_last = np.vecdot(departure, offset_m), np.vecdot(arrival, offset_m)
    is_straight = cosine < -0.9999
    sine_squared = (1 - cosine**2).clip(1e-9)
    s = np.where(is_straight, distance_m / 2, (along_first - cosine * along_last) / sine_squared)
    t = np.where(is_straight, distance_m / 2, (cosine * along_first - along_last) / sine_squared)
    miss_m = np.linalg.norm(s[..., None] * departure - t[..., None] * arrival - offset_m, axis=-1)
    meet = (miss_m < _MEETING_M) & (s > 0) & (t > 0)
    first_m, last_m = (
        np.where(meet, length_m, _STUB_SHARE * distance_m) * np.hypot(leg[..., 0], leg[..., 1])
        for length_m, leg in ((s, departure), (t, arrival))
    )
    return first_m, last_m


def _listed(columns: Table, is_listed: NDArray) -> Table:
    """A row for each entry of arrays (places, k) that `is_listed`."""
    rows = {name: values[is_listed] for name, values in columns.items()}
    return {"place": np.nonzero(is_listed)[0], **rows}


def _joined(parts: Sequence[tuple[Table, Table, Table]]) -> tuple[Table, Table, Table]:
    """The places of all parts, and their paths and beams."""
    start = 0
    for places, *details in parts:
        for table in details:
            table["place"] += start
        start += len(places["x_m"])
    places, paths, beams = (
        {k: np.concatenate([own[k] for own in each]) for k in each[0] if all(k in t for t in each)}
        for each in zip(*parts, strict=True)
    )
    return places, paths, beams
