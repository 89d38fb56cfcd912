"""Checking new labels against a trained map, before it learns from them.

Where a map has labels, it foresees the strongest path of most new ones. If it foresees few, they
are of another cell or frame, or their beams were described wrongly. The paths that it does foresee
also show whether the new gains are in another unit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, warn
from ckm.estimation.set_up import likelier_station
from ckm.geometry.positions import Area, described_point
from ckm.geometry.rays import as_measured, unit
from ckm.maps.interface import CHUNK_POSITIONS, BaseMap
from ckm.radio.beam_lists import shares
from ckm.radio.changes import direction_error
from ckm.radio.forecast import path_chances
from ckm.radio.survey import Survey

CAUSES = (
    "of another cell or frame, or has other beams. Check its positions, `bearing_rad` and `swept`"
)

# These are chosen.
_SAME_PLACE_M, _SAME_CARRIER = 2.0, 0.05
_NEAR = 0.15  # As a share of the range.
_FORESEEN, _SURE = 0.1, 0.8  # The chances of a path that was foreseen, and of one that was sure.
_MANY = 500  # With more labels, a map knows a site by them, and no longer by its twin.
_FEWEST, _FEWEST_TRIPS, _MOST, _PATHS = 20, 3, 500, 4  # Labels that are compared, and their paths.
_FEWEST_FOR_A_UNIT = 3
# On the bundled site, right labels give over 0.8, and labels 60 m off give about 0.25.
_LEAST_FORESEEN = 0.45
_OTHER_UNIT_DB, _FAR_STRONGER_DB = 4.0, 10.0
SHADOW_DB = 5.0  # A reflection loses at least about this much against a line of sight.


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


@dataclass(frozen=True, eq=False)
class Foresight:
    """How each of some labels (labels,) stands to a map's forecast at its place.

    Attributes
    ----------
    near : array of bool
        Whether the map has labels, or a twin, nearby.
    foreseen : array of bool
        Whether the forecast gave the label's strongest path a chance.
    offset_db : array
        How much stronger the forecast has that path, or NaN if it was not foreseen.
    sure : array of bool
        Whether the map was nearly sure of the path that it expects to be the best.
    sure_db, missing_db : array
        How much stronger that path is than the label's best, and than what it has in its direction.
    """

    near: NDArray
    foreseen: NDArray
    offset_db: NDArray
    sure: NDArray
    sure_db: NDArray
    missing_db: NDArray

    @staticmethod
    def of(model: BaseMap, labels: Survey) -> "Foresight":
        starts = range(0, len(labels), CHUNK_POSITIONS)
        parts = [_compared(model, labels[start : start + CHUNK_POSITIONS]) for start in starts]
        # A map knows its twin's whole area, until it has so many labels that those decide.
        known = model.survey_ if model.twin_ is None or len(model.survey_) > _MANY else model.twin_
        gap_m = KDTree(known.positions_m[known.covered]).query(labels.positions_m)[0]
        near = gap_m < _NEAR * unit(labels.positions_m - labels.transmitter_m)[1]
        return Foresight(near, *map(np.concatenate, zip(*parts, strict=True)))


def _compared(model: BaseMap, labels: Survey) -> tuple[NDArray, ...]:
    forecast = model.forecast(labels.positions_m)
    paths = labels.paths.strongest(_PATHS)
    axis = model.survey_.mirror_axis if labels.mirror_axis is None else labels.mirror_axis
    expected, measured = (as_measured(own.departure, axis) for own in (forecast, paths))
    tolerance = np.maximum(
        direction_error(labels), np.median(direction_error(model.survey_ or labels))
    )
    tolerance = tolerance[:, None, None]
    matches = (unit(expected[:, :, None] - measured[:, None])[1] < tolerance) & paths.present[
        :, None
    ]
    chance = path_chances(forecast)

    backing = chance * matches[..., 0]
    foreseen = backing.sum(axis=1) > _FORESEEN
    expected_power = (shares(backing) * forecast.power).sum(axis=1)
    offset_db = np.where(foreseen, _db(expected_power / paths.power[:, 0]), np.nan)

    rows = np.arange(len(labels))
    best = (chance * forecast.power).argmax(axis=1)
    alike = unit(expected - expected[rows, best, None])[1] < tolerance[..., 0]
    any_alike = (forecast.visible & alike[:, None]).any(axis=2)
    sure = (shares(forecast.weight) * any_alike).sum(axis=1) > _SURE
    sure_db = _db(forecast.power[rows, best] / paths.power[:, 0])
    along_it = (paths.power * matches[rows, best]).sum(axis=1)
    return foreseen, offset_db, sure, sure_db, _db(forecast.power[rows, best]) - _db(along_it)


def _db(ratio: NDArray) -> NDArray:
    return 10 * np.log10(ratio.astype(float) + 1e-30)


def offset_to_the_map_db(found: Foresight, labels: Survey, *, same_unit: bool) -> float:
    """What to add to the labels' gains, so that they suit the map's.

    If both are thought to be in the `same_unit`, that takes labels of several trips, since one may
    just have been blocked. But no blocker makes a trip far stronger than the map.
    """
    near = found.foreseen & found.near
    offsets_db = found.offset_db[near if near.sum() >= _FEWEST / 2 else found.foreseen]
    if len(offsets_db) < _FEWEST_FOR_A_UNIT:
        if not same_unit:
            warn(
                "`labelled`: its levels and the map's are not in one known unit, and the map "
                "foresaw too few of its paths to match them. Its gains were kept as they are."
            )
        return 0.0
    offset_db = float(np.median(offsets_db))
    enough = are_enough(labels) and len(offsets_db) >= _FEWEST / 2
    if enough or not same_unit:
        return offset_db if abs(offset_db) >= _OTHER_UNIT_DB else 0.0
    return offset_db if offset_db < -_FAR_STRONGER_DB else 0.0


def check_foreseen(found: Foresight, labels: Survey, offset_db: float) -> None:
    """Refuse labels whose paths the map mostly did not foresee.

    A label that is far weaker than the map expected may lie in a new shadow, and does not count.
    Far from its own labels, or along a trip or two, a map may simply not know. So a contradiction
    there is only a warning, unless the labels' own paths point back to another base station.
    """
    is_known = are_enough(labels[found.near])
    compared = found.near if is_known else np.ones(len(labels), bool)
    if compared.sum() < _FEWEST or (share := found.foreseen[compared].mean()) >= _LEAST_FORESEEN:
        return
    unshadowed = compared & (found.foreseen | (found.sure_db - offset_db < SHADOW_DB))
    elsewhere = likelier_station(labels) is not None
    if not elsewhere and found.foreseen[unshadowed].sum() >= _LEAST_FORESEEN * unshadowed.sum():
        return
    said = f"`labelled`: the map foresees only {share:.0%} of its paths"
    if is_known or elsewhere:
        raise InputError(f"{said}, so it is {CAUSES}, or train a new map from it.")
    warn(f"{said}. Either it covers new ground, or it is {CAUSES}.")


def are_enough(labels: Survey) -> bool:
    """Whether so many labels, of so many trips, cannot all be wrong by chance."""
    return len(labels) >= _FEWEST and (
        labels.groups is None or len(set(labels.groups)) >= _FEWEST_TRIPS
    )
