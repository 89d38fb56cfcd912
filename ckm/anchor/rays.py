"""Carrying a labelled path to another position, in closed form.

Unfolded at its mirrors, a specular path is a straight line from an image of the base station,
its anchor. A diffracted path bends once, at the point of an edge that makes it shortest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

# Within about √(λ/d) of the shadow's boundary a diffracted field stops growing: 0.05 rad at
# 28 GHz and 4 m from the edge.
_SHADOW_WIDTH_RAD = 0.05
_MOST_EDGE_GAIN = 3.0  # One label cannot vouch for a path 10 dB stronger than it saw.


@dataclass(frozen=True, eq=False)
class Carried:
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

    def carry(self, rays: NDArray, positions_m: NDArray) -> Carried:
        """Move rays (...) to positions (..., 3).

        With anchor a and mirror M, a specular path at x has length L = |a − x|, arrives from
        (a − x)/L, departs along M·(x − a)/L, and has an amplitude in proportion to 1/L.
        """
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
        return Carried(
            length, np.einsum("...ij,...j->...i", self.mirror[rays], leaving), arrival, scale
        )

    def _diffract(self, rays: NDArray, positions_m: NDArray) -> Carried:
        """Keller's law: opened flat around the edge, the path is straight.

        Ends that lie t₀, t₁ along the edge and r₀, r₁ off it are joined at (t₀r₁ + t₁r₀)/(r₀ + r₁).
        With legs s₀, s₁ and a bend β, the amplitude goes as 1/(√(s₀s₁(s₀ + s₁))·β).
        """
        edge, origin = self.edge[rays], self.edge_m[rays]
        ends = np.stack([self.anchor_m[rays] - origin, positions_m - origin])
        along = dot(ends, edge)
        off = unit(ends - along[..., None] * edge)[1]
        point = ((along[0] * off[1] + along[1] * off[0]) / (off[0] + off[1]))[:, None] * edge
        (leaving, arrival), (before, after) = unit(point - ends)
        bend = unit(leaving + arrival)[1]
        scale = 1 / (np.sqrt(before * after * (before + after)) * (bend + _SHADOW_WIDTH_RAD))
        return Carried(before + after, leaving, arrival, scale)


def dot(a: NDArray, b: NDArray) -> NDArray:
    return np.einsum("...i,...i->...", a, b)


def unit(vectors: NDArray) -> tuple[NDArray, NDArray]:
    """Directions (..., 3) and lengths (...), which are never quite 0."""
    length = np.maximum(np.sqrt(dot(vectors, vectors)), 1e-9)
    return vectors / length[..., None], length
