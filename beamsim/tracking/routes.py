"""Routes that keep to the streets, and the errors of a moving user's fixes.

The streets are a graph that joins neighbouring receivers. A route is a chain of shortest paths
between random places, where a step near a wall counts for more. It is smoothed, and then followed
at a constant speed. It grows as it is followed and forgets its past, so it can last any time.
"""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim_datasets.sites.site import Site
from ckm.geometry.positions import spacing

# These are chosen.
_REACHES = (1.5, 2.3, 3.2, 4.5)  # In spacings. The first that joins a quarter of the site is used.
_WALL_COST, _WALL_M = 4.0, 2.0  # What a step along a wall costs extra, and how far that reaches.
_LEG_M, _DESTINATIONS = 150.0, 8
_SMOOTHING_SPACINGS, _STEPS_PER_SPACING = 1.0, 4
FIX_MEMORY_S = 10.0


class Route(Protocol):
    """A user's way. `Trip` is the other kind."""

    @property
    def duration_s(self) -> float: ...

    def at(self, seconds: NDArray) -> NDArray:
        """The positions (n, 3) at times (n,). No call's first time is before the last call's."""


class Streets:
    """The graph of the receivers that have a path, without yards that no street reaches."""

    def __init__(self, site: Site, *others: Site) -> None:
        covered_m = np.vstack([own.positions_m[own.covered] for own in (site, *others)])
        self.positions_m = positions_m = np.unique(covered_m, axis=0)
        self.spacing_m, count = spacing(positions_m), len(positions_m)
        tree = KDTree(positions_m)
        for reach in _REACHES:
            pairs = tree.query_pairs(reach * self.spacing_m, output_type="ndarray")
            one, other = pairs.astype(np.int32).T  # SciPy 1.13's graphs take no other type.
            length_m = np.linalg.norm(positions_m[one] - positions_m[other], axis=1)
            both_ways = np.append(one, other), np.append(other, one)
            graph = coo_array((np.tile(length_m, 2), both_ways), (count, count)).tocsr()
            part = connected_components(graph, directed=False)[1]
            sizes = np.bincount(part)
            if sizes.max() >= count / 4:
                break
        if sizes.max() < 8:
            raise InputError(
                f"`routes`: the receivers of {site.name} are too few or too scattered to form "
                "streets. Give a file of timed positions, or a site with a grid of receivers."
            )
        self.starts = np.flatnonzero(sizes[part] >= sizes.max() / 5)
        # A receiver with fewer neighbours than most stands at a wall.
        neighbours = np.diff(graph.indptr)
        if (at_wall := neighbours < np.median(neighbours)).any():
            clear_m = KDTree(positions_m[at_wall]).query(positions_m)[0]
            graph.data *= (1 + _WALL_COST * np.exp(-clear_m / _WALL_M))[graph.indices]
        self._graph = graph

    def leg(self, start: int, heading: NDArray, rng: np.random.Generator) -> NDArray:
        """The receivers on the way to a far place. Of some at random, the one most nearly ahead."""
        limit = max(_LEG_M, 30 * self.spacing_m)
        cost, before = dijkstra(self._graph, indices=start, limit=limit, return_predecessors=True)
        reached = np.flatnonzero(np.isfinite(cost))
        far = reached[cost[reached] >= cost[reached].max() / 2]
        ends = rng.choice(far, _DESTINATIONS)
        offsets_m = self.positions_m[ends] - self.positions_m[start]
        ahead = offsets_m @ heading / np.linalg.norm(offsets_m, axis=1)
        # Any turn up to a right angle will do, so that routes also take side streets.
        way = [int(ends[ahead.clip(max=0).argmax()])]
        while way[-1] != start:
            way.append(before[way[-1]])
        return np.array(way[::-1])


class StreetRoute:
    """A random `Route` along the streets. The speed does not change which way it takes."""

    def __init__(
        self, streets: Streets, speed_m_s: float, duration_s: float, rng: np.random.Generator
    ) -> None:
        self.duration_s, self._speed_m_s = duration_s, speed_m_s
        self._streets, self._rng = streets, rng
        self._end = int(rng.choice(streets.starts))
        self._heading: NDArray = np.zeros(3)
        width = _SMOOTHING_SPACINGS * _STEPS_PER_SPACING
        kernel = np.exp(-((np.arange(-3 * width, 3 * width + 1) / width) ** 2) / 2)
        self._kernel = kernel / kernel.sum()
        self._points_m = streets.positions_m[[self._end]]
        self._along_m: NDArray = np.zeros(1)
        self._unsmoothed_m = self._points_m.repeat(len(kernel) - 1, axis=0)

    def at(self, seconds: NDArray) -> NDArray:
        along_m = self._speed_m_s * seconds
        while along_m.max() > self._along_m[-1]:
            kept = slice(max(0, int(np.searchsorted(self._along_m, along_m.min())) - 1), None)
            self._points_m, self._along_m = self._points_m[kept], self._along_m[kept]
            self._grow()
        return np.column_stack([np.interp(along_m, self._along_m, x) for x in self._points_m.T])

    def _grow(self) -> None:
        way = self._streets.leg(self._end, self._heading, self._rng)
        corners_m = self._streets.positions_m[way]
        self._end = way[-1]
        self._heading = corners_m[-1] - corners_m[-min(5, len(way))]
        steps = np.arange(1, _STEPS_PER_SPACING * (len(way) - 1) + 1) / _STEPS_PER_SPACING
        fine_m = np.column_stack([np.interp(steps, np.arange(len(way)), x) for x in corners_m.T])
        rough_m = np.vstack([self._unsmoothed_m, fine_m])
        self._unsmoothed_m = rough_m[1 - len(self._kernel) :]
        smooth_m = np.column_stack([np.convolve(x, self._kernel, "valid") for x in rough_m.T])
        length_m = np.linalg.norm(np.diff(smooth_m, axis=0, prepend=self._points_m[-1:]), axis=1)
        self._along_m = np.append(self._along_m, self._along_m[-1] + np.cumsum(length_m))
        self._points_m = np.vstack([self._points_m, smooth_m])


class FixErrors:
    """A Gauss-Markov error along x and y: errors t apart have the correlation exp(−t/10 s)."""

    def __init__(self, users: int, mean_m: float, rng: np.random.Generator) -> None:
        self._deviation_m = mean_m / math.sqrt(math.pi / 2) * np.array([1, 1, 0])
        self._rng = rng
        self._error = rng.standard_normal((users, 3))

    def after(self, seconds: float) -> NDArray:
        """The errors (users, 3), this much later than the last ones."""
        kept = math.exp(-seconds / FIX_MEMORY_S)
        fresh = self._rng.standard_normal(self._error.shape)
        self._error = kept * self._error + math.sqrt(1 - kept**2) * fresh
        return self._deviation_m * self._error
