"""Where the buildings really stand, from the amounts by which measured paths miss traced ones.

A building's *pose* is its shift east and north and its turn, and all share one more shift: the
street map's offset. A path's direction and length follow the poses linearly (`sensitivity`).
Poses have a Gaussian prior, so their posterior follows by least squares, reweighted against wrong
matches.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ckm.buildings.footprints import SHIFT_M, TURN_DEG

POSE_ERRORS = np.array([SHIFT_M, SHIFT_M, np.radians(TURN_DEG)])
"""The standard deviations of a pose, in a street map whose errors have the scale 1."""

OFFSET_M = 4.0
"""Chosen: the standard deviation of the offset, if there is one. Aerial images are off so far."""

# These are chosen.
_CLEAR_OFFSET = 12.0  # The χ² from which an offset is believed. Chance gives it once in 400 times.
_REWEIGHTINGS, _TAILS = 3, 4.0  # The latter is the degrees of freedom of Student's t.


@dataclass(frozen=True, eq=False)
class Misses:
    """Measurements that miss the street map as it was drawn, with their `variance`, all (rows,).

    `slope` (rows, walls, 3) says how each follows the pose of each `building` (rows, walls).
    """

    miss: NDArray
    variance: NDArray
    building: NDArray
    slope: NDArray

    @staticmethod
    def joined(parts: "list[Misses]") -> "Misses":
        return Misses(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True, eq=False)
class Poses:
    """The common `offset_m` (2,), and each building's own pose (buildings, 3) beside it.

    A draw from a pose's posterior is `mean` + `root` (buildings, 3, 3) @ a standard normal vector.
    `scale` is the size of the street map's errors, in `POSE_ERRORS`.
    """

    offset_m: NDArray
    mean: NDArray
    root: NDArray
    scale: float

    @staticmethod
    def as_drawn(buildings: int, scale: float) -> "Poses":
        root = np.tile(np.diag(scale * POSE_ERRORS), (buildings, 1, 1))
        return Poses(np.zeros(2), np.zeros((buildings, 3)), root, scale)

    @property
    def total(self) -> NDArray:
        """(buildings, 3): the mean poses with the offset."""
        return self.mean + np.append(self.offset_m, 0)

    def drawn(self, rng: np.random.Generator) -> NDArray:
        return self.total + (self.root @ rng.standard_normal((*self.mean.shape, 1)))[..., 0]

    @staticmethod
    def fit(misses: Misses, buildings: int, scale: float) -> "Poses":
        """The posterior. The unknowns are in units of their prior deviations, the offset last."""
        rows, sizes = len(misses.miss), scale * POSE_ERRORS
        if not rows:
            return Poses.as_drawn(buildings, scale)
        column = 3 * misses.building[..., None] + np.arange(3)
        places = np.repeat(np.arange(rows), column[0].size), column.ravel()
        own = sparse.csr_array(((misses.slope * sizes).ravel(), places), (rows, 3 * buildings))
        common = sparse.csr_array(misses.slope[..., :2].sum(axis=1) * OFFSET_M)

        found, precision = _least_squares(sparse.hstack([own, common], "csr"), misses)
        offset = found[-2:]
        last = np.eye(len(found), 2, 2 - len(found))
        if offset @ np.linalg.solve(splu(precision).solve(last)[-2:], offset) < _CLEAR_OFFSET:
            offset = np.zeros(2)
            (found, precision) = _least_squares(own, misses)
        first = 3 * np.arange(buildings)[:, None, None] + np.zeros((3, 3), int)
        row, column = first + np.arange(3)[:, None], first + np.arange(3)
        blocks = np.asarray(precision[row.ravel(), column.ravel()]).reshape(-1, 3, 3)
        root = sizes[:, None] * np.linalg.cholesky(np.linalg.inv(blocks))
        return Poses(OFFSET_M * offset, found[: 3 * buildings].reshape(-1, 3) * sizes, root, scale)


def _least_squares(slope: sparse.csr_array, misses: Misses) -> tuple[NDArray, sparse.csc_array]:
    """The posterior mean and precision of unknowns with a standard normal prior."""
    weight = 1 / misses.variance
    for _ in range(_REWEIGHTINGS):
        weighted = slope.T @ sparse.diags_array(weight)
        precision = (weighted @ slope + sparse.eye_array(slope.shape[1])).tocsc()
        found = splu(precision).solve(weighted @ misses.miss)
        left = misses.miss - slope @ found
        weight = (_TAILS + 1) / (_TAILS * misses.variance + left**2)
    return found, precision
