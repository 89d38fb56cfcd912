"""Tables of positions, in metres or as latitude and longitude."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim_datasets.table import Table, read_table
from ckm.geodesy import Origin
from ckm.positions import FARTHEST_M

_X, _Y, _Z = "x(_m)?", "y(_m)?", "(z|height)(_m)?"
_LATITUDE, _LONGITUDE = "lat(itude)?(_deg)?", "(lon|long|lng|longitude)(_deg)?"
POSITION_COLUMNS = "|".join([_X, _Y, _Z, _LATITUDE, _LONGITUDE])
POSITIONS_EXPECTED = "columns x_m and y_m, or latitude and longitude"
_LOCAL_M = 100_000


def read_positions(
    path: PathLike, *, origin: Origin | None = None, height_m: float = 0.0
) -> NDArray:
    """Positions (rows, 3) in metres. `height_m` is z where the table has none."""
    table = read_table(path, numbers=POSITION_COLUMNS, expected=POSITIONS_EXPECTED)
    return positions_of(table, origin, height_m)


def own_origin(table: Table) -> Origin | None:
    """The first row, if the table gives degrees and not metres."""
    degrees = None if table.find(_X) and table.find(_Y) else _degrees(table)
    return None if degrees is None else Origin(float(degrees[0][0]), float(degrees[1][0]))


def positions_of(table: Table, origin: Origin | None, height_m: float) -> NDArray:
    """Degrees are used where there is an origin for them, and metres otherwise."""
    x, y, z = table.find(_X), table.find(_Y), table.find(_Z)
    if origin is not None and (degrees := _degrees(table)) is not None:
        plan = origin.to_metres(*degrees)
        near = (np.hypot(*plan.T) < _LOCAL_M) & (np.abs(degrees[0] - origin.latitude_deg) < 2)
        near &= np.cos(np.radians(degrees[1] - origin.longitude_deg)) > 0
        fault = f"the position is over {_LOCAL_M // 1000} km from the site"
        table.require(near, fault, "Check for swapped columns or a lost GPS fix")
    elif x and y:
        plan = np.column_stack([table.finite(x), table.finite(y)])
    elif _degrees(table) is not None:
        raise InputError(
            f"{table.path}: it has degrees, but the labelled data is in metres with no known "
            "origin. Give x_m and y_m, or train with `origin` LAT,LON."
        )
    else:
        raise InputError(f"{table.path}: it has no positions. Give it {POSITIONS_EXPECTED}.")
    positions = np.column_stack([plan, table.finite(z) if z else np.full(len(table), height_m)])
    table.require((np.abs(positions) < FARTHEST_M).all(axis=1), "the position is beyond any site")
    return positions


def _degrees(table: Table) -> tuple[NDArray, NDArray] | None:
    names = table.find(_LATITUDE), table.find(_LONGITUDE)
    if names[0] is None or names[1] is None:
        return None
    latitude, longitude = table.finite(names[0]), table.finite(names[1])
    valid = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
    table.require(
        valid, "latitude or longitude is out of range", "Name columns in metres x_m and y_m"
    )
    return latitude, longitude
