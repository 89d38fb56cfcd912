"""Path clusters: any forecast as a few directions, each with a gain and a chance.

Two forecasts cannot be compared scenario by scenario, so each is reduced to clusters first. Here a
cluster is simply the paths within a small angle of each other. A path that was found agrees with a
predicted one by

    exp(−|a − b|²/2σ²)·clip(1 − shortfall/25 dB, 0, 1),

where a and b are their directions, and the shortfall is how much weaker the found path is.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import as_measured, unit
from ckm.radio.forecast import EXACT_LATTICE, FINE_LATTICE, Detail, Forecast, independent_scenarios

# Chosen: the σ above. A street map's walls are about 2° and a metre or two off.
_SAME_PATH_RAD = np.radians(2.5)
_NO_PATH_DB = -400.0

DYNAMIC_DB = 25.0
"""Chosen: a path this far under another hardly matters, and a beam sweep does not find it."""


@dataclass(frozen=True, eq=False)
class PathClusters:
    """(receivers, clusters) arrays, with a last axis of 3 for directions.

    `level_db` is the mean gain of a cluster where it exists. A spare cluster has a chance of 0.
    """

    departure: NDArray
    arrival: NDArray | None
    level_db: NDArray
    chance: NDArray
    delay_s: NDArray | None = None

    def beside(self, other: "PathClusters") -> "PathClusters":
        """The clusters of both. They have arrivals or delays only if both do."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        parts: list[Any] = [None if a is None or b is None else np.hstack([a, b]) for a, b in pairs]
        return PathClusters(*parts)


def cluster_paths(forecast: Forecast, count: int, width_rad: float) -> tuple[PathClusters, NDArray]:
    """Greedily gather a forecast's paths into `count` clusters of this angular radius.

    The second result (receivers, count) is the path around which each cluster was gathered.
    """
    weight = forecast.weight / forecast.weight.sum(axis=1, keepdims=True).clip(1e-30)
    visible, everyone = forecast.visible.astype(np.float32), np.arange(len(weight))
    chance = (weight[:, None, :] @ visible)[:, 0]
    # Capacity grows slowly with power: a path 12 dB stronger is worth twice the chance.
    priority = chance * forecast.power**0.25
    seeds, members = [], []
    for _ in range(count):
        seed = priority.argmax(axis=1)
        cosine = (forecast.departure @ forecast.departure[everyone, seed, :, None])[..., 0]
        member = (cosine > np.cos(width_rad)) & (priority > 0)
        priority = priority * ~member
        seeds.append(seed)
        members.append(member)
    seed, power = np.stack(seeds, axis=1), np.stack(members, axis=1) * forecast.power[:, None]
    received = visible @ power.swapaxes(1, 2)
    share = weight[..., None] * (received > 0)
    total = share.sum(axis=1)
    level_db = (share * levels_db(received)).sum(axis=1) / total.clip(1e-30)
    pull = power * chance[:, None] / power.max(axis=2, keepdims=True).clip(1e-37)
    arrival, delay_s = forecast.arrival, forecast.delay_s
    found = PathClusters(
        departure=unit(pull @ forecast.departure)[0],
        arrival=None if arrival is None else arrival[everyone[:, None], seed],
        level_db=np.where(total > 0, level_db, _NO_PATH_DB),
        chance=total.clip(0, 1),
        delay_s=None if delay_s is None else delay_s[everyone[:, None], seed],
    )
    return found, seed


def likeness(a: NDArray, b: NDArray) -> NDArray:
    """exp(−‖a − b‖²/2σ²) of shape (..., m, n), for directions (..., m, 3) and (..., n, 3)."""
    square_a, square_b = (np.einsum("...i,...i->...", x, x) for x in (a, b))
    apart = square_a[..., None] + square_b[..., None, :] - 2 * a @ b.swapaxes(-1, -2)
    return np.exp(apart.clip(0, 0.1) * float(-0.5 / _SAME_PATH_RAD**2))


def agreement(
    predicted: NDArray, predicted_db: NDArray, found: NDArray, found_db: NDArray
) -> NDArray:
    """(..., m, n): the agreement of n found paths with m predicted ones, from 0 to 1."""
    shortfall = (predicted_db[..., None] - found_db[..., None, :]).astype(np.float32) / DYNAMIC_DB
    return likeness(predicted, found) * (1 - shortfall).clip(0, 1)


def levels_db(power: NDArray) -> NDArray:
    return np.where(power > 0, 10 * np.log10(power.clip(1e-37)), _NO_PATH_DB).astype(np.float32)


def moved_by(directions: NDArray, step: NDArray, mirror_axis: NDArray | None) -> NDArray:
    """Unit vectors moved by a `step` in `as_measured`, on their own side of the array."""
    moved = as_measured(directions, mirror_axis) + step
    if mirror_axis is not None:
        depth = np.sqrt((1 - (moved**2).sum(axis=-1)).clip(0))
        moved = moved + np.copysign(depth, directions @ mirror_axis)[..., None] * mirror_axis
    return unit(moved)[0].astype(np.float32)


def as_scenarios(paths: PathClusters, detail: Detail, carrier_hz: float) -> Forecast:
    """A forecast in which the clusters appear independently. A phase follows from the delay."""
    power, delay_s = (10 ** (paths.level_db / 10)).astype(np.float32), paths.delay_s
    lattice = FINE_LATTICE if detail == "search" else EXACT_LATTICE
    scenarios = independent_scenarios(paths.chance, lattice, detail)
    phase_rad = None if delay_s is None else -2 * np.pi * carrier_hz * delay_s
    return Forecast(power, paths.departure, paths.arrival, *scenarios, phase_rad, delay_s)
