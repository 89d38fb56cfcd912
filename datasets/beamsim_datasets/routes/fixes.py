"""From one user's recorded fixes to its trips.

A recorder repeats a time, holds a fix until the next one comes, starts with a fix from another
place, and logs less often on a straight road. None of that is the user's own motion.
"""

from collections import Counter
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from beamsim_datasets.tables.table import Table

GAPS, HELD = "gaps", "held"
"""The keys under which `split_into_trips` counts what it mended, and did not leave out."""

# These are chosen.
_GAP_S, _GAP_STEPS = 5.0, 5  # A gap is longer than this time, and than so many usual steps.
_LONGEST_CRUISE_S, _SAME_SPEED = 60.0, 1.5  # But a user may keep its speed for so long unlogged.
_FASTEST_M_S, _JITTER_M = 150.0, 20.0  # No train is as fast, and no fix jitters as far.
_MOST_STRAYS, _STRAY_SHARE = 10, 0.2  # In a row, and of a user's fixes.
_SLOWEST_FIXES_S = 2.5  # A position that rests for longer in every step is no held fix.
_APART_M, _SHARED_TIMES = 1.0, 0.25  # So many times at two places show a second user.

_SEVERAL_USERS = "tell the users apart with a column named user, or name theirs in `columns`"


def split_into_trips(
    table: Table, seconds: NDArray, positions_m: NDArray, counts: Counter[str]
) -> list[tuple[NDArray, NDArray]]:
    """Each trip's rows of the table, and their mended positions. `counts` tallies what was done."""
    later = table[np.arange(1, len(table))]
    later.require(
        np.diff(seconds) >= 0, "time runs backwards", f"Sort by time, or {_SEVERAL_USERS}"
    )
    rows = _first_of_each_time(table, seconds, positions_m)
    counts["rows that repeat a time"] += len(table) - len(rows)

    seconds, mended_m = seconds[rows], _without_held_fixes(seconds[rows], positions_m[rows])
    counts[HELD] += int((mended_m != positions_m[rows])[:, :2].any(axis=1).sum())
    stray = _strays(seconds, mended_m)
    counts["positions far from the user's others"] += int(stray.sum())
    rows, seconds, mended_m = rows[~stray], seconds[~stray], mended_m[~stray]

    step_s, step_m = np.diff(seconds), _steps_m(mended_m)
    possible = step_m <= _JITTER_M + _FASTEST_M_S * step_s
    fix = f"Check the unit of time, or {_SEVERAL_USERS}"
    table[rows[1:]].require(possible, "the position jumps faster than a train", fix)
    ends = np.flatnonzero(_gaps(step_s, step_m)) + 1
    counts[GAPS] += len(ends)
    trips = list(zip(np.split(rows, ends), np.split(mended_m, ends), strict=True))
    counts["rows with no neighbour in time"] += sum(len(own) == 1 for own, _ in trips)
    return [(own, own_m) for own, own_m in trips if len(own) > 1]


def _steps_m(positions_m: NDArray) -> NDArray:
    return np.hypot(*np.diff(positions_m[:, :2], axis=0).T)


def _first_of_each_time(table: Table, seconds: NDArray, positions_m: NDArray) -> NDArray:
    """Under a coarse clock, a time's last row leads on to the next. Another user's does not."""
    first = np.flatnonzero(np.diff(seconds, prepend=-np.inf) > 0)
    last, plan_m = first[1:] - 1, positions_m[:, :2]
    from_first_m, from_last_m = (
        np.linalg.norm(plan_m[first[1:]] - plan_m[rows], axis=1) for rows in (first[:-1], last)
    )
    elsewhere = from_last_m > from_first_m + _APART_M
    if elsewhere.sum() > _SHARED_TIMES * len(first):
        fault = "the position jumps at one time"
        fix = _SEVERAL_USERS.capitalize()
        table[last].require(~elsewhere, fault, fix)
    return first


def _without_held_fixes(seconds: NDArray, positions_m: NDArray) -> NDArray:
    """Where rows come faster than fixes, join the fixes by straight lines.

    A position that rests for much longer than usual is a stop, and the user sets off again one
    usual interval before the next fix.
    """
    fresh = np.flatnonzero(np.append(True, _steps_m(positions_m) > 0))
    if len(fresh) < 3 or np.mean(np.diff(fresh) > 1) < 0.5:
        return positions_m
    intervals_s = np.diff(seconds[fresh])
    if (usual_s := float(np.median(intervals_s))) > _SLOWEST_FIXES_S:
        return positions_m
    stops = np.flatnonzero(intervals_s > 2.5 * usual_s)
    times_s = np.insert(seconds[fresh], stops + 1, seconds[fresh[stops + 1]] - usual_s)
    fixes_m = np.insert(positions_m[fresh], stops + 1, positions_m[fresh[stops]], axis=0)
    if seconds[-1] - times_s[-1] < usual_s:  # The recording ended before the next fix.
        times_s = np.append(times_s, 2 * times_s[-1] - times_s[-2])
        fixes_m = np.vstack([fixes_m, 2 * fixes_m[-1] - fixes_m[-2]])
    return np.column_stack([np.interp(seconds, times_s, x) for x in fixes_m.T])


def _strays(seconds: NDArray, positions_m: NDArray) -> NDArray:
    """(rows,): short runs of fixes that the user would have had to leap to, and back from."""
    stray = np.zeros(len(seconds), bool)
    step_s = np.diff(seconds)
    step_m = _steps_m(positions_m)
    if not len(step_s):
        return stray
    fastest_m_s = min(_FASTEST_M_S, 10 + 5 * np.quantile(step_m / step_s, 0.75))
    leaps = np.flatnonzero(step_m > _JITTER_M + fastest_m_s * step_s) + 1
    longest = min(_MOST_STRAYS, _STRAY_SHARE * len(seconds))
    for start, end in pairwise([0, *leaps, len(seconds)]):
        if end - start > longest:
            continue
        if start > 0 and end < len(seconds):
            across_m = _steps_m(positions_m[[start - 1, end]])[0]
            if across_m > step_m[start - 1]:  # The user really went on that way.
                continue
        stray[start:end] = True
    return stray


def _gaps(step_s: NDArray, step_m: NDArray) -> NDArray:
    """(steps,): True where nothing says how the user got from one fix to the next."""
    usual_s = np.quantile(step_s, 0.5, method="lower") if len(step_s) > 1 else 0.0
    long = step_s > max(_GAP_S, _GAP_STEPS * usual_s)
    if long.all() or not long.any():
        return long
    # The speeds of the nearest ordinary steps, before and after.
    speed, ordinary = step_m / step_s, np.flatnonzero(~long)
    after = np.searchsorted(ordinary, np.arange(len(long)))
    around = speed[ordinary.take([after - 1, after], mode="clip")]
    cruising = (speed * _SAME_SPEED > around.min(axis=0)) & (
        speed < _SAME_SPEED * around.max(axis=0)
    )
    return long & ~(cruising & (step_s <= _LONGEST_CRUISE_S))
