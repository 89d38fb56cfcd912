"""Which new labels join a map, and which of its own they put out of date.

1. Labels that the map has already are passed over.
2. The rest are compared with its forecast, and put in its unit (`matching`).
3. They serve as witnesses of the old labels, which may show a change (`ckm.radio.changes`).
4. A trip that contradicts a sure forecast all along is left out, unless the site has changed there.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.base.tabular import Tabular
from ckm.geometry.rays import unit
from ckm.maps.interface import BaseMap
from ckm.radio.changes import Revision, repeats, revise, with_lasting_groups
from ckm.radio.survey import Survey, with_positions
from ckm.trained.levels import is_relative
from ckm.trained.matching import CAUSES, SHADOW_DB, Foresight, check_foreseen, offset_to_the_map_db

# These are chosen.
_FEWEST_SURE, _CONTRADICTED = 3, 0.75  # A trip is left out if it contradicts this share of so many.
_LACKING_DB, _BORNE_OUT_SHARE = 15.0, 0.1  # Another trip within this share of the range agrees.
_SAME_AREA_SHARE = 0.3  # Of the range. Changed places that lie so close are one area.


@dataclass(frozen=True)
class UpdateSummary(Tabular):
    """What an update did.

    Attributes
    ----------
    repeated : int
        New labels that the map had already.
    left_out : int
        New labels that contradict the map, and that no other trips bear out.
    outdated : int
        Labels that were dropped, because later ones of several trips contradict them.
    changed : list of dict
        Each area in which the site has changed: the spans "x_m" and "y_m", and its "labels".
    offset_db : float
        What was added to the new labels' gains, to put them in the map's unit.
    """

    repeated: int
    left_out: int
    outdated: int
    changed: list[dict[str, Any]]
    offset_db: float


def admitted(
    model: BaseMap, more: Survey, *, relative: bool, check: bool
) -> tuple[Survey, Revision | None, UpdateSummary]:
    """The labels to add, what they show of the map's own if anything, and an account of both.

    `relative` says that the map's gains are on no known scale. With `check`, labels that contradict
    the map are refused or left out.
    """
    own = model.labels_as_measured()
    more = with_lasting_groups(with_positions(more))
    own, silent, more = own[own.covered], more[~more.covered], more[more.covered]
    repeated = repeats(own, more)
    if repeated.all():
        return more[:0], None, UpdateSummary(len(more), 0, 0, [], 0.0)
    found = Foresight.of(model, more)
    same_unit = relative == is_relative(more.metadata)
    offset_db = offset_to_the_map_db(found, more, same_unit=same_unit)
    more = replace(more, paths=replace(more.paths, gain=more.paths.gain * 10 ** (offset_db / 20)))
    if check:
        check_foreseen(found, more, offset_db)
    contradicting = (
        _contradicting_trips(found, more, offset_db) if check else np.zeros_like(repeated)
    )

    revision = revise(own, more.followed_by(silent))
    if revision.outdated.all():  # Nothing would be left to say that the new labels are right.
        nowhere = np.zeros(len(own), bool)
        revision = replace(revision, changed=nowhere, outdated=nowhere)
    changed_m = own.positions_m[revision.changed]
    repeated = repeats(own[~revision.outdated], more)
    if len(changed_m):
        range_m = unit(more.positions_m - more.transmitter_m)[1]
        contradicting &= KDTree(changed_m).query(more.positions_m)[0] > _SAME_AREA_SHARE * range_m
    # The new labels may be an archive, which the map's later ones put out of date.
    archive = revise(more, own, need_dates=True)
    stale = archive.outdated & ~repeated

    changed_m = np.vstack([changed_m, more.positions_m[archive.changed]])
    summary = UpdateSummary(
        repeated=int(repeated.sum()),
        left_out=int((contradicting & ~repeated & ~stale).sum()),
        outdated=int(revision.outdated.sum() + stale.sum()),
        changed=_areas(changed_m, own.transmitter_m),
        offset_db=round(offset_db, 1),
    )
    is_news = revision.outdated.any() or not np.array_equal(revision.checks, own.tag("checks"))
    return more[~(repeated | contradicting | stale)], revision if is_news else None, summary


def _contradicting_trips(found: Foresight, labels: Survey, offset_db: float) -> NDArray:
    """(labels,): True for trips that lack the map's sure paths, where no other trip does.

    If nearly all the labels have other paths instead, at the level that the map expected, then
    nothing shadows them. Their directions are wrong, and they are refused.
    """
    sure = found.near & found.sure
    lacking = sure & (found.missing_db - offset_db > _LACKING_DB)
    against = lacking & ~found.foreseen
    mostly_against = against.sum() >= max(_FEWEST_SURE, _CONTRADICTED * sure.sum())
    if mostly_against and abs(np.median(found.sure_db[against]) - offset_db) < SHADOW_DB:
        raise InputError(
            f"`labelled`: at {against.sum():,} of {sure.sum():,} places that the map knows well, "
            f"its paths leave in other directions. So it is {CAUSES}."
        )
    trip = np.unique(labels.tag("groups"), return_inverse=True)[1]
    rows, alone = np.flatnonzero(lacking), lacking.copy()
    reach_m = _BORNE_OUT_SHARE * unit(labels.positions_m[rows] - labels.transmitter_m)[1]
    others = KDTree(labels.positions_m[rows]).query_ball_point(labels.positions_m[rows], reach_m)
    alone[rows] = [len(set(trip[rows[near]])) == 1 for near in others]
    enough = np.maximum(_FEWEST_SURE, _CONTRADICTED * np.bincount(trip, sure))
    return (np.bincount(trip, alone) >= enough)[trip]


def _areas(positions_m: NDArray, transmitter_m: NDArray) -> list[dict[str, Any]]:
    """The extent of each cluster of positions, the largest first."""
    if not len(positions_m):
        return []
    tree = KDTree(positions_m)
    reach_m = _SAME_AREA_SHARE * float(np.median(unit(positions_m - transmitter_m)[1]))
    near = tree.sparse_distance_matrix(tree, reach_m, output_type="coo_matrix")
    near.data[:] = 1
    area = connected_components(near, directed=False)[1]
    members = [positions_m[area == number] for number in np.argsort(-np.bincount(area))]
    spans = [np.array([own.min(axis=0), own.max(axis=0)]).round(1).T.tolist() for own in members]
    return [
        {"x_m": span[0], "y_m": span[1], "labels": len(own)}
        for own, span in zip(members, spans, strict=True)
    ]
