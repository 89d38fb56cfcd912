"""The narrowband channel of a set of paths."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from ckm.multipath import Multipath
from codebooks.arrays import PlanarArray


def channel(paths: Multipath, tx: PlanarArray, rx: PlanarArray | None = None) -> NDArray:
    """The narrowband channel H = h(Z) = Σ α·a_tx·a_rxᴴ.

    Parameters
    ----------
    paths : Multipath
        Each receiver's paths, with complex gains α.
    tx, rx : PlanarArray
        The arrays at the base station and at the receiver, which has one antenna by default.

    Returns
    -------
    complex ndarray (receivers, N_tx, N_rx)

    Raises
    ------
    InputError
        If `rx` is an array and the paths have no arrival angles.

    Examples
    --------
    >>> channel(Multipath([[0.5]], [[np.pi / 2]], [[0]]), PlanarArray(2, 1)).real.tolist()
    [[[0.5], [0.5]]]
    """
    rx = rx or PlanarArray()
    u, v, amplitude = tx.project(paths.departure)
    along_y = tx.phase_ramp(u, tx.ny, paths.gain * amplitude)
    rest = tx.phase_ramp(v, tx.nz)
    if rx != PlanarArray():
        received = _received(paths, rx)
        rest = (rest[..., :, None] * received[..., None, :]).reshape(*u.shape, tx.nz * rx.size)
    summed = along_y.swapaxes(1, 2) @ np.ascontiguousarray(rest)
    return summed.reshape(len(paths), tx.size, rx.size)


def path_coefficients(paths: Multipath, tx: PlanarArray, rx: PlanarArray) -> NDArray:
    """The terms of H before their sum: (receivers, paths, N_tx, N_rx)."""
    sent = paths.gain[..., None] * tx.response(
        paths.departure_zenith_rad, paths.departure_azimuth_rad
    )
    return sent[..., None] * (1 if rx == PlanarArray() else _received(paths, rx)[..., None, :])


def _received(paths: Multipath, rx: PlanarArray) -> NDArray:
    angles = check_arrivals(paths.arrival_zenith_rad), check_arrivals(paths.arrival_azimuth_rad)
    return rx.response(*angles).conj()


def check_arrivals(arrival: NDArray | None) -> NDArray:
    """Refuse to use a receiver array where the arrival directions are unknown."""
    if arrival is None:
        raise InputError(
            "`ue_antennas`: these paths have no arrival angles. Use 1x1, or add the angles."
        )
    return arrival
