"""Inferring each labelled path's anchor, mirrors and edge. The base station is the origin."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ckm.anchor.rays import Rays, dot, unit

# Tracers round what they write, and InSite's delays are 0.03% long. Both tolerances leave room for
# that several times over, and still tell apart the walls of one street.
SAME_ANGLE_RAD = 2e-3
_SAME_PLACE = 5e-3  # As a share of the typical path length.
_LINKS = 8  # Neighbours per point that keep a cluster connected.
_PLAN, _UP = np.array([1.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Observed:
    """One row per labelled path. A count is −1 where the site does not give it."""

    receiver_m: NDArray
    length_m: NDArray
    departure: NDArray
    arrival: NDArray
    reflections: NDArray
    diffractions: NDArray


@dataclass(frozen=True, eq=False)
class Unfolded:
    """Rays that share an anchor in plan view have one `family`. Family 0 is line of sight.

    A wall's reflections with and without a ground bounce are one family, and are blocked together.
    """

    rays: Rays
    family: NDArray


def unfold(paths: Observed) -> Unfolded:
    """The anchor of a path of length L that reaches x from the direction r is x + L·r.

    Vertical walls, level floors and vertical edges all keep a path's slope: it is `level`.
    """
    anchor = paths.receiver_m + paths.length_m[:, None] * paths.arrival
    near = _SAME_PLACE * np.median(paths.length_m)
    level = np.abs(np.abs(paths.departure[:, 2]) - np.abs(paths.arrival[:, 2])) < SAME_ANGLE_RAD
    bent = _is_diffracted(paths, anchor, level, near)
    source = _cluster(np.column_stack([anchor, 2 * near * bent]), near)
    mirror = _mirrors(paths, anchor, source, near)
    edge_m, edge = np.zeros((2, *anchor.shape))
    plan = anchor[:, :2].copy()
    if bent.any():
        anchor[bent], mirror[bent], edge_m[bent], edge[bent] = (
            part[bent] for part in _edges(paths, mirror, level)
        )
        # All paths by way of one vertical edge leave in the same azimuth.
        corner = bent & level
        plan[corner] = unit(paths.departure[corner] * _PLAN)[0][:, :2] * near / SAME_ANGLE_RAD
    keys = np.column_stack([plan, 2 * near * bent * (1 + level)])
    family = _cluster(np.vstack([np.zeros(3), keys]), near)[1:]
    rays = Rays(anchor, mirror, edge_m, edge, paths.length_m, paths.receiver_m)
    return Unfolded(rays, family)


def _cluster(points: NDArray, radius: float) -> NDArray:
    """Number groups of points that lie within `radius` of each other, the first point's as 0."""
    _, first, cell = np.unique(
        np.rint(points * (4 / radius)), axis=0, return_index=True, return_inverse=True
    )
    distance, other = KDTree(points[first]).query(
        points[first], _LINKS, distance_upper_bound=radius
    )
    one, link = np.nonzero(np.isfinite(distance))
    graph = coo_array((np.ones(len(one)), (one, other[one, link])), shape=(len(first),) * 2)
    count, group = connected_components(graph, directed=False)
    group = group[cell.ravel()]
    return (group - group[0]) % count


def _is_diffracted(paths: Observed, anchor: NDArray, level: NDArray, near: float) -> NDArray:
    """Without counts, an edge is a lone anchor whose path changes slope or shares an azimuth."""
    if (paths.diffractions >= 0).all():
        return paths.diffractions > 0
    group = _cluster(anchor, near)
    lone = (np.bincount(group)[group] == 1) & (unit(anchor)[1] > near)
    heading = _cluster(unit(paths.departure * _PLAN)[0], SAME_ANGLE_RAD / 100)
    distinct = np.unique(np.column_stack([heading, paths.receiver_m]), axis=0)[:, 0].astype(int)
    guess = lone & (~level | (np.bincount(distinct)[heading] > 2))
    return np.where(paths.diffractions < 0, guess, paths.diffractions > 0)


def upright_mirrors(leaving: NDArray, departure: NDArray, odd: NDArray) -> NDArray:
    """The product of vertical walls and level floors that turns `leaving` into `departure`.

    In plan, an even number of walls turns an azimuth φ into θ + φ, and an `odd` one into θ − φ.
    """
    sign = np.where(odd, -1.0, 1.0)
    turn = np.arctan2(departure[:, 1], departure[:, 0])
    turn -= sign * np.arctan2(leaving[:, 1], leaving[:, 0])
    mirror = np.zeros((len(leaving), 3, 3))
    mirror[:, 0, 0], mirror[:, 0, 1] = np.cos(turn), -sign * np.sin(turn)
    mirror[:, 1, 0], mirror[:, 1, 1] = np.sin(turn), sign * np.cos(turn)
    mirror[:, 2, 2] = np.where(leaving[:, 2] * departure[:, 2] < -1e-12, -1, 1)
    return mirror


def _mirrors(paths: Observed, anchor: NDArray, source: NDArray, near: float) -> NDArray:
    """Of the mirrors that a path could have, the likeliest that fits all paths with its anchor."""
    leaving, departure = -paths.arrival, paths.departure
    normal = unit(anchor * _PLAN)[0]
    folded = leaving - 2 * dot(leaving, normal)[:, None] * normal
    one_wall = unit((folded - departure) * _PLAN)[1] < 5 * SAME_ANGLE_RAD
    walls = paths.reflections - (leaving[:, 2] * departure[:, 2] < -1e-12)
    odd = np.where(
        paths.reflections < 0, one_wall & (unit(anchor * _PLAN)[1] > near), walls % 2 == 1
    )

    seen = np.zeros((source.max() + 1, 3, 3))
    np.add.at(seen, source, departure[:, :, None] * leaving[:, None, :])
    seen /= np.bincount(source)[:, None, None]
    tilted = _householder(leaving - departure)
    single = (paths.reflections == 1) | (paths.reflections < 0) & ~one_wall
    upright = upright_mirrors(leaving, departure, odd)
    options = np.stack(
        [
            np.where((paths.reflections == 1)[:, None, None], tilted, upright),
            upright_mirrors(leaving, departure, ~odd),
            np.where(single[:, None, None], tilted, upright),
            _procrustes(seen[source], np.where(paths.reflections < 0, odd, paths.reflections % 2)),
        ]
    )
    # The mean of |M·leaving − departure|² = 2 − 2⟨M, seen⟩ over the anchor's paths. Later options
    # are rarer or freer to fit anything, so they must be far better to win.
    miss = (2 - 2 * np.einsum("orij,rij->or", options, seen[source])).clip(0) + 1e-12
    best = (miss * np.array([1, 10, 30, 1e4])[:, None]).argmin(axis=0)
    return options[best, np.arange(len(source))]


def _householder(normals: NDArray) -> NDArray:
    """I − 2nnᵀ, the reflection in a plane with unit normal n."""
    normal = unit(normals)[0]
    return np.eye(3) - 2 * normal[:, :, None] * normal[:, None, :]


def _procrustes(seen: NDArray, odd: NDArray) -> NDArray:
    """The orthogonal matrices of given parity that best match sums of departure ⊗ leaving."""
    left, _, right = np.linalg.svd(seen)
    left[:, :, 2] *= (np.linalg.det(left @ right) * np.where(odd, -1, 1))[:, None]
    return left @ right


def _edges(
    paths: Observed, mirror: NDArray, level: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Anchor, mirror, edge point and edge direction, were each path diffracted.

    With no reflection, the two legs meet at the edge: s·d = x + (L − s)·r, for the departure d
    and the arrival r. Otherwise a path that keeps its slope is given a vertical edge halfway, and
    any other a level edge across it, at the height that fits: s·d_z = x_z + (L − s)·|r_z|.
    """
    length, departure, arrival = paths.length_m, paths.departure, paths.arrival
    bend = departure + arrival
    end = paths.receiver_m + length[:, None] * arrival
    meeting = dot(end, bend) / dot(bend, bend).clip(1e-12)
    direct = unit(end - meeting[:, None] * bend)[1] < SAME_ANGLE_RAD * length
    rise = departure[:, 2] + np.abs(arrival[:, 2])
    at_height = (paths.receiver_m[:, 2] + length * np.abs(arrival[:, 2])) / np.where(rise, rise, 1)
    before = np.select([direct, level], [meeting, length / 2], at_height)
    before = before.clip(1e-3 * length, (1 - 1e-3) * length)

    slope = np.where(arrival[:, 2] < 0, -1, 1) * departure[:, 2]
    onward = -unit(arrival * _PLAN)[0] * np.sqrt(1 - slope**2)[:, None] + slope[:, None] * _UP
    leaving = np.select([direct[:, None], level[:, None]], [departure, -arrival], onward)
    upright = upright_mirrors(leaving, departure, np.linalg.det(mirror[:, :2, :2]) < 0)
    edge_m = paths.receiver_m + (length - before)[:, None] * arrival
    across = np.cross(_UP, leaving + arrival)
    across = np.where(unit(across)[1][:, None] > 1e-6, across, np.cross(_UP, leaving))
    return (
        edge_m - before[:, None] * leaving,
        np.where(direct[:, None, None], np.eye(3), upright),
        edge_m,
        np.where(level[:, None], _UP, unit(across)[0]),
    )
