"""The heights of a town's walls, as a hierarchical model.

    town:      a level ℓ and a spread σ
    building:  log h ~ N(log ℓ + size, σ²), or it is gone
    wall:      its building's height, or that of a wing which is higher or lower

`size` lowers small buildings, such as sheds. Heights are discrete, and count from a building's own
ground. The model is a tree, so given each wall's likelihood, one pass up and one down give the
exact posterior (Pearl, Probabilistic Reasoning in Intelligent Systems, 1988, chapter 4).
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from ckm.buildings.footprints import Footprints

STEPS = 64
"""Chosen: the even steps of height up to the highest base station. No path rises further."""

# Fitted by benchmarks/fit_heights.py, to three cities and made-up towns. With the usual footprint
# A and a mast of height H, the level is about _LEVEL_M·(A/_AREA_M2)^a·(H/_MAST_M)^b. In a town, a
# smaller building is lower by its share of A to the _SIZE_POWER.
_LEVEL_M, _AREA_M2, _MAST_M, _POWERS, _SIZE_POWER = 15.4, 400.0, 20.0, (0.28, 0.20), 0.29
_LEVEL_DOUBT = 0.35  # The standard deviation of log ℓ about that.

# The rest are chosen.
_LEVEL_STEP, _LEVELS, _SMALLER = 0.1, 32, 10  # In log ℓ; from 3 m on; and the most steps of `size`.
_SPREADS, _SPREAD_PRIOR = np.array([0.13, 0.25, 0.45]), np.array([0.25, 0.45, 0.3])
_GONE, _ODD, _ODD_SPREAD = 0.015, 0.05, 0.9  # Two shares of buildings, and the σ of the second.
_WINGS, _WING_SPREAD = 0.2, 0.25  # The share of walls that are a wing's, and the σ of those.
_MISSTATED = 0.03  # The likelihood of any other height, against 1 for the stated one.
_TALLER = np.geomspace(1, 12, 17)[1:]  # Further steps, which serve only to report heights.


@dataclass(frozen=True, eq=False)
class HeightEvidence:
    """Log-likelihoods (rows, steps) of the heights of some `walls`, and of some `buildings`."""

    walls: NDArray
    of_walls: NDArray
    buildings: NDArray
    of_buildings: NDArray

    @staticmethod
    def none() -> "HeightEvidence":
        nothing = np.zeros(0, int), np.zeros((0, STEPS + len(_TALLER)))
        return HeightEvidence(*nothing, *nothing)


class HeightModel:
    """The prior of a town that base stations (masts, 3) serve. `top_m` is the end of `STEPS`."""

    def __init__(self, footprints: Footprints, masts_m: NDArray, top_m: float) -> None:
        self.step_m, self._building = top_m / STEPS, footprints.building
        self.edges_m = edges_m = np.append(self.step_m * np.arange(STEPS + 1), top_m * _TALLER)
        self.heights_m = heights_m = (edges_m[1:] + edges_m[:-1]) / 2

        areas_m2 = footprints.areas_m2.clip(1)
        usual_m2 = np.exp(np.average(np.log(areas_m2), weights=areas_m2.clip(max=3000)))
        size = np.rint(_SIZE_POWER * np.log(areas_m2 / usual_m2) / _LEVEL_STEP).astype(int)
        self._rows = (size.clip(-_SMALLER, 1) + _SMALLER)[:, None] + np.arange(_LEVELS)
        log_levels = np.log(3) + _LEVEL_STEP * np.arange(-_SMALLER, _LEVELS + 1)
        usual = self._log_normal(log_levels[:, None], _SPREADS)
        odd = self._log_normal(log_levels[:, None], np.array(_ODD_SPREAD))
        self._table = (1 - _GONE - _ODD) * usual + _ODD * odd + _GONE * (edges_m[:-1] == 0)

        mast_m = np.mean(masts_m[:, 2] - footprints.ground_under(masts_m)).clip(3)
        centre = np.log(_LEVEL_M) + np.log([usual_m2 / _AREA_M2, mast_m / _MAST_M]) @ _POWERS
        apart = (log_levels[_SMALLER:-1] - centre) / _LEVEL_DOUBT
        self._log_prior = -(apart[:, None] ** 2) / 2 + np.log(_SPREAD_PRIOR)

        wings = self._log_normal(np.log(heights_m), np.array(_WING_SPREAD))
        self._walls_given_building = (1 - _WINGS) * np.eye(len(heights_m)) + _WINGS * wings
        error_m = np.hypot(footprints.height_error_m[:, None], np.diff(edges_m) / 2)
        miss = (heights_m - footprints.height_m[:, None]) / error_m
        unlikely = _MISSTATED * error_m / heights_m.clip(3)
        self._stated = np.nan_to_num(np.exp(-(miss**2) / 2) + unlikely, nan=1.0)
        for mast_m, under in zip(masts_m, footprints.around(masts_m), strict=True):
            if under >= 0:  # A base station within a footprint stands on that roof.
                self._stated[under, heights_m > mast_m[2] - footprints.ground_m[under]] *= 1e-4

    def posterior(self, evidence: HeightEvidence) -> "HeightPosterior":
        """Pass the walls' likelihoods up to their buildings, and the buildings' to the town."""
        of_walls = _scaled(evidence.of_walls)
        upward = of_walls @ self._walls_given_building.T
        log_likelihood = np.log(self._stated)
        log_likelihood[evidence.buildings] += evidence.of_buildings
        np.add.at(log_likelihood, self._building[evidence.walls], np.log(upward))
        of_buildings = _scaled(log_likelihood)
        each = (of_buildings @ self._table.reshape(-1, len(self.heights_m)).T).reshape(
            len(of_buildings), *self._table.shape[:2]
        )
        given_town = each[np.arange(len(each))[:, None], self._rows]
        town = softmax(self._log_prior + np.log(given_town).sum(axis=0))
        return HeightPosterior(
            self, evidence.walls, of_walls, upward, of_buildings, given_town, town
        )

    def _log_normal(self, log_median: NDArray, spread: NDArray) -> NDArray:
        """(..., steps): the chance of each step. The last takes all that is higher."""
        lower = ndtr((np.log(self.edges_m[1:-1]) - log_median[..., None]) / spread[..., None])
        return np.diff(lower, prepend=0, append=1)


@dataclass(frozen=True, eq=False)
class HeightPosterior:
    """The messages of the pass up, and the chance of each `town` (levels, spreads)."""

    model: HeightModel
    walls: NDArray
    of_walls: NDArray
    upward: NDArray
    of_buildings: NDArray
    given_town: NDArray
    town: NDArray

    def buildings(self, town: NDArray | None = None) -> NDArray:
        """(buildings, steps): the chance of each height, perhaps given other chances of towns."""
        table, count = self.model._table, len(self.of_buildings)
        weight = np.zeros((count, *table.shape[:2]))
        share = (self.town if town is None else town) / self.given_town
        weight[np.arange(count)[:, None], self.model._rows] = share
        return self.of_buildings * (weight.reshape(count, -1) @ table.reshape(-1, table.shape[2]))

    def lower_of_evidence(self, buildings: NDArray) -> NDArray:
        """(walls with evidence, STEPS + 1): the chance that each is lower than each step."""
        others = buildings[self.model._building[self.walls]] / self.upward
        return _cumulative((others @ self.model._walls_given_building) * self.of_walls)

    def lower(self, town: NDArray | None = None) -> NDArray:
        """The same for all walls."""
        buildings = self.buildings(town)
        lower = _cumulative(buildings @ self.model._walls_given_building)[self.model._building]
        lower[self.walls] = self.lower_of_evidence(buildings)
        return lower

    def towns(self, count: int) -> list[NDArray]:
        """Divide the towns, from low to high, into equally likely parts."""
        ends = np.append(0, np.cumsum(self.town)) * count
        return [np.diff((ends - k).clip(0, 1)).reshape(self.town.shape) for k in range(count)]


def _scaled(log_likelihood: NDArray) -> NDArray:
    """Each row's likelihood, with a greatest value of 1 and no zeros."""
    return np.exp((log_likelihood - log_likelihood.max(axis=1, keepdims=True)).clip(-25))


def _cumulative(weight: NDArray) -> NDArray:
    total = np.cumsum(weight, axis=1)
    return np.pad(total[:, :STEPS] / total[:, -1:], ((0, 0), (1, 0))).astype(np.float32)
