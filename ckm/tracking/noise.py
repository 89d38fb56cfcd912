"""Each user's noise level, in the dB of its reports.

Reports have an unknown offset, which also changes a little from period to period. Most periods
hold some readings of mere noise, and those lie close together at the bottom. So the lowest cluster
is taken for noise, with a chance that grows with its size and with its nearness to the usual level.
For a user that never reads mere noise the estimate is too high, and its weakest readings then count
only as bounds. A first report whose beams all lie side by side is taken for a path, and not noise.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ckm.radio.readings import Report
from ckm.tracking.parameters import FilterParameters

# These are chosen.
_READING_DB = 1.1  # The standard deviation of a reading of noise.
_LEAST_VARIANCE = 0.1
_GUESS_DB = 10.0  # The SNR of a first report that may hold no noise at all.
_MOST_PERIODS = 20  # The usual level is a mean over at most this many.
_FAR_UNDER_DB = 7.0  # A cluster this far under the usual level shows that that was no noise.


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The `usual_db` (users,), at first NaN, the `variance` about it, and its `periods`."""

    usual_db: NDArray
    variance: NDArray
    periods: NDArray

    @staticmethod
    def none(users: int, parameters: FilterParameters) -> "NoiseLevel":
        first = np.array([np.nan, parameters.noise_spread_db**2, 0], np.float32)
        return NoiseLevel(*first[:, None].repeat(users, axis=1))

    def after(
        self,
        wide: Report,
        wide_beams: int,
        narrow: Report,
        on_path: NDArray,
        one_lobe: NDArray,
        parameters: FilterParameters,
    ) -> tuple[NDArray, "NoiseLevel"]:
        """The noise level (users,) of one period's readings, and what is known after them.

        `on_path` marks the narrow beams that point at a known path, and so can only lower the
        level. `one_lobe` (users,) says that one path could give all the readings.
        """
        may_be_noise = narrow.heard & ~(on_path & (narrow.level_db > self.usual_db[:, None]))
        cluster_db, size = _lowest_cluster(
            wide, wide_beams, narrow.level_db, may_be_noise, parameters.noise_cluster_db
        )

        # The estimate starts at the first cluster, and starts again at one that is far lower. But
        # one stray reading must not undo what many periods have shown.
        unknown, lowest_db = np.isnan(self.usual_db), self.usual_db - _FAR_UNDER_DB
        restart = (size > 0) & (unknown | (cluster_db <= lowest_db))
        stray = restart & (size == 1) & (self.periods > 2)
        cluster_db, restart = np.where(stray, lowest_db, cluster_db), restart & ~stray
        usual_db = np.where(restart, cluster_db - _GUESS_DB * (one_lobe & unknown), self.usual_db)
        periods = np.where(restart, 0, self.periods)

        # The odds that the cluster is noise fall with its height over the usual level, as the
        # density of Student's t distribution with seven degrees of freedom does.
        over_db = np.where(size > 0, cluster_db - usual_db, 0)
        predicted_variance = self.variance * (1 + 1 / (periods + 1))
        closeness = (1 + over_db.clip(0) ** 2 / (3 * predicted_variance)) ** -4
        odds = parameters.noise_odds * 2.0 ** size.clip(max=8) * closeness
        chance = np.where(over_db < 0, 1, odds / (1 + odds)) * (size > 0) * ~(restart & one_lobe)
        margin_db = parameters.noise_margin * np.sqrt(self.variance)
        now_db = np.nan_to_num(usual_db + chance * over_db) + margin_db

        # The running mean and variance count this period by that chance.
        periods = np.minimum(periods + chance, _MOST_PERIODS)
        usual_db = usual_db + chance * over_db / periods.clip(1)
        surprise = over_db**2 + _LEAST_VARIANCE - self.variance
        variance = self.variance + ~restart * chance * surprise / (periods + 2)
        known = NoiseLevel(*np.array([usual_db, variance, periods], np.float32))
        return now_db.astype(np.float32), known


def _lowest_cluster(
    wide: Report, wide_beams: int, narrow_db: NDArray, may_be_noise: NDArray, width_db: float
) -> tuple[NDArray, NDArray]:
    """The mean level (users,) of each user's lowest readings, and how many those are."""
    # The k-th best of many readings of noise lies this far over their mean (Blom, 1958).
    rank = np.arange(wide.beams.shape[1]) % max(1, wide_beams)
    excess_db = _READING_DB * ndtri(1 - (rank + 0.625) / (wide_beams + 0.25))
    ranked_db = -np.sort(np.where(wide.heard, -wide.level_db, np.inf), axis=1) - excess_db
    level_db = np.hstack([ranked_db, np.where(may_be_noise, narrow_db, -np.inf)])
    level_db[np.isinf(level_db)] = np.inf

    cluster = level_db < level_db.min(axis=1, initial=1e6, keepdims=True) + width_db
    size = cluster.sum(axis=1)
    return np.where(cluster, level_db, 0).sum(axis=1) / size.clip(1), size
