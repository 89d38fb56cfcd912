"""Which columns tell a table's users apart.

Some titles say so for certain. Any other column does if the users move more smoothly with it: the
rows of two users that are taken for one's zigzag between them, or jump where one ends and the next
begins. A column such as a lane or a heading changes while the position simply runs on.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from beamsim.base.reports import report
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import Table

ID = "(_?(id|index|idx|no|nr|num|number|name))?"
USER_COLUMNS = (
    f"(ue|user){ID}",
    f"(device|phone|receiver){ID}",
    f"(c_?)?rnti|imsi|imei|supi|(terminal|subscriber|vehicle|veh|ped|pedestrian|person|agent){ID}",
)
"""Titles that name a user for certain, the plainest first."""

_MAYBE = re.compile(
    r".*(id|name|label|tag|uuid|serial|mac|tmsi|guti|rnti|imsi|imei|msisdn)|(.*_)?(no|nr|number)"
    r"|(.*_)?(ue|user|device|phone|handset|client|node|object|car|bus|taxi|uav|robot|track)(_.*)?"
)
_OF_OTHERS = re.compile(r"beam|ssb|cell|pci|gnb|site|sector|resource|valid|grid")
_JUMP_STEPS = 2.0  # Chosen: a change of user must save this many usual steps, beyond the one cut.


def possible_user_columns(header: Header, taken: Sequence[str | None]) -> list[str]:
    """The columns whose titles look like a user's name, but do not say so for certain."""
    free = (name for name in header.free if header.names.count(name) == 1 and name not in taken)
    return [name for name in free if _MAYBE.fullmatch(name) and not _OF_OTHERS.search(name)]


def by_motion(
    table: Table, candidates: Sequence[str], user: NDArray, positions_m: NDArray
) -> str | None:
    """The candidate that further splits the `user` numbers (rows,) into users, if one does."""
    way_m = _steps_m(user, positions_m).sum()
    best = None
    most_saved_m = 0.0
    for name in candidates:
        split = numbered(user, table.columns[name])
        added = split.max() - user.max()
        if not added or 2 * (split.max() + 1) > len(table):
            continue
        steps_m = _steps_m(split, positions_m)
        usual_m = np.median(steps_m[steps_m > 0]) if steps_m.any() else 0.0
        saved_m = way_m - steps_m.sum() - added * (1 + _JUMP_STEPS) * usual_m
        if saved_m > most_saved_m:
            best, most_saved_m = name, saved_m
    return best


def by_restarts(
    table: Table, candidates: Sequence[str], user: NDArray, seconds: NDArray
) -> str | None:
    """The candidate that changes just where a user's time starts again, if one does."""

    def restarts(user: NDArray) -> int:
        order = np.argsort(user, kind="stable")
        return int((np.diff(seconds[order]) < 0)[np.diff(user[order]) == 0].sum())

    found = restarts(user)
    for name in candidates if found else ():
        split = numbered(user, table.columns[name])
        if split.max() - user.max() == found and not restarts(split):
            return name
    return None


def report_passed_over(header: Header, table: Table, candidates: Sequence[str]) -> None:
    """Name the candidates that repeat as a user's name would, but were not taken for one."""
    if repeating := [n for n in candidates if 1 < len(set(table.columns[n])) <= len(table) / 2]:
        said = (
            f"{header.titled(repeating)} names no user, since the position runs on where it "
            "changes. If it does, name it as user in `columns`."
        )
        report(table.path, assumed={"users": said})


def numbered(user: NDArray, names: NDArray) -> NDArray:
    """(rows,): a number for each pair of a user and a name, counted in order of appearance."""
    numbers: dict[tuple[int, str], int] = {}
    pairs = zip(user.tolist(), names, strict=True)
    return np.fromiter((numbers.setdefault(pair, len(numbers)) for pair in pairs), int, len(user))


def _steps_m(user: NDArray, positions_m: NDArray) -> NDArray:
    """The distances between the consecutive rows of each user."""
    order = np.argsort(user, kind="stable")
    return np.hypot(*np.diff(positions_m[order, :2], axis=0).T)[np.diff(user[order]) == 0]
