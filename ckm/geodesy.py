"""Latitude and longitude as local metres."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import check_number

_WGS84_RADIUS_M = 6_378_137.0
_WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


@dataclass(frozen=True)
class Origin:
    """The WGS 84 point where a frame with x east and y north has x = y = 0."""

    latitude_deg: float
    longitude_deg: float

    def __post_init__(self) -> None:
        check_number("`origin` latitude", self.latitude_deg, -90, 90)
        check_number("`origin` longitude", self.longitude_deg, -360, 360)

    def to_metres(self, latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
        """East and north (..., 2) in the plane that touches the ellipsoid here."""
        here = _geocentric(self.latitude_deg, self.longitude_deg)
        offset = _geocentric(latitude_deg, longitude_deg) - here
        phi, lam = np.radians([self.latitude_deg, self.longitude_deg])
        east = [-np.sin(lam), np.cos(lam), 0]
        north = [-np.sin(phi) * np.cos(lam), -np.sin(phi) * np.sin(lam), np.cos(phi)]
        return offset @ np.array([east, north]).T


def _geocentric(latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> NDArray:
    phi, lam = np.radians(latitude_deg), np.radians(longitude_deg)
    normal = _WGS84_RADIUS_M / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(phi) ** 2)
    across, up = normal * np.cos(phi), normal * (1 - _WGS84_ECCENTRICITY_SQUARED) * np.sin(phi)
    return np.stack([across * np.cos(lam), across * np.sin(lam), up], axis=-1)
