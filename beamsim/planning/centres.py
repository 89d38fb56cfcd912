"""Spreading new positions over weighted demand, around those that are measured already.

The new centres c minimise Σ wᵢ·min(‖xᵢ − c‖², ‖xᵢ − nearest measured‖²): k-means in which the
measured positions are centres that cannot move. scikit-learn's has no such centres.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

_TRIALS = 6  # Draws per seed of greedy k-means++ (Arthur and Vassilvitskii): about 2 + ln k.
_LLOYD_STEPS = 10


def place_centres(
    demand_m: NDArray, weight: NDArray, measured_m: NDArray, count: int, rng: np.random.Generator
) -> NDArray:
    """Centres (count, 3) for points (points, 3) whose `weight` (points,) is above 0."""
    served = np.full(len(demand_m), np.sum(np.ptp(demand_m, axis=0) ** 2))
    if len(measured_m):
        served = KDTree(measured_m).query(demand_m)[0] ** 2
    centres = _seed(demand_m, weight, served, count, rng)
    for _ in range(_LLOYD_STEPS):
        distance, owner = KDTree(centres).query(demand_m)
        pull = weight * (distance**2 < served)
        mass = np.bincount(owner, pull, count)[:, None]
        moment = np.column_stack([np.bincount(owner, pull * axis, count) for axis in demand_m.T])
        np.divide(moment, mass, out=centres, where=mass > 0)
    return centres


def nearest_distinct(candidates_m: NDArray, centres_m: NDArray) -> NDArray:
    """(centres,): each centre's nearest candidate that no earlier centre took."""
    tree, taken = KDTree(candidates_m), np.zeros(len(candidates_m), bool)
    rows = tree.query(centres_m)[1]
    for place, centre in enumerate(centres_m):
        reach = 1
        while taken[rows[place]]:
            reach = min(4 * reach, tree.n)
            near = tree.query(centre, reach)[1]
            rows[place] = near[taken[near].argmin()]
        taken[rows[place]] = True
    return rows


def _seed(
    demand_m: NDArray, weight: NDArray, served: NDArray, count: int, rng: np.random.Generator
) -> NDArray:
    """Draw points by their share of the cost, and keep the one that lowers it most."""
    points = demand_m - demand_m.mean(axis=0)
    square, rows = (points**2).sum(axis=1), []
    for _ in range(count):
        cost = np.cumsum(weight * served)
        drawn = np.searchsorted(cost, rng.random(_TRIALS) * cost[-1])
        after = (square[drawn, None] + square - 2 * points[drawn] @ points.T).clip(0, served)
        best = (after @ weight).argmin()
        served = after[best]
        rows.append(drawn[best])
    return demand_m[rows]
