"""Spoiling a town as a public street map spoils the real one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim_datasets.scenes.town import Building, Town, shapely

# Standard deviations, and a chance. They are assumed for outlines drawn from aerial pictures and
# heights counted in storeys, and not fitted to any map.
SHIFT_M, TURN_DEG, HEIGHT_SHARE, MISSING_SHARE = 1.5, 2.0, 0.2, 0.05
_LOWEST_STRETCH = 0.2  # Four standard deviations down: no building turns inside out.


def spoil(town: Town, seed: int, transmitter_m: Sequence[float]) -> Town:
    """Shift, turn, stretch or drop each building.

    One that would come to cover the base station stays true, as no user would trace such a twin.
    """
    rng, buildings = np.random.default_rng(seed), []
    for building in town.buildings:
        moved = _move(
            building,
            shift_m=rng.normal(0, SHIFT_M, 2),
            turn_rad=np.radians(rng.normal(0, TURN_DEG)),
            stretch=max(rng.normal(1, HEIGHT_SHARE), _LOWEST_STRETCH),
        )
        if rng.random() >= MISSING_SHARE:
            buries = moved.covers(transmitter_m) and not building.covers(transmitter_m)
            buildings.append(building if buries else moved)
    told = (
        f"{SHIFT_M:g} m per axis, {TURN_DEG:g}° and {HEIGHT_SHARE:.0%} in height; "
        f"{len(town.buildings) - len(buildings):,} of {len(town.buildings):,} buildings missing"
    )
    return replace(town, buildings=buildings, metadata={**town.metadata, "map error": told})


def _move(building: Building, shift_m: NDArray, turn_rad: float, stretch: float) -> Building:
    # p' = foot + shift + A (p − foot): A turns about z and stretches along it, and the foot is
    # the middle of the building's plan at its lowest level.
    low, high = building.vertices_m.min(axis=0), building.vertices_m.max(axis=0)
    foot = np.append((low + high)[:2] / 2, low[2])
    cos, sin = np.cos(turn_rad), np.sin(turn_rad)
    matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, stretch]])
    offset = foot + np.append(shift_m, 0) - matrix @ foot
    return Building(
        [replace(m, vertices_m=m.vertices_m @ matrix.T + offset) for m in building.meshes],
        shapely.transform(building.footprint, lambda xy: xy @ matrix[:2, :2].T + offset[:2]),
    )
