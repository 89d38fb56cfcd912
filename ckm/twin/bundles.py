"""Any forecast as a few directions, each with a chance. That is how two maps are compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.forecast import Forecast

_SAME_PATH_RAD = np.radians(2.5)  # A street map's walls are about 2° and a metre or two off.
_NO_PATH_DB = -400.0
DYNAMIC_DB = 25.0
"""A path this far under another hardly matters beside it, and a sweep does not find it."""


@dataclass(frozen=True, eq=False)
class Bundles:
    """(receivers, bundles) arrays, with a last axis of 3 for directions. Spare ones have chance 0.

    `level_db` is the mean gain of a bundle where it exists.
    """

    departure: NDArray
    arrival: NDArray | None
    level_db: NDArray
    chance: NDArray

    def beside(self, other: "Bundles") -> "Bundles":
        """The bundles of both. They have arrivals only if both do."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        parts: list[Any] = [None if a is None or b is None else np.hstack([a, b]) for a, b in pairs]
        return Bundles(*parts)


def bundle(forecast: Forecast, count: int, width_rad: float) -> tuple[Bundles, NDArray]:
    """Gather paths around the `count` most promising directions, and say which path leads each."""
    weight = forecast.weight / forecast.weight.sum(axis=1, keepdims=True).clip(1e-30)
    visible, everyone = forecast.visible.astype(np.float32), np.arange(len(weight))
    chance = (weight[:, None, :] @ visible)[:, 0]
    # Capacity grows slowly with power: a path 12 dB stronger is worth twice the chance.
    promise = chance * forecast.power**0.25
    leaders, members = [], []
    for _ in range(count):
        leader = promise.argmax(axis=1)
        cosine = (forecast.departure @ forecast.departure[everyone, leader, :, None])[..., 0]
        member = (cosine > np.cos(width_rad)) & (promise > 0)
        promise = promise * ~member
        leaders.append(leader)
        members.append(member)
    leader, power = np.stack(leaders, axis=1), np.stack(members, axis=1) * forecast.power[:, None]
    received = visible @ power.swapaxes(1, 2)
    share = weight[..., None] * (received > 0)
    total = share.sum(axis=1)
    level_db = (share * levels_db(received)).sum(axis=1) / total.clip(1e-30)
    pull = power * chance[:, None] / power.max(axis=2, keepdims=True).clip(1e-37)
    arrival = forecast.arrival
    found = Bundles(
        departure=unit(pull @ forecast.departure)[0],
        arrival=None if arrival is None else arrival[everyone[:, None], leader],
        level_db=np.where(total > 0, level_db, _NO_PATH_DB),
        chance=total.clip(0, 1),
    )
    return found, leader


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


def agreement(guess: NDArray, guess_db: NDArray, found: NDArray, found_db: NDArray) -> NDArray:
    """How far each of n found paths bears out each of m guesses, from 0 to 1: (..., m, n).

    Capacity is about linear in dB, so a path counts for less the weaker it is than the guess.
    """
    shortfall = (guess_db[..., None] - found_db[..., None, :]).astype(np.float32) / DYNAMIC_DB
    return likeness(guess, found) * (1 - shortfall).clip(0, 1)


def levels_db(power: NDArray) -> NDArray:
    return np.where(power > 0, 10 * np.log10(power.clip(1e-37)), _NO_PATH_DB).astype(np.float32)


def turned(directions: NDArray, step: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Unit vectors moved by a `step` in `as_measured`, on their own side of the array."""
    moved = as_measured(directions, mirror_axis) + step
    if mirror_axis is not None:
        depth = np.sqrt((1 - (moved**2).sum(axis=-1)).clip(0))
        moved = moved + np.copysign(depth, directions @ mirror_axis)[..., None] * mirror_axis
    return unit(moved)[0].astype(np.float32)
