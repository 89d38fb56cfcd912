"""Sweeps without their scale: all that tells of the beams rather than of the paths' loss."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from codebooks.directions import to_angles, wrapped

_FLOOR_QUANTILE = 0.15  # Of a sweep's powers, taken for its noise.
_SIGHT_QUANTILE = 0.8  # Of power times range², taken for that of line of sight.
_LEAST_WEIGHT = 0.02
_MOST_SWEEPS = 1000


@dataclass(frozen=True, eq=False)
class Shapes:
    """`amplitudes` (sweeps, beams) peak at 1. The rest is (sweeps,), and says where each was heard.

    `weights` fall with the power lost beyond free space, since a weak sweep probably came by a
    reflection. `azimuth_rad` counts from `bearing_rad`, the middle of the receivers.
    """

    amplitudes: NDArray
    weights: NDArray
    zenith_rad: NDArray
    azimuth_rad: NDArray
    bearing_rad: float

    @classmethod
    def of(cls, offsets_m: NDArray, powers: NDArray) -> Self:
        """From checked powers at offsets from the base station."""
        filled = np.nan_to_num(powers)
        excess = (filled - np.quantile(filled, _FLOOR_QUANTILE, axis=1, keepdims=True)).clip(0)
        peak = excess.max(axis=1)
        if not peak.any():
            raise InputError(
                "`powers`: in every sweep all beams have the same power, so they cannot be told "
                "apart. Give each beam's own."
            )
        # Where all peaks are equal, only best beams were reported, and range explains nothing.
        strength = peak * (offsets_m**2).sum(axis=1).clip(1) if np.ptp(peak[peak > 0]) else peak
        weights = np.sqrt(strength / np.quantile(strength[peak > 0], _SIGHT_QUANTILE)).clip(max=1)
        rows = np.flatnonzero(weights > _LEAST_WEIGHT)
        rows = rows[:: -(-len(rows) // _MOST_SWEEPS)]
        zenith, azimuth = to_angles(offsets_m[rows])
        bearing = float(np.angle(weights[rows] @ np.exp(1j * azimuth)))
        amplitudes = np.sqrt(excess[rows] / peak[rows, None])
        return cls(amplitudes, weights[rows], zenith, wrapped(azimuth - bearing), bearing)
