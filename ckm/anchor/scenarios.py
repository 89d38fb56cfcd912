"""From the chances of candidate rays to the scenarios of a forecast."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.atlas import Candidates
from ckm.forecast import Forecast


@dataclass(frozen=True)
class Detail:
    """How many families and rays a forecast holds, in how many scenarios.

    The scenarios are a lattice, which stands in for random draws. Their number is prime, so every
    family meets every threshold. The stride is one that spreads pairs of families evenly.
    """

    families: int
    rays: int
    scenarios: int
    stride: int

    def thresholds(self, count: int) -> NDArray:
        """(scenarios, count): points in the unit cube."""
        strides = [pow(self.stride, family, self.scenarios) for family in range(count)]
        lattice = np.arange(self.scenarios)[:, None] * strides + np.arange(count)
        return (lattice % self.scenarios + 0.5) / self.scenarios


# Line of sight and eight other families: more add under 0.001 to the capacity of one beam. Guesses
# split a family's chance, and so need finer steps than exact labels do.
EXACT, DOUBTED, FINE = Detail(9, 9, 23, 5), Detail(9, 24, 47, 22), Detail(16, 40, 101, 38)


def independent(chance: NDArray, detail: Detail = EXACT) -> tuple[NDArray, NDArray]:
    """A forecast's `visible` and `weight` for paths with chances (receivers, paths).

    Each path also has a scenario of its own, which ranks those too rare for the lattice.
    """
    receivers, count = chance.shape
    alone = np.broadcast_to(np.eye(count, dtype=bool), (receivers, count, count))
    visible = np.hstack([chance[:, None, :] > detail.thresholds(count), alone])
    return visible, np.hstack([np.ones((receivers, detail.scenarios)), chance]).astype(np.float32)


def as_forecast(found: Candidates, chance: NDArray, detail: Detail = EXACT) -> Forecast:
    """Families appear independently, each by one of its guesses at most.

    `chance` is (receivers, candidates, guesses). A family's guesses share out the start of the unit
    interval by their chances, and a scenario shows the one in which its threshold falls. So a ray
    is visible in its share of the scenarios, to within one.
    """
    receivers, count, guesses = chance.shape
    start = (chance.cumsum(axis=2) - chance).reshape(receivers, -1)
    chance = chance.reshape(receivers, -1)
    rays: tuple = np.s_[:, :]
    if guesses == 1:
        visible, weight = independent(chance, detail)
    else:
        rank = np.where(np.arange(count * guesses) == 0, -np.inf, -chance)
        kept = np.sort(np.argsort(rank, axis=1)[:, : detail.rays], axis=1)
        rays = np.arange(receivers)[:, None], kept
        past = detail.thresholds(count).T[kept // guesses] - start[rays][..., None]
        visible = ((past >= 0) & (past < chance[rays][..., None])).swapaxes(1, 2)
        weight = np.ones(visible.shape[:2], np.float32)
    return Forecast(
        power=found.amplitude.reshape(receivers, -1)[rays].astype(np.float32) ** 2,
        departure=found.carried.departure.reshape(receivers, -1, 3)[rays].astype(np.float32),
        arrival=found.carried.arrival.reshape(receivers, -1, 3)[rays].astype(np.float32),
        visible=visible,
        weight=weight,
    )
