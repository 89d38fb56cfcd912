"""How a reflected path changes when the buildings that reflect it move a little.

Let a wall move outward by δ and turn by θ. A path of length L meets it in the direction u, with u⊥
to the left, s metres from the base station. With the wall's normal n, the receiver's image moves by

    2δ·(n·u) along the path,    2δ·(n·u⊥) + 2θ·(L − s) across it.

That changes the path's length, its departure and its arrival, all linearly in the `poses`.
"""

import numpy as np
from numpy.typing import NDArray

from ckm.buildings.footprints import Footprints
from ckm.buildings.tracing import SPECULAR, Courses
from ckm.geometry.rays import dot, unit


def sensitivity(courses: Courses, footprints: Footprints) -> NDArray:
    """(3, courses, walls, 3): how a path's azimuth, length and heading follow a wall's pose.

    It is 0 for a bend, whose direction hardly tells one corner from the next.
    """
    is_wall = (courses.walls >= 0) & (courses.kind == SPECULAR)[:, None]
    plan_m, count = courses.points_m[..., :2], courses.walls.shape[1]
    direction, leg_m = unit(np.diff(plan_m, axis=1))
    normal, ahead = unit(np.diff(direction, axis=1))[0], direction[:, :count]
    length_m = leg_m.sum(axis=1)[:, None, None]
    left_m = length_m - leg_m.cumsum(axis=1)[:, :count, None]

    arm_m = plan_m[:, 1:-1] - footprints.centres_m[footprints.building[courses.walls]]
    outward = np.dstack([normal, dot(normal, _left_of(arm_m))])
    turn = np.array([0.0, 0.0, 1.0])
    across = 2 * dot(normal, _left_of(ahead))[..., None] * outward + 2 * left_m * turn
    mirrored = ((-1.0) ** np.arange(count))[:, None]  # Each wall swaps left and right.
    departure = mirrored * across / length_m
    length = 2 * dot(normal, ahead)[..., None] * outward
    heading = ((-1.0) ** is_wall.sum(axis=1))[:, None, None] * (departure - 2 * mirrored * turn)
    return np.stack([departure, length, heading]) * is_wall[..., None]


def _left_of(vectors: NDArray) -> NDArray:
    return vectors[..., ::-1] * np.array([-1, 1])
