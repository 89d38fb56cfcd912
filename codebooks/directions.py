"""Directions. z is up, zenith is measured from +z and azimuth from +x toward +y, in radians."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def to_vectors(zenith_rad: ArrayLike, azimuth_rad: ArrayLike) -> NDArray:
    """Unit vectors for angles.

    Parameters
    ----------
    zenith_rad, azimuth_rad : array (...)
        From +z, and from +x toward +y. They broadcast.

    Returns
    -------
    ndarray (..., 3)

    Examples
    --------
    >>> to_vectors(np.pi / 2, np.pi / 2).round(6).tolist()
    [0.0, 1.0, 0.0]
    """
    zenith, azimuth = np.broadcast_arrays(zenith_rad, azimuth_rad)
    across = np.sin(zenith)
    return np.stack([across * np.cos(azimuth), across * np.sin(azimuth), np.cos(zenith)], axis=-1)


def to_angles(vectors: ArrayLike) -> tuple[NDArray, NDArray]:
    """The angles of vectors.

    Parameters
    ----------
    vectors : array (..., 3)
        Of any length.

    Returns
    -------
    zenith_rad, azimuth_rad : ndarray (...)
        From 0 to π, and from −π to π.
    """
    x, y, z = np.moveaxis(np.asarray(vectors), -1, 0)
    return np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x)


def wrapped(angle_rad: NDArray) -> NDArray:
    """The same angles, from −π to π."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def rotated(vectors: NDArray, turn_rad: NDArray) -> NDArray:
    """Unit vectors (..., 3) with `turn_rad` (...) added to their azimuths."""
    if not turn_rad.any():
        return vectors
    zenith, azimuth = to_angles(vectors)
    return to_vectors(zenith, azimuth + turn_rad)
