"""Reading users' routes: timed positions in a table, a GPX file or SUMO's output."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_number
from beamsim.base.files import PathLike
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.routes import xml_files
from beamsim_datasets.routes.fixes import GAPS, HELD, split_into_trips
from beamsim_datasets.routes.trip import Trip, way_m
from beamsim_datasets.tables.header import Columns, Header
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.reading import open_table, table_format
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.text import first_text
from beamsim_datasets.tables.times import TIME_COLUMNS, TimeColumns
from beamsim_datasets.tables.users import (
    ID,
    USER_COLUMNS,
    by_motion,
    by_restarts,
    numbered,
    possible_user_columns,
    report_passed_over,
)
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, Axes
from ckm.geometry.geodesy import Origin

_TRIP_COLUMNS = f"(route|trip|drive|trajectory){ID}", "track_?(id|no|number|name)"
_EXPECTED = "time_s with x_m and y_m, or with latitude and longitude"


@dataclass(frozen=True, eq=False)
class _Rows:
    """A file's rows. `titles` has the columns that name a user or a trip, as the file spells them.

    The users may also be told apart by the columns `unnamed`, or by one of a table's `header`.
    """

    table: Table
    frame: Frame
    times: TimeColumns | None
    titles: dict[str, str]
    unnamed: list[str] = field(default_factory=list)
    header: Header | None = None


def read_trips(
    path: PathLike,
    *,
    origin: Origin | None = None,
    columns: Columns | None = None,
    crs: str | None = None,
    speed: float | None = None,
) -> tuple[Trip, ...]:
    """Read timed positions.

    Parameters
    ----------
    path : path-like
        A GPX file, SUMO's floating car data, or a table with times, positions, and perhaps each
        row's user.
    origin : Origin, optional
        Where x = y = 0 is. Degrees and `crs` need it.
    columns : mapping of str to str, optional
        The titles of the columns time, user, x, y, z, latitude or longitude, where guessing fails.
    crs : str, optional
        The map projection of eastings and northings.
    speed : float, optional
        In m/s, for a file without times.

    Returns
    -------
    tuple of Trip
        In the order in which their users first appear.

    Raises
    ------
    InputError
        If the file is damaged, has no times, or its time runs backwards.
    """
    rows = _open(Path(path), origin, columns, crs)
    if rows.times is None and speed is None:
        raise InputError(
            f"{path}: it has no times. Give it time_s, name time in `columns`, or give a `speed`."
        )
    axes = rows.frame.axes
    plan = np.column_stack([rows.table.columns[name] for name in axes.plan])
    no_fix = ~np.isfinite(plan).all(axis=1) | (~plan.any(axis=1) & (axes.kind == "degrees"))
    rows = replace(rows, table=rows.table.without(no_fix, "rows with no fix"))
    trips = _trips(rows, speed) if len(rows.table) else []
    if not trips:
        raise InputError(f"{path}: no user has positions at two times. Give it {_EXPECTED}.")
    report(path, counts={"trips": len(trips)})
    return tuple(trips)


def _open(path: Path, origin: Origin | None, columns: Columns | None, crs: str | None) -> _Rows:
    head = first_text(path) if table_format(path) == "text" else ""
    if xml_files.GPX.search(head):
        if columns or crs:
            raise InputError(f"{path}: a GPX file takes no `columns` or `crs`. Leave them out.")
        table = xml_files.read_gpx(path)
        frame = Frame(Axes("degrees", ("latitude", "longitude"), None), origin)
        times = TimeColumns("time") if "time" in table.columns else None
        return _Rows(table, frame, times, {"trip": "trip"}, ["segment"])
    if xml_files.SUMO.search(head):
        if columns:
            raise InputError(f"{path}: SUMO's output takes no `columns`. Leave it out.")
        frame = Frame(Axes("metres", ("x", "y"), None), origin, crs)
        return _Rows(xml_files.read_sumo(path), frame, TimeColumns("time_s"), {"id": "id"})

    known = "|".join([POSITION_COLUMNS, *TIME_COLUMNS[:2]])
    roles = (*POSITION_ROLES, "time", "user")
    header = open_table(path, known, _EXPECTED, columns, roles, every_array=True)
    times, frame = TimeColumns.of(header), Frame.of(header, origin, crs, heights=False)
    guessed = header.first(*_TRIP_COLUMNS), header.first(*USER_COLUMNS)
    users = header.named("user") or list(filter(None, guessed))
    header.report_roles(**(vars(times) if times else {}))
    texts = [name for name in header.names if name and header.names.count(name) == 1]
    needed = [*users, *(times.names if times else [])]
    others = [] if header.named("user") else texts  # Any of them may yet tell users apart.
    table = header.read(frame.axes.names, needed, optional=others)
    return _Rows(table, frame, times, {name: header.titled([name]) for name in users}, [], header)


def _users(rows: _Rows, positions_m: NDArray) -> tuple[NDArray, dict[str, str]]:
    """Each row's user (rows,), and the titles of the columns that name it."""
    table, titles, header = rows.table, dict(rows.titles), rows.header
    user: NDArray = np.zeros(len(table), int)
    for name in (*titles, *rows.unnamed):
        user = numbered(user, table.columns[name])
    if header is None:
        return user, titles
    if not header.named("user"):
        taken = [*titles, *rows.frame.axes.names, *(rows.times.names if rows.times else [])]
        likely = possible_user_columns(header, taken)
        others = [] if titles else [name for name in table.columns if name not in taken]
        found = by_motion(table, likely, user, positions_m)
        if found := found or by_motion(table, others, user, positions_m):
            user = numbered(user, table.columns[found])
            titles[found] = header.titled([found])
        elif not titles:
            report_passed_over(header, table, likely)
    if titles:
        report(table.path, columns={"user": ", ".join(titles.values())})
    return user, titles


def _trips(rows: _Rows, speed: float | None) -> list[Trip]:
    table, frame = rows.table, rows.frame
    positions_m = frame.positions(table, np.nan)
    frame.report(table.path, np.nan_to_num(positions_m), len(table))
    user, titles = _users(rows, positions_m)
    from_sea = frame.heights_from_sea

    def trip(own: NDArray, seconds: NDArray, own_m: NDArray, dates: NDArray | None) -> Trip:
        names = {title: table.columns[name][own[0]] for name, title in titles.items()}
        return Trip(seconds, own_m, names, dates, from_sea, paced=rows.times is None)

    if rows.times is None:
        assert speed is not None
        check_number("speed", speed, positive=True)
        said = f"it has no times, so its users move at {speed:g} m/s. `speed` sets that."
        report(table.path, assumed={"time": said})
        moved = [own[np.diff(way_m(positions_m[own]), prepend=-1) > 0] for own in _rows_of(user)]
        ways = [(own, positions_m[own]) for own in moved if len(own) > 1]
        return [trip(own, way_m(own_m) / speed, own_m, None) for own, own_m in ways]

    times = rows.times.read(table, user, positions_m)
    counts = Counter[str]()
    trips = []
    seconds = (times.seconds - times.seconds.min()).round(6) if times.in_words else times.seconds
    written = rows.times.as_written(table)
    if rows.header and not rows.header.named("user"):
        others = [name for name in table.columns if name not in (*titles, *rows.times.names)]
        if found := by_restarts(table, others, user, seconds):
            user = numbered(user, table.columns[found])
            titles[found] = rows.header.titled([found])
            report(table.path, columns={"user": ", ".join(titles.values())})
    for own in _rows_of(user):
        for part, own_m in split_into_trips(table[own], seconds[own], positions_m[own], counts):
            dates = written[own[part]] if times.in_words else None
            trips.append(trip(own, seconds[own[part]], own_m, dates))
    _report(table.path, counts)
    return trips


def _rows_of(user: NDArray) -> list[NDArray]:
    return np.split(np.argsort(user, kind="stable"), np.bincount(user).cumsum()[:-1])


def _report(path: Path, counts: Counter[str]) -> None:
    if gaps := counts.pop(GAPS):
        said = f"a long gap in a user's positions ends a trip, and there are {gaps:,}."
        report(path, assumed={"gaps": said})
    if held := counts.pop(HELD):
        said = f"{held:,} rows only repeat the last fix, and were moved along the way to the next."
        report(path, assumed={"held fixes": said})
    for why, count in counts.items():
        report_left_out(path, why, count)
