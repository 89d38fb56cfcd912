"""Checking new labels against a trained map, before it learns from them.

Where a map has labels, it foresees the strongest path of most new ones. If it foresees few, they
are of another cell or frame, or their beams were described wrongly. The paths that it does foresee
also show whether the new gains are in another unit.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, warn
from ckm.estimation.set_up import likelier_station
from ckm.geometry.positions import Area, described_point
from ckm.geometry.rays import unit
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import shares
from ckm.radio.forecast import path_chances
from ckm.radio.survey import Survey
from ckm.twin.clusters import as_measured

# These are chosen.
_SAME_PLACE_M, _SAME_CARRIER = 2.0, 0.05
_NEAR, _SAME_DIRECTION = 0.15, 0.05  # As a share of the range, and as a distance of unit vectors.
_FIX_M = 3.0  # A fix may be this far off, which turns a direction further.
_FEWEST, _FEWEST_TRIPS, _MOST = 20, 3, 500  # Labels that are compared.
# On the bundled site, right labels give over 0.8, and labels 60 m off give about 0.25.
_LEAST_FORESEEN = 0.45
_OTHER_UNIT_DB = 4.0


def is_same_mast(one: Survey, other: Survey) -> bool:
    """Whether two surveys' base stations stand at one place."""
    return bool(np.linalg.norm(one.transmitter_m - other.transmitter_m) <= _SAME_PLACE_M)


def check_same_cell(own: Survey, area: Area, more: Survey) -> None:
    """Raise `InputError` if the labels say that they are of another cell or frame."""
    fix = "Train a new map from it, or update the map of its own cell"
    if not is_same_mast(own, more):
        ours, theirs = (described_point(s.transmitter_m) for s in (own, more))
        raise InputError(
            f"`labelled`: its base station is at {theirs}, and the map's at {ours}. {fix}."
        )
    if (
        own.carrier_hz
        and more.carrier_hz
        and abs(more.carrier_hz / own.carrier_hz - 1) > _SAME_CARRIER
    ):
        raise InputError(f"`labelled`: it is of another carrier than the map. {fix}.")
    if own.origin and more.origin and own.origin != more.origin:
        raise InputError(
            "`labelled`: its frame has another origin than the map's. Read it with that one."
        )
    range_m = np.linalg.norm(more.positions_m - own.transmitter_m, axis=1)
    if len(more) and area.is_far(more.positions_m[[range_m.argmin()]]) and range_m.min() > 1000:
        raise InputError(
            f"`labelled`: it lies over {range_m.min():,.0f} m from the map's base station, so it "
            "is in another frame. Give its positions in the map's."
        )


def in_the_maps_unit(model: BaseMap, more: Survey, *, check: bool = True) -> Survey:
    """The labels, with gains that suit the map's. With `check`, refuse those that contradict it.

    Far from its own labels, or along a trip or two, a map may simply not know. So a contradiction
    there is only a warning, unless the labels' own paths point back to another base station.
    """
    # A map knows its twin's whole area, until it has so many labels that those decide.
    known = model.survey_ if model.twin_ is None or len(model.survey_) > _MOST else model.twin_
    range_m = unit(more.positions_m - more.transmitter_m)[1]
    near = more[
        KDTree(known.positions_m[known.covered]).query(more.positions_m)[0] < _NEAR * range_m
    ]
    compared = near if _are_enough(near) else more
    if len(compared) < _FEWEST:
        return more
    foreseen, offset_db = _compare(model, compared[:: math.ceil(len(compared) / _MOST)])
    if check and foreseen < _LEAST_FORESEEN:
        said = f"`labelled`: the map foresees only {foreseen:.0%} of its paths"
        causes = "of another cell or frame, or has other beams. Check its positions and `swept`"
        if compared is near or likelier_station(more) is not None:
            raise InputError(f"{said}, so it is {causes}, or train a new map from it.")
        warn(f"{said}. Either it covers new ground, or it is {causes}.")
    if abs(offset_db) < _OTHER_UNIT_DB or not _are_enough(compared):
        return more
    return replace(more, paths=replace(more.paths, gain=more.paths.gain * 10 ** (offset_db / 20)))


def _are_enough(labels: Survey) -> bool:
    return len(labels) >= _FEWEST and (
        labels.groups is None or len(set(labels.groups)) >= _FEWEST_TRIPS
    )


def _compare(model: BaseMap, labels: Survey) -> tuple[float, float]:
    """The share of strongest paths that the map foresees, and how many dB stronger it has them."""
    strongest, forecast = labels.paths.strongest(1), model.forecast(labels.positions_m)
    axis = model.survey_.mirror_axis if labels.mirror_axis is None else labels.mirror_axis
    apart = unit(as_measured(forecast.departure, axis) - as_measured(strongest.departure, axis))[1]
    range_m = unit(labels.positions_m - labels.transmitter_m)[1][:, None]
    chance = path_chances(forecast)
    backing = chance * (apart < _SAME_DIRECTION + _FIX_M / range_m)
    if (foreseen := backing.sum(axis=1) > 0.1).sum() < _FEWEST / 2:
        return float(foreseen.mean()), 0.0
    expected = (shares(backing) * forecast.power).sum(axis=1)
    offset_db = np.median(10 * np.log10(expected[foreseen] / strongest.power[foreseen, 0]))
    return float(foreseen.mean()), float(offset_db)
