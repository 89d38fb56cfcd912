"""The narrowband channel of a set of paths."""

import numpy as np
from numpy.typing import NDArray

from ckm.multipath import Multipath
from codebooks.arrays import PlanarArray
from codebooks.errors import InputError


def channel(paths: Multipath, tx: PlanarArray, rx: PlanarArray | None = None) -> NDArray:
    """H = h(Z) = Σ α·a_tx·a_rxᴴ, of shape (receivers, N_tx, N_rx). `rx` defaults to one antenna."""
    rx = rx or PlanarArray()
    u, v, amplitude = tx.project(paths.departure)
    along_y = tx.phase_ramp(u, tx.ny) * (paths.gain * amplitude)[..., None]
    rest = tx.phase_ramp(v, tx.nz)
    if rx != PlanarArray():
        check_arrivals(paths.arrival_zenith_rad)
        received = rx.response(paths.arrival_zenith_rad, paths.arrival_azimuth_rad).conj()  # type: ignore[arg-type]
        rest = (rest[..., :, None] * received[..., None, :]).reshape(*u.shape, tx.nz * rx.size)
    summed = np.ascontiguousarray(along_y.swapaxes(1, 2)) @ np.ascontiguousarray(rest)
    return summed.reshape(len(paths), tx.size, rx.size)


def check_arrivals(arrival: NDArray | None) -> NDArray:
    """Refuse to use a receiver array where the arrival directions are unknown."""
    if arrival is None:
        raise InputError(
            "--ue-antennas: these paths have no arrival angles. Use 1x1, or add the angles."
        )
    return arrival
