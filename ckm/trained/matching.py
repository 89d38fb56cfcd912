"""Checking new labels against a trained map, before it learns from them.

Where a map has labels, it foresees the strongest path of most new ones. If it foresees few, they
are of another cell or frame, or their beams were described wrongly. The paths that it does foresee
also show whether the new gains are in another unit.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from ckm.geometry.positions import Area, described_point
from ckm.geometry.rays import unit
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import pick
from ckm.radio.survey import Survey
from ckm.twin.clusters import as_measured

# These are chosen.
_SAME_PLACE_M, _SAME_CARRIER = 2.0, 0.05
_NEAR, _SAME_DIRECTION = 0.15, 0.05  # As a share of the range, and as a distance of unit vectors.
_FEWEST, _FEWEST_TRIPS, _MOST = 20, 3, 500  # Labels that are compared.
# On the bundled site, right labels give 0.84 or more, and labels 60 m off give 0.22 or less.
_LEAST_FORESEEN = 0.45
_OTHER_UNIT_DB = 4.0


def check_same_cell(own: Survey, area: Area, more: Survey) -> None:
    """Raise `InputError` if the labels say that they are of another cell or frame."""
    fix = "Train a new map from it, or update the map of its own cell"
    if np.linalg.norm(more.transmitter_m - own.transmitter_m) > _SAME_PLACE_M:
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
    """The labels, with gains that suit the map's. With `check`, refuse those that contradict it."""
    known = model.survey_ if model.twin_ is None or len(model.survey_) > _MOST else model.twin_
    known_m, heard = known.positions_m[known.covered], more[more.covered]
    range_m = unit(heard.positions_m - more.transmitter_m)[1]
    near = heard[KDTree(known_m).query(heard.positions_m)[0] < _NEAR * range_m]
    if len(near) < _FEWEST or (near.groups is not None and len(set(near.groups)) < _FEWEST_TRIPS):
        return more
    near = near[:: -(-len(near) // _MOST)]
    strongest, forecast = near.paths.strongest(1), model.forecast(near.positions_m)
    axis = model.survey_.mirror_axis if more.mirror_axis is None else more.mirror_axis
    apart = unit(as_measured(forecast.departure, axis) - as_measured(strongest.departure, axis))[1]
    chance = (forecast.weight[:, None] @ forecast.visible)[:, 0] / forecast.weight.sum(1)[:, None]
    backing = chance * (apart < _SAME_DIRECTION)
    foreseen = backing.sum(axis=1) > 0.1
    if check and foreseen.mean() < _LEAST_FORESEEN:
        raise InputError(
            f"`labelled`: the map foresees only {foreseen.mean():.0%} of its paths, so it is of "
            "another cell or frame, or has other beams. Check its positions and `swept`, or train "
            "a new map from it."
        )
    if foreseen.sum() < _FEWEST / 2:
        return more
    expected = pick(forecast.power, (backing * forecast.power).argmax(axis=1)[:, None])
    offset_db = float(np.median(10 * np.log10(expected[foreseen] / strongest.power[foreseen])))
    if abs(offset_db) < _OTHER_UNIT_DB:
        return more
    return replace(more, paths=replace(more.paths, gain=more.paths.gain * 10 ** (offset_db / 20)))
