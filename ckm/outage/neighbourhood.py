"""What the labelled receivers around a position heard, as features of coverage and of gain."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.multipath import Multipath

GAIN_FEATURES = 6
COVERAGE_PRIOR = np.array([0.0, 1.0, 0.0, 0.0])
"""Before any data, the chance of coverage is the share of the neighbours that heard."""

_NEIGHBOURS = 16
_ALONG_DISCOUNT = 0.5  # Shadows run away from the base station, so a step that way counts half.
_DEEPEST_DB = -60.0  # Deeper shadow tells no more, and a tracer's −300 dB would swamp a mean.
_SILENCE_DB = 40.0  # Puts the share of silent neighbours on the scale of the other features.
_SAME_PLACE_M = 1e-3


def total_gain_db(paths: Multipath) -> NDArray:
    """(receivers,): 10·log₁₀ Σ|α|², which is −∞ without a path."""
    with np.errstate(divide="ignore"):
        return 10 * np.log10(paths.power.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Features:
    """Two (receivers, features) arrays, and a first guess at the gain (receivers,)."""

    of_coverage: NDArray
    of_gain: NDArray
    centre_db: NDArray


class Neighbourhood:
    """Labelled positions (labels, 3) and their total gains, −∞ where nothing was heard.

    Gains are compared as shadowing: their excess over the 1/d² law of the strongest labels.
    """

    def __init__(self, positions_m: NDArray, gain_db: NDArray, transmitter_m: NDArray) -> None:
        self.positions_m, self.gain_db, self.transmitter_m = positions_m, gain_db, transmitter_m
        self._heard = np.isfinite(gain_db)
        self._all, self._hearing = KDTree(positions_m), KDTree(positions_m[self._heard])
        at_one_metre_db = (gain_db + self._spreading_db(positions_m))[self._heard]
        self._clear_db = np.quantile(at_one_metre_db, 0.9)
        self._shadow_db = np.maximum(at_one_metre_db - self._clear_db, _DEEPEST_DB)

    def describe(
        self, positions_m: NDArray, predicted_db: NDArray, *, skip_nearest: bool = False
    ) -> Features:
        """`predicted_db` is the map's gain. Skip the nearest to describe a label without itself."""
        index, weight = self._near(self._hearing, positions_m, 3, skip_nearest)
        shadow_db = self._shadow_db[index]
        mean_db = np.sum(weight * shadow_db, axis=1)
        spread_db = np.sqrt(np.sum(weight * (shadow_db - mean_db[:, None]) ** 2, axis=1))
        index, weight = self._near(self._all, positions_m, 2, skip_nearest)
        silent = np.sum(weight * ~self._heard[index], axis=1)
        clear_db = self._clear_db - self._spreading_db(positions_m)
        map_db = np.maximum(predicted_db - clear_db, _DEEPEST_DB)
        # Neighbours that all agree still leave a doubt, which falls as labels are added.
        doubt = max(0.02, 1 / (len(self.gain_db) + 1))
        odds = np.log((1 - silent + doubt) / (silent + doubt))
        one, discord_db = np.ones(len(silent)), np.abs(map_db - mean_db)
        return Features(
            np.column_stack([one, odds, mean_db / 20, map_db / 20]),
            np.column_stack([one, mean_db, spread_db, _SILENCE_DB * silent, map_db, discord_db]),
            clear_db + (mean_db + map_db) / 2,
        )

    def _near(
        self, tree: KDTree, positions_m: NDArray, power: int, skip_nearest: bool
    ) -> tuple[NDArray, NDArray]:
        """Neighbours (receivers, k) and their weights, which fall with a power of distance."""
        distance_m, index = tree.query(positions_m, range(1, min(_NEIGHBOURS + 1, tree.n) + 1))
        outward = positions_m - self.transmitter_m
        outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(_SAME_PLACE_M)
        along_m = np.einsum("rkx,rx->rk", tree.data[index] - positions_m[:, None], outward)
        squared = distance_m**2 - (1 - _ALONG_DISCOUNT**2) * along_m**2
        weight = (squared + _SAME_PLACE_M**2) ** (-power / 2)
        if skip_nearest:  # A silent label is not among those that heard, and skips none of them.
            weight[:, 0] *= distance_m[:, 0] > 0
        return index, weight / weight.sum(axis=1, keepdims=True)

    def _spreading_db(self, positions_m: NDArray) -> NDArray:
        distance_m = np.linalg.norm(positions_m - self.transmitter_m, axis=1)
        return 20 * np.log10(distance_m.clip(_SAME_PLACE_M))
