"""Finding the line-of-sight paths, within the accuracy that the data itself shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.radio.multipath import SPEED_OF_LIGHT_M_S
from ckm.radio.survey import Survey

SAMPLE_RECEIVERS = 2000
MAD_TO_DEVIATION = 1.4826  # A Gaussian's standard deviation over its median absolute deviation.

_AIR_INDEX = 1.00035  # InSite's delays are 1.00032 times length over c, and Sionna's 1.
# The rest are chosen.
_ROUNDING = 1e-4  # Of a length, in a file with four or five digits.
_TRACED_M = 0.02  # Files round positions to centimetres. No radio ranges as well.
_WORST_RANGING_M = 5.0  # Somewhat worse than a handset's clock and GPS together.
_WORST_ANGLE_RAD, _WORST_POSITION_M = np.radians(3), 3.0
_GAIN_SPAN_DB = 10.0  # A path this far under the clearest ones is taken to have met something.


@dataclass(frozen=True, eq=False)
class LineOfSight:
    """Each path beside the straight line to its receiver. Arrays are (receivers, paths).

    `by_delay` and `by_direction` are two separate verdicts, so that each can test the other's
    quantity. Where a file has interaction codes, both are what the codes say. `level_db` is the
    gain at 1 m by the 1/d² law, and `ranging_m` the standard deviation of a direct path's length.
    """

    offset_m: NDArray
    level_db: NDArray
    by_delay: NDArray
    by_direction: NDArray
    coded: bool
    ranging_m: float | None

    @staticmethod
    def of(survey: Survey) -> "LineOfSight":
        """For a survey whose receivers all have a path."""
        paths, offset = survey.paths, survey.positions_m - survey.transmitter_m
        distance = np.linalg.norm(offset, axis=1, keepdims=True)
        present = paths.present & (distance > 0)
        with np.errstate(divide="ignore"):
            level_db = 20 * np.log10(np.abs(paths.gain) * distance)
        codes = paths.interactions
        coded = codes is not None and bool((codes[present] == 0).any() or (codes >= 0).all())
        if coded:
            likely = present & (codes == 0)
        else:
            clearest_db = np.quantile(level_db.max(axis=1), 0.9, method="higher")
            likely = present & (level_db > clearest_db - _GAIN_SPAN_DB)
        by_delay, ranging_m = likely, None
        if paths.delay_s is not None:
            by_delay, ranging_m = _by_delay(paths.delay_s * SPEED_OF_LIGHT_M_S, distance, likely)
        if coded:
            return LineOfSight(
                offset, level_db, _best(likely, level_db), _best(likely, level_db), True, ranging_m
            )
        miss = angle_between(paths.departure, offset[:, None])
        by_direction = _by_direction(miss, distance, likely)
        return LineOfSight(
            offset,
            level_db,
            _best(by_delay, level_db),
            _best(by_direction, level_db),
            False,
            ranging_m,
        )

    @property
    def direct(self) -> NDArray:
        """The line of sight by all the evidence: at most one path for each receiver."""
        return self.by_direction if self.ranging_m is None else self.by_direction & self.by_delay

    @property
    def traced(self) -> bool:
        """Whether the delays of some paths are too exact to have been measured."""
        exact = self.ranging_m is not None and self.ranging_m < _TRACED_M
        return exact and bool(self.by_delay.any())


def sample(survey: Survey) -> Survey:
    """Some receivers that have a path, from all over the survey."""
    rows = np.flatnonzero(survey.covered)
    return survey[np.sort(np.random.default_rng(0).permutation(rows)[:SAMPLE_RECEIVERS])]


def angle_between(a: NDArray, b: NDArray) -> NDArray:
    """In radians, for vectors (..., 3) of any length."""
    return np.arctan2(np.linalg.norm(np.cross(a, b), axis=-1), np.sum(a * b, axis=-1))


def _by_delay(length_m: NDArray, distance_m: NDArray, likely: NDArray) -> tuple[NDArray, float]:
    """The paths whose length is the distance, and the standard deviation of a measured length.

    No path is shorter than the straight line, so those that seem to be show the error alone.
    """
    late_m = length_m - length_m.clip(distance_m, _AIR_INDEX * distance_m)
    early_m = -late_m[likely & (late_m < 0)]
    error_m = min(MAD_TO_DEVIATION * np.median(early_m), _WORST_RANGING_M) if len(early_m) else 0.0
    within_m = 4 * error_m + _TRACED_M / 2 + _ROUNDING * distance_m
    return likely & (np.abs(late_m) <= within_m), float(error_m)


def _by_direction(miss_rad: NDArray, distance_m: NDArray, likely: NDArray) -> NDArray:
    """The error is judged from the best quarter of the receivers that may be in sight."""
    worst = _WORST_ANGLE_RAD + np.arctan2(_WORST_POSITION_M, distance_m)
    share = np.where(likely, miss_rad / worst, np.inf)
    least = share.min(axis=1)
    if not (least < 2).any():
        return np.zeros_like(likely)
    # A quarter of the sizes of a Gaussian error are under 0.32 deviations, so this is about 4.
    return share <= min(2, 0.002 + 12 * np.quantile(least[least < 2], 0.25))


def _best(candidates: NDArray, level_db: NDArray) -> NDArray:
    """Of each receiver's candidates the strongest, which tells a path from its ground bounce."""
    strongest = np.where(candidates, level_db, -np.inf).argmax(axis=1)
    return candidates & (np.arange(candidates.shape[1]) == strongest[:, None])
