"""The turn and the gain that take the twin's line of sight to the measured one.

They make up for a boresight that is a little off, and for GPS bias. The turn, in zenith and in
azimuth, is a Gaussian process over the position x, whose covariance is

    s²·(B² + S²·t(x)·t(x') + L²·exp(−‖x − x'‖²/2ℓ²)) + σ²·δ,

where t(x) = (−y, x)/(x² + y²) is the turn that a shift of the frame causes. The labels give s and σ
by marginal likelihood, so the turn vanishes where the twin is right.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ckm.anchor.rays import unit
from ckm.twin.bundles import as_measured
from codebooks.directions import to_angles, to_vectors

_BEARING_RAD, _SHIFT_M, _LOCAL_RAD = np.radians(2.0), 1.0, np.radians(1.0)  # B, S and L.
_LENGTH = 0.3  # ℓ, as a share of the median range.
_WIDEST_RAD = np.radians(12.0)  # A path that is further off is another path.
_FEWEST, _MOST = 3, 400
_SCALES, _NOISES_RAD = np.geomspace(0.01, 3, 12), np.radians(np.geomspace(0.05, 8, 16))


class Alignment:
    """Fitted to labels at positions (labels, 3) where the twin has line of sight.

    `departure` (labels, 3) is their strongest path, and `excess_db` its gain over the twin's.
    """

    def __init__(
        self,
        positions_m: NDArray,
        departure: NDArray,
        excess_db: NDArray,
        mirror_axis: NDArray | None,
    ) -> None:
        sight = unit(positions_m)[0]
        if mirror_axis is not None:
            depth = np.copysign(departure @ mirror_axis, sight @ mirror_axis)
            departure = as_measured(departure, mirror_axis) + depth[:, None] * mirror_axis
        miss = np.subtract(to_angles(departure), to_angles(sight)).T
        miss = (miss + np.pi) % (2 * np.pi) - np.pi
        rows = _inliers(miss)
        rows = rows[:: -(-len(rows) // _MOST)] if len(rows) >= _FEWEST else rows[:0]
        self._plan_m = positions_m[rows, :2]
        self.gain_db = float(np.median(excess_db[rows])) if len(rows) else 0.0
        if len(rows):
            self._length_m = _LENGTH * np.median(unit(positions_m[rows])[1])
            values, vectors = np.linalg.eigh(self._covariance(self._plan_m))
            parts = [_solve(values.clip(0), column @ vectors) for column in miss[rows].T]
            self._dual = vectors @ np.column_stack(parts)

    def turn(self, positions_m: NDArray, departure: NDArray) -> NDArray:
        """Correct the departures (receivers, paths, 3) toward positions (receivers, 3)."""
        if not len(self._plan_m):
            return departure
        turn = (self._covariance(positions_m[:, :2]) @ self._dual).astype(np.float32)
        zenith, azimuth = to_angles(departure)
        return to_vectors(zenith + turn[:, :1], azimuth + turn[:, 1:])

    def _covariance(self, plan_m: NDArray) -> NDArray:
        # |t|² is bounded, for a receiver right under the base station.
        t, own = (x / ((x**2).sum(axis=1)[:, None] + 25) for x in (plan_m, self._plan_m))
        local = np.exp(-cdist(plan_m, self._plan_m, "sqeuclidean") / (2 * self._length_m**2))
        return _BEARING_RAD**2 + _SHIFT_M**2 * t @ own.T + _LOCAL_RAD**2 * local


def _inliers(miss_rad: NDArray) -> NDArray:
    """Rows within three standard deviations, or 4.5 median absolute ones, in both angles."""
    rows = np.flatnonzero((np.abs(miss_rad) < _WIDEST_RAD).all(axis=1))
    if not len(rows):
        return rows
    off = np.abs(miss_rad[rows] - np.median(miss_rad[rows], axis=0))
    return rows[(off <= 4.5 * np.median(off, axis=0) + _NOISES_RAD[0]).all(axis=1)]


def _solve(eigenvalues: NDArray, projections: NDArray) -> NDArray:
    """s²·(s²K + σ²I)⁻¹y in K's eigenbasis, averaged over s and σ by their likelihood."""
    signal = _SCALES[:, None, None] ** 2
    variance = signal * eigenvalues + _NOISES_RAD[:, None] ** 2
    fit = -(projections**2 / variance + np.log(variance)).sum(axis=-1, keepdims=True) / 2
    weight = np.exp(fit - fit.max())
    return (weight * signal / variance).sum(axis=(0, 1)) / weight.sum() * projections
