"""What a map has inferred of its buildings, as users see it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.tabular import Tabular
from ckm.buildings.estimate import TownEstimate
from ckm.buildings.footprints import Footprints


@dataclass(frozen=True, eq=False, repr=False)
class BuildingHeights(Tabular):
    """Each building's height above its ground, and how sure that is.

    No path passes above the base station, so labels can only show that a building is at least as
    high as that. A building that no path comes near has the heights of the town as a whole.

    Attributes
    ----------
    footprints : Footprints
        Where the labels put the buildings. Their `height_m` is what the street map stated.
    height_m, low_m, high_m : array (buildings,)
        The posterior's median, and an interval that holds 90% of it.
    gone_chance : array (buildings,)
        The chance that the building is not there at all.
    masts_m : array (masts, 3)
        The base stations whose labels were used.
    """

    footprints: Footprints
    height_m: NDArray
    low_m: NDArray
    high_m: NDArray
    gone_chance: NDArray
    masts_m: NDArray

    def __repr__(self) -> str:
        median_m = np.median(self.height_m)
        return f"<BuildingHeights: {len(self.height_m):,} buildings, median {median_m:.0f} m>"

    def _table(self) -> dict[str, NDArray]:
        x_m, y_m = self.footprints.centres_m.T
        return {
            "x_m": x_m,
            "y_m": y_m,
            "height_m": self.height_m,
            "height_low_m": self.low_m,
            "height_high_m": self.high_m,
            "stated_height_m": self.footprints.height_m,
            "gone_chance": self.gone_chance,
        }

    @staticmethod
    def of(drawn: Footprints, town: TownEstimate) -> "BuildingHeights":
        """Those of an estimated town."""
        posterior = town.heights(drawn)
        chance = posterior.buildings()
        edges_m = posterior.model.edges_m
        lower = np.pad(chance.cumsum(axis=1), ((0, 0), (1, 0)))
        quantiles_m = np.array([np.interp([0.5, 0.05, 0.95], own, edges_m) for own in lower])
        median_m, low_m, high_m = quantiles_m.T
        moved = drawn.moved(town.poses.total)
        return BuildingHeights(moved, median_m, low_m, high_m, chance[:, 0], town.masts_m)
