"""Errors of a user's stated position and heading: drawing them, and averaging over them.

The position's error is Gaussian with a standard deviation σ along each horizontal axis. Its length
then has a Rayleigh distribution with the mean σ·√(π/2), and that mean is what `position_error_m`
states. The heading is the direction in which the user's array faces. Its error is Gaussian too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import check_number

# Derived: the nearest 16 points of a grid of step σ reach 2.3σ, which holds 92% of the error.
_POINTS = 16
_STEPS = np.array([(east, north, 0) for east in range(-2, 4) for north in range(-2, 4)])
_MEAN_IN_SIGMAS = math.sqrt(math.pi / 2)
_NEGLIGIBLE_M = 1e-6
_HEADINGS = 15  # Chosen: steps of at most 24°, which is the beamwidth of four elements.

PATCH = 128
"""How many receivers are worked on at once. It is chosen for speed and memory."""


@dataclass(frozen=True)
class PoseError:
    """The mean error of a position, and the standard deviation of a heading."""

    position_m: float = 0.0
    heading_rad: float = 0.0

    def __post_init__(self) -> None:
        check_number("position_error_m", self.position_m, 0, 1e6)
        check_number("heading_error_rad", self.heading_rad, 0, 100)

    def __bool__(self) -> bool:
        return bool(self.position_m or self.heading_rad)

    def headings(self) -> tuple[NDArray, NDArray]:
        """Evenly spaced turns (k,) that the heading may have, and their chances."""
        reach = min(math.pi, 2.5 * self.heading_rad)
        turns = reach * (2 * np.arange(_HEADINGS) + 1 - _HEADINGS) / _HEADINGS
        around = turns[:, None] + 2 * np.pi * np.arange(-3, 4)
        chance = np.exp(-((around / self.heading_rad) ** 2) / 2).sum(axis=1)
        return turns, chance / chance.sum()


EXACT_POSE = PoseError()


@dataclass(frozen=True, eq=False)
class PositionPrior:
    """Where receivers may really be: r is at `points_m[index[r, d]]` with chance `weight[r, d]`."""

    points_m: NDArray
    index: NDArray
    weight: NDArray

    @staticmethod
    def around(positions_m: NDArray, position_error_m: float) -> "PositionPrior":
        """The prior for stated positions (receivers, 3) with this mean error.

        The points lie on one fixed grid of step σ. So receivers near each other share points, and
        an answer does not depend on which other receivers are asked about.
        """
        check_number("position_error_m", position_error_m, 0, 1e6)
        count = len(positions_m)
        if position_error_m < _NEGLIGIBLE_M:
            return PositionPrior(positions_m, np.arange(count)[:, None], np.ones((count, 1)))
        unit_m = np.array([position_error_m / _MEAN_IN_SIGMAS] * 2 + [1])
        scaled = positions_m / unit_m
        grid = np.column_stack([np.floor(scaled[:, :2]), scaled[:, 2]])[:, None] + _STEPS
        squared = ((grid - scaled[:, None]) ** 2).sum(axis=-1)
        nearest = np.argsort(squared, axis=1, kind="stable")[:, :_POINTS]
        kept = grid[np.arange(count)[:, None], nearest].reshape(-1, 3)
        _, first, index = np.unique(kept.view("V24"), return_index=True, return_inverse=True)
        weight = np.exp(-np.take_along_axis(squared, nearest, axis=1) / 2)
        return PositionPrior(
            kept[first] * unit_m, index.reshape(count, -1), weight / weight.sum(1, keepdims=True)
        )


def displace(positions_m: NDArray, position_error_m: float, rng: np.random.Generator) -> NDArray:
    """Positions (receivers, 3) with a Rayleigh error of this mean in the plane."""
    error = rng.normal(size=positions_m.shape) * [1, 1, 0]
    return positions_m + position_error_m / _MEAN_IN_SIGMAS * error


def in_patches(
    work: Callable[[NDArray], NDArray], positions_m: NDArray, size: int = PATCH
) -> NDArray:
    """Call `work(rows)` on `size` receivers at a time, and return the results in the rows' order.

    The receivers of one call lie close together, so they share most of their `PositionPrior`.
    """
    order = KDTree(positions_m).indices
    parts = [work(rows) for rows in np.split(order, range(size, len(order), size))]
    return np.concatenate(parts)[np.argsort(order)]
