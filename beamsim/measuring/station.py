"""Where the base station of a table of sweeps stands."""

import warnings

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning
from beamsim_datasets.logs.record import Measurements

NO_STATION = "`base_station`: a map of sweeps needs it. Give X,Y,Z or LAT,LON[,Z]."
_REACH_M, _REACH_EXTENTS = 2000.0, 5  # No millimetre-wave link is longer than both.


def locate_station(given: tuple[float, ...], table: Measurements) -> NDArray:
    """Its x, y, z (3,) in the table's frame. Without a height it gets the receivers'."""
    point, origin = np.array([*given, table.height_m][:3], float), table.origin
    in_range = abs(point[0]) <= 90 and abs(point[1]) <= 360
    if origin is not None and in_range:
        as_degrees = np.append(origin.to_metres(*point[:2]), point[2])
        if len(given) == 2 or origin.is_near(*point[:2]) or _has_the_digits_of_degrees(point):
            point = as_degrees if origin.is_near(*point[:2]) else np.full(3, np.inf)
            return _within_reach(point, table)
    if len(given) == 2:
        raise InputError(
            "`base_station`: two numbers are degrees, but the positions are in metres. Give X,Y,Z "
            "in the table's frame."
        )
    if origin is None and in_range and _has_the_digits_of_degrees(point):
        doubt = "`base_station` looks like degrees, but the positions are in metres."
        if _gap_m(point, table) > _extent_m(table):
            raise InputError(f"{doubt} Give X,Y,Z in the table's frame, to the centimetre.")
        warnings.warn(f"{doubt} It was taken as metres.", InputWarning, stacklevel=2)
    return _within_reach(point, table)


def _has_the_digits_of_degrees(point: NDArray) -> bool:
    """A place needs four decimals of a degree, which in metres would be a tenth of a millimetre."""
    return bool((point[:2] != point[:2].round(2)).all() and (point[:2] != point[:2].round(3)).any())


def _within_reach(point: NDArray, table: Measurements) -> NDArray:
    gap_m = _gap_m(point, table)
    if gap_m > max(_REACH_M, _REACH_EXTENTS * _extent_m(table)):
        how_far = f"{gap_m / 1000:,.1f} km" if np.isfinite(gap_m) else "over 100 km"
        raise InputError(
            f"`base_station` is {how_far} from the nearest position. Give it in the table's own "
            "frame, with latitude before longitude."
        )
    return point


def _gap_m(point: NDArray, table: Measurements) -> float:
    return float(np.linalg.norm(table.positions_m[:, :2] - point[:2], axis=1).min())


def _extent_m(table: Measurements) -> float:
    return float(np.linalg.norm(np.ptp(table.positions_m[:, :2], axis=0)))
