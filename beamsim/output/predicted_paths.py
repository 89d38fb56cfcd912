"""A map's paths at the places of an export, and writing them as paths or as channels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.output.channels import (
    Arrays,
    deepmimo_channels,
    impulse_responses,
    of_one_width,
    own_channels,
)
from beamsim.output.description import carrier_hz_of
from beamsim.output.export_places import doppler_hz
from beamsim.output.predictions import (
    coverage_columns,
    gain_unit,
    prospects_at,
)
from beamsim_datasets.sites import deepmimo_export, path_table
from beamsim_datasets.sites.checks import PREDICTED
from beamsim_datasets.sites.io import save_site
from beamsim_datasets.sites.reader import name_of
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.positions import Places
from beamsim_datasets.tables.writing import (
    write_arrays,
    write_table,
)
from ckm.coverage.prediction import Prospects
from ckm.radio.cells import Cells, members_of
from ckm.radio.link import Link
from ckm.trained.cell_maps import CellMaps
from ckm.trained.trained_map import TrainedMap, has_delays


def served_positions(out: Path, cells: Sequence[Prospects | None], count: int) -> NDArray:
    """(cells, receivers): True at the positions that get paths."""
    if None in cells:
        warn(
            f"{out}: the map records no outage, as it has no labels or its file is of format 1, so "
            "no position is left out, even indoors. Train it again, or give `everywhere`."
        )
        return np.ones((len(cells), count), bool)
    likely = np.array([own.path_chance for own in cells if own is not None]) >= 0.5
    if not likely.any():
        raise InputError(
            f"{out}: every position is indoors, or unlikely to be covered. Check the positions, or "
            "give `everywhere`."
        )
    return likely


@dataclass(frozen=True, eq=False)
class PredictedPaths:
    """For each cell, the predicted site and the columns `about` its receivers.

    A lone cell has no `names`. `velocities` (receivers, 3) are those along a route.
    """

    names: list[str]
    sites: list[Site]
    about: list[dict[str, NDArray]]
    places: Places
    velocities: NDArray | None

    @staticmethod
    def at(
        trained: TrainedMap | CellMaps,
        places: Places,
        velocities: NDArray | None,
        out: Path,
        everywhere: bool,
        carrier_hz: float | None,
    ) -> "PredictedPaths":
        maps, points = members_of(trained), places.positions_m
        prospects = [prospects_at(own, points) for own in maps]
        served = (
            [True] * len(maps)
            if everywhere
            else served_positions(out, prospects, len(points))[..., None]
        )
        if velocities is not None and not all(map(_follows_motion, maps)):
            warn(
                f"{out}: the phases do not turn as the user moves. For that, train an anchor map "
                "on paths with delays and a carrier, or give it buildings or a twin."
            )
        unit = gain_unit(trained)
        sites, about = [], []
        for own, outlook, kept in zip(maps, prospects, served, strict=True):
            paths = own.predict(points)
            source = f"{PREDICTED} beamsim's {own.kind} map"
            site = Site(
                name=name_of(out) if out.suffix else out.name,
                positions_m=points,
                transmitter_m=own.survey.transmitter_m,
                paths=replace(paths, gain=paths.gain * kept),
                carrier_hz=carrier_hz_of(own, carrier_hz),
                origin=own.survey.origin,
                metadata={**own.metadata, "source": source},
            )
            sites.append(site)
            about.append({"outside": own.outside(points), **coverage_columns(outlook, unit)})
        names = list(trained) if isinstance(trained, CellMaps) else []
        return PredictedPaths(names, sites, about, places, velocities)


def _follows_motion(trained: TrainedMap) -> bool:
    geometric = trained.kind == "anchor"
    return geometric and has_delays(trained) and trained.survey.carrier_hz is not None


def _motion(predicted: PredictedPaths, site: Site) -> dict[str, NDArray]:
    """Along routes, the trips, times, velocities and Doppler shifts, in DeepMIMO's terms."""
    if predicted.velocities is None or not site.carrier_hz or site.paths.arrival is None:
        return {}
    paths = site.paths.strongest()  # As a scenario orders them.
    shifts_hz = doppler_hz(paths, predicted.velocities, site.carrier_hz)
    columns = {k: v for k, v in predicted.places.columns.items() if k in ("trip", "part", "time_s")}
    return {**columns, "rx_vel": predicted.velocities, "doppler": shifts_hz}


def write_paths(
    predicted: PredictedPaths, out: Path, chosen: str, links: list[Link], described: Arrays
) -> None:
    """What is `described` goes only beside impulse responses. A path table says it in columns."""
    names, sites, places = predicted.names, predicted.sites, predicted.places
    whole = Cells(dict(zip(names, sites, strict=True))) if names else sites[0]
    if chosen == "deepmimo":
        each = zip(sites, predicted.about, strict=True)
        deepmimo_export.write(whole, out, [own | _motion(predicted, site) for site, own in each])
        return
    if out.suffix.lower() == ".h5":
        save_site(whole, out)
        return
    tables = []
    for site, about in zip(sites, predicted.about, strict=True):
        columns = path_table.to_columns(site)
        rows = columns["receiver"]
        columns |= {name: 1 * values[rows] for name, values in about.items()}
        own = {title: cells[rows] for title, cells in places.columns.items()}
        tables.append(Places(site.positions_m[rows], columns=own).join(columns))
    table = (
        path_table.columns_of_cells(dict(zip(names, tables, strict=True))) if names else tables[0]
    )
    if links and all(site.paths.delay_s is not None for site in sites):
        cells = [site.paths for site in sites]
        write_arrays(
            out, {**described, **table, **impulse_responses(cells, links, sionna_order=False)}
        )
    else:
        write_table(out, table)


def write_channels(
    predicted: PredictedPaths,
    out: Path,
    chosen: str,
    links: list[Link],
    bandwidth_hz: float,
    described: Arrays,
) -> None:
    cells, first = [site.paths for site in predicted.sites], predicted.sites[0]
    if chosen == "channels":
        arrays = own_channels(cells, links)
    elif chosen == "deepmimo-channels":
        arrays = deepmimo_channels(cells, links, bandwidth_hz)
    else:
        arrays = impulse_responses(cells, links, sionna_order=True)
        velocities, carrier_hz = predicted.velocities, first.carrier_hz
        if velocities is not None and carrier_hz and all(c.arrival is not None for c in cells):
            shifts = [doppler_hz(own, velocities, carrier_hz) for own in of_one_width(cells)]
            arrays["doppler_hz"] = np.stack(shifts, 1)[:, None]
    about = predicted.about[0]
    if predicted.names:
        shared = [name for name in about if all(name in own for own in predicted.about)]
        about = {name: np.stack([own[name] for own in predicted.about], 1) for name in shared}
    arrays |= described
    # The arrays' names are held by stand-ins, so that a user's column of such a name is renamed.
    held = dict.fromkeys(arrays, np.full(len(first), np.nan))
    columns = predicted.places.join({"positions_m": first.positions_m, **held, **about})
    write_arrays(out, {**columns, **arrays})
