"""From the chances of candidate rays to the scenarios of a forecast."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.atlas import Candidates
from ckm.forecast import Forecast

_MOST_RAYS = 24
# Lattices of (scenarios, stride). The counts are prime, so every stride visits every threshold.
# Guesses split a family's chance, and need finer steps.
_COARSE, _FINE = (23, 5), (47, 13)


def as_forecast(found: Candidates, chance: NDArray) -> Forecast:
    """Families appear independently, each by one of its guesses at most.

    `chance` is (receivers, candidates, guesses). A family's guesses share out the start of the unit
    interval by their chances, and a scenario shows the one in which its threshold falls. So a ray
    is visible in its share of the scenarios, to within one.
    """
    receivers, count, guesses = chance.shape
    start = (chance.cumsum(axis=2) - chance).reshape(receivers, -1)
    chance = chance.reshape(receivers, -1)
    if guesses == 1:
        # Each family also has a scenario of its own, which ranks those too rare for the lattice.
        rays = np.s_[:, :]
        alone = np.broadcast_to(np.eye(count, dtype=bool), (receivers, count, count))
        visible = np.hstack([chance[:, None, :] > _thresholds(count, *_COARSE), alone])
        weight = np.hstack([np.ones((receivers, _COARSE[0])), chance])
    else:
        likeliest = np.sort(np.argsort(-chance, axis=1)[:, :_MOST_RAYS], axis=1)
        rays = np.s_[np.arange(receivers)[:, None], likeliest]
        past = _thresholds(count, *_FINE).T.astype(np.float32)[likeliest // guesses]
        past -= start[rays][..., None]
        visible = ((past >= 0) & (past < chance[rays][..., None])).swapaxes(1, 2)
        weight = np.ones(visible.shape[:2])
    return Forecast(
        power=found.amplitude.reshape(receivers, -1)[rays].astype(np.float32) ** 2,
        departure=found.carried.departure.reshape(receivers, -1, 3)[rays].astype(np.float32),
        arrival=found.carried.arrival.reshape(receivers, -1, 3)[rays].astype(np.float32),
        visible=visible,
        weight=weight.astype(np.float32),
    )


@cache
def _thresholds(count: int, scenarios: int, stride: int) -> NDArray:
    """(scenarios, count): a lattice in the unit cube, which stands in for random draws."""
    strides = stride ** np.arange(count) % scenarios
    lattice = (np.arange(scenarios)[:, None] * strides + np.arange(count)) % scenarios
    return (lattice + 0.5) / scenarios
