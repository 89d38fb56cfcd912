"""What a radio read of each path, as five numbers. The base station is the origin.

ACROSS and UP give the departure: its azimuth and elevation, or the two direction cosines of an
array that cannot tell front from back. LENGTH is c·delay, COURSE the azimuth in which the path
travels as it arrives, and LEVEL its gain in dB. They are the first axis of every array of readings.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.multipath import SPEED_OF_LIGHT_M_S
from ckm.survey import Survey
from codebooks.directions import to_angles

ACROSS, UP, LENGTH, COURSE, LEVEL = range(5)
_MOST_PATHS = 8  # Weaker ones hardly ever decide a beam, and matching costs the square of this.


@dataclass(frozen=True, eq=False)
class Gauge:
    """How a radio reads a path.

    `facing` is the zenith and azimuth of the boresight, if front and back look alike. `measured`
    (5,) says which readings there are, and `range_m` is the receivers' median distance.
    """

    facing: tuple[float, float] | None
    measured: NDArray
    range_m: float

    def read(self, azimuth: NDArray, elevation: NDArray) -> tuple[NDArray, NDArray]:
        """ACROSS and UP of departures."""
        if self.facing is None:
            return azimuth, elevation
        sin, cos = float(np.sin(self.facing[0])), float(np.cos(self.facing[0]))
        flat, turn = np.cos(elevation), azimuth - self.facing[1]
        return flat * np.sin(turn), sin * np.sin(elevation) - cos * flat * np.cos(turn)

    def departure(self, across: NDArray, up: NDArray, side: NDArray) -> tuple[NDArray, NDArray]:
        """The inverse of `read`, in front of the array where `side` is 1 and behind it at −1."""
        if self.facing is None:
            return across, up
        sin, cos = float(np.sin(self.facing[0])), float(np.cos(self.facing[0]))
        across = wrapped(across, 2)
        ahead = side * np.sqrt((1 - across**2 - up**2).clip(0))
        forward, rise = sin * ahead - cos * up, cos * ahead + sin * up
        flat = np.sqrt(across**2 + forward**2)
        return self.facing[1] + np.arctan2(across, forward), np.arctan2(rise, flat)

    def difference(self, a: NDArray, b: NDArray) -> NDArray:
        """a − b the short way round. At half-wavelength spacing, cosines of 1 and −1 look alike."""
        miss = a - b
        miss[ACROSS] = wrapped(miss[ACROSS], 2 * np.pi if self.facing is None else 2)
        miss[COURSE] = wrapped(miss[COURSE])
        return miss


@dataclass(frozen=True, eq=False)
class Readings:
    """Paths in the order of their receivers, and at each receiver strongest first.

    `owner` (paths,) numbers the receiver, which stood at `position_m` (3, paths). `values` and
    their `variance` are (5, paths).
    """

    gauge: Gauge
    owner: NDArray
    position_m: NDArray
    values: NDArray
    variance: NDArray

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, paths: NDArray) -> "Readings":
        columns = (a[:, paths] for a in (self.position_m, self.values, self.variance))
        return Readings(self.gauge, self.owner[paths], *columns)

    @staticmethod
    def of(survey: Survey) -> "Readings":
        """The survey's paths, taken at their word."""
        paths = survey.paths.strongest(_MOST_PATHS)
        present, absent = paths.present, np.zeros(paths.gain.shape)
        owner = np.nonzero(present)[0]
        position_m = survey.positions_m[owner] - survey.transmitter_m
        delay_s, arrival = paths.delay_s, paths.arrival_azimuth_rad
        axis = None if survey.mirror_axis is None else to_angles(survey.mirror_axis)
        gauge = Gauge(
            facing=None if axis is None else (float(axis[0]), float(axis[1])),
            measured=np.array([True, True, delay_s is not None, arrival is not None, True]),
            range_m=max(float(np.median(unit(position_m)[1][leading(owner)])), 1e-3),
        )
        columns = [
            *gauge.read(paths.departure_azimuth_rad, np.pi / 2 - paths.departure_zenith_rad),
            absent if delay_s is None else SPEED_OF_LIGHT_M_S * delay_s,
            absent if arrival is None else wrapped(arrival + np.pi),
            20 * np.log10(np.where(present, np.abs(paths.gain), 1)),
        ]
        values = np.stack([column[present] for column in columns])
        if _is_filled_in(values[UP], gauge, position_m):
            gauge = replace(gauge, measured=gauge.measured & (np.arange(5) != UP))
        return Readings(gauge, owner, position_m.T, values, np.zeros(values.shape))

    @property
    def leading(self) -> NDArray:
        """(paths,): True for each receiver's strongest."""
        return leading(self.owner)


def _is_filled_in(up: NDArray, gauge: Gauge, position_m: NDArray) -> bool:
    """Planar data and linear arrays give every path no slope, or that of the line of sight."""
    zenith, azimuth = to_angles(position_m)
    in_sight = gauge.read(azimuth, np.pi / 2 - zenith)[1]
    return bool(np.mean(np.minimum(np.abs(up), np.abs(up - in_sight)) < 1e-5) > 0.75)


def leading(owner: NDArray) -> NDArray:
    """True for the first of each receiver's paths."""
    return np.diff(owner, prepend=-1) > 0


def by_receiver(owner: NDArray, receivers: int) -> NDArray:
    """(receivers, most paths): the numbers of each receiver's paths, padded with −1."""
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    table = np.full((receivers, place.max(initial=0) + 1), -1)
    table[owner, place] = np.arange(len(owner))
    return table


def wrapped(angle: NDArray, period: float = 2 * np.pi) -> NDArray:
    """The same angle, within half a period of 0."""
    return angle - period * np.rint(angle / period)
