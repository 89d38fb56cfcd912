"""Finding where a site has changed, from later labels at the places of earlier ones.

A later label near an earlier one is a *witness*. It agrees if it has that label's strongest path.
It disagrees if it lacks that path although it would have been its best, or has a far stronger path
of its own. One disagreement proves nothing: a blocker passed, a tracker followed a weaker path, or
the edge of a shadow lies between the two. So each label remembers its last three witnesses, from
different trips, and is out of date only if the places around it were mostly contradicted too.

A label's `checks` hold those witnesses: each one's group number, negated if it disagreed.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.geometry.rays import as_measured, unit
from ckm.radio.survey import AnySurvey, Survey
from ckm.radio.thinning import squares

# Chosen: a path is the same if its direction is within this distance of unit vectors, and what a
# fix's error turns it by. It is lost if it is weaker by more than fading explains.
_SAME_DIRECTION, _TRACED_DIRECTION, _FIX_M, _LOST_DB = 0.05, 0.03, 3.0, 10.0
_OF_A_BEAMWIDTH = 0.22  # Derived: the same distance for a 20x10 array. Wider beams show less.
# Fitted by hand on new buildings and on unchanged sites, in Paris, New York and San Francisco.
_REACH_SHARE = 0.05  # A line of sight's witness may lie this share of the range further off.
_AROUND_SHARE, _AROUND = 0.5, 7  # So many places around a label, within this share, judge it.
_LEAST_SHARE, _LEAST_PLACES, _LEAST_GROUPS = 0.65, 2.9, 3
_ROUGH_WITNESS = 0.6  # What a place counts for, unless a survey has measured just it again.
_SLIVER = 2.0  # A line of sight within so many reaches speaks for a label's own.
_MARGIN = 2.5  # Around a change, in reaches.
_UNDER_FREE_SPACE_DB = 10.0  # A weaker path toward the receiver bends over a roof.
_SURROUNDED = 0.7  # The mean of the unit vectors to places on several sides is shorter.
_CANDIDATES = 24  # Chosen: so many of the nearest later labels hold three trips, if any do.
_FIRST_LASTING = 2**32


@dataclass(frozen=True, eq=False)
class Revision:
    """Some labels' `checks` after more witnesses, and two masks (labels,).

    At the labels that are `changed`, the site is no longer as it was. Those and others that the
    witnesses speak against are `outdated`.
    """

    checks: NDArray
    changed: NDArray
    outdated: NDArray


def with_lasting_groups(survey: AnySurvey) -> AnySurvey:
    """Number each group by a checksum of its first label, so that no other update has its number.

    A label without a group is one of its own.
    """
    groups = np.arange(len(survey)) if survey.groups is None else np.asarray(survey.groups)
    if groups.dtype.kind in "iu" and (groups >= _FIRST_LASTING).all():
        return survey
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    keys = np.column_stack([survey.positions_m, survey.paths.power.max(axis=1)])[first]
    numbers = np.array([_FIRST_LASTING + zlib.crc32(key.tobytes()) for key in keys], np.int64)
    return replace(survey, groups=numbers[group])


def direction_error(labels: Survey) -> NDArray:
    """(labels,): how far a measured direction may be off. Only a ray tracer knows phases."""
    range_m = unit(labels.positions_m - labels.transmitter_m)[1]
    is_traced = labels.paths.gain.imag.any(axis=1)
    measured = np.maximum(_SAME_DIRECTION, _OF_A_BEAMWIDTH * labels.tag("beamwidth"))
    return np.where(is_traced, _TRACED_DIRECTION, measured + _FIX_M / range_m.clip(1))


def repeats(known: Survey, more: Survey) -> NDArray:
    """(labels of `more`,): True for one that is known already, with the same place and paths."""
    if not len(known):
        return np.zeros(len(more), bool)
    ranks = range(1, min(4, len(known)) + 1)  # A place may have been measured several times.
    gap_m, nearest = KDTree(known.positions_m).query(more.positions_m, ranks)
    ours, theirs = known.paths.strongest(1), more.paths.strongest(1)
    turn = unit(ours.departure[nearest, 0] - theirs.departure)[1]
    ratio = known.paths.power.sum(axis=1)[nearest] / more.paths.power.sum(axis=1)[:, None]
    same = (gap_m < 1e-3) & (turn < 0.01) & (np.abs(10 * np.log10(ratio)) < 0.5)
    for name in ("has_delays", "has_arrivals"):
        same &= known.tag(name)[nearest] >= more.tag(name)[:, None]
    return same.any(axis=1)


def revise(labels: Survey, witnesses: Survey, *, need_dates: bool = False) -> Revision:
    """Check labels against `witnesses`, which count unless their dates say that they are older.

    With `need_dates`, they count only where the dates say that they are later.
    """
    nowhere = np.zeros(len(labels), bool)
    if not len(labels) or not len(witnesses):
        return Revision(labels.tag("checks"), nowhere, nowhere)
    range_m = unit(labels.positions_m - labels.transmitter_m)[1]
    ranks = range(1, min(_CANDIDATES, len(witnesses)) + 1)
    gap_m, near = KDTree(witnesses.positions_m).query(labels.positions_m, ranks)
    later_s = witnesses.tag("times_s")[near] - labels.tag("times_s")[:, None]
    reach_m = _FIX_M + _REACH_SHARE * range_m * _is_direct(labels, range_m)
    usable = (gap_m < reach_m[:, None]) & (later_s > 0 if need_dates else ~(later_s <= 0))
    checks, usable, disputed = _checked(labels, witnesses, near, usable)
    if not disputed:
        return Revision(checks, nowhere, nowhere)
    surveyed = usable & ~witnesses.is_shallow[near] & ~labels.is_shallow[:, None]
    again_m = np.where(surveyed, gap_m, np.inf).min(axis=1)
    weight = np.interp(again_m.clip(max=_FIX_M), [0, _FIX_M], [1, _ROUGH_WITNESS])
    # A sliver of sight between two shadows is easily missed, but some witness nearby will be in it.
    witnessed_direct = _is_direct(witnesses, unit(witnesses.positions_m - labels.transmitter_m)[1])
    still_direct = (witnessed_direct[near] & (gap_m < _SLIVER * reach_m[:, None])).any(axis=1)
    weight *= ~(still_direct & (again_m > _FIX_M))
    changed = _changed(labels, checks, weight, range_m)
    # Two trips suffice against a log's label, since its neighbours will stand in for it.
    balance = np.sign(checks).sum(axis=1)
    outdated = labels.is_shallow & (balance <= -2)
    if changed.any():
        # Near a known change, one dispute or a later survey is enough. A log's labels go all
        # around it, since its border is unsure and the traffic will replace them.
        change_m = KDTree(labels.positions_m[changed]).query(labels.positions_m)[0]
        outdated |= ((balance < 0) | (again_m < 2 * _FIX_M)) & (change_m < _AROUND_SHARE * range_m)
        outdated |= labels.is_shallow & (change_m < _MARGIN * (_FIX_M + _REACH_SHARE * range_m))
    return Revision(checks, changed, changed | outdated)


def _checked(
    labels: Survey, witnesses: Survey, near: NDArray, usable: NDArray
) -> tuple[NDArray, NDArray, bool]:
    """The labels' checks after the `usable` ones of their `near` witnesses, both (labels, k).

    A group testifies once, and only as many groups as a label remembers. Also returned are the
    witnesses that did testify, and whether any of them disagreed.
    """
    checks = labels.tag("checks")
    groups = with_lasting_groups(witnesses).tag("groups")[near]
    seen_before = np.tril(groups[:, :, None] == groups[:, None], -1).any(axis=2)
    usable = usable & ~seen_before & (groups[:, :, None] != np.abs(checks)[:, None]).all(axis=2)
    usable &= usable.cumsum(axis=1) <= checks.shape[1]

    label, rank = np.nonzero(usable)
    verdicts = np.zeros(usable.shape, int)
    verdicts[usable] = _verdicts(labels[label], witnesses[near[label, rank]], _floor_db(witnesses))
    # An earlier agreement says nothing of a change since then, so it does not outlast a dispute.
    disputed = (verdicts < 0).any(axis=1, keepdims=True)
    latest = np.hstack([verdicts * groups, np.where(disputed, checks.clip(max=0), checks)])
    order = np.argsort(latest == 0, axis=1, kind="stable")[:, : checks.shape[1]]
    return np.take_along_axis(latest, order, axis=1), usable, bool(disputed.any())


def _floor_db(survey: Survey) -> float:
    """The weakest label's gain. One that heard nothing speaks only against far stronger paths."""
    best = survey.paths.power.max(axis=1)
    return float(10 * np.log10(best.min(where=best > 0, initial=np.inf)))


def _verdicts(labels: Survey, witnesses: Survey, floor_db: float) -> NDArray:
    """For each pair: 1 if the witness agrees, −1 if it disagrees, and 0 if it cannot tell."""
    axis = labels.mirror_axis if witnesses.mirror_axis is None else witnesses.mirror_axis
    gap_m = unit(labels.positions_m - witnesses.positions_m)[1]
    range_m = unit(labels.positions_m - labels.transmitter_m)[1]
    error = np.maximum(direction_error(labels), direction_error(witnesses))
    tolerance = (error + gap_m / range_m.clip(1))[:, None]

    def levels_db(toward: Survey) -> list[NDArray]:
        """Each side's power along the strongest path of one of them."""
        aim = as_measured(toward.paths.strongest(1).departure, axis)
        sides = labels.paths, witnesses.paths
        along = [unit(as_measured(own.departure, axis) - aim)[1] < tolerance for own in sides]
        pairs = zip(sides, along, strict=True)
        return [10 * np.log10((own.power * kept).sum(axis=1) + 1e-30) for own, kept in pairs]

    (old_best_db, old_best_now_db), (new_best_then_db, new_best_db) = map(
        levels_db, (labels, witnesses)
    )
    kept = old_best_now_db > old_best_db - _LOST_DB
    lost = ~kept & (old_best_db > np.where(witnesses.covered, new_best_db, floor_db + _LOST_DB))
    gained = new_best_db > np.maximum(old_best_db, new_best_then_db) + _LOST_DB
    return np.select([lost | gained, kept], [-1, 1], 0)


def _changed(labels: Survey, checks: NDArray, weight: NDArray, range_m: NDArray) -> NDArray:
    """(labels,): True where the places around a label that share its path were mostly contradicted.

    A contradiction counts by its label's `weight`. A log's labels crowd, so one stands for each
    square. A label that its own witnesses agree with stays.
    One that has none goes only if contradicted places surround it, or lie next to it.
    """
    balance = np.sign(checks).sum(axis=1)
    reach_m = _FIX_M + _REACH_SHARE * range_m
    checked = np.flatnonzero(checks.any(axis=1))
    square = squares(labels.positions_m, float(np.median(reach_m)))[checked]
    _, first, place = np.unique(square, return_index=True, return_inverse=True)
    contradicted = np.bincount(place, np.sign(balance[checked])) < 0
    places = checked[first]

    ranks = range(1, min(_CANDIDATES, len(places)) + 1)
    gap_m, around = KDTree(labels.positions_m[places]).query(labels.positions_m, ranks)
    counted = gap_m < _FIX_M + _AROUND_SHARE * range_m[:, None]
    counted &= _share_their_path(labels, places[around], gap_m, range_m)
    counted &= counted.cumsum(axis=1) <= _AROUND
    against = counted & contradicted[around]

    doubters = np.where(against[..., None], checks[places][around].clip(max=0), 0)
    doubters = np.sort(doubters.reshape(len(labels), -1), axis=1)
    groups = (np.diff(doubters, axis=1, append=0) != 0).sum(axis=1)
    changed = against.sum(axis=1) >= _LEAST_SHARE * counted.sum(axis=1)
    changed &= (against * weight[places[around]]).sum(axis=1) > _LEAST_PLACES
    changed &= groups >= _LEAST_GROUPS

    bearings = unit(labels.positions_m[places[around]] - labels.positions_m[:, None])[0]
    lopsided = unit((bearings * against[..., None]).sum(axis=1))[1] / against.sum(axis=1).clip(1)
    beside = (against & (gap_m < reach_m[:, None])).any(axis=1)
    return changed & np.where(checks.any(axis=1), balance < 0, beside | (lopsided < _SURROUNDED))


def _share_their_path(labels: Survey, others: NDArray, gap_m: NDArray, range_m: NDArray) -> NDArray:
    """(labels, k): whether `others` (labels, k) have the same strongest path, as far as it shows.

    Both must be lines of sight, or else neither, and then they must leave in about one direction.
    """
    departure = _best_departure(labels)
    direct = _is_direct(labels, range_m)
    turn = unit(departure[others] - departure[:, None])[1]
    alike = turn < _SAME_DIRECTION + (_FIX_M + gap_m) / range_m[:, None].clip(1)
    return np.where(direct[:, None], direct[others], ~direct[others] & alike)


def _is_direct(labels: Survey, range_m: NDArray) -> NDArray:
    """(labels,): whether the strongest path leaves toward the receiver, and is not shadowed."""
    at_one_metre_db = 10 * np.log10(labels.paths.power.sum(axis=1) * range_m**2 + 1e-30)
    clear = at_one_metre_db > np.quantile(at_one_metre_db, 0.9) - _UNDER_FREE_SPACE_DB
    toward = as_measured(unit(labels.positions_m - labels.transmitter_m)[0], labels.mirror_axis)
    miss = unit(_best_departure(labels) - toward)[1]
    return clear & (miss < _SAME_DIRECTION + _FIX_M / range_m.clip(1))


def _best_departure(labels: Survey) -> NDArray:
    return as_measured(labels.paths.strongest(1).departure[:, 0], labels.mirror_axis)
