"""Positions as callers give them, and the area that a set of positions covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base import hdf5
from beamsim.base.errors import InputError, warn
from ckm.geometry.columns import (
    POSITIONS_EXPECTED,
    find_axes,
    is_from_another_level,
    metres_per_unit,
    normalise,
    warn_of_altitude,
)
from ckm.geometry.geodesy import Origin

FARTHEST_M = 1e9
"""No coordinate of a real site is this large."""

Positions = ArrayLike | Mapping[str, ArrayLike]
"""An array with a row per position, or named columns: a mapping, a DataFrame or a record array."""


# Chosen: far outside an area, in metres and as a share of its width.
_FAR_M, _FAR_SHARE = 50.0, 0.5

_BEARINGS_RAD = np.radians(np.arange(0, 360, 10))

_NORMALS = np.vstack(
    [
        np.column_stack([np.cos(_BEARINGS_RAD), np.sin(_BEARINGS_RAD), 0 * _BEARINGS_RAD]),
        [[0, 0, 1], [0, 0, -1]],
    ]
)


def as_positions(positions_m: Positions) -> NDArray:
    """Check that a caller gave finite positions of shape (receivers, 3)."""
    positions = as_coordinates(positions_m)
    if positions.ndim != 2 or positions.shape[1] != 3 or not len(positions):
        raise InputError(f"The positions have shape {positions.shape}. Give (receivers, 3).")
    if not np.isfinite(positions).all():
        row = np.argwhere(~np.isfinite(positions))[0, 0]
        raise InputError(f"Position {row} is not finite. Mend or remove it.")
    return np.ascontiguousarray(positions)


def with_height(
    positions: Positions, height_m: float, origin: Origin | None = None, *, degrees: bool = False
) -> NDArray:
    """Checked positions (receivers, 3) in metres, from one or many, with or without heights.

    Columns named latitude and longitude are placed by `origin`. So is an array, if `degrees`.
    """
    points = np.atleast_2d(as_coordinates(positions, origin, degrees=degrees, usual_m=height_m))
    if points.shape[1:] == (2,):
        points = np.column_stack([points, np.full(len(points), height_m)])
    return as_positions(points)


def as_coordinates(
    positions: Positions,
    origin: Origin | None = None,
    *,
    degrees: bool = False,
    usual_m: float | None = None,
) -> NDArray:
    """x, y and any z in metres along the last axis, not yet checked for shape or gaps.

    `usual_m` is the labelled receivers' height, by which heights above sea level are recognised.
    """
    if titles := _titles(positions):
        columns = {normalise(title): positions[title] for title in titles}  # type: ignore[index, call-overload]
        points, degrees = _by_name(columns, usual_m, prefer_degrees=degrees or origin is not None)
    else:
        points = _numbers(positions)
    if not degrees or points.shape[-1:] < (2,):
        return points
    if origin is None:
        raise InputError(
            "The positions are in degrees, but the labelled data is in metres with no known "
            "origin. Give x_m and y_m."
        )
    if (np.abs(points[..., 0]) > 90).any():
        raise InputError("A latitude is beyond 90°. Give latitude, then longitude, in degrees.")
    plan = origin.to_metres(points[..., 0], points[..., 1])
    if (lost := ~origin.is_near(points[..., 0], points[..., 1])).any():
        raise InputError(
            f"Position {np.argmax(lost)} is empty or far from the site. Check for swapped "
            "columns or a lost GPS fix."
        )
    return np.concatenate([plan, points[..., 2:]], axis=-1)


def spacing(points: NDArray) -> float:
    """The median distance from a point to its nearest different one, or 0 if there is none."""
    places = np.unique(points, axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 0.0


def described_frame(positions_m: NDArray, origin: Origin | None) -> str:
    """The extent of positions (receivers, 3) in words, and what ties them to the Earth.

    >>> described_frame(np.array([[0, 5, 1.5], [20, 9, 1.5]]), None)
    'x 0 to 20 m, y 5 to 9 m, z 1.5 m'
    """
    placed = positions_m[np.isfinite(positions_m).all(axis=1)].round(1) + 0.0
    parts = [
        f"{axis} {' to '.join(dict.fromkeys(f'{end:.10g}' for end in (v.min(), v.max())))} m"
        for axis, v in zip("xyz", placed.T, strict=True)
        if len(v)
    ]
    if origin is not None:
        parts.append(
            f"with x east and y north of {origin.latitude_deg:.6f},{origin.longitude_deg:.6f}"
        )
    return ", ".join(parts)


def described_point(point_m: ArrayLike) -> str:
    """A position as an option takes it, such as "60,130,30"."""
    return ",".join(f"{round(value, 1) + 0:.10g}" for value in np.asarray(point_m, float))


def _titles(positions: Any) -> list[str]:
    """The column names of a mapping, a data frame or one of its rows, or a record array."""
    if hasattr(positions, "keys"):
        titles = positions.keys()
    else:
        fields = getattr(getattr(positions, "dtype", None), "names", None) or ()
        titles = getattr(positions, "column_names", None) or getattr(positions, "columns", fields)
    return [title for title in titles if isinstance(title, str)]


def _by_name(
    columns: dict[str, Any], usual_m: float | None, *, prefer_degrees: bool
) -> tuple[NDArray, bool]:
    names = list(columns)
    axes = find_axes("The positions", names, prefer="degrees" if prefer_degrees else "metres")
    if axes is None:
        raise InputError(
            f"The positions have the columns {', '.join(names[:8])}. Give {POSITIONS_EXPECTED}, "
            "or a plain array."
        )
    warn_of_altitude("The positions", names, axes)
    values = [_numbers(columns[name]) * metres_per_unit(name) for name in axes.names]
    if len({value.shape for value in values if value.ndim}) > 1:
        raise InputError("The positions' columns differ in length. Give one value per row.")
    if axes.may_count_from_the_sea and usual_m is not None and values[2].size:
        span_m = values[2].min(), values[2].max()
        if is_from_another_level("The positions", span_m, usual_m):
            values.pop()
    return np.stack(np.broadcast_arrays(*values), axis=-1), axes.kind == "degrees"


def _numbers(values: Any) -> NDArray:
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The positions are not all numbers ({error}). Give an array or named columns."
        ) from error


@dataclass(frozen=True, eq=False, repr=False)
class Area:
    """A convex prism: x is inside where normals·x ≤ limits, for `normals` (faces, 3)."""

    normals: NDArray
    limits_m: NDArray

    def __repr__(self) -> str:
        return f"<Area: {len(self.limits_m)} faces>"

    @staticmethod
    def around(positions_m: NDArray) -> "Area":
        """The convex hull of the positions in plan and their range of heights, with a margin.

        A random sample stops short of its region's border, so the margin is twice its spacing.
        """
        reach = np.array([(positions_m @ normal).max() for normal in _NORMALS])
        return Area(_NORMALS, reach + 2 * spacing(positions_m) + 1e-6)

    @staticmethod
    def holding(areas: "Sequence[Area]") -> "Area":
        """The smallest area that holds all of these."""
        return Area(areas[0].normals, np.max([area.limits_m for area in areas], axis=0))

    @property
    def box_m(self) -> tuple[NDArray, NDArray]:
        """The least x and y in it, and the greatest."""
        least, greatest = ((self.normals @ np.eye(3, 2) * sign).argmax(axis=0) for sign in (-1, 1))
        return -self.limits_m[least], self.limits_m[greatest]

    def excludes(self, positions_m: NDArray) -> NDArray:
        """(receivers,): True outside the area."""
        return (positions_m @ self.normals.T > self.limits_m).any(axis=1)

    def distance_m(self, positions_m: NDArray) -> NDArray:
        """(receivers,): about how far outside the area each position is, or 0 inside it."""
        return (positions_m @ self.normals.T - self.limits_m).max(axis=1).clip(0)

    def far(self, positions_m: NDArray) -> NDArray:
        """(receivers,): True too far outside to be just past the edge of a sample."""
        width_m = (
            self.limits_m[: len(_BEARINGS_RAD) // 2] + self.limits_m[len(_BEARINGS_RAD) // 2 : -2]
        ).max()
        return self.distance_m(positions_m) > max(_FAR_M, _FAR_SHARE * width_m)

    def is_far(self, positions_m: NDArray) -> bool:
        """Whether any position is `far`."""
        return bool(self.far(positions_m).any())

    def warn_if_far(self, positions_m: NDArray) -> None:
        if self.is_far(positions_m):
            warn(
                f"{self.excludes(positions_m).sum():,} of {len(positions_m):,} positions lie "
                f"outside the training area, by up to {self.distance_m(positions_m).max():,.0f} m. "
                "Answers there are guesses. Check the positions' frame and units."
            )

    def write(self, group: h5py.Group) -> None:
        hdf5.write_arrays(group, vars(self))

    @staticmethod
    def read(group: h5py.Group) -> "Area":
        stored = hdf5.read_arrays(group)
        return Area(stored["normals"].reshape(len(stored["limits_m"]), 3), stored["limits_m"])
