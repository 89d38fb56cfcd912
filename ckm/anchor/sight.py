"""Lines of sight. Their geometry is known, so their misses show a radio's errors directly."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ckm.anchor import routes
from ckm.anchor.likelihood import Likelihood
from ckm.anchor.readings import ACROSS, COURSE, LENGTH, LEVEL, UP, Readings

POSITION = 5
"""Six variances make the errors: one for each reading, and that of a position along each axis."""

FEWEST = 3
"""Lines of sight that it takes to see an error or a bias."""

# No wall is quite flat or upright, so even exact readings stray: by this much in radians or as a
# share of the range, and in dB. Paths that no delay tells apart also blur and fade each other.
_SLACK, _SLACK_DB, _BLURRING = 0.005, 2.0, 2.0
_FIRST_GUESS_RAD = 0.05  # Wide enough to find the lines of sight of a poor radio.
_CROWDING = 2.0  # Grazing and bent paths are e² times as common near a line of sight as elsewhere.
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Sight:
    """How paths would be read if they were lines of sight.

    `variance` (6,) holds the errors. `bias` (5,) is what all paths share: a turn of the base
    station's array, a cable's length, a turn of the compass, and the strength of a line of sight.
    `count` says how many receivers showed them, and `share` which share of all that is.
    """

    variance: NDArray
    bias: NDArray
    count: float
    share: float

    @staticmethod
    def fit(readings: Readings, usual: NDArray, stated: NDArray) -> "Sight":
        """Expectation-maximisation over each receiver's strongest path: is it in sight or not?

        The variances start from `usual` (6,), and keep it where `stated` (6,) is True.
        """
        first = readings[readings.leading]
        gauge = first.gauge
        # At first only the departure can tell, since a clock or a compass may be anywhere.
        wide = np.array([_FIRST_GUESS_RAD, _FIRST_GUESS_RAD, 10 * gauge.range_m, 10, 6, 0]) ** 2
        sight = Sight(np.where(stated, usual, np.maximum(usual, wide)), np.zeros(5), 0, 0.5)
        # No path is stronger than a line of sight, so the strongest of all bound its strength.
        strongest_db = float(np.quantile(sight.miss(first)[LEVEL], 0.95))
        sight = replace(sight, bias=np.array([0, 0, 0, 0, strongest_db]))
        for _ in range(_ROUNDS):
            miss, likelihood = sight.miss(first), sight._likelihood(first)
            chance = expit(sight._log_odds(first))
            weight, count = chance * likelihood.weight(miss), float(chance.sum())
            bias = sight._bias(first, miss, weight + 1e-12)
            if count < FEWEST:
                bias[:LEVEL] = 0
            bias[LEVEL] = max(bias[LEVEL], strongest_db - 6) if count > 0.5 else strongest_db + 3
            sight = replace(sight, bias=bias, count=count, share=(count + 1) / (len(first) + 2))
            variance = np.where(stated, usual, sight._variance(first, chance, usual))
            sight = replace(sight, variance=variance)
        return sight

    def route(self, position_m: NDArray) -> NDArray:
        """The lines of sight (5, ...) to positions (3, ...), as the array sees them."""
        route = routes.direct(position_m)
        route[routes.AZIMUTH] += self.bias[ACROSS]
        route[routes.STRENGTH] = self.bias[LEVEL]
        return route

    def miss(self, readings: Readings) -> NDArray:
        """(5, paths): by how much each path misses being a line of sight or its ground bounce."""
        gauge, route = readings.gauge, self.route(readings.position_m)
        route[routes.RISE] = routes.usual_rise(readings.position_m, gauge)
        expected = routes.expected(route, np.array(routes.STREET), np.zeros(3), gauge)
        expected[[LENGTH, COURSE]] += self.bias[[LENGTH, COURSE], None]
        return gauge.difference(readings.values, expected)

    def sees(self, readings: Readings) -> NDArray:
        """(paths,): True for lines of sight and their ground bounces.

        Without delays many are blurred, so once some are certain the others get the benefit of the
        doubt. In simulated sweeps, as many are then missed as are mistaken.
        """
        lenient = self.count >= FEWEST and not readings.gauge.measured[LENGTH]
        return self._log_odds(readings) > -_CROWDING * lenient

    def _log_odds(self, readings: Readings) -> NDArray:
        ratio = self._likelihood(readings).log_ratio(self.miss(readings))
        return ratio + logit(self.share) - _CROWDING

    def _likelihood(self, readings: Readings) -> Likelihood:
        variance = self._spread(readings) + slack(readings)[:, None]
        return Likelihood.of(readings.gauge, variance)

    def _spread(self, readings: Readings) -> NDArray:
        placed = self.variance[POSITION] * leverage(readings)
        return self.variance[:POSITION, None] + placed + ground(readings)

    def _bias(self, readings: Readings, miss: NDArray, weight: NDArray) -> NDArray:
        """A step of weighted least squares. A bias within 3 standard errors of 0 is taken as 0."""
        turned = replace(self, bias=self.bias + 1e-3 * np.eye(5)[ACROSS])
        slope = np.ones(miss.shape)
        slope[ACROSS] = readings.gauge.difference(miss, turned.miss(readings))[ACROSS] / 1e-3
        precision = weight / (self._spread(readings) + slack(readings)[:, None])
        information = (precision * slope**2).sum(axis=1) + 1e-30
        bias = self.bias + (precision * slope * miss).sum(axis=1) / information
        scatter = ((precision * miss**2).sum(axis=1) / weight.sum()).clip(1)
        plain = (bias**2 * information > 9 * scatter) | (np.arange(5) == LEVEL)
        return bias * (plain & readings.gauge.measured & (np.arange(5) != UP))

    def _variance(self, readings: Readings, chance: NDArray, usual: NDArray) -> NDArray:
        """A step toward the likeliest variances, which add up to V = Σ x·v for each miss m.

        The likelihood is level where Σ v·x·m²/V² = Σ v·x/V, so v is multiplied by their ratio. One
        more term on each side draws v toward the usual, which settles what the misses cannot.
        """
        gauge, miss = readings.gauge, self.miss(readings)
        total = self._spread(readings) + 1e-3 * slack(readings)[:, None]
        weight = chance * gauge.measured[:, None] / total
        squares = miss**2 * Likelihood.of(gauge, total).weight(miss)
        seen, expected = (
            self.variance * np.append(terms.sum(axis=1), (terms * leverage(readings)).sum())
            for terms in (weight * squares / total, weight)
        )
        pull = (usual / self.variance.clip(1e-30)) ** 0.25
        return self.variance * (seen + pull) / (expected + 1)


def slack(readings: Readings) -> NDArray:
    """(5,): the variances by which paths stray from the model, whatever the radio."""
    gauge = readings.gauge
    blur = 1 if gauge.measured[LENGTH] else _BLURRING
    return (np.array([_SLACK] * 4 + [_SLACK_DB]) * [blur, blur, gauge.range_m, 1, blur]) ** 2


def leverage(readings: Readings) -> NDArray:
    """(5, paths): the variance that 1 m² of position error adds to a line of sight's readings."""
    flat, length, sine = _shape(readings)
    across = 1 / flat if readings.gauge.facing is None else 1 / length
    return np.stack([across, sine / length, flat / length, 1 / flat, 0 * flat]) ** 2


def ground(readings: Readings) -> NDArray:
    """(5, paths): the variance of not knowing whether a path met the ground."""
    flat, length, sine = _shape(readings)
    return (routes.GROUND_M * np.stack([0 * flat, flat / length**2, sine, 0 * flat, 0 * flat])) ** 2


def _shape(readings: Readings) -> tuple[NDArray, NDArray, NDArray]:
    """A line of sight's horizontal and whole length, and the sine of its elevation."""
    x, y, z = readings.position_m
    flat = np.hypot(x, y).clip(1e-3 * readings.gauge.range_m)
    length = np.hypot(flat, z)
    return flat, length, z / length
