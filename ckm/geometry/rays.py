"""Carrying a path from the receiver that measured it to another position, by the image method.

A specular path, unfolded at each wall that reflects it, is a straight line from a mirror image of
the base station. That image is the path's virtual anchor, and it stays where it is when the
receiver moves (Allen and Berkley, JASA 65, 1979). With the anchor a and the product M of the
reflections, the path at position x has

    length L = |a − x|,    arrival (a − x)/L,    departure M·(x − a)/L,    amplitude ∝ 1/L.

A diffracted path also bends once, at the point of an edge that makes it shortest (Keller, JOSA 52,
1962). `carrying.diffract` has its equations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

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

    @cached_property
    def rows(self) -> NDArray:
        """(rays, `carrying.WIDTH`): the form that compiled code takes."""
        from ckm.geometry.carrying import fill_bend_scales

        parts = self.anchor_m, self.mirror.reshape(-1, 9), self.edge_m, self.edge, self.length_m
        rows = np.column_stack([*parts, np.zeros(len(self.edge))])
        fill_bend_scales(rows, np.array(self.receiver_m, float, order="C"))
        return rows

    def carry(self, rays: NDArray, positions_m: NDArray) -> CarriedPaths:
        """The rays with the numbers `rays` (...), as they are at positions (..., 3)."""
        return carried(self.rows, rays, positions_m)


def carried(rows: NDArray, rays: NDArray, positions_m: NDArray) -> CarriedPaths:
    """`Rays.carry`, for the `rows` of any rays."""
    from ckm.geometry.carrying import carry_each

    positions = np.array(np.broadcast_to(positions_m, (*rays.shape, 3)), float, order="C")
    found = carry_each(rows, np.array(rays, np.int64).ravel(), positions.reshape(-1, 3))
    found = found.reshape(*rays.shape, found.shape[1])
    return CarriedPaths(found[..., 0], found[..., 1:4], found[..., 4:7], found[..., 7])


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
    mirror[:, 0, 0] = np.cos(turn)
    mirror[:, 0, 1] = -sign * np.sin(turn)
    mirror[:, 1, 0] = np.sin(turn)
    mirror[:, 1, 1] = sign * np.cos(turn)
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
