"""Checking a table's set-up against its beam sweeps, and finding a height that was left out.

`ckm.estimation.set_up` has the method. This module puts its findings in terms of the options.
"""

import math

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.reports import LABELS, report
from beamsim.config.labels import LabelConfig
from beamsim.measurement.observations import BaseStation
from beamsim_datasets.measurements.record import Measurements
from ckm.estimation.set_up import (
    SetUp,
    StrongDirections,
    best_height,
    codebooks_of_size,
    far_better,
    strongest_rows,
)
from ckm.geometry.positions import described_point
from ckm.radio.link import Link
from ckm.radio.readings import MOST_WIDE_BEAMS
from codebooks.kronecker import Codebook

_BEARINGS_RAD = np.radians(np.arange(-180, 180, 3.0))


def check_set_up(table: Measurements, station: BaseStation, config: LabelConfig) -> None:
    """Warn if another set-up fits far better. `table` is as `prepared` gives it."""
    transmitter_m = station.transmitter_m
    if station.height_unknown:
        transmitter_m = np.append(transmitter_m[:2], estimate_height(table, station, config))
    if config.swept is None:
        _check_unknown_beams(table, transmitter_m, config)
        return
    link = config.swept_link()
    strong = _strong(table, link)
    stated, other = far_better(
        strong, _stated(transmitter_m, link), any_bearing=config.bearing_rad is None
    )
    if other is not None:
        _warn(stated, other, table, config)
    elif table.beams.max() < min(MOST_WIDE_BEAMS, link.tx.size / 4) and not strong.explains(stated):
        warn(
            f"`swept`: the table's best beams end at {table.beams.max()}, of the {link.size:,} of "
            f"{link.name}, and do not point at their receivers. If they are wide SSB beams, give "
            "the `antennas` and `swept` that form those."
        )


def estimate_height(table: Measurements, station: BaseStation, config: LabelConfig) -> float:
    """The base station's z. It is the receivers' if the beams cannot tell elevations apart."""
    found = None  # A chart's second extent is in elevation, and is 0 for a single row of elements.
    if config.swept is None:
        found = _likeliest_codebook(table, station.transmitter_m, config, any_height=True)
        found = found if found and found.beams and found.beams.chart.extent[1] else None
    elif (link := config.swept_link()).tx.chart.extent[1]:
        strong = _strong(table, link)
        found = best_height(
            strong, _stated(station.transmitter_m, link), any_bearing=config.bearing_rad is None
        )
        if not strong.explains(found):
            raise InputError(
                "`base_station` has no height, and the strongest sweeps fit none. Give LAT,LON,Z, "
                "and check the position, `antennas` and `bearing_rad`."
            )
    height_m = float((station if found is None else found).transmitter_m[2])
    source = "the receivers' own" if found is None else "as the strongest sweeps show"
    assumed = f"the base station's height is {height_m:.1f} m, {source}. Give it in `base_station`."
    report(LABELS, assumed={"height": assumed})
    return height_m


def _strong(table: Measurements, link: Link) -> StrongDirections:
    heard = np.flatnonzero(table.covered)
    power = np.ones(len(heard)) if table.powers is None else table.powers[heard, table.beams[heard]]
    if table.probed_powers is not None:
        power = table.probed_powers[heard].max(axis=1)
        if table.groups is not None:  # A trip's reports repeat each other, so it speaks only once.
            order = np.argsort(-power)
            once = order[np.unique(table.groups[heard][order], return_index=True)[1]]
            heard, power = heard[once], power[once]
    rows = heard[strongest_rows(power)]
    best = (table.beams[rows] - table.first_beam) // link.rx.size
    return StrongDirections.of_beams(table.positions_m[rows], best, link.tx)


def _stated(transmitter_m: NDArray, link: Link) -> SetUp:
    array = link.tx.array
    return SetUp(transmitter_m, array.bearing_rad, array.downtilt_rad, link.tx)


def _possible_links(table: Measurements, config: LabelConfig) -> list[Link]:
    if table.powers is None:
        return []
    size = table.powers.shape[1] - table.first_beam
    array = config.swept_link().tx.array
    return [Link(codebook) for codebook in codebooks_of_size(size, array)]


def _likeliest_codebook(
    table: Measurements, transmitter_m: NDArray, config: LabelConfig, *, any_height: bool = False
) -> SetUp | None:
    """The built-in codebook and bearing that explain beams which were not described, if any do."""
    fits = []
    for link in _possible_links(table, config):
        strong = _strong(table, link)
        stated = _stated(transmitter_m, link)
        places = strong.heights(transmitter_m)[::4] if any_height else transmitter_m[None]
        if strong.explains(found := strong.best(stated, "beams", places, _BEARINGS_RAD)):
            fits.append(best_height(strong, found, any_bearing=False) if any_height else found)
    return max(fits, key=lambda fit: fit.score, default=None)


def _check_unknown_beams(table: Measurements, transmitter_m: NDArray, config: LabelConfig) -> None:
    """Beams that are learnt fit any base station. But they may be recognisable as a codebook."""
    assumed = "the beams' shapes are learnt from the sweeps. `swept` describes them."
    found = _likeliest_codebook(table, transmitter_m, config)
    own = config.swept_link().tx.array
    # Any row of beams passes for some linear array, so that is named only if it was stated.
    if found and found.beams and (found.beams.array.nz > 1 or found.beams.array == own):
        assumed = (
            f"the beams' shapes are learnt from the sweeps, but look like {_options(found)} with a "
            f"`bearing_rad` of {math.degrees(found.bearing_rad):.0f}°. If so, give those."
        )
    else:
        for link in _possible_links(table, config)[:1]:
            stated, other = far_better(
                _strong(table, link), _stated(transmitter_m, link), any_bearing=True
            )
            if other is not None and set(other.mistakes) <= {"swapped", "height", "position"}:
                _warn(stated, other, table, config)
    report(LABELS, assumed={"beams": assumed})


def _warn(stated: SetUp, other: SetUp, table: Measurements, config: LabelConfig) -> None:
    place = described_point(other.transmitter_m.round())
    if table.origin is not None and config.base_station is not None:
        latitude, longitude = table.origin.to_degrees(*other.transmitter_m[:2])
        place = f"{latitude:.5f},{longitude:.5f},{other.transmitter_m[2]:.0f}"
    moved = f"`base_station={place}`"
    if config.base_station is None:
        moved = (
            f"a base station at {place}. The `twin` has it at "
            f"{described_point(stated.transmitter_m)}, so it may be in another frame"
        )
    turn = (other.bearing_rad - stated.bearing_rad) % (2 * math.pi)
    reverse = ", or with the beams numbered the other way" if abs(turn - math.pi) < 0.1 else ""
    described = {
        "swapped": "x and y swapped" + ("" if "height" in other.mistakes else f": {moved}"),
        "order": "the beams numbered row by row, where `swept` counts column by column",
        "height": f"another height: {moved}",
        "position": f"another position: {moved}",
        "bearing": f"a `bearing_rad` of {math.degrees(other.bearing_rad):.0f}°{reverse}",
        "downtilt": f"a `downtilt_rad` of {math.degrees(other.downtilt_rad):.0f}°",
        "beams": _options(other),
    }
    better = ", and ".join(described[mistake] for mistake in other.mistakes)
    warn(
        f"The strongest sweeps do not fit the stated set-up, and fit far better with {better}. "
        f"That explains {other.score:.0f} of their directions, against {stated.score:.0f}."
    )


def _options(set_up: SetUp) -> str:
    """The options that give a set-up's codebook."""
    if not isinstance(beams := set_up.beams, Codebook):
        return ""
    return (
        f"`antennas='{beams.array.ny}x{beams.array.nz}'` "
        f"`swept='{beams.kind}:{beams.oversampling}'`"
    )
