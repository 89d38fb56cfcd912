"""A tracker's log: timed rows of the few narrow beams that a base station tried for its users.

It looks like a long log of beam sweeps, but a beam that is absent was not tried. A log is taken for
a tracker's if its column `kind` names CSI-RS. Without that column, its users must move in small
steps, and each report must hold one beam, or a few of more than could be swept. A scanner that
gives each beam of its sweep a time of its own is no tracker: its beam changes from row to row.
"""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.reports import report
from beamsim_datasets.measurements.columns import LogLayout
from beamsim_datasets.measurements.levels import beam_numbers, first_beam_of, linear_powers
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.measurements.samples import (
    LONGEST_REPORT,
    Keys,
    codes,
    decoded_levels,
    first_rows,
)
from beamsim_datasets.tables.table import Table

KIND_COLUMNS = (
    "kind",
    "(rs|signal|resource|reference|beam|report|meas(urement)?)_?(kind|type)|rs|type",
)

_NARROW = re.compile(r"csi.*|cri|narrow", re.I)
_WIDE = re.compile(r"ssb?([_ -]?(ri|pbch|block))?|wide", re.I)

# These are chosen.
_GAP_S, _JUMP_M = 5.0, 100.0  # Either ends a trip.
_MOST_CHANGES = 0.8  # A serving beam changes in fewer of a user's rows than this share.
_SAME_REPORT_M = 50.0  # Further than a user moves within one tick of a clock of whole seconds.
_USUAL_STEP_S = 2.0  # A tracker reports more often than this.
_MOST_SWEPT, _KEPT = 256, 8  # No period has time to sweep more beams. A report keeps its strongest.


def as_tracker_log(
    table: Table, layout: LogLayout, located: Measurements, keys: Keys, kind: str | None
) -> Measurements | None:
    """One row for each report in the order of time, or None if the table is no tracker's log."""
    if not layout.levels or not keys.times or keys.certain or keys.antenna:
        return None
    narrow = _narrow_rows(table, kind)
    if narrow is not None:
        if not narrow.any():
            return None
        located = located[narrow]
        table = table.without(~narrow, "rows of wide beams")
    beams = beam_numbers(table, layout.beams[0].name)
    names = [located.groups, table.columns.get(keys.device or "")]
    user = codes(*(name for name in names if name is not None), rows=len(table))
    sample = codes(user, keys.times.as_written(table))
    sizes, first = np.bincount(sample), first_rows(sample)
    serving = np.median(sizes) == 1 and not _is_scanning(user, beams, located.positions_m)
    few = np.median(sizes) > 1 and sizes.max() <= LONGEST_REPORT and beams.max() > _MOST_SWEPT
    if narrow is None and not (serving or few):
        return None
    times = keys.times.read(table[first], user[first], located.positions_m[first])
    trips, step_s = _trips(user[first], times.seconds, located.positions_m[first])
    if narrow is None and (step_s > _USUAL_STEP_S or 2 * (trips.max() + 1) > len(trips)):
        said = (
            f"it is no tracker's log, since its users do not report every {_USUAL_STEP_S:g} s or "
            "oftener. A column kind that says csi-rs makes it one."
        )
        report(table.path, assumed={"log": said})
        return None

    apart_m = np.hypot(*(located.positions_m[:, :2] - located.positions_m[first[sample], :2]).T)
    fix = "Tell the users apart with a column named user, or name theirs in `columns`"
    table.require(apart_m < _SAME_REPORT_M, "this time has a report from another place too", fix)
    levels, fields = decoded_levels(
        table, sample, table.columns[layout.levels[0].name], layout.levels[0]
    )
    powers, in_dbm = linear_powers(table, fields, levels[:, None])
    probed, probed_powers = _by_report(sample, beams, np.nan_to_num(powers[:, 0]))
    said = "it is a tracker's log, so a beam that is absent was not tried."
    report(table.path, counts={"reports": len(first), "trips": int(trips.max()) + 1})
    if narrow is None:
        said += " If it holds beam sweeps, number them, and name that column sample in `columns`."
    report(table.path, assumed={"log": said})
    log = replace(
        located[first],
        beams=probed[:, 0],
        groups=trips if located.groups is None else located.groups[first],
        probed=probed,
        probed_powers=probed_powers,
        in_dbm=in_dbm,
        times_s=times.seconds if times.dated else None,
        first_beam=first_beam_of(beams),
    )
    return log[np.argsort(times.seconds, kind="stable")]


def _is_scanning(user: NDArray, beams: NDArray, positions_m: NDArray) -> bool:
    """Whether each user's beam nearly always changes: among few beams, or at one position."""
    order = np.argsort(user, kind="stable")
    if not (same := np.diff(user[order]) == 0).any():
        return False
    changes = np.mean(np.diff(beams[order])[same] != 0)
    moves = np.mean(np.diff(positions_m[order], axis=0)[same].any(axis=1))
    return bool(changes > _MOST_CHANGES and (beams.max() <= _MOST_SWEPT or moves < 0.5))


def _narrow_rows(table: Table, kind: str | None) -> NDArray | None:
    """(rows,): True for narrow beams. None if no column tells them from wide ones."""
    if kind is None:
        return None
    words = set(table.columns[kind])
    narrow = {word for word in words if _NARROW.fullmatch(word)}
    if not narrow and not any(map(_WIDE.fullmatch, words)):
        return None
    return np.fromiter(map(narrow.__contains__, table.columns[kind]), bool, len(table))


def _trips(user: NDArray, seconds: NDArray, positions_m: NDArray) -> tuple[NDArray, float]:
    """Each report's trip, and the usual time between the reports of one."""
    order = np.lexsort((seconds, user))
    step_s = np.diff(seconds[order])
    step_m = np.hypot(*np.diff(positions_m[order, :2], axis=0).T)
    same = np.diff(user[order]) == 0
    usual_s = float(np.median(step_s[same])) if same.any() else np.inf
    ends = ~same | (step_s > max(_GAP_S, 5 * usual_s)) | (step_m > _JUMP_M)
    return np.cumsum(np.append(0, ends))[np.argsort(order)], usual_s


def _by_report(sample: NDArray, beams: NDArray, powers: NDArray) -> tuple[NDArray, NDArray]:
    """Beams and powers (reports, k), the strongest first."""
    powers = powers * (beams >= 0)
    order = np.lexsort((-powers, sample))
    sizes = np.bincount(sample)
    place = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows, place = order[place < _KEPT], place[place < _KEPT]
    probed = np.full((len(sizes), place.max() + 1), -1)
    probed_powers = np.zeros(probed.shape)
    probed[sample[rows], place] = np.where(powers[rows] > 0, beams[rows], -1)
    probed_powers[sample[rows], place] = powers[rows]
    return probed, probed_powers
