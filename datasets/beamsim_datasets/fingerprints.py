"""Wi-Fi fingerprints: UJIIndoorLoc as distributed, or any table of RSSI columns and coordinates."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.positions import (
    POSITION_COLUMNS,
    POSITIONS_EXPECTED,
    own_origin,
    positions_of,
)
from beamsim_datasets.table import Table, read_table

_RSSI = r"(wap|ap|rssi|rss)_?\d+(_dbm)?|rssi?_\w+"
_FILTERS = {"building": "building(_?id)?", "floor": "floor"}
_NOT_HEARD = 100


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """`rssi_dbm` (rows, access points) is NaN where not heard. `positions_m` is (rows, 2)."""

    rssi_dbm: NDArray
    positions_m: NDArray


def read_fingerprints(
    path: PathLike, *, building: int | None = None, floor: int | None = None
) -> Fingerprints:
    """An RSSI of 100 or an empty cell means not heard."""
    names = "|".join([_RSSI, POSITION_COLUMNS, *_FILTERS.values()])
    table = read_table(
        path, numbers=names, expected=f"RSSI columns (WAP001, ...) and {POSITIONS_EXPECTED}"
    )
    heard = sorted(name for name in table.columns if re.fullmatch(_RSSI, name))
    if not heard:
        raise InputError(
            f"{path}: it has no RSSI columns. Name them like WAP001, ap_1 or rssi_lobby."
        )
    for option, value in zip(_FILTERS, (building, floor), strict=True):
        table = table if value is None else _keep(table, option, value)
    rssi = np.column_stack([table.columns[name] for name in heard])
    rssi[rssi == _NOT_HEARD] = np.nan
    impossible = ((rssi > 30) | (rssi < -200)).sum(axis=1)
    table.require(impossible == 0, "an RSSI is not in dBm", "Mark not heard as 100")
    return Fingerprints(rssi, _coordinates(table))


def _keep(table: Table, option: str, value: int) -> Table:
    if (name := table.find(_FILTERS[option])) is None:
        raise InputError(f"`{option}`: {table.path} has no such column. Leave the option out.")
    values = table.finite(name)
    if value not in values:
        found = ", ".join(f"{v:g}" for v in np.unique(values)[:30])
        raise InputError(f"`{option}`: no row of {table.path} has {value}. Choose from {found}.")
    return table[values == value]


def _coordinates(table: Table) -> NDArray:
    """UJIIndoorLoc's LONGITUDE and LATITUDE are projected metres, which their size gives away."""
    named = {"longitude", "latitude"} <= set(table.columns)
    if named and np.median(np.abs(table.finite("latitude"))) > 90:
        return np.column_stack([table.finite("longitude"), table.finite("latitude")])
    return positions_of(table, own_origin(table), 0.0)[:, :2]
