"""The virtual anchors of exact paths, in closed form. The base station is the origin.

A specular path of length L = c·delay that reaches x from the direction r has its anchor at

    a = x + L·r.

Paths whose anchors coincide in plan view met the same walls, and form one cluster. The reflections
M that turn the unfolded ray into the departure follow from the two directions (`_mirrors`). A
diffracted path also needs its edge (`_edges`).

This works only for labels as exact as a ray tracer's, and `is_exact` tests for that.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ckm.geometry.rays import Rays, dot, unit, upright_mirrors
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Interaction, Multipath
from ckm.radio.survey import Survey

# Chosen: tracers round what they write, and Wireless InSite's delays are 0.03% too long. These two
# tolerances allow for that several times over, and still tell apart the walls of one street.
SAME_ANGLE_RAD = 2e-3
_SAME_PLACE = 5e-3  # As a share of the median path length.
_LINKS = 8  # Chosen: this many neighbours per point keep a group connected.

# Chosen, for `is_exact`. It looks at each receiver's 3 strongest paths, and takes one within 0.1
# rad of the straight line for a line of sight. A quarter of them must agree with the geometry.
# Fewer than that agree by chance under an error of 1°, or of 1 m at a range of 100 m.
_STRONGEST, _ROUGHLY_RAD, _QUORUM = 3, 0.1, 0.25
_PLAN, _UP = np.array([1.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class ExactPaths:
    """One row per labelled path. A count is −1 where the site does not give it."""

    receiver_m: NDArray
    length_m: NDArray
    departure: NDArray
    arrival: NDArray
    reflections: NDArray
    diffractions: NDArray

    @staticmethod
    def of(paths: Multipath, receivers_m: NDArray) -> "ExactPaths":
        """From paths with delays and arrivals, and the receiver (paths, 3) of each one present."""
        present, arrival = paths.present, paths.arrival
        assert arrival is not None and paths.delay_s is not None
        return ExactPaths(
            receiver_m=receivers_m,
            length_m=(SPEED_OF_LIGHT_M_S * paths.delay_s[present]).clip(1e-6),
            departure=paths.departure[present],
            arrival=arrival[present],
            reflections=paths.interaction_counts(Interaction.REFLECTION)[present],
            diffractions=paths.interaction_counts(Interaction.DIFFRACTION)[present],
        )


@dataclass(frozen=True, eq=False)
class Unfolded:
    """The paths as rays, and the `cluster` of each. Cluster 0 is the line of sight.

    A wall's reflections with and without a ground bounce are one cluster, and are blocked together.
    """

    rays: Rays
    cluster: NDArray


def unfold(paths: ExactPaths) -> Unfolded:
    """Find each path's anchor, reflections and edge, and group the paths into clusters.

    A path is called `level` if it arrives with the slope that it left with. Vertical walls, level
    ground and vertical edges all keep the slope.
    """
    anchor = paths.receiver_m + paths.length_m[:, None] * paths.arrival
    near = _SAME_PLACE * np.median(paths.length_m)
    level = np.abs(np.abs(paths.departure[:, 2]) - np.abs(paths.arrival[:, 2])) < SAME_ANGLE_RAD
    bent = _is_diffracted(paths, anchor, level, near)
    source = _group_nearby(np.column_stack([anchor, 2 * near * bent]), near)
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
    cluster = _group_nearby(np.vstack([np.zeros(3), keys]), near)[1:]
    rays = Rays(anchor, mirror, edge_m, edge, paths.length_m, paths.receiver_m)
    return Unfolded(rays, cluster)


def _group_nearby(points: NDArray, radius: float) -> NDArray:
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


def _is_diffracted(paths: ExactPaths, anchor: NDArray, level: NDArray, near: float) -> NDArray:
    """Which paths are diffracted: as the site says, or else by a guess.

    The guess is a path that shares its anchor with no other, and that either changes its slope or
    leaves in the very azimuth of paths to other receivers, as paths by way of one corner do.
    """
    if (paths.diffractions >= 0).all():
        return paths.diffractions > 0
    group = _group_nearby(anchor, near)
    lone = (np.bincount(group)[group] == 1) & (unit(anchor)[1] > near)
    azimuth_group = _group_nearby(unit(paths.departure * _PLAN)[0], SAME_ANGLE_RAD / 100)
    distinct = np.unique(np.column_stack([azimuth_group, paths.receiver_m]), axis=0)[:, 0].astype(
        int
    )
    guess = lone & (~level | (np.bincount(distinct)[azimuth_group] > 2))
    return np.where(paths.diffractions < 0, guess, paths.diffractions > 0)


def _mirrors(paths: ExactPaths, anchor: NDArray, source: NDArray, near: float) -> NDArray:
    """The reflection matrix M (paths, 3, 3) of each path.

    There are four candidates: the usual walls, walls of the other parity, one tilted plane, and any
    orthogonal matrix. The one that best fits all paths with the same anchor (`source`) is taken.
    """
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
    # are rarer or freer to fit anything, so they must be better by these chosen factors to win.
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
    paths: ExactPaths, mirror: NDArray, level: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each path's anchor, reflections, edge point and edge direction, if it is diffracted.

    Let d be the departure, r the arrival, and s the length before the edge. With no reflection, the
    two legs meet at the edge, so s·d = x + (L − s)·r. Otherwise a path that keeps its slope is
    given a vertical edge halfway. Any other is given a level edge across it, at the height where
    s·d_z = x_z + (L − s)·|r_z|.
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


def is_exact(survey: Survey) -> bool:
    """Whether each path can be unfolded as it stands, for a survey whose receivers all have paths.

    Stated errors decide if they can. Otherwise the paths must agree with the geometry to within
    rounding: the lines of sight if there seem to be any, and else the reflections.
    """
    paths = survey.paths.strongest(_STRONGEST)
    arrival, present = paths.arrival, paths.present
    if arrival is None or paths.delay_s is None or survey.mirror_axis is not None:
        return False
    receiver = np.nonzero(present)[0]
    position = (survey.positions_m - survey.transmitter_m)[receiver]
    toward, distance = unit(position)
    angles = _stated_as_angles(survey, float(np.median(distance)))
    if any(angle > SAME_ANGLE_RAD / 4 for angle in angles if angle is not None):
        return False
    if None not in angles:
        return True

    departure, arrival = paths.departure[present], arrival[present]
    length = (SPEED_OF_LIGHT_M_S * paths.delay_s[present]).clip(1e-6)
    anchor = position / length[:, None] + arrival  # In units of the path's length.
    pointing = unit(departure - toward)[1]
    agrees = (np.maximum(pointing, unit(anchor)[1]) < SAME_ANGLE_RAD) | _turns_once(
        anchor, departure, arrival
    )
    codes = (
        np.full(len(receiver), -1) if paths.interactions is None else paths.interactions[present]
    )
    in_sight = np.where(codes < 0, pointing < _ROUGHLY_RAD, codes == 0)
    if in_sight.any():
        return len(set(receiver[in_sight & agrees])) >= _QUORUM * len(set(receiver[in_sight]))
    agrees |= _keeps_its_slope(anchor, departure, arrival)
    return bool((codes > 0).all() or agrees.mean() >= _QUORUM)


def _stated_as_angles(survey: Survey, range_m: float) -> list[float | None]:
    """Each stated error as the angle that it spans at this range. An unstated offset is 0."""
    stated, per_second = survey.accuracy, SPEED_OF_LIGHT_M_S / range_m
    return [
        stated.departure_rad,
        stated.arrival_rad,
        stated.heading_rad or 0,
        stated.position_m and stated.position_m / range_m,
        stated.delay_s and stated.delay_s * per_second,
        (stated.clock_s or 0) * per_second,
    ]


def _turns_once(anchor: NDArray, departure: NDArray, arrival: NDArray) -> NDArray:
    """Whether a path has one bend, at a share s of its length: a = s·(departure + arrival)."""
    along, bend = unit(departure + arrival)
    share = dot(anchor, along) / bend
    gap = unit(anchor - (share * bend)[:, None] * along)[1]
    return (gap < SAME_ANGLE_RAD / 4) & (np.abs(share - 0.5) < 0.48) & (bend > 10 * SAME_ANGLE_RAD)


def _keeps_its_slope(anchor: NDArray, departure: NDArray, arrival: NDArray) -> NDArray:
    """Whether a path fits vertical walls, which keep its slope and its anchor's height."""
    miss = np.abs(departure[:, 2] + arrival[:, 2]) + np.abs(anchor[:, 2])
    return miss < SAME_ANGLE_RAD * np.abs(arrival[:, 2]) - 1e-9
