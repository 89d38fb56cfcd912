"""Uniform planar arrays and their responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import check_choice, check_count, check_number
from codebooks.directions import to_angles, to_vectors
from codebooks.shapes import MAX_ELEMENTS_PER_AXIS

PATTERNS = ("isotropic", "tr38901")


@dataclass(frozen=True)
class PlanarArray:
    """Ny × Nz elements in the y-z plane, facing +x until turned.

    Element (iy, iz) has index iy·Nz + iz and response
    g(θ, φ)·exp(+j·2π·spacing·(iy·sinθ·sinφ + iz·cosθ)), with θ and φ in the array's own frame.

    Attributes
    ----------
    ny, nz : int
        The elements across and up.
    spacing_wavelengths : float
        The distance between neighbouring elements.
    bearing_rad, downtilt_rad : float
        The bearing turns the array from +x toward +y. The downtilt then lowers its boresight.
    pattern : {"isotropic", "tr38901"}
        The element's g.

    Raises
    ------
    InputError
        If a value is out of range.

    Examples
    --------
    >>> PlanarArray(4, 2).response(np.pi / 2, 0).real.tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """

    ny: int = 1
    nz: int = 1
    spacing_wavelengths: float = 0.5
    bearing_rad: float = 0.0
    downtilt_rad: float = 0.0
    pattern: str = "isotropic"

    def __post_init__(self) -> None:
        check_count("ny", self.ny, 1, MAX_ELEMENTS_PER_AXIS)
        check_count("nz", self.nz, 1, MAX_ELEMENTS_PER_AXIS)
        check_number("spacing_wavelengths", self.spacing_wavelengths, high=100, positive=True)
        check_number("bearing_rad", self.bearing_rad)
        check_number("downtilt_rad", self.downtilt_rad)
        check_choice("pattern", self.pattern, PATTERNS)

    @property
    def size(self) -> int:
        """The number of elements."""
        return self.ny * self.nz

    @property
    def extent(self) -> tuple[float, float]:
        """How many beamwidths it tells apart, across and up: 0 along an axis with one element."""
        share = min(1, 2 * self.spacing_wavelengths)
        return share * self.ny * (self.ny > 1), share * self.nz * (self.nz > 1)

    @cached_property
    def axes(self) -> NDArray:
        """The array's boresight, y and z axes as the rows of a (3, 3) rotation."""
        return to_vectors(
            [np.pi / 2 + self.downtilt_rad, np.pi / 2, self.downtilt_rad],
            [self.bearing_rad, self.bearing_rad + np.pi / 2, self.bearing_rad],
        )

    def project(self, directions: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """sinθ·sinφ, cosθ and the element's amplitude (...) for unit vectors (..., 3)."""
        local = directions
        if self.bearing_rad or self.downtilt_rad:
            local = directions @ self.axes.T.astype(directions.dtype)
        if self.pattern == "isotropic":
            amplitude = np.ones(local.shape[:-1], local.dtype)
        else:
            amplitude = 10 ** (_tr38901_gain_dbi(*to_angles(local)) / 20)
        return local[..., 1], local[..., 2], amplitude

    def unproject(self, u: NDArray, v: NDArray) -> NDArray:
        """Unit vectors (..., 3) in front of the array, nearest to u = sinθ·sinφ and v = cosθ."""
        v = v.clip(-1, 1)
        rim = np.sqrt(1 - v**2)
        u = u.clip(-rim, rim)
        local = np.stack(np.broadcast_arrays(np.sqrt(rim**2 - u**2), u, v), axis=-1)
        return local @ self.axes.astype(local.dtype)

    def directions_at(self, across: NDArray, up: NDArray) -> NDArray:
        """Unit vectors (..., 3) that lie so many beamwidths (...) from the boresight.

        The response repeats every Ny and Nz beamwidths. The repeat nearest the boresight is given.
        """
        turns = across / self.ny, up / self.nz
        return self.unproject(*((x - np.rint(x)) / self.spacing_wavelengths for x in turns))

    def coordinates(self, directions: NDArray) -> NDArray:
        """(..., 2): how many beamwidths across and up unit vectors (..., 3) lie from boresight."""
        turns = np.stack(self.project(directions)[:2], axis=-1) * self.spacing_wavelengths
        widths = np.array([self.ny * (self.ny > 1), self.nz * (self.nz > 1)], turns.dtype)
        return (turns - np.rint(turns)) * widths

    def phase_ramp(self, cosine: ArrayLike, elements: int, first: ArrayLike = 1) -> NDArray:
        """Responses (..., elements) of one line of elements to direction cosines (...).

        `first` is the first element's response.
        """
        step = np.exp(2j * np.pi * self.spacing_wavelengths * np.asarray(cosine, float))
        ramp = np.empty((elements, *step.shape), complex)
        ramp[0] = first
        for i in range(1, elements):  # A product per element is far cheaper than an exponential.
            np.multiply(ramp[i - 1 : i], step, out=ramp[i : i + 1])
        return np.moveaxis(ramp, 0, -1)

    def response(self, zenith_rad: ArrayLike, azimuth_rad: ArrayLike) -> NDArray:
        """Unnormalised steering vectors (..., Ny·Nz) toward angles (...) in the site's frame."""
        return self.steering(to_vectors(zenith_rad, azimuth_rad))

    def steering(self, directions: NDArray) -> NDArray:
        """Unnormalised steering vectors (..., Ny·Nz) toward unit vectors (..., 3)."""
        u, v, amplitude = self.project(directions)
        along_y = self.phase_ramp(u, self.ny, amplitude)
        grid = along_y[..., :, None] * self.phase_ramp(v, self.nz)[..., None, :]
        return grid.reshape(*u.shape, self.size)


def _tr38901_gain_dbi(zenith_rad: NDArray, azimuth_rad: NDArray) -> NDArray:
    """3GPP TR 38.901, table 7.3-1: 8 dBi, 65° wide in both cuts, with a floor 30 dB down."""
    off_axis = (np.degrees(zenith_rad) - 90) ** 2 + np.degrees(azimuth_rad) ** 2
    return 8 - np.minimum(12 * off_axis / 65**2, 30)
