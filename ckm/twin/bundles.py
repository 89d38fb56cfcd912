"""Any forecast as a few directions, each with a chance. That is how two maps are compared."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.forecast import Forecast

_WIDTH_RAD = np.radians(1.5)  # Under a beam's width, for arrays up to 64 elements across.
_SAME_PATH_RAD = np.radians(2.5)  # A street map's walls are about 2° and a metre or two off.
NO_PATH_DB = -400.0


@dataclass(frozen=True, eq=False)
class Bundles:
    """(receivers, bundles) arrays, with a last axis of 3 for directions. Spare ones have chance 0.

    `level_db` is the mean gain of a bundle where it exists.
    """

    departure: NDArray
    arrival: NDArray | None
    level_db: NDArray
    chance: NDArray


def bundle(forecast: Forecast, count: int) -> tuple[Bundles, NDArray, NDArray]:
    """Gather paths around the `count` most promising directions.

    Also gives each bundle's leading path (receivers, bundles), and whether each scenario has the
    bundle (receivers, scenarios, bundles).
    """
    weight = forecast.weight / forecast.weight.sum(axis=1, keepdims=True).clip(1e-30)
    visible, everyone = forecast.visible.astype(np.float32), np.arange(len(weight))
    chance = (weight[:, None, :] @ visible)[:, 0]
    # Capacity grows slowly with power: a path 12 dB stronger is worth twice the chance.
    promise = chance * forecast.power**0.25
    leaders, members = [], []
    for _ in range(count):
        leader = promise.argmax(axis=1)
        cosine = (forecast.departure @ forecast.departure[everyone, leader, :, None])[..., 0]
        member = (cosine > np.cos(_WIDTH_RAD)) & (promise > 0)
        promise = promise * ~member
        leaders.append(leader)
        members.append(member)
    leader, power = np.stack(leaders, axis=1), np.stack(members, axis=1) * forecast.power[:, None]
    received = visible @ power.swapaxes(1, 2)
    seen = received > 0
    share = weight[..., None] * seen
    total = share.sum(axis=1)
    level_db = (share * 10 * np.log10(received.clip(1e-37))).sum(axis=1) / total.clip(1e-30)
    pull = power * chance[:, None] / power.max(axis=2, keepdims=True).clip(1e-37)
    arrival = forecast.arrival
    found = Bundles(
        departure=unit(pull @ forecast.departure)[0],
        arrival=None if arrival is None else arrival[everyone[:, None], leader],
        level_db=np.where(total > 0, level_db, NO_PATH_DB),
        chance=total.clip(0, 1),
    )
    return found, leader, seen


def as_measured(directions: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Directions (..., 3) without what an array that cannot tell front from back is blind to."""
    if mirror_axis is None:
        return directions
    axis = mirror_axis.astype(directions.dtype)
    return directions - (directions @ axis)[..., None] * axis


def likeness(a: NDArray, b: NDArray) -> NDArray:
    """exp(−‖a − b‖²/2σ²) of shape (..., m, n), for directions (..., m, 3) and (..., n, 3)."""
    square_a, square_b = (np.einsum("...i,...i->...", x, x) for x in (a, b))
    apart = square_a[..., None] + square_b[..., None, :] - 2 * a @ b.swapaxes(-1, -2)
    return np.exp(apart.clip(0, 0.1) * float(-0.5 / _SAME_PATH_RAD**2))


def turned(directions: NDArray, step: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Unit vectors moved by a `step` in `as_measured`, on their own side of the array."""
    moved = as_measured(directions, mirror_axis) + step
    if mirror_axis is not None:
        depth = np.sqrt((1 - (moved**2).sum(axis=-1)).clip(0))
        moved = moved + np.copysign(depth, directions @ mirror_axis)[..., None] * mirror_axis
    return unit(moved)[0].astype(np.float32)
