"""Wi-Fi fingerprints: the public sets as distributed, or any table of RSSI and coordinates."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.reports import report
from beamsim_datasets.measurements import samples as long_log
from beamsim_datasets.measurements.levels import without_fillers
from beamsim_datasets.tables.header import Columns, Header, paired_by_title
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from ckm.geometry.columns import POSITION_COLUMNS, POSITIONS_EXPECTED, Axes
from ckm.geometry.positions import as_coordinates

_ROLES = ("x", "y", "latitude", "longitude", "rssi", "access_point", "sample", "building", "floor")
_SOURCE = "(w?ap|mac|bssid|access_?point|router|wifi|ble|i?beacon|b)"
_ADDRESS = "([0-9a-f]{2}_?){5}[0-9a-f]{2}"
_LEVEL = "(rssi?|level|signal(_?(level|strength))?|dbm)(_dbm)?"
# A column for each access point. A later spelling counts only without an earlier one.
_WIDE = (
    r"(wap|ap|rssi|rss)_?\d+(_dbm)?|rssi?_(?!dbm$)\w+",
    rf"({_SOURCE}_?\d+|({_SOURCE}_)?{_ADDRESS})(_?{_LEVEL})?|{_LEVEL}_?({_SOURCE}_?)?\d+(_dbm)?",
    r"\w+_rssi?(_dbm)?",
)
_ACCESS_POINT = ("bssid", f"{_SOURCE}_?(id|address|addr|name|mac)?")
_FILTERS = {
    "building": ("building(_?id)?", "(building|bldg|build)_?(id|name|no|num|number)?"),
    "floor": ("floor", "(floor|storey)_?(id|name|no|num|number|level)?"),
}
_NOT_HEARD = 100
_WEAKEST_DBM, _STRONGEST_DBM = -200, 30


@dataclass(frozen=True, eq=False, repr=False)
class Fingerprints:
    """What a device heard of each access point, at known places.

    Attributes
    ----------
    rssi_dbm : ndarray, shape (rows, access points)
        NaN where an access point was not heard.
    positions_m : ndarray, shape (rows, 2)
        A DataFrame or a mapping is read by column name.
    """

    rssi_dbm: NDArray
    positions_m: NDArray

    def __post_init__(self) -> None:
        object.__setattr__(self, "rssi_dbm", np.asarray(self.rssi_dbm, float))
        object.__setattr__(self, "positions_m", as_coordinates(self.positions_m)[..., :2])
        if self.rssi_dbm.ndim != 2 or self.positions_m.shape != (len(self.rssi_dbm), 2):
            raise InputError("`rssi_dbm` and `positions_m` must hold one row per fingerprint.")

    def __repr__(self) -> str:
        return "Fingerprints({:,} rows, {:,} access points)".format(*self.rssi_dbm.shape)


def read_fingerprints(
    path: PathLike,
    *,
    building: int | str | None = None,
    floor: int | str | None = None,
    columns: Columns | None = None,
    crs: str | None = None,
) -> Fingerprints:
    """Read a table with a column for each access point, a row for each, or pairs of columns.

    An empty cell means not heard, and so does a filler such as 100, 0 or -200.

    Parameters
    ----------
    path : path-like
        Text, a workbook, Parquet, or a NumPy or MATLAB file.
    building, floor : int or str, optional
        Keep the rows with this number or name.
    columns : mapping of str to str, optional
        Titles by role, where guessing fails: x, y, latitude, longitude, rssi, access_point,
        sample, building and floor. A ``*`` stands for any text, as in ``{"rssi": "node*"}``.
    crs : str, optional
        The map projection of the coordinates, where its unit is not quite a metre.

    Returns
    -------
    Fingerprints

    Raises
    ------
    InputError
        If the file is damaged, a level is not in dBm, or no row has the building or floor.
    """
    known = "|".join([*_WIDE, _LEVEL, "bssid", POSITION_COLUMNS])
    expected = f"RSSI columns (WAP001, ...) and {POSITIONS_EXPECTED}"
    header = open_table(path, known, expected, columns, _ROLES)
    sources, heard = _level_columns(header)
    frame = Frame.of(header, None, crs, heights=False)
    frame = replace(frame, axes=replace(frame.axes, z=None))
    keys = long_log.Keys.of(header) if len(sources) == 1 else None
    wanted = {role: v for role, v in (("building", building), ("floor", floor)) if v is not None}
    filters = {
        role: header.find(role, *_FILTERS[role]) for role in _FILTERS if role in wanted or keys
    }
    labels = [*sources, *filters.values(), *(keys.names if keys else [])]
    table = header.read([*heard, *frame.axes.names], labels)
    rssi = _levels(table, heard)
    kept = np.ones(len(table), bool)
    for role, value in wanted.items():
        kept[kept] = _matching(table[kept], role, filters[role], value)
    rows = len(table)
    table = table.without(~kept, "rows of other buildings or floors")
    rssi = rssi[kept]
    positions = _coordinates(table, frame, rows)
    header.report_roles(**filters)
    report(header.path, columns={"rssi": f"{header.titled(heard)} (dBm)"})
    if not sources:
        report(header.path, counts={"access points": rssi.shape[1]})
        return Fingerprints(rssi, positions)
    names = np.char.lower(np.column_stack([table.columns[name] for name in sources]).astype(str))
    points, ids = np.unique(names, return_inverse=True)
    ids = ids.reshape(names.shape) - int(points[0] == "")
    scans: NDArray = np.arange(len(table))
    if keys:
        storeys = [long_log.codes(table.columns[name]) for name in filters.values() if name]
        places = np.column_stack([positions, *storeys])
        scans = long_log.number_samples(table, keys, places, ids[:, 0], rssi[:, 0])
    rssi = long_log.spread(table, scans[:, None], ids, rssi, int(ids.max()) + 1)
    report(
        header.path,
        counts={"access points": rssi.shape[1]},
        columns={"access point": header.titled(sources)},
    )
    return Fingerprints(rssi, long_log.middles(scans, positions))


def _level_columns(header: Header) -> tuple[list[str], list[str]]:
    """The columns that name access points, if any, and those of levels, in pairs."""

    def like(pattern: str) -> list[str]:
        return [name for name in header.free if re.fullmatch(pattern, name)]

    sources, heard = header.named("access_point"), header.named("rssi")
    numbered = like(rf"{_SOURCE}_?\d+(_(id|mac))?"), heard or like(rf"{_LEVEL}_?\d+(_dbm)?")
    digits = [[re.sub(r"\D", "", name) for name in names] for names in numbered]
    if not sources and digits[0] == digits[1]:
        sources, heard = numbered
    if len(heard or like(_LEVEL)) == 1 and len(sources) < 2:
        source = header.find("access_point") or header.first(*_ACCESS_POINT)
        if source and (heard or len(like(_WIDE[0])) < 2):
            return [source], heard or like(_LEVEL)
    if sources and len(sources) == len(heard or numbered[1]):
        return paired_by_title(sources, heard or numbered[1])
    if heard := [] if sources else heard or next(filter(None, map(like, _WIDE)), []):
        return [], sorted(heard)
    raise InputError(
        f"{header.path}: it has no RSSI columns among {header.listing()}. Name them like WAP001, "
        "ap_1 or rssi_lobby, or give rssi in `columns`, one for each access_point if that is given."
    )


def _levels(table: Table, names: list[str]) -> NDArray:
    """Fillers are judged on the whole file, so that every floor is read alike."""
    levels = np.column_stack([table.columns[name] for name in names])
    rssi = without_fillers(table.path, levels, in_dbm=True)
    rssi[rssi == _NOT_HEARD] = np.nan
    possible = ~((rssi > _STRONGEST_DBM) | (rssi < _WEAKEST_DBM)).any(axis=1)
    table.require(possible, "an RSSI is not in dBm", "Leave the cell empty for not heard")
    return rssi


def _matching(table: Table, role: str, name: str | None, value: int | str) -> NDArray:
    if name is None:
        raise InputError(
            f"`{role}`: {table.path} has no such column. Leave the option out, or name {role} in "
            "`columns`."
        )
    labels = np.array([_label(cell) for cell in table.columns[name]])
    if _label(value) not in labels:
        found = ", ".join(sorted(set(labels), key=lambda label: (len(label), label))[:30])
        raise InputError(f"`{role}`: no row of {table.path} has {value}. Choose from {found}.")
    return labels == _label(value)


def _label(value: int | str) -> str:
    """A name in any case, or a number however it is written."""
    try:
        return f"{float(str(value).replace(',', '.')):.15g}"
    except ValueError:
        return str(value).strip().casefold()


def _coordinates(table: Table, frame: Frame, rows: int) -> NDArray:
    """UJIIndoorLoc's LONGITUDE and LATITUDE are projected metres, which their size gives away."""
    first, second = frame.axes.plan
    if frame.axes.kind == "degrees" and np.median(np.abs(table.finite(first))) > 90:
        frame = replace(frame, axes=Axes("grid", (second, first), None))
        assumed = (
            f"{second} and {first} are x and y in metres, being too large for degrees. Name x and "
            "y in `columns` to say so."
        )
        report(table.path, assumed={"frame": assumed})
    frame = frame.anchored(table)
    frame.report(table.path, positions := frame.positions(table, 0.0), rows)
    return positions[:, :2]
