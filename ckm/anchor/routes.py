"""A route: one hypothesis of how a doubtful path came to its receiver.

Unfolded at vertical walls, a path runs straight from the base station to an image of the receiver.
Five numbers give it, on the first axis of an array: the image's AZIMUTH, RISE and horizontal REACH
from the base station; the HEADING in which the path travels as it arrives; and its STRENGTH, the
gain in dB at one metre. Its kind says how the image moves when the receiver does.
"""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import Rays, unit
from ckm.anchor.readings import UP, Gauge
from ckm.anchor.unfolding import upright_mirrors

AZIMUTH, RISE, REACH, HEADING, STRENGTH = range(5)

WALL, STREET, CORNER, EVEN, ODD, EDGE = range(6)
"""One wall; two parallel ones; two at right angles; any even or odd number; a vertical edge."""

PARITY = np.array([-1, 1, 1, 1, -1, 0], np.float32)
"""How far the departure turns when the heading turns by 1."""

CONCENTRATION = np.array([1000, 100, 100, 1, 1, 1], np.float32)
"""1/variance of the heading about `usual_heading`: 2° for a wall, and 6° for a pair's angle."""

GROUND_M = 1.5
"""A handset's height. An image lies twice this lower if its path meets the ground."""


def direct(position_m: NDArray) -> NDArray:
    """The lines of sight (5, ...) to positions (3, ...), with a strength of 0."""
    x, y, z = position_m
    azimuth = np.arctan2(y, x)
    return np.stack([azimuth, z, np.hypot(x, y), azimuth, np.zeros_like(x)])


def usual_rise(position_m: NDArray, gauge: Gauge) -> NDArray:
    """Halfway between the receiver and its image in the ground, where slopes are measured."""
    return position_m[2] - GROUND_M * float(gauge.measured[UP])


def usual_heading(azimuth: NDArray, reach: NDArray, kind: NDArray, position_m: NDArray) -> NDArray:
    """What the kind implies, and for a free kind away from the base station.

    One wall bisects the receiver and its image. If its normal has the azimuth n, it turns the
    azimuth φ into 2n + π − φ. Parallel walls keep φ, and a corner sends the path back.
    """
    x, y = position_m[:2]
    normal = np.arctan2(reach * np.sin(azimuth) - y, reach * np.cos(azimuth) - x)
    paired = azimuth + np.float32(np.pi) * (kind == CORNER)
    implied = np.where(kind == WALL, 2 * normal + np.pi - azimuth, paired)
    return np.where(kind < EVEN, implied, np.arctan2(y, x))


def expected(route: NDArray, kind: NDArray, step_m: NDArray, gauge: Gauge) -> NDArray:
    """The readings (5, ...) of a receiver that stands `step_m` (3, ...) from the route's own.

    A step of a along the heading and b across it makes the reach √((reach + a)² + b²), and turns
    the heading by δ = atan(b/(reach + a)) and the departure by parity·δ. An edge is taken to stand
    halfway, so its heading turns twice as fast.
    """
    azimuth, rise, reach, heading, strength = route
    cos, sin, parity = np.cos(heading), np.sin(heading), PARITY[kind]
    along, across = reach + step_m[0] * cos + step_m[1] * sin, step_m[1] * cos - step_m[0] * sin
    turn, flat, rise = np.arctan2(across, along), along**2 + across**2, rise + step_m[2]
    length = np.sqrt(flat + rise**2 + 1e-12)
    departure = gauge.read(azimuth + parity * turn, np.arctan2(rise, np.sqrt(flat)))
    course, level = heading + (2 - parity**2) * turn, strength - 20 * np.log10(length)
    return np.stack([*departure, length, course, level])


def as_rays(route: NDArray, kind: NDArray, receiver_m: NDArray) -> Rays:
    """The rays of routes (5, rays) that end at receivers (rays, 3)."""
    azimuth, rise, reach, heading, _ = route
    (leaving, length), (departure, _) = (
        unit(np.stack([reach * np.cos(angle), reach * np.sin(angle), rise], axis=-1))
        for angle in (heading, azimuth)
    )
    back = length[:, None] * leaving
    return Rays(
        anchor_m=receiver_m - back,
        mirror=upright_mirrors(leaving, departure, PARITY[kind] < 0),
        edge_m=receiver_m - back / 2,
        edge=np.outer(kind == EDGE, [0.0, 0.0, 1.0]),
        length_m=length,
        receiver_m=receiver_m,
    )
