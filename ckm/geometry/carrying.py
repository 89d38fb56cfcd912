"""The compiled form of `rays`: one ray, as a row of numbers, carried to one position."""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled, inlined

ANCHOR, MIRROR, EDGE_POINT, EDGE, LENGTH, BEND_SCALE, WIDTH = 0, 3, 12, 15, 18, 19, 20
"""Where a row's parts start. `BEND_SCALE` is 0 for a specular ray, and else as `diffract` gives it
at the ray's own receiver."""

# Derived: a diffracted field stops growing within about √(λ/d) of the shadow's boundary. That is
# 0.05 rad at 28 GHz and d = 4 m from the edge, and is used at every carrier.
_SHADOW_WIDTH_RAD = 0.05
# Chosen: a diffracted path is never predicted more than about 10 dB stronger than it was measured.
_MOST_EDGE_GAIN = 3.0

Vector = tuple[float, float, float]


@inlined
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inlined
def unit(a: Vector) -> tuple[Vector, float]:
    """The direction, and the length, which is never quite 0."""
    length = max(np.sqrt(dot(a, a)), 1e-9)
    return plus((0.0, 0.0, 0.0), 1 / length, a), length


@inlined
def vector(rows: NDArray, row: int, start: int) -> Vector:
    return rows[row, start], rows[row, start + 1], rows[row, start + 2]


@compiled
def diffract(
    anchor: Vector, origin: Vector, edge: Vector, position: Vector
) -> tuple[float, Vector, Vector, float]:
    """Apply Keller's law: unrolled around the edge, the path is straight.

    If the two ends lie t₀ and t₁ along the edge, and r₀ and r₁ away from it, the path meets the
    edge at (t₀r₁ + t₁r₀)/(r₀ + r₁). With legs of length s₀ and s₁ and a bend of β radians, the
    amplitude is proportional to 1/(√(s₀s₁(s₀ + s₁))·(2·sin(β/2) + `_SHADOW_WIDTH_RAD`)). That is a
    rough stand-in for the uniform theory of diffraction.
    """
    source, target = plus(anchor, -1.0, origin), plus(position, -1.0, origin)
    t0, t1 = dot(source, edge), dot(target, edge)
    r0, r1 = unit(plus(source, -t0, edge))[1], unit(plus(target, -t1, edge))[1]
    point = plus(origin, (t0 * r1 + t1 * r0) / (r0 + r1), edge)
    leaving, before = unit(plus(point, -1.0, anchor))
    arrival, after = unit(plus(point, -1.0, position))
    bend = unit(plus(leaving, 1.0, arrival))[1]
    scale = 1 / (np.sqrt(before * after * (before + after)) * (bend + _SHADOW_WIDTH_RAD))
    return before + after, leaving, arrival, scale


@inlined
def carry(rays: NDArray, ray: int, position: Vector) -> tuple[float, Vector, Vector, float]:
    """The length, departure and arrival of one of the rays, and the factor on its amplitude."""
    anchor = vector(rays, ray, ANCHOR)
    if rays[ray, BEND_SCALE]:
        edge = vector(rays, ray, EDGE_POINT), vector(rays, ray, EDGE)
        length, leaving, arrival, scale = diffract(anchor, edge[0], edge[1], position)
        scale = min(scale / rays[ray, BEND_SCALE], _MOST_EDGE_GAIN)
    else:
        leaving, length = unit(plus(position, -1.0, anchor))
        arrival, scale = (-leaving[0], -leaving[1], -leaving[2]), rays[ray, LENGTH] / length
    departure = (
        dot(vector(rays, ray, MIRROR), leaving),
        dot(vector(rays, ray, MIRROR + 3), leaving),
        dot(vector(rays, ray, MIRROR + 6), leaving),
    )
    return length, departure, arrival, scale


@compiled
def carry_each(rays: NDArray, chosen: NDArray, positions_m: NDArray) -> NDArray:
    """Rows of what `carry` gives, for the `chosen` rays (count,) at positions (count, 3)."""
    found = np.empty((len(chosen), 8))
    for row in range(len(chosen)):
        length, departure, arrival, scale = carry(rays, chosen[row], vector(positions_m, row, 0))
        found[row, 0], found[row, 7] = length, scale
        for axis in range(3):
            found[row, 1 + axis], found[row, 4 + axis] = departure[axis], arrival[axis]
    return found


@compiled
def fill_bend_scales(rays: NDArray, receivers_m: NDArray) -> None:
    for ray in range(len(rays)):
        anchor, edge = vector(rays, ray, ANCHOR), vector(rays, ray, EDGE)
        if dot(edge, edge) > 0:
            origin, receiver = vector(rays, ray, EDGE_POINT), vector(receivers_m, ray, 0)
            rays[ray, BEND_SCALE] = diffract(anchor, origin, edge, receiver)[3]
