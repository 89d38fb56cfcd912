"""Latitude and longitude as local metres."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import check_number

_WGS84_RADIUS_M = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3
_WGS84_SQUARED_AXES = _WGS84_RADIUS_M**2 * np.array([1, 1, 1 - _WGS84_ECCENTRICITY_SQUARED])

LOCAL_M = 100_000
"""How far from its origin a flat frame is used. There it shortens distances by 4 m."""


@dataclass(frozen=True)
class Origin:
    """The WGS 84 point where a frame with x east and y north has x = y = 0.

    Attributes
    ----------
    latitude_deg, longitude_deg : float
        Degrees north and east.

    Raises
    ------
    InputError
        If either is out of range.

    Examples
    --------
    >>> origin = Origin(48.8738, 2.2950)
    >>> origin.to_metres(48.8747, 2.2960).round(1)
    array([ 73.4, 100.1])
    >>> origin.to_degrees(73.4, 100.1).round(4)
    array([48.8747,  2.296 ])
    """

    latitude_deg: float
    longitude_deg: float

    def __post_init__(self) -> None:
        check_number("`origin` latitude", self.latitude_deg, -90, 90)
        check_number("`origin` longitude", self.longitude_deg, -360, 360)

    def to_metres(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
        """Project points onto the plane that touches the ellipsoid here.

        Parameters
        ----------
        latitude_deg, longitude_deg : array_like, shape (...)

        Returns
        -------
        ndarray, shape (..., 2)
            Metres east and north.
        """
        return self._offset(latitude_deg, longitude_deg) @ self._basis()[:2].T

    def to_degrees(self, x_m: ArrayLike, y_m: ArrayLike) -> NDArray:
        """Undo `to_metres`.

        Parameters
        ----------
        x_m, y_m : array_like, shape (...)
            Metres east and north.

        Returns
        -------
        ndarray, shape (..., 2)
            Latitude and longitude in degrees. NaN beyond the Earth's edge.
        """
        east, north, up = self._basis()
        flat = np.multiply.outer(x_m, east) + np.multiply.outer(y_m, north)
        flat += _geocentric(self.latitude_deg, self.longitude_deg)
        # The point p + t·up lies on the ellipsoid where a·t² + 2b·t + c = 0.
        weights = 1 / _WGS84_SQUARED_AXES
        a, b, c = up**2 @ weights, flat * up @ weights, flat**2 @ weights - 1
        with np.errstate(invalid="ignore"):
            point = flat + np.multiply.outer((np.sqrt(b**2 - a * c) - b) / a, up)
        x, y, z = np.moveaxis(point * weights, -1, 0)  # The ellipsoid's normal there.
        return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))

    def is_near(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
        """Whether points are within the 100 km over which the frame is used.

        Parameters
        ----------
        latitude_deg, longitude_deg : array_like, shape (...)

        Returns
        -------
        ndarray of bool, shape (...)
        """
        return np.linalg.norm(self._offset(latitude_deg, longitude_deg), axis=-1) < LOCAL_M

    def _offset(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
        here = _geocentric(self.latitude_deg, self.longitude_deg)
        return _geocentric(latitude_deg, longitude_deg) - here

    def _basis(self) -> NDArray:
        """East, north and up, as rows."""
        phi, lam = np.radians([self.latitude_deg, self.longitude_deg])
        east = [-np.sin(lam), np.cos(lam), 0]
        north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
        return np.array([east, north, np.cross(east, north)])


def has_the_digits_of_degrees(point: ArrayLike) -> bool:
    """A place needs four decimals of a degree, which in metres would be a tenth of a millimetre."""
    plan = np.asarray(point, float)[:2]
    return bool((plan != plan.round(2)).all() and (plan != plan.round(3)).any())


def _geocentric(latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
    phi, lam = np.radians(latitude_deg), np.radians(longitude_deg)
    normal = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(phi) ** 2)
    across, up = normal * np.cos(phi), normal * (1 - _WGS84_ECCENTRICITY_SQUARED) * np.sin(phi)
    return np.stack([across * np.cos(lam), across * np.sin(lam), up], axis=-1)
