"""Beams given by their power gain on a grid of angles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from codebooks.directions import to_angles, to_vectors
from codebooks.tabulated import TabulatedBeams

# These are chosen.
_UNMEASURED_SHARE = 0.01  # Past the table's edge a beam is taken to be 20 dB under its last value.
_WIDEST_BEAM_RAD = np.pi / 6  # The chart stays this fine, since wide beams may have sharp edges.


@dataclass(frozen=True, eq=False, repr=False)
class BeamPatterns(TabulatedBeams):
    """Measured or learnt beams. Gains are interpolated linearly, and carry no phase of their own.

    Attributes
    ----------
    array : PlanarArray
        Its bearing and downtilt turn the patterns. Its element is not applied again.
    azimuth_rad, zenith_rad : array
        Rising angles in the array's frame, whose boresight has azimuth 0 and zenith π/2. With one
        zenith the beams are a horizontal line's: they depend on the angle from that line alone.
    power : array (azimuths, zeniths, beams)
        Linear power gains.

    Raises
    ------
    InputError
        If the shapes disagree, the angles do not rise, or no gain is above zero.

    Examples
    --------
    >>> from codebooks import PlanarArray
    >>> beams = BeamPatterns(PlanarArray(), [-1, 1], [np.pi / 2], [[[4, 0]], [[0, 4]]])
    >>> beams.gains(np.array([[1.0, 0, 0]]), np.arange(2)).tolist()
    [[2.0, 2.0]]
    """

    azimuth_rad: NDArray
    zenith_rad: NDArray
    power: NDArray

    kind = "patterns"

    def __post_init__(self) -> None:
        for name, span in (("azimuth_rad", 2 * np.pi), ("zenith_rad", np.pi)):
            self._keep(name, angles := np.asarray(getattr(self, name), float))
            rising = angles.ndim == 1 and len(angles) and (np.diff(angles) > 0).all()
            if not rising or np.ptp(angles) > span + 1e-6:
                raise InputError(f"`{name}` must rise, over at most {span:.3g} radians.")
        if len(self.zenith_rad) == 1:
            self._keep("zenith_rad", np.array([np.pi / 2]))
        self._keep("power", power := np.asarray(self.power, np.float32))
        shape = len(self.azimuth_rad), len(self.zenith_rad)
        if power.ndim != 3 or power.shape[:2] != shape:
            raise InputError(f"`power` has shape {power.shape}. Give {(*shape, 'beams')}.")
        if not power.any() or power.min() < 0:
            raise InputError("`power` is negative, or zero throughout. Give linear gains.")

    @property
    def size(self) -> int:
        """The number of beams."""
        return self.power.shape[2]

    @property
    def chart(self) -> Self:
        """The directions that the beams can tell apart: the table's angles, in beamwidths."""
        return self

    @property
    def extent(self) -> tuple[float, float]:
        """How many beamwidths the table spans, in azimuth and in zenith."""
        across, up = self._beamwidths_rad
        return float(np.ptp(self.azimuth_rad) / across), float(np.ptp(self.zenith_rad) / up)

    def directions_at(self, across: NDArray, up: NDArray) -> NDArray:
        """Unit vectors (..., 3) that lie so many beamwidths (...) from the table's middle."""
        azimuth = _middle(self.azimuth_rad) + across * self._beamwidths_rad[0]
        if not self._closed:
            azimuth = azimuth.clip(*self.azimuth_rad[[0, -1]])
        zenith = _middle(self.zenith_rad) - up * self._beamwidths_rad[1]
        zenith = zenith.clip(*self.zenith_rad[[0, -1]])
        return (to_vectors(zenith, azimuth) @ self.array.axes).astype(across.dtype)

    def coordinates(self, directions: NDArray) -> NDArray:
        """(..., 2): how many beamwidths unit vectors (..., 3) lie from the table's middle."""
        across, up, _ = self._locate(directions)
        azimuth = np.interp(across, np.arange(len(self.azimuth_rad)), self.azimuth_rad)
        zenith = np.interp(up, np.arange(len(self.zenith_rad)), self.zenith_rad)
        offsets = azimuth - _middle(self.azimuth_rad), _middle(self.zenith_rad) - zenith
        return (np.stack(offsets, axis=-1) / self._beamwidths_rad).astype(directions.dtype)

    def gains(self, directions: NDArray, beams: NDArray) -> NDArray:
        """The power gains (..., paths, k) of beams (..., k) toward unit vectors (..., paths, 3)."""
        across, up, measured = self._locate(directions)
        flat = self.power.reshape(-1)
        total = np.zeros((), directions.dtype)
        for i, across_share in _corners(across, len(self.azimuth_rad)):
            for j, up_share in _corners(up, len(self.zenith_rad)):
                share = across_share * up_share * np.where(measured, 1, _UNMEASURED_SHARE)
                start = (i * len(self.zenith_rad) + j) * self.size
                values = flat[start[..., None] + beams[..., None, :]]
                total = total + share[..., None].astype(directions.dtype) * values
        return total

    def responses(self, directions: NDArray, beams: NDArray) -> NDArray:
        """The square roots of `gains`."""
        return np.sqrt(self.gains(directions, beams))

    def pointing(self, directions: NDArray) -> NDArray:
        """The strongest beams (...) along unit vectors (..., 3), of those best nearby."""
        across, up, _ = self._locate(directions)
        nearby = [
            self._strongest[i, j]
            for i, _ in _corners(across, len(self.azimuth_rad))
            for j, _ in _corners(up, len(self.zenith_rad))
        ]
        beams = np.stack(nearby, axis=-1)
        best = self.gains(directions[..., None, :], beams).argmax(axis=-1)
        return np.take_along_axis(beams, best, axis=-1)[..., 0]

    @property
    def _signatures(self) -> NDArray:
        """The squared cosine of two Gaussian lobes is one's share at the other's peak."""
        return self.power.reshape(-1, self.size).T / self.power.max()

    @cached_property
    def _strongest(self) -> NDArray:
        return self.power.argmax(axis=2)

    @cached_property
    def _closed(self) -> bool:
        """Whether the azimuths go all the way round, but for one step."""
        steps = np.diff(self.azimuth_rad)
        return bool(2 * np.pi - steps.sum() <= steps.max(initial=0) + 1e-6)

    @cached_property
    def _beamwidths_rad(self) -> tuple[float, float]:
        """The median half-power width of the beams, in each cut through their peaks."""
        peak = self.power.max(axis=(0, 1))
        i, j = np.divmod(self.power.reshape(-1, self.size).argmax(axis=0), len(self.zenith_rad))
        every, widths = np.arange(self.size), []
        cuts = self.power[:, j, every].T, self.power[i, :, every]
        for cut, angles in zip(cuts, (self.azimuth_rad, self.zenith_rad), strict=True):
            steps = np.gradient(angles) if len(angles) > 1 else np.ones(1)
            inside = cut >= peak[:, None] / 2
            lobes = (np.diff(inside, axis=1, prepend=False) & inside).sum(axis=1)
            widths.append(min(_WIDEST_BEAM_RAD, float(np.median(inside @ steps / lobes))))
        return widths[0], widths[1]

    def _locate(self, directions: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Fractional rows and columns of the table (...), and whether they lie inside it."""
        local = directions @ self.array.axes.T
        zenith, azimuth = to_angles(local)
        if len(self.zenith_rad) == 1:
            x, y, z = np.moveaxis(local, -1, 0)
            azimuth = np.arctan2(y, np.copysign(np.hypot(x, z), x))
        knots = self.azimuth_rad
        if self._closed:
            knots = np.append(knots, knots[0] + 2 * np.pi + 1e-5)
        start = _middle(knots) - np.pi
        azimuth = (azimuth - start) % (2 * np.pi) + start
        places, measured = [], np.ones(azimuth.shape, bool)
        for angle, grid in ((azimuth, knots), (zenith, self.zenith_rad)):
            places.append(np.interp(angle, grid, np.arange(len(grid))))
            if len(grid) > 1:
                measured &= np.abs(angle - _middle(grid)) <= np.ptp(grid) / 2 + 1e-5
        return places[0], places[1], measured


def _middle(angles: NDArray) -> float:
    return float(angles[0] + angles[-1]) / 2


def _corners(place: NDArray, count: int) -> list[tuple[NDArray, NDArray]]:
    """The indices on either side of fractional places, and their shares."""
    low = place.astype(np.intp)
    if count == 1:
        return [(np.zeros_like(low), np.ones_like(place))]
    return [(low % count, 1 - (place - low)), ((low + 1) % count, place - low)]
