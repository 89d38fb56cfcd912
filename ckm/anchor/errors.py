"""A survey's errors: as stated, or else as its lines of sight show them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.accuracy import Accuracy
from ckm.anchor.readings import ACROSS, COURSE, LENGTH, LEVEL, UP, Readings
from ckm.anchor.sight import FEWEST, POSITION, Sight, ground
from ckm.multipath import SPEED_OF_LIGHT_M_S

# What is assumed until it is seen: about a handset, 160 m from the base station. Lengths are shares
# of the range, so that the same holds indoors.
_USUAL = np.array([0.02, 0.02, 0.01, 0.1, 2.0, 0.01])
_FEWEST_PAIRS = 5
# Each stated error: the reading that it belongs to, and that reading's unit in its own.
_OWN = {
    "departure_rad": (ACROSS, 1.0),
    "delay_s": (LENGTH, SPEED_OF_LIGHT_M_S),
    "arrival_rad": (COURSE, 1.0),
    "gain_db": (LEVEL, 1.0),
    "position_m": (POSITION, 1.0),
}
_SHARED = {"clock_s": (LENGTH, SPEED_OF_LIGHT_M_S), "heading_rad": (COURSE, 1.0)}


@dataclass(frozen=True, eq=False)
class Errors:
    """Variances (6,) of each path's `own` errors, and of the offsets `shared` at one receiver.

    `in_sight` (paths,) marks the lines of sight and their ground bounces.
    """

    own: NDArray
    shared: NDArray
    sight: Sight
    in_sight: NDArray
    accuracy: Accuracy

    @staticmethod
    def of(readings: Readings, stated: Accuracy) -> "Errors":
        """Lines of sight give own + shared. Two paths at one receiver give own alone."""
        range_m = readings.gauge.range_m
        usual = (_USUAL * np.array([1, 1, range_m, 1, 1, range_m])) ** 2
        own, shared = _variances(stated, _OWN), _variances(stated, _SHARED)
        own[UP] = own[ACROSS]
        offset = np.isin(range(6), [LENGTH, COURSE])
        expected = np.where(np.isnan(own), usual, own + 1e-6 * usual) + np.nan_to_num(shared)
        fixed = ~np.isnan(own + np.where(offset, shared, 0)) & (np.arange(6) != LEVEL)
        sight = Sight.fit(readings, expected, fixed)
        in_sight = sight.sees(readings)

        total = sight.variance if sight.count >= FEWEST else expected
        seen = np.append(readings.gauge.measured, True) & (sight.count >= FEWEST)
        paired = _within_receivers(readings[in_sight])
        # Without pairs, an error beyond the usual is likelier an offset than noise on each path.
        apart = np.where(np.isnan(paired), usual, paired)
        split = np.where(np.isnan(shared), np.minimum(total, apart), (total - shared).clip(0))
        own = np.where(np.isnan(own), np.where(offset, split, total), own)
        shared = np.where(np.isnan(shared), (total - own).clip(0) * offset, shared)
        guessed = offset & np.isnan(paired)
        found = _accuracy(own, _OWN, seen & ~(guessed & (total > usual)))
        found |= _accuracy(shared, _SHARED, seen & ~(guessed & (total <= usual)))
        return Errors(own, shared, sight, in_sight, found | stated)


def _within_receivers(readings: Readings) -> NDArray:
    """(6,): half the mean square by which a line of sight and its ground bounce differ, or NaN.

    An offset cancels in that difference. Pairs far beyond the median are unrelated paths.
    """
    second = np.flatnonzero(~readings.leading)
    if len(second) < _FEWEST_PAIRS:
        return np.full(6, np.nan)
    squares = (
        readings.gauge.difference(readings.values[:, second], readings.values[:, second - 1]) ** 2
    )
    kept = squares <= 25 * np.median(squares, axis=1, keepdims=True)
    excess = squares - 4 * ground(readings[second])
    return np.append(np.mean(excess, axis=1, where=kept).clip(0) / 2, np.nan)


def _variances(accuracy: Accuracy, places: dict[str, tuple[int, float]]) -> NDArray:
    """(6,), with NaN for what is not stated."""
    variances = np.full(6, np.nan)
    for name, deviation in accuracy.stated().items():
        if name in places:
            variances[places[name][0]] = (deviation * places[name][1]) ** 2
    return variances


def _accuracy(variances: NDArray, places: dict[str, tuple[int, float]], seen: NDArray) -> Accuracy:
    deviations = {
        name: np.sqrt(variances[i]) / unit for name, (i, unit) in places.items() if seen[i]
    }
    return Accuracy(**{name: float(min(value, 1e4)) for name, value in deviations.items()})
