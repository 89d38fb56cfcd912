"""Particles for where a map is plainly wrong.

They are likely paths with a random turn and fade, as in the roughening of Gordon, Salmond and Smith
(IEE Proc. F 140, 1993).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import unit
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import shares
from ckm.radio.link import Link

_PARENTS = 8  # Chosen: exploration starts from this many of the heaviest particles.


@dataclass(frozen=True)
class Exploration:
    """`count` new particles of this `weight` each, with turns and fades from these ranges.

    Small turns stand for a position that is further off than stated, and large ones for a wrong
    map.
    """

    count: int
    weight: float
    turn_rad: tuple[float, float]
    fade_db: tuple[float, float]
    seed: int = 0

    def around(self, parents: Particles, link: Link) -> Particles:
        """Draw the particles around `parents`, which come heaviest first, by their weights."""
        quantile, turns, fade = _fixed_draws(self)
        cumulative = shares(parents.weight[:, :_PARENTS]).cumsum(axis=1)
        column = (cumulative[:, :-1, None] < quantile).sum(axis=1)
        chosen = parents[np.arange(len(column))[:, None], column]
        departure = unit(chosen.departure + turns[0])[0]
        arrival = None if chosen.arrival is None else unit(chosen.arrival + turns[1])[0]
        weight = np.full_like(chosen.weight, self.weight)
        return Particles.of_paths(link, weight, chosen.snr * fade, departure, arrival)


# These three are chosen. A search starts with the first, which lie within a few beams of the map's
# paths. The second lie anywhere. The third fill the gaps around whatever the reports favour.
NEAR_EXPLORATION = Exploration(24, 1e-3, turn_rad=(0.03, 0.4), fade_db=(-10.0, 1.0))
FAR_EXPLORATION = Exploration(384, 1e-4, turn_rad=(0.05, 3.0), fade_db=(-10.0, 1.0))
LOCAL_EXPLORATION = Exploration(16, 1e-4, turn_rad=(0.02, 0.2), fade_db=(-4.0, 4.0))


@lru_cache(maxsize=128)
def _fixed_draws(exploration: Exploration) -> tuple[NDArray, NDArray, NDArray]:
    """Quantiles that pick the parents (count,), turns at both ends (2, count, 3), and fades.

    All receivers get the same draws, so that an answer does not depend on who else is searched, as
    long as all report in the same rounds.
    """
    rng = np.random.default_rng(exploration.seed)
    count = exploration.count
    size = np.geomspace(*exploration.turn_rad, count)[:, None]
    # Paths spread more in azimuth than in elevation.
    turns = size * rng.normal(size=(2, count, 3)) * [1, 1, 0.4]
    fade = 10 ** (rng.uniform(*exploration.fade_db, count) / 10)
    return rng.random(count), turns.astype(np.float32), fade.astype(np.float32)
