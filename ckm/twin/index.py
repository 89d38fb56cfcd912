"""What the twin sees at and around any position.

A wall that is drawn a metre off moves its shadow by several metres far behind it. So the twin is
also asked at places around the position, which spread further with range. Each answer is one
scenario. Its paths are carried to the position by the image method (`ckm.geometry.rays`).
"""

from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.geometry.positions import spacing
from ckm.geometry.rays import Rays, unit
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.radio.survey import Survey
from ckm.radio.unfolding import ExactPaths, unfold

TWIN_PATHS = 4
"""Chosen: the paths kept of each of the twin's receivers."""

# Chosen: the places lie on a Fermat spiral with the density of a Gaussian, whose standard deviation
# is 4% of the range. A corner that is 2 m off and 50 m away turns its shadow by as much.
_SPREAD, _PLACES = 0.04, 13
_RADIUS = _SPREAD * np.sqrt(-2 * np.log(1 - np.arange(_PLACES) / _PLACES))
_ANGLE_RAD = np.pi * (3 - np.sqrt(5)) * np.arange(_PLACES)
_WEIGHT = np.where(_RADIUS, 1, 3)  # The position itself counts for more.
_STRAIGHT_RAD = 2e-3
_FAR_M = 1e6


class TwinIndex:
    """The twin's receivers and their rays. Positions are relative to its base station."""

    _shared: ClassVar[WeakKeyDictionary[Survey, "TwinIndex"]] = WeakKeyDictionary()

    def __init__(self, twin: Survey) -> None:
        paths = twin.paths[twin.covered].strongest(TWIN_PATHS)
        self.positions_m = twin.positions_m[twin.covered] - twin.transmitter_m
        self.tree = KDTree(self.positions_m)
        self.range_m = float(np.median(unit(self.positions_m)[1]))
        self.spacing_m = spacing(self.positions_m[:, :2]) or self.range_m
        self.ray = np.full(paths.gain.shape, -1)
        self.ray[paths.present] = np.arange(paths.present.sum())
        self.power = paths.power[paths.present]
        receivers_m = self.positions_m[np.nonzero(paths.present)[0]]
        self.in_sight = is_straight(paths.departure[paths.present], receivers_m)
        self.has_arrivals = paths.arrival_zenith_rad is not None
        self.has_delays = self.has_arrivals and paths.delay_s is not None
        if self.has_delays:
            self.rays = unfold(ExactPaths.of(paths, receivers_m)).rays
        else:
            length_m = np.where(self.in_sight, unit(receivers_m)[1], _FAR_M)
            self.rays = _without_walls(paths, receivers_m, length_m)

    @classmethod
    def of(cls, twin: Survey) -> "TwinIndex":
        """The one index of a twin, which all its maps share."""
        if twin not in cls._shared:
            cls._shared[twin] = cls(twin)
        return cls._shared[twin]

    def around(
        self, positions_m: NDArray, detail: Detail = "beams"
    ) -> tuple[Forecast, NDArray, NDArray]:
        """The scenarios, the ray of each of their paths, and the twin's nearness to each place.

        Nearness is 1 at one of the twin's receivers. Only those with a path are indexed, so it
        falls toward 0 in the twin's dead spots as it does beyond its area.
        """
        range_m = unit(positions_m)[1][:, None]
        angle = np.arctan2(positions_m[:, 1:2], positions_m[:, :1]) + _ANGLE_RAD
        step = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=-1)
        asked = positions_m[:, None] + (range_m * _RADIUS)[..., None] * step
        receiver = self.tree.query(asked)[1]
        gap_m = unit((self.positions_m[receiver] - asked)[..., :2])[1]
        near = 1 / (1 + (gap_m / (self.spacing_m + _SPREAD / 2 * range_m)) ** 2)

        ray = self.ray[receiver].reshape(len(receiver), -1)
        carried = self.rays.carry(ray, positions_m[:, None])
        own = np.repeat(np.eye(_PLACES, dtype=bool), self.ray.shape[1], axis=1)
        is_timed = self.has_delays and detail == "paths"
        scenarios = Forecast(
            power=(self.power[ray] * carried.scale**2).astype(np.float32),
            departure=carried.departure.astype(np.float32),
            arrival=carried.arrival.astype(np.float32) if self.has_arrivals else None,
            visible=own & (ray >= 0)[:, None, :],
            weight=(_WEIGHT * near).astype(np.float32),
            delay_s=carried.length_m / SPEED_OF_LIGHT_M_S if is_timed else None,
        )
        return scenarios, ray, near

    def at(self, positions_m: NDArray) -> Multipath:
        """The paths of the twin's nearest receiver, carried to each position, strongest first."""
        ray = self.ray[self.tree.query(positions_m)[1]]
        carried = self.rays.carry(ray, positions_m[:, None])
        return Multipath.from_vectors(
            np.sqrt(self.power[ray]) * carried.scale * (ray >= 0),
            carried.departure,
            carried.arrival if self.has_arrivals else None,
        )


def is_straight(departure: NDArray, receivers_m: NDArray) -> NDArray:
    """Whether traced paths (..., 3) leave right toward their receivers (..., 3)."""
    return unit(departure - unit(receivers_m)[0])[1] < _STRAIGHT_RAD


def _without_walls(paths: Multipath, receivers_m: NDArray, length_m: NDArray) -> Rays:
    """Rays for a twin that lacks the delays or arrivals to unfold them.

    A path other than the line of sight gets a very distant anchor, so its direction never changes.
    """
    departure, arrival = paths.departure[paths.present], paths.arrival
    leaving = departure if arrival is None else -arrival[paths.present]
    normal = unit(leaving - departure)[0] * (length_m == _FAR_M)[:, None]
    mirror = np.eye(3) - 2 * normal[:, :, None] * normal[:, None, :]
    no_edge = np.zeros(departure.shape)
    anchor_m = receivers_m - length_m[:, None] * leaving
    return Rays(anchor_m, mirror, no_edge, no_edge, length_m, receivers_m)
