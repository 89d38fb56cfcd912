"""Reading users' routes: timed positions in a table or a GPX file.

A file may hold several users. A user's positions are joined by straight lines, across rows that
have no fix. A long gap ends one trip and begins another. Time that runs backwards is refused.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.reports import report, report_left_out
from beamsim_datasets.tables.header import Columns
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.times import TIME_COLUMNS, seconds_in
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, Axes
from ckm.geometry.geodesy import Origin

_USER_COLUMNS = (
    "(route|trip|track|drive)(_?(id|no|number|name))?",
    "(user|ue|device|vehicle)(_?id)?|(c_?)?rnti|imsi|imei",
)
_EXPECTED = "time_s with x_m and y_m, or with latitude and longitude"
_GPX = re.compile(rb"<(\w+:)?gpx[\s>]")

# These are chosen.
_GAP_S, _GAP_STEPS = 5.0, 5  # A gap is longer than this time, and than so many usual steps.
_FASTEST_M_S, _LONGEST_JUMP_M = 150.0, 20.0  # No train is as fast, and no fix jitters as far.


@dataclass(frozen=True, eq=False, repr=False)
class Trip:
    """One user's way from place to place.

    Attributes
    ----------
    times_s : ndarray (points,)
        Two or more, each later than the one before.
    positions_m : ndarray (points, 3)
        Where z is NaN, the user is as high as the site's nearest receiver.

    Raises
    ------
    InputError
        If the shapes disagree, or the times do not rise.

    Examples
    --------
    >>> Trip([0, 10], [[0, 0, 1.5], [14, 0, 1.5]])
    <Trip: 14 m in 10 s>
    """

    times_s: NDArray
    positions_m: NDArray

    def __post_init__(self) -> None:
        times, positions = np.asarray(self.times_s, float), np.asarray(self.positions_m, float)
        if times.ndim != 1 or positions.shape != (len(times), 3) or len(times) < 2:
            raise InputError("A trip needs two or more `times_s`, and an x, y and z for each.")
        if not (np.isfinite(positions[:, :2]).all() and np.isfinite(times).all()):
            raise InputError("A trip has a time or a position that is not finite. Leave it out.")
        if not (np.diff(times) > 0).all():
            raise InputError("`times_s`: each must be later than the one before. Sort them.")
        object.__setattr__(self, "times_s", times)
        object.__setattr__(self, "positions_m", positions)

    def __repr__(self) -> str:
        length_m = np.hypot(*np.diff(self.positions_m[:, :2], axis=0).T).sum()
        return f"<Trip: {length_m:,.0f} m in {self.duration_s:g} s>"

    @property
    def duration_s(self) -> float:
        """From the first time to the last."""
        return float(self.times_s[-1] - self.times_s[0])

    def at(self, seconds: NDArray) -> NDArray:
        """The positions (n, 3) at times (n,) that count from the start."""
        times = self.times_s[0] + seconds
        return np.column_stack([np.interp(times, self.times_s, x) for x in self.positions_m.T])


def read_trips(
    path: PathLike,
    *,
    origin: Origin | None = None,
    columns: Columns | None = None,
    crs: str | None = None,
) -> tuple[Trip, ...]:
    """Read timed positions.

    Parameters
    ----------
    path : path-like
        A GPX file, or a table with times, positions, and perhaps each row's user.
    origin : Origin, optional
        Where x = y = 0 is. Degrees and `crs` need it.
    columns : mapping of str to str, optional
        The titles of the columns time, user, x, y, z, latitude or longitude, where guessing fails.
    crs : str, optional
        The map projection of eastings and northings.

    Returns
    -------
    tuple of Trip

    Raises
    ------
    InputError
        If the file is damaged, has no times, or its time runs backwards.
    """
    if _is_gpx(Path(path)):
        if columns or crs:
            raise InputError(f"{path}: a GPX file takes no `columns` or `crs`. Leave them out.")
        table, time, users = _read_gpx(Path(path)), "time", ["segment"]
        frame = Frame(Axes("degrees", ("latitude", "longitude"), None), origin)
    else:
        known, roles = (
            "|".join([POSITION_COLUMNS, *TIME_COLUMNS]),
            (*POSITION_ROLES, "time", "user"),
        )
        header = open_table(path, known, _EXPECTED, columns, roles, every_array=True)
        time = header.find("time") or header.first(*TIME_COLUMNS) or ""
        if not time:
            raise InputError(
                f"{path}: it has no times among {header.listing()}. Give it time_s, or name time "
                "in `columns`."
            )
        users = header.named("user") or list(filter(None, map(header.first, _USER_COLUMNS)))
        header.report_roles(time=time, **dict(zip(("user", "also user"), users, strict=False)))
        frame = Frame.of(header, origin, crs, heights=False)
        unclear = None if users else header.first("id|name")
        table = header.read(frame.axes.names, [time, *users, unclear])
        # Such a column may also number the rows, but then it does not repeat.
        if unclear and 2 * len(set(table.columns[unclear])) <= len(table):
            users = [unclear]
            header.report_roles(user=unclear)

    plan = np.column_stack([table.columns[name] for name in frame.axes.plan])
    no_fix = ~np.isfinite(plan).all(axis=1) | (~plan.any(axis=1) & (frame.axes.kind == "degrees"))
    table = table.without(no_fix, "rows with no fix")
    trips = _trips(table, frame, time, users) if len(table) else ()
    if not trips:
        raise InputError(f"{path}: no user has positions at two times. Give it {_EXPECTED}.")
    report(path, counts={"trips": len(trips)})
    return trips


def _trips(table: Table, frame: Frame, time: str, users: list[str]) -> tuple[Trip, ...]:
    positions_m, seconds = frame.positions(table, np.nan), seconds_in(table, time)
    frame.report(table.path, np.nan_to_num(positions_m), len(table))
    user = np.zeros(len(table), int)
    for name in users:
        names, index = np.unique(table.columns[name], return_inverse=True)
        user = user * len(names) + index
    order = np.argsort(user, kind="stable")
    table, positions_m, seconds = table[order], positions_m[order], seconds[order]

    same_user, step_s = np.diff(user[order]) == 0, np.diff(seconds)
    fix = "Sort the rows by time, or tell the users apart with a column named user"
    table[np.arange(1, len(table))].require(~same_user | (step_s >= 0), "time runs backwards", fix)
    step_m = np.hypot(*np.diff(positions_m[:, :2], axis=0).T)
    possible = ~same_user | (step_m <= _LONGEST_JUMP_M + _FASTEST_M_S * step_s)
    fix = "Check the unit of time, or tell the users apart with a column named user"
    table[np.arange(1, len(table))].require(possible, "the position jumps faster than a train", fix)

    repeated, moving = same_user & (step_s == 0), same_user & (step_s > 0)
    report_left_out(table.path, "rows that repeat a time", repeated.sum())
    longest_s = np.full(len(step_s), _GAP_S)
    for own in np.split(np.arange(len(step_s)), np.flatnonzero(~same_user)):
        if moving[own].sum() > 1:
            longest_s[own] = max(
                _GAP_S, _GAP_STEPS * np.quantile(step_s[own][moving[own]], 0.5, method="lower")
            )
    if (gaps := same_user & (step_s > longest_s)).any():
        said = f"a long gap in a user's positions ends a trip, and there are {gaps.sum():,}."
        report(table.path, assumed={"gaps": said})
    rows = np.split(np.arange(len(table)), np.flatnonzero(~same_user | gaps) + 1)
    fresh = np.append(True, ~repeated)
    rows = [own[fresh[own]] for own in rows]
    report_left_out(table.path, "rows that stand alone", sum(len(own) == 1 for own in rows))
    return tuple(Trip(seconds[own], positions_m[own]) for own in rows if len(own) > 1)


def _is_gpx(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(_GPX.search(file.read(4096)))
    except OSError:
        return False  # The reader of tables says why.


def _read_gpx(path: Path) -> Table:
    """The points of every track. Their elevations count from the sea, and are not used."""
    parser = expat.ParserCreate(namespace_separator=" ")
    points: list[dict[str, str]] = []
    lines: list[int] = []
    inside: list[str] = []
    segment = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal segment
        inside.append(name.rpartition(" ")[2])
        segment += inside[-1] in ("trkseg", "rte")
        if inside[-1] in ("trkpt", "rtept"):
            points.append({"lat": "", "lon": "", **attributes, "time": "", "segment": str(segment)})
            lines.append(parser.CurrentLineNumber)

    def text(data: str) -> None:
        if inside[-2:] in (["trkpt", "time"], ["rtept", "time"]):
            points[-1]["time"] += data.strip()

    def refuse_entity(*declaration: object) -> None:
        raise InputError(f"{path}: it defines XML entities, as GPX never does. Export it again.")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda name: inside.pop()
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, refuse_entity
    try:
        with path.open("rb") as file:
            parser.ParseFile(file)
        degrees = np.array([[p["lat"], p["lon"]] for p in points], float).reshape(-1, 2)
    except InputError:
        raise
    except (expat.ExpatError, ValueError) as error:
        raise InputError(f"{path}: truncated or damaged ({error}). Export it again.") from error
    if not any(point["time"] for point in points):
        raise InputError(f"{path}: it has no track with times. Export a recorded track.")
    texts = {name: np.array([p[name] for p in points], object) for name in ("time", "segment")}
    table = Table(
        path, {"latitude": degrees[:, 0], "longitude": degrees[:, 1], **texts}, np.array(lines)
    )
    return table.without(texts["time"] == "", "points with no time")
