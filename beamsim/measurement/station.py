"""The base station of some labels, and where that of a table of beam sweeps stands."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.config.labels import LabelConfig
from beamsim.measurement.twins import twin_of
from beamsim_datasets.measurements.record import Measurements
from ckm.geometry.geodesy import Origin
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey

NO_STATION = "`base_station`: a map of sweeps needs it. Give X,Y,Z or LAT,LON[,Z]."
_REACH_M, _REACH_EXTENTS = 2000.0, 5  # Chosen: no millimetre-wave link is longer than both.


@dataclass(frozen=True, eq=False)
class BaseStation:
    """What a survey holds apart from its receivers. The fields are those of `Survey`."""

    transmitter_m: NDArray
    carrier_hz: float | None = None
    origin: Origin | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def of(survey: Survey) -> "BaseStation":
        return BaseStation(survey.transmitter_m, survey.carrier_hz, survey.origin, survey.metadata)

    def without_receivers(self) -> Survey:
        paths = Multipath(*np.zeros((3, 0, 1)))
        return Survey(positions_m=np.zeros((0, 3)), paths=paths, **vars(self))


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
        warning = "`base_station` looks like degrees, but the positions are in metres."
        if _gap_m(point, table) > _extent_m(table):
            raise InputError(f"{warning} Give X,Y,Z in the table's frame, to the centimetre.")
        warn(f"{warning} It was taken as metres.")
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


def station_of(table: Measurements, config: LabelConfig) -> BaseStation | None:
    """A table's base station, from `base_station` or else from the twin, if either is given."""
    twin = twin_of(config)
    if config.base_station is not None:
        transmitter_m = locate_station(config.base_station, table)
        if twin is not None and len(config.base_station) == 2:
            transmitter_m[2] = twin.transmitter_m[2]
    elif twin is not None:
        transmitter_m = twin.transmitter_m
    elif config.swept is not None:
        raise InputError("`swept`: paths start at the base station. Give it with `base_station`.")
    else:
        return None
    return BaseStation(transmitter_m, origin=table.origin)
