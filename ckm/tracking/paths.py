"""The paths that a tracker follows for each user: their directions, rates and levels.

Each direction has a Kalman filter with a constant rate and white acceleration (Bar-Shalom, Li and
Kirubarajan, Estimation with Applications to Tracking and Navigation, 2001, section 6.2). A reading
is far from linear in the direction. So the update weighs a fixed pattern of points around the
prediction, and takes their mean and variance.

A path is either clear or blocked, and each of these two modes has its own level. They switch as a
Markov chain, and are mixed as in the interacting multiple model filter (the same book, section
11.6). A path's level here is its signal alone, in the dB of the user's reports.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.radio.readings import LOGISTIC, level_of
from ckm.tracking.directions import Plane
from ckm.tracking.evidence import Evidence, LevelPrior
from ckm.tracking.parameters import FilterParameters

FOLLOWED = 3
"""Chosen: the paths for each user. One serves, one stands by, and one is on trial."""

NO_PATH_DB = -1e4

# These are chosen.
_MOST_VARIANCE, _MOST_RATE = 1.0, 30.0
_BLOCKAGE_VARIANCE_DB = 50.0  # Of the depth of a blockage that has just begun.
_MOST_VARIANCE_DB = 60.0


def _pattern() -> tuple[NDArray, NDArray]:
    """Points (n, 2) on rings and their weights (n,), with unit variance and heavy tails."""
    rings = ((0.45, 4, 0.30), (1.1, 6, 0.44), (2.0, 6, 0.22), (3.6, 6, 0.04))
    turns = [
        np.exp(2j * np.pi * (np.arange(n) + i / 2) / n) * r for i, (r, n, _) in enumerate(rings)
    ]
    points = np.concatenate(turns).view(float).reshape(-1, 2)
    weight = np.concatenate([np.full(n, share / n) for _, n, share in rings])
    return (points / np.sqrt(weight @ points**2)).astype(np.float32), weight.astype(np.float32)


_PATTERN, _PATTERN_WEIGHT = _pattern()


def over_noise_db(level_db: NDArray, noise_db: NDArray) -> NDArray:
    """Levels (users, ...) less each user's noise, within the range of single precision."""
    return (level_db - noise_db.reshape(-1, *[1] * (level_db.ndim - 1))).clip(-100, 150)


def audibility(level_db: NDArray) -> NDArray:
    """The squared share of a level that is signal: 0 for noise alone, and 1 for a strong path."""
    return (1 - 10 ** (-level_db / 10)) ** 2


@dataclass(frozen=True, eq=False)
class Paths:
    """Arrays (users, paths, 2). Indexing selects along the first two axes.

    The last axis of the first five is across and up: the `point` and its `rate` per second, their
    variances and their covariance. That of the other three is the mode, clear or blocked: its
    `chance`, and the mean and the variance of its level.
    """

    point: NDArray
    rate: NDArray
    point_variance: NDArray
    rate_variance: NDArray
    covariance: NDArray
    chance: NDArray
    level_db: NDArray
    level_variance: NDArray

    @staticmethod
    def new(
        point: NDArray,
        variance: NDArray,
        rate: NDArray,
        level_db: NDArray,
        chance: NDArray,
        blockage_db: float,
    ) -> "Paths":
        """Paths at points (users, paths, 2) that may move at about `rate`, either way.

        Each has about `level_db` (users, paths) with this `chance`, or else starts as blocked.
        """
        still = np.zeros_like(point)
        return Paths(
            point=point,
            rate=still,
            point_variance=variance,
            rate_variance=still + rate**2,
            covariance=still,
            chance=np.stack([chance, 1 - chance], axis=-1),
            level_db=np.stack([level_db, level_db - 2 * blockage_db], axis=-1),
            level_variance=still + _MOST_VARIANCE_DB / 2,
        )

    @staticmethod
    def none(users: int) -> "Paths":
        zero = np.zeros((users, FOLLOWED, 2), np.float32)
        return Paths.new(zero, zero + 1, zero, zero[..., 0] + NO_PATH_DB, zero[..., 0], 0.0)

    def __getitem__(self, index: Any) -> "Paths":
        return Paths(*(values[index] for values in vars(self).values()))

    @property
    def exists(self) -> NDArray:
        """(users, paths): False for a place that holds no path."""
        return self.level_db[..., 0] > NO_PATH_DB / 2

    @staticmethod
    def beside(*parts: "Paths") -> "Paths":
        return Paths(*map(np.hstack, zip(*(vars(part).values() for part in parts), strict=True)))

    def after(self, seconds: float, plane: Plane, parameters: FilterParameters) -> "Paths":
        """The prediction."""
        t, axes = (
            np.float32(min(seconds, 5.0)),
            plane.free * np.array([1, parameters.upward], np.float32),
        )
        speed = np.sqrt((self.rate**2).sum(axis=-1, keepdims=True))
        # A path that moves quickly also turns quickly, as a car that passes the mast does.
        turning = parameters.turning**2 * (self.rate**2 + speed**2 / 4)
        noise = (parameters.acceleration**2 + turning) * axes
        covariance = self.covariance + t * self.rate_variance + noise * t**2 / 2
        variance = self.point_variance + t * (2 * self.covariance + t * self.rate_variance)
        variance = variance + noise * t**3 / 3 + parameters.wander**2 * t * axes
        shrink = np.minimum(1, _MOST_VARIANCE / variance.clip(1e-9))
        return Paths(
            plane.confined(self.point + t * self.rate),
            self.rate,
            variance * shrink,
            (self.rate_variance + noise * t).clip(max=_MOST_RATE**2),
            covariance * shrink,
            *self._levels_after(t, speed[..., 0], parameters),
        )

    def _levels_after(
        self, t: np.float32, speed: NDArray, parameters: FilterParameters
    ) -> tuple[NDArray, NDArray, NDArray]:
        """The modes' chances, means and variances, by the mixing step of an IMM filter."""
        (clear, blocked), (clear_db, blocked_db), (clear_variance, blocked_variance) = (
            np.moveaxis(values, -1, 0)
            for values in (self.chance, self.level_db, self.level_variance)
        )
        begins = clear * -np.expm1(-t * np.float32(parameters.blockages_per_s))
        lasts = blocked * np.exp(-t / np.float32(parameters.blockage_s))
        # The blocked mode is a mixture of a blockage that has just begun, and one that lasts.
        just_begun = (begins + 1e-9) / (begins + lasts + 1e-9)
        step_db = clear_db - parameters.blockage_db - blocked_db
        mixed_variance = just_begun * (_BLOCKAGE_VARIANCE_DB + (1 - just_begun) * step_db**2)
        mixed_variance += (1 - just_begun) * blocked_variance
        # A path that stays blocked may have gone for good, so its clear level is slowly forgotten.
        forgotten_db = np.minimum(
            parameters.forgetting_db * t * blocked, clear_db - blocked_db
        ).clip(0)
        drift = parameters.drift_db**2 * t * (1 + speed)
        return (
            np.stack([1 - begins - lasts, begins + lasts], axis=-1),
            np.stack([clear_db - forgotten_db, blocked_db + just_begun * step_db], axis=-1),
            np.stack([clear_variance + drift, mixed_variance + drift], axis=-1).clip(
                max=_MOST_VARIANCE_DB
            ),
        )

    def aimed_db(self, evidence: Evidence) -> NDArray:
        """(users, paths, modes): the level over the noise that a beam along each path would get."""
        missed_db = evidence.parameters.pointing_db * self.point_variance.sum(-1, keepdims=True)
        return level_of(10 ** (over_noise_db(self.level_db - missed_db, evidence.noise_db) / 10))

    def expected_db(self, evidence: Evidence) -> NDArray:
        """(users, paths): `aimed_db`, averaged over the modes."""
        return (self.chance * self.aimed_db(evidence)).sum(axis=-1)

    def explanation(self, evidence: Evidence, spread_db: NDArray | float) -> NDArray:
        """(readings, users, paths): what each path adds to the `other` of each reading."""
        share = evidence.shares(self.point, self.point)
        over_db = over_noise_db(self.level_db, evidence.noise_db)
        return sum(  # type: ignore[return-value]
            self.chance[..., mode] * evidence.explanation(over_db[..., mode], share, spread_db)
            for mode in range(2)
        )

    def updated(self, evidence: Evidence, other: NDArray) -> tuple["Paths", NDArray]:
        """One path of each user after the readings, and what it then adds to their `other`."""
        parameters = evidence.parameters
        offsets = np.sqrt(self.point_variance) * _PATTERN * evidence.plane.free
        share = evidence.shares(self.point + offsets, self.point)
        noise_db = evidence.noise_db[:, None]
        mean_db = over_noise_db(self.level_db[:, 0], evidence.noise_db)
        variance = self.level_variance[:, 0]
        spread = variance + parameters.fading_db**2
        modes = self.chance[:, 0] + np.float32(1e-6), mean_db, LOGISTIC * np.sqrt(spread)
        prior = LevelPrior(*(values.T[:, :, None] for values in modes))
        found = evidence.weigh(share, self.point, prior, other)

        # The levels: each mode's mean moves toward the level that it has now.
        heard, unheard = found.heard @ _PATTERN_WEIGHT, found.unheard @ _PATTERN_WEIGHT
        mass = heard + unheard
        heard_db = (found.heard * found.heard_db) @ _PATTERN_WEIGHT
        now_db = (heard_db + (found.unheard * found.unheard_db) @ _PATTERN_WEIGHT) / mass
        # A level that has jumped is taken as it now is.
        jump = ((now_db.T - mean_db) ** 2 - 2 * spread).clip(0)
        chance, gain = (mass / mass.sum(axis=0)).T, (variance + jump) / (spread + jump)
        # A mode that the readings rule out has learnt nothing from them. The factor rises from 0 to
        # 1 with its chance, and is about a half at a chosen 0.1.
        gain = gain * (chance / (chance + np.float32(0.1)) * np.float32(1.1))
        level_db = np.where(
            self.exists, noise_db + mean_db + gain * (now_db.T - mean_db), NO_PATH_DB
        )
        variance = variance * (1 - gain * (heard / mass).T)

        weight = (found.heard + found.unheard).sum(axis=0) * _PATTERN_WEIGHT
        weight /= weight.sum(axis=1, keepdims=True)
        seen = self.exists[:, 0] * heard.sum(axis=0) / mass.sum(axis=0)
        moved = replace(
            self._moved(offsets, weight, seen[:, None, None], parameters),
            chance=chance[:, None],
            level_db=level_db[:, None],
            level_variance=variance[:, None],
        )
        typical = (share * weight).sum(axis=2, keepdims=True)
        seen_db = heard_db.sum(axis=0) / heard.sum(axis=0)
        explained = seen[:, None] * evidence.explanation(seen_db[:, None], typical, 1.0)
        # A path that is in doubt explains a reading only by its odds against the other causes.
        odds = seen / (1.0001 - seen)
        return moved, np.minimum(explained, other * odds[:, None] ** parameters.odds_exponent)

    def _moved(
        self, offsets: NDArray, weight: NDArray, seen: NDArray, parameters: FilterParameters
    ) -> "Paths":
        """Match the moments of weighted offsets (users, n, 2). The rates follow by regression.

        A path that was not `seen` is only pushed away from the probes, which is no motion.
        """
        before = self.point_variance.clip(1e-9)
        shift = weight[:, None] @ offsets
        variance = weight[:, None] @ offsets**2 - shift**2
        # Where few points hold all the weight, the truth lies somewhere between the points.
        crowding = ((weight**2).sum(axis=1) - _PATTERN_WEIGHT @ _PATTERN_WEIGHT).clip(0)
        variance = variance + before * crowding[:, None, None] / 4
        slope = self.covariance / before
        # A shift that surprises may be the start of a turn, which leaves the rate less certain.
        surprise = parameters.manoeuvre * seen * (shift**2 - (before - variance).clip(0)).clip(0)
        return replace(
            self,
            point=self.point + shift,
            rate=(self.rate * (1 - parameters.rate_decay * (1 - seen)) + seen * slope * shift).clip(
                -_MOST_RATE, _MOST_RATE
            ),
            point_variance=variance,
            rate_variance=(self.rate_variance + slope**2 * (variance - before)).clip(1e-6)
            + surprise,
            covariance=slope * variance,
        )
