"""Paths that the map does not foresee, so that a search can recover when it is wrong.

Each is a likely path, turned and faded. Small turns stand for a position that is further off than
stated, and large ones for a map that is wrong.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.search.particles import Particles, shares

_PARENTS = 8


@dataclass(frozen=True)
class Scatter:
    """Strays of one `weight` each, with turns and fades from these ranges in a fixed draw."""

    count: int
    weight: float
    turn_rad: tuple[float, float]
    fade_db: tuple[float, float]
    seed: int = 0

    def around(self, parents: Particles, link: Link) -> Particles:
        """`parents` come heaviest first, and have strays in proportion to their weights."""
        quantile, turns, fade = _draw(self)
        cumulative = shares(parents.weight[:, :_PARENTS]).cumsum(axis=1)
        column = (cumulative[:, :-1, None] < quantile).sum(axis=1)
        chosen = parents[np.arange(len(column))[:, None], column]
        departure = _unit(chosen.departure + turns[0])
        arrival = None if chosen.arrival is None else _unit(chosen.arrival + turns[1])
        weight = np.full_like(chosen.weight, self.weight)
        return Particles.of_paths(link, weight, chosen.snr * fade, departure, arrival)


NEAR = Scatter(24, 1e-3, (0.03, 0.4), (-10.0, 1.0))
"""Those that a search starts with: within a few beams of the map's paths."""

FAR = Scatter(384, 1e-4, (0.05, 3.0), (-10.0, 1.0))
"""Those that take more reports to tell apart: anywhere."""

OFFSPRING = Scatter(16, 1e-4, (0.02, 0.2), (-4.0, 4.0))
"""Those that fill the gaps around whatever the reports favour."""


@lru_cache(maxsize=128)
def _draw(scatter: Scatter) -> tuple[NDArray, NDArray, NDArray]:
    """For all receivers alike: which parent (count,), turns at both ends (2, count, 3), fades."""
    rng, count = np.random.default_rng(scatter.seed), scatter.count
    size = np.geomspace(*scatter.turn_rad, count)[:, None]
    # Paths spread more in azimuth than in elevation.
    turns = size * rng.normal(size=(2, count, 3)) * [1, 1, 0.4]
    fade = 10 ** (rng.uniform(*scatter.fade_db, count) / 10)
    return rng.random(count), turns.astype(np.float32), fade.astype(np.float32)


def _unit(vectors: NDArray) -> NDArray:
    return vectors / np.sqrt(np.einsum("...x,...x->...", vectors, vectors))[..., None]
