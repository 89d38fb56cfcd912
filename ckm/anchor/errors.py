"""Estimating the errors of noisy labels from their lines of sight.

The geometry of a line of sight is known, so the amount m by which its measurement misses that
geometry is the radio's error. For each of the five measurements,

    m ~ bias + noise,    variance = own + shared + position·sensitivity + ground.

Here `own` is the variance of each path's own error, and `shared` is that of an offset which all
paths of a receiver have, such as its clock's. `position` is the variance of the receiver's
position, and `ground` allows for a ground bounce in place of the direct path.

Which paths are lines of sight is not known. So the bias and variances are fitted by
expectation-maximisation over a mixture of lines of sight and other paths (Dempster, Laird and
Rubin, JRSS B 39, 1977). Errors that the survey states are kept as stated.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ckm.anchor.hypotheses import (
    AZIMUTH,
    GROUND_M,
    RISE,
    STREET,
    STRENGTH,
    line_of_sight,
    predict_measurements,
    usual_rise,
)
from ckm.radio.accuracy import Accuracy
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S
from ckm.radio.path_measurements import (
    ARRIVAL_AZIMUTH,
    DEPARTURE_AZIMUTH,
    DEPARTURE_ELEVATION,
    GAIN_DB,
    LENGTH,
    MatchLikelihood,
    PathMeasurements,
)

POSITION = 5
"""In an array of six variances, the place of the position's. The measurements' come first."""

FEWEST_IN_SIGHT = 3
"""Chosen: the lines of sight that it takes to estimate an error or a bias."""

# Chosen: no wall is quite flat or upright, so even exact paths differ from the model. They do so by
# _SLACK in radians or as a share of the range, and by _SLACK_DB in gain. Without delays, paths blur
# and fade each other, which multiplies this by _BLURRING.
_SLACK, _SLACK_DB, _BLURRING = 0.005, 2.0, 2.0
_FIRST_GUESS_RAD = 0.05  # Chosen: wide enough to find the lines of sight of a poor radio.
# Chosen: grazing and diffracted paths are taken to be e² times as common near a line of sight as
# elsewhere.
_CROWDING = 2.0
_EM_ROUNDS = 20
# Chosen: the six standard deviations that are assumed until the labels show otherwise. They are
# about a handset's, 160 m from the base station. Lengths are shares of the range, so that they also
# suit a room.
_USUAL = np.array([0.02, 0.02, 0.01, 0.1, 2.0, 0.01])
_FEWEST_PAIRS = 5

# For each field of `Accuracy`: its place among the six variances, and the factor to that unit.
_OWN = {
    "departure_rad": (DEPARTURE_AZIMUTH, 1.0),
    "delay_s": (LENGTH, SPEED_OF_LIGHT_M_S),
    "arrival_rad": (ARRIVAL_AZIMUTH, 1.0),
    "gain_db": (GAIN_DB, 1.0),
    "position_m": (POSITION, 1.0),
}
_SHARED = {"clock_s": (LENGTH, SPEED_OF_LIGHT_M_S), "heading_rad": (ARRIVAL_AZIMUTH, 1.0)}


@dataclass(frozen=True, eq=False)
class LineOfSightModel:
    """How a line of sight is measured.

    `variance` (6,) holds the errors. `bias` (5,) is what all paths share: a turn of the base
    station's array, the length of a cable, a turn of the compass, and the gain of a line of sight
    at one metre. `count` is the expected number of receivers in sight, and `share` is their share
    of all.
    """

    variance: NDArray
    bias: NDArray
    count: float
    share: float

    @staticmethod
    def fit(measurements: PathMeasurements, usual: NDArray, stated: NDArray) -> "LineOfSightModel":
        """Fit the model to each receiver's strongest path, which may or may not be in sight.

        The variances start from `usual` (6,), and keep that value where `stated` (6,) is True.
        """
        first = measurements[measurements.strongest]
        model = first.model
        # At first only the departure can tell, since a clock or a compass may be anywhere.
        wide = np.array([_FIRST_GUESS_RAD, _FIRST_GUESS_RAD, 10 * model.range_m, 10, 6, 0]) ** 2
        sight = LineOfSightModel(
            np.where(stated, usual, np.maximum(usual, wide)), np.zeros(5), 0, 0.5
        )
        # No path is stronger than a line of sight, so the strongest of all bound its strength.
        strongest_db = float(np.quantile(sight.miss(first)[GAIN_DB], 0.95))
        sight = replace(sight, bias=np.array([0, 0, 0, 0, strongest_db]))
        for _ in range(_EM_ROUNDS):
            miss = sight.miss(first)
            likelihood = sight._likelihood(first)
            chance = expit(sight._log_odds(first))
            weight = chance * likelihood.weight(miss)
            count = float(chance.sum())
            bias = sight._bias(first, miss, weight + 1e-12)
            if count < FEWEST_IN_SIGHT:
                bias[:GAIN_DB] = 0
            # Chosen: fading puts a line of sight at most 6 dB under the strongest paths. If none
            # is in sight, it is taken to be 3 dB over them.
            bias[GAIN_DB] = (
                max(bias[GAIN_DB], strongest_db - 6) if count > 0.5 else strongest_db + 3
            )
            sight = replace(sight, bias=bias, count=count, share=(count + 1) / (len(first) + 2))
            variance = np.where(stated, usual, sight._variance(first, chance, usual))
            sight = replace(sight, variance=variance)
        return sight

    def hypothesis(self, position_m: NDArray) -> NDArray:
        """The lines of sight (5, ...) to positions (3, ...), as the array sees them."""
        hypothesis = line_of_sight(position_m)
        hypothesis[AZIMUTH] += self.bias[DEPARTURE_AZIMUTH]
        hypothesis[STRENGTH] = self.bias[GAIN_DB]
        return hypothesis

    def miss(self, measurements: PathMeasurements) -> NDArray:
        """(5, paths): by how much each path misses being a line of sight or its ground bounce."""
        model = measurements.model
        hypothesis = self.hypothesis(measurements.position_m)
        hypothesis[RISE] = usual_rise(measurements.position_m, model)
        expected = predict_measurements(hypothesis, np.array(STREET), np.zeros(3), model)
        expected[[LENGTH, ARRIVAL_AZIMUTH]] += self.bias[[LENGTH, ARRIVAL_AZIMUTH], None]
        return model.difference(measurements.values, expected)

    def sees(self, measurements: PathMeasurements) -> NDArray:
        """(paths,): True for lines of sight and their ground bounces.

        Without delays many lines of sight are blurred, so the threshold is lowered once some have
        been found. In simulated beam sweeps, as many are then missed as are wrongly accepted.
        """
        lenient = self.count >= FEWEST_IN_SIGHT and not measurements.model.available[LENGTH]
        return self._log_odds(measurements) > -_CROWDING * lenient

    def _log_odds(self, measurements: PathMeasurements) -> NDArray:
        ratio = self._likelihood(measurements).log_ratio(self.miss(measurements))
        return ratio + logit(self.share) - _CROWDING

    def _likelihood(self, measurements: PathMeasurements) -> MatchLikelihood:
        variance = self._spread(measurements) + model_variance(measurements)[:, None]
        return MatchLikelihood.of(measurements.model, variance)

    def _spread(self, measurements: PathMeasurements) -> NDArray:
        placed = self.variance[POSITION] * position_sensitivity(measurements)
        return self.variance[:POSITION, None] + placed + ground_variance(measurements)

    def _bias(self, measurements: PathMeasurements, miss: NDArray, weight: NDArray) -> NDArray:
        """A step of weighted least squares. A bias within 3 standard errors of 0 is taken as 0."""
        turned = replace(self, bias=self.bias + 1e-3 * np.eye(5)[DEPARTURE_AZIMUTH])
        slope = np.ones(miss.shape)
        slope[DEPARTURE_AZIMUTH] = (
            measurements.model.difference(miss, turned.miss(measurements))[DEPARTURE_AZIMUTH] / 1e-3
        )
        precision = weight / (self._spread(measurements) + model_variance(measurements)[:, None])
        information = (precision * slope**2).sum(axis=1) + 1e-30
        bias = self.bias + (precision * slope * miss).sum(axis=1) / information
        scatter = ((precision * miss**2).sum(axis=1) / weight.sum()).clip(1)
        plain = (bias**2 * information > 9 * scatter) | (np.arange(5) == GAIN_DB)
        return bias * (plain & measurements.model.available & (np.arange(5) != DEPARTURE_ELEVATION))

    def _variance(self, measurements: PathMeasurements, chance: NDArray, usual: NDArray) -> NDArray:
        """One multiplicative step toward the maximum-likelihood variances.

        The variance of each miss m is a sum V = Σ x·v of the six variances v with known factors x.
        At the maximum, Σ v·x·m²/V² equals Σ v·x/V, so each v is multiplied by the ratio of the two.
        One more term on each side pulls v toward its usual value, which decides what the data
        cannot. Its exponent is chosen to keep that pull weak.
        """
        model, miss = measurements.model, self.miss(measurements)
        total = self._spread(measurements) + 1e-3 * model_variance(measurements)[:, None]
        weight = chance * model.available[:, None] / total
        squares = miss**2 * MatchLikelihood.of(model, total).weight(miss)
        seen, expected = (
            self.variance
            * np.append(terms.sum(axis=1), (terms * position_sensitivity(measurements)).sum())
            for terms in (weight * squares / total, weight)
        )
        pull = (usual / self.variance.clip(1e-30)) ** 0.25
        return self.variance * (seen + pull) / (expected + 1)


def model_variance(measurements: PathMeasurements) -> NDArray:
    """(5,): the variances by which paths differ from the geometric model, whatever the radio."""
    model = measurements.model
    blur = 1 if model.available[LENGTH] else _BLURRING
    return (np.array([_SLACK] * 4 + [_SLACK_DB]) * [blur, blur, model.range_m, 1, blur]) ** 2


def position_sensitivity(measurements: PathMeasurements) -> NDArray:
    """(5, paths): the variance that 1 m² of position error adds to a line of sight."""
    flat, length, sine = _shape(measurements)
    across = 1 / flat if measurements.model.facing is None else 1 / length
    return np.stack([across, sine / length, flat / length, 1 / flat, 0 * flat]) ** 2


def ground_variance(measurements: PathMeasurements) -> NDArray:
    """(5, paths): the variance of not knowing whether a path met the ground."""
    flat, length, sine = _shape(measurements)
    return (GROUND_M * np.stack([0 * flat, flat / length**2, sine, 0 * flat, 0 * flat])) ** 2


def _shape(measurements: PathMeasurements) -> tuple[NDArray, NDArray, NDArray]:
    """A line of sight's horizontal and whole length, and the sine of its elevation."""
    x, y, z = measurements.position_m
    flat = np.hypot(x, y).clip(1e-3 * measurements.model.range_m)
    length = np.hypot(flat, z)
    return flat, length, z / length


@dataclass(frozen=True, eq=False)
class LabelErrors:
    """Variances (6,) of each path's `own` errors, and of the offsets `shared` at one receiver.

    `in_sight` (paths,) marks the lines of sight and their ground bounces.
    """

    own: NDArray
    shared: NDArray
    sight: LineOfSightModel
    in_sight: NDArray
    accuracy: Accuracy

    @staticmethod
    def of(measurements: PathMeasurements, stated: Accuracy) -> "LabelErrors":
        """Estimate the errors that are not stated.

        Lines of sight show own + shared. Two paths at one receiver show own alone, which splits the
        sum.
        """
        range_m = measurements.model.range_m
        usual = (_USUAL * np.array([1, 1, range_m, 1, 1, range_m])) ** 2
        own, shared = _variances(stated, _OWN), _variances(stated, _SHARED)
        own[DEPARTURE_ELEVATION] = own[DEPARTURE_AZIMUTH]
        offset = np.isin(range(6), [LENGTH, ARRIVAL_AZIMUTH])
        expected = np.where(np.isnan(own), usual, own + 1e-6 * usual) + np.nan_to_num(shared)
        fixed = ~np.isnan(own + np.where(offset, shared, 0)) & (np.arange(6) != GAIN_DB)
        sight = LineOfSightModel.fit(measurements, expected, fixed)
        in_sight = sight.sees(measurements)

        total = sight.variance if sight.count >= FEWEST_IN_SIGHT else expected
        seen = np.append(measurements.model.available, True) & (sight.count >= FEWEST_IN_SIGHT)
        paired = _within_receivers(measurements[in_sight])
        # Without pairs, an error beyond the usual is likelier an offset than noise on each path.
        apart = np.where(np.isnan(paired), usual, paired)
        of_offset = (total - shared).clip(0)  # Where the shared part is stated, the rest is own.
        of_offset = np.where(np.isnan(shared), np.minimum(total, apart), of_offset)
        estimated = np.where(offset, of_offset, total)  # The other quantities share no error.
        own = np.where(np.isnan(own), estimated, own)
        shared = np.where(np.isnan(shared), (total - own).clip(0) * offset, shared)
        guessed = offset & np.isnan(paired)
        found = _accuracy(own, _OWN, seen & ~(guessed & (total > usual)))
        found |= _accuracy(shared, _SHARED, seen & ~(guessed & (total <= usual)))
        return LabelErrors(own, shared, sight, in_sight, found | stated)


def _within_receivers(measurements: PathMeasurements) -> NDArray:
    """(6,): half the mean square by which a line of sight and its ground bounce differ, or NaN.

    An offset cancels in that difference. Pairs far beyond the median are unrelated paths.
    """
    second = np.flatnonzero(~measurements.strongest)
    if len(second) < _FEWEST_PAIRS:
        return np.full(6, np.nan)
    squares = (
        measurements.model.difference(
            measurements.values[:, second], measurements.values[:, second - 1]
        )
        ** 2
    )
    kept = squares <= 25 * np.median(squares, axis=1, keepdims=True)
    excess = squares - 4 * ground_variance(measurements[second])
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
