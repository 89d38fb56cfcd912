"""The rays of courses, and their gains, for vertically polarised antennas among concrete walls.

A path of length L has the amplitude λ/(4πL), times one factor for each turn:

- Fresnel's coefficient at a wall, where the field lies across the plane of incidence;
- Fresnel's coefficient at the ground, where it lies in that plane;
- the loss of a knife edge at a corner or a roof (ITU-R P.526, equation 31).

Treating each turn by itself ignores the mixing of polarisations, which matters only on steep paths.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.buildings.tracing import CORNER, ROOF, SPECULAR, Courses
from ckm.geometry.rays import Rays, dot, unit
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S

# Cited: concrete, in ITU-R P.2040, table 3. Its conductivity changes no coefficient by over 0.1 dB.
_PERMITTIVITY = 5.24
# Chosen: a roof is a wedge, and sends less into its shadow than a knife edge. A bend of 45° loses
# about 8 dB more.
_ROOF_LOSS = 2.0
_UP = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True, eq=False)
class CoursePaths:
    """The `rays` of courses, with the base station as the origin, and (courses,) arrays.

    `gain` is the amplitude, whose sign is that of the reflections. `ground_gain` is that of the
    path that also meets the ground. `walls` counts the walls that reflect it.
    """

    rays: Rays
    gain: NDArray
    ground_gain: NDArray
    walls: NDArray
    departure: NDArray
    arrival: NDArray


def paths_of(courses: Courses, ground_m: NDArray, carrier_hz: float) -> CoursePaths:
    """`ground_m` (courses,) is the z of the ground under each course's receiver."""
    points_m = courses.points_m - courses.points_m[:, :1]
    rows = np.arange(len(ground_m))
    direction, leg_m = unit(np.diff(points_m, axis=1))
    turns = (courses.walls >= 0).sum(axis=1)
    is_specular = courses.kind == SPECULAR
    length_m, receiver_m = leg_m.sum(axis=1), points_m[:, -1]
    departure, arrival = direction[:, 0], -direction[rows, turns]
    wavelength_m, walls = SPEED_OF_LIGHT_M_S / carrier_hz, turns * is_specular

    # A reflection turns the direction by twice the cosine of incidence, along the wall's normal.
    normal, turn = unit(np.diff(direction, axis=1))
    is_reflection = np.arange(turn.shape[1]) < walls[:, None]
    at_walls = np.where(is_reflection, _fresnel(turn / 2, 1.0), 1).prod(axis=1)
    mirror = np.tile(np.eye(3), (len(rows), 1, 1))
    for order in range(walls.max(initial=0)):
        own = normal[:, order] * is_reflection[:, order, None]
        mirror -= 2 * np.einsum("rij,rj->ri", mirror, own)[:, :, None] * own[:, None]

    before_m, after_m = leg_m[:, 0], leg_m[:, 1]
    depth = turn[:, 0] * np.sqrt(2 * before_m * after_m / (wavelength_m * length_m)) - 0.1
    at_edge = np.where(is_specular, 1, 0.452 / (np.sqrt(depth**2 + 1) + depth))
    at_edge *= np.where(courses.kind == ROOF, 1 / (1 + _ROOF_LOSS * turn[:, 0]), 1)
    gain = wavelength_m / (4 * np.pi * length_m) * at_walls * at_edge

    flat_m = length_m * np.hypot(*departure[:, :2].T)
    drop_m = courses.points_m[:, 0, 2] + courses.points_m[:, -1, 2] - 2 * ground_m
    bounced_m = np.hypot(flat_m, drop_m)
    at_ground = _fresnel(np.abs(drop_m) / bounced_m, _PERMITTIVITY) * length_m / bounced_m

    level_edge = unit(np.cross(_UP, normal[:, 0]))[0]
    edge = np.select([courses.kind[:, None] == k for k in (CORNER, ROOF)], [_UP, level_edge], 0)
    anchor_m = (receiver_m + length_m[:, None] * arrival) * (walls > 0)[:, None]
    edge[dot(edge, edge) < 0.5] = 0
    rays = Rays(anchor_m, mirror, points_m[:, 1].copy(), edge, length_m, receiver_m.copy())
    return CoursePaths(rays, gain, gain * at_ground * is_specular, walls, departure, arrival)


def _fresnel(cosine: NDArray, factor: float) -> NDArray:
    """(f·cos θ − √(ε − sin² θ))/(f·cos θ + √(ε − sin² θ)), where f is 1 or ε by polarisation."""
    root = np.sqrt(_PERMITTIVITY - 1 + cosine**2)
    return (factor * cosine - root) / (factor * cosine + root)
