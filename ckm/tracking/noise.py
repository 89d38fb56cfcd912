"""Each user's noise level, in the dB of its reports.

Reports have an unknown offset, which also changes a little from period to period. Most periods
hold some readings of mere noise, and those lie close together at the bottom. So the lowest cluster
is taken for noise, with a chance that grows with its size and with its nearness to the usual level.
For a user that never reads mere noise the estimate is too high, and its weakest readings then count
only as bounds. A first report whose beams all lie side by side is taken for a path, and not noise.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from beamsim.base.compiled import compiled
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.state import CLEAR, KEPT_READINGS, NO_PATH_DB, Record

# These are chosen.
_READING_DB = 1.1  # The standard deviation of a reading of noise.
_LEAST_VARIANCE = 0.1
_GUESS_DB = 10.0  # The SNR of a first report that may hold no noise at all.
_MOST_PERIODS = 20  # The usual level is a mean over at most this many.
_FAR_UNDER_DB = 7.0  # A cluster this far under the usual level shows that that was no noise.
_SAME_LOBE = 1.1  # Beams within so many beamwidths of each other can all hear one path.


def excess_of_ranks_db(wide_beams: int) -> NDArray:
    """How far the k-th best of so many readings of noise lies over their mean (Blom, 1958)."""
    rank = np.arange(KEPT_READINGS) % max(1, wide_beams)
    return _READING_DB * ndtri(1 - (rank + 0.625) / (max(1, wide_beams) + 0.25))


@compiled
def noise_level(
    readings: NDArray,
    noise: NDArray,
    best: Record,
    peaks: NDArray,
    excess_db: NDArray,
    parameters: FilterParameters,
) -> float:
    """The noise level of one period's readings, given the `best` path and the narrow beams' peaks.

    `noise` holds what was known before them, and is given what is known after.
    """
    usual_db, variance, periods = noise[0].usual_db, noise[0].variance, noise[0].periods
    cluster_db, size = _lowest_cluster(readings, usual_db, best, peaks, excess_db, parameters)
    chance, over_db, restart = 0.0, 0.0, False
    if size:
        # The estimate starts at the first cluster, and starts again at one that is far lower. But
        # one stray reading must not undo what many periods have shown.
        is_first = np.isnan(usual_db)
        one_lobe = _fit_one_lobe(readings, peaks)
        restart = is_first or cluster_db <= usual_db - _FAR_UNDER_DB
        if restart and size == 1 and periods > 2:
            cluster_db, restart = usual_db - _FAR_UNDER_DB, False
        if restart:
            usual_db, periods = cluster_db - _GUESS_DB * (one_lobe and is_first), 0.0

        # The odds that the cluster is noise fall with its height over the usual level, as the
        # density of Student's t distribution with seven degrees of freedom does.
        over_db = cluster_db - usual_db
        closeness = (1 + over_db**2 / (3 * variance * (1 + 1 / (periods + 1)))) ** -4
        odds = parameters.noise_odds * 2.0 ** min(size, 8) * closeness
        if not (restart and one_lobe):
            chance = 1.0 if over_db < 0 else odds / (1 + odds)

    # The running mean and variance count this period by that chance.
    after = noise[1]
    after.periods = min(periods + chance, _MOST_PERIODS)
    after.usual_db = usual_db + chance * over_db / max(after.periods, 1.0)
    surprise = 0.0 if restart else over_db**2 + _LEAST_VARIANCE - variance
    after.variance = variance + chance * surprise / (after.periods + 2)
    now_db = 0.0 if np.isnan(usual_db) else usual_db + chance * over_db
    return now_db + parameters.noise_margin * np.sqrt(variance)


@compiled
def _lowest_cluster(
    readings: NDArray,
    usual_db: float,
    best: Record,
    peaks: NDArray,
    excess_db: NDArray,
    parameters: FilterParameters,
) -> tuple[float, int]:
    """The mean level of the lowest readings, and how many those are."""
    levels_db, lowest_db = np.full(len(readings), np.inf), np.inf
    for k, reading in enumerate(readings):
        if reading.is_wide:
            rank = 0
            for j, other in enumerate(readings):
                rank += other.is_wide and (-other.reported_db, j) < (-reading.reported_db, k)
            levels_db[k] = reading.reported_db - excess_db[rank]
        elif not reading.censored:
            # A beam that points at a known path can only lower the level.
            peak = peaks[reading.beam]
            aside = max(abs(peak[0] - best.point[0]), abs(peak[1] - best.point[1]))
            on_path = best.level_db[CLEAR] > NO_PATH_DB / 2 and aside < 1
            if not (on_path and reading.reported_db > usual_db):
                levels_db[k] = reading.reported_db
        lowest_db = min(lowest_db, levels_db[k])

    total_db, size = 0.0, 0
    for level_db in levels_db:
        if level_db < lowest_db + parameters.noise_cluster_db:
            total_db, size = total_db + level_db, size + 1
    return total_db / max(size, 1), size


@compiled
def _fit_one_lobe(readings: NDArray, peaks: NDArray) -> bool:
    """Whether one path could give all the readings."""
    wide = 0
    for one in readings:
        wide += one.is_wide
        for other in readings:
            if not (one.is_wide or one.censored or other.is_wide or other.censored):
                for axis in range(2):
                    if abs(peaks[one.beam, axis] - peaks[other.beam, axis]) >= _SAME_LOBE:
                        return False
    return wide < 2
