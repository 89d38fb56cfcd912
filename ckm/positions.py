"""Positions as callers give them."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError

FARTHEST_M = 1e9
"""No coordinate of a real site is this large."""


def as_positions(positions_m: ArrayLike) -> NDArray:
    """Check that a caller gave finite positions of shape (receivers, 3)."""
    positions = np.asarray(positions_m, float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
        raise InputError(f"The positions have shape {positions.shape}. Give (receivers, 3).")
    if not np.isfinite(positions).all():
        row = np.argwhere(~np.isfinite(positions))[0, 0]
        raise InputError(f"Position {row} is not finite. Mend or remove it.")
    return np.ascontiguousarray(positions)


def spacing(points: NDArray) -> float:
    """The median distance from a point to its nearest different one, or 0 if there is none."""
    places = np.unique(points, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 0.0


def with_height(positions: ArrayLike, height_m: float) -> NDArray:
    """Checked positions (receivers, 3) from one position or many, with or without heights."""
    points = np.atleast_2d(np.asarray(positions, float))
    if points.shape[1:] == (2,):
        points = np.column_stack([points, np.full(len(points), height_m)])
    return as_positions(points)
