"""Carrying a path from the receiver that measured it to another position, by the image method.

A specular path, unfolded at each wall that reflects it, is a straight line from a mirror image of
the base station. That image is the path's virtual anchor, and it stays where it is when the
receiver moves (Allen and Berkley, JASA 65, 1979). With the anchor a and the product M of the
reflections, the path at position x has

    length L = |a − x|,    arrival (a − x)/L,    departure M·(x − a)/L,    amplitude ∝ 1/L.

A diffracted path also bends once, at the point of an edge that makes it shortest (Keller, JOSA 52,
1962). `Rays._diffract` has its equations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# Derived: a diffracted field stops growing within about √(λ/d) of the shadow's boundary. That is
# 0.05 rad at 28 GHz and d = 4 m from the edge, and is used at every carrier.
_SHADOW_WIDTH_RAD = 0.05
# Chosen: a diffracted path is never predicted more than about 10 dB stronger than it was measured.
_MOST_EDGE_GAIN = 3.0

ALONG_DISCOUNT = 0.25
"""How much a step along a ray counts as distance, against a step across it.

Shadows are long and narrow, so two receivers on one ray tend to have the same paths. The value was
fitted by hand: capacity hardly changes from 0.12 to 0.4.
"""


@dataclass(frozen=True, eq=False)
class CarriedPaths:
    """Paths at new positions. `scale` multiplies the labelled path's amplitude."""

    length_m: NDArray
    departure: NDArray
    arrival: NDArray
    scale: NDArray


@dataclass(frozen=True, eq=False)
class Rays:
    """One row per labelled path, unfolded into the receiver's side of its mirrors.

    `mirror` (rays, 3, 3) turns a direction that leaves `anchor_m` into the one that leaves the base
    station. `edge` is a unit vector through `edge_m`, or 0 where the path is specular.
    """

    anchor_m: NDArray
    mirror: NDArray
    edge_m: NDArray
    edge: NDArray
    length_m: NDArray
    receiver_m: NDArray

    @cached_property
    def diffracted(self) -> NDArray:
        return dot(self.edge, self.edge) > 0

    def carry(self, rays: NDArray, positions_m: NDArray) -> CarriedPaths:
        """The rays with the numbers `rays` (...), as they are at positions (..., 3)."""
        positions = np.broadcast_to(positions_m, (*rays.shape, 3))
        arrival, length = unit(self.anchor_m[rays] - positions)
        leaving, scale = -arrival, self.length_m[rays] / length
        bent = self.diffracted[rays]
        if bent.any():
            there = self._diffract(rays[bent], positions[bent])
            here = self._diffract(rays[bent], self.receiver_m[rays[bent]])
            length[bent] = there.length_m
            leaving[bent], arrival[bent] = there.departure, there.arrival
            scale[bent] = np.minimum(there.scale / here.scale, _MOST_EDGE_GAIN)
        return CarriedPaths(
            length, np.einsum("...ij,...j->...i", self.mirror[rays], leaving), arrival, scale
        )

    def _diffract(self, rays: NDArray, positions_m: NDArray) -> CarriedPaths:
        """Apply Keller's law: unrolled around the edge, the path is straight.

        If the two ends lie t₀ and t₁ along the edge, and r₀ and r₁ away from it, the path meets the
        edge at (t₀r₁ + t₁r₀)/(r₀ + r₁). With legs of length s₀ and s₁ and a bend of β radians, the
        amplitude is proportional to 1/(√(s₀s₁(s₀ + s₁))·(2·sin(β/2) + `_SHADOW_WIDTH_RAD`)). That
        is a rough stand-in for the uniform theory of diffraction.
        """
        edge, origin = self.edge[rays], self.edge_m[rays]
        ends = np.stack([self.anchor_m[rays] - origin, positions_m - origin])
        along = dot(ends, edge)
        off = unit(ends - along[..., None] * edge)[1]
        point = ((along[0] * off[1] + along[1] * off[0]) / (off[0] + off[1]))[:, None] * edge
        (leaving, arrival), (before, after) = unit(point - ends)
        bend = unit(leaving + arrival)[1]
        scale = 1 / (np.sqrt(before * after * (before + after)) * (bend + _SHADOW_WIDTH_RAD))
        return CarriedPaths(before + after, leaving, arrival, scale)


def dot(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", a, b)


def unit(vectors: NDArray) -> tuple[NDArray, NDArray]:
    """Directions (..., 3) and lengths (...), which are never quite 0."""
    length = np.maximum(np.sqrt(dot(vectors, vectors)), 1e-9)
    return vectors / length[..., None], length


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


def wrap(angle: NDArray, period: float = 2 * np.pi) -> NDArray:
    """The same angle, within half a period of 0."""
    return angle - period * np.rint(angle / period)


def as_measured(directions: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Directions (..., 3) as the array measures them.

    One that cannot tell front from back does not measure the component along its `mirror_axis`.
    """
    if mirror_axis is None:
        return directions
    axis = mirror_axis.astype(directions.dtype)
    return directions - (directions @ axis)[..., None] * axis
