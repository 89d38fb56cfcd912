"""Where a model has seen data."""

from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from ckm.positions import spacing

_BEARINGS_RAD = np.radians(np.arange(0, 360, 10))
_NORMALS = np.vstack(
    [
        np.column_stack([np.cos(_BEARINGS_RAD), np.sin(_BEARINGS_RAD), 0 * _BEARINGS_RAD]),
        [[0, 0, 1], [0, 0, -1]],
    ]
)


@dataclass(frozen=True, eq=False, repr=False)
class Area:
    """A convex prism: x is inside where normals·x ≤ limits, for `normals` (faces, 3)."""

    normals: NDArray
    limits_m: NDArray

    def __repr__(self) -> str:
        return f"<Area: {len(self.limits_m)} faces>"

    @staticmethod
    def around(positions_m: NDArray) -> "Area":
        """The positions' hull in plan and their range of heights, with a margin.

        A random sample stops short of its region's border, so the margin is twice its spacing.
        """
        reach = np.array([(positions_m @ normal).max() for normal in _NORMALS])
        return Area(_NORMALS, reach + 2 * spacing(positions_m) + 1e-6)

    def excludes(self, positions_m: NDArray) -> NDArray:
        """(receivers,): True outside the area."""
        return (positions_m @ self.normals.T > self.limits_m).any(axis=1)

    def write(self, group: h5py.Group) -> None:
        hdf5.write_arrays(group, vars(self))

    @staticmethod
    def read(group: h5py.Group) -> "Area":
        stored = hdf5.read_arrays(group)
        return Area(stored["normals"].reshape(len(stored["limits_m"]), 3), stored["limits_m"])
