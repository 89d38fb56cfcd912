"""The paths that a tracker follows for each user: their directions, rates and levels.

Each direction has a Kalman filter with a constant rate and white acceleration (Bar-Shalom, Li and
Kirubarajan, Estimation with Applications to Tracking and Navigation, 2001, section 6.2). A reading
is far from linear in the direction. So the update weighs a fixed pattern of points around the
prediction, and takes their mean and variance.

A path is either clear or blocked, and each of these two modes has its own level. They switch as a
Markov chain, and are mixed as in the interacting multiple model filter (the same book, section
11.6). A path's level here is its signal alone, in the dB of the user's reports.
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.radio.readings import LOGISTIC, level_of
from ckm.tracking.arithmetic import clip, exp, from_db
from ckm.tracking.directions import PlaneTables, square_of
from ckm.tracking.evidence import explanation, likelihood, shares, squares_of, weighed
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.state import BLOCKED, CLEAR, NO_PATH_DB, Record

# These are chosen.
_MOST_VARIANCE, _MOST_RATE = 1.0, 30.0
_BLOCKAGE_VARIANCE_DB = 50.0  # Of the depth of a blockage that has just begun.
MOST_VARIANCE_DB = 60.0


def _pattern() -> NDArray:
    """(n, 3): points on rings and their weights, with unit variance and heavy tails."""
    rings = ((0.45, 6, 0.30), (1.1, 6, 0.44), (2.0, 6, 0.22), (3.6, 6, 0.04))
    turns = [
        np.exp(2j * np.pi * (np.arange(n) + i / 2) / n) * r for i, (r, n, _) in enumerate(rings)
    ]
    points = np.concatenate(turns).view(float).reshape(-1, 2)
    weight = np.concatenate([np.full(n, share / n) for _, n, share in rings])
    return np.column_stack([points / np.sqrt(weight @ points**2), weight])


PATTERN = _pattern()


@compiled
def exists(path: Record) -> bool:
    """False for a place that holds no path."""
    return path.level_db[CLEAR] > NO_PATH_DB / 2


@compiled
def over_noise_db(level_db: float, noise_db: float) -> float:
    return clip(level_db - noise_db, -100.0, 150.0)


@compiled
def audibility(level_db: float) -> float:
    """The squared share of a level that is signal: 0 for noise alone, and 1 for a strong path."""
    return (1 - from_db(-level_db)) ** 2


@compiled
def aimed_db(path: Record, mode: int, noise_db: float, parameters: FilterParameters) -> float:
    """The level over the noise that a beam along the path would get in one mode."""
    missed_db = parameters.pointing_db * (path.point_variance[0] + path.point_variance[1])
    return level_of(from_db(over_noise_db(path.level_db[mode] - missed_db, noise_db)))


@compiled
def expected_db(path: Record, noise_db: float, parameters: FilterParameters) -> float:
    """`aimed_db`, averaged over the modes."""
    clear = path.chance[CLEAR] * aimed_db(path, CLEAR, noise_db, parameters)
    return clear + path.chance[BLOCKED] * aimed_db(path, BLOCKED, noise_db, parameters)


@compiled
def predict(
    path: Record, seconds: float, free: tuple[float, float], parameters: FilterParameters
) -> None:
    """Move the path on in time. Its point may then lie outside the chart."""
    t = min(seconds, 5.0)
    speed = np.sqrt(path.rate[0] ** 2 + path.rate[1] ** 2)
    for axis in range(2):
        share = free[axis] * (parameters.upward if axis else 1.0)
        # A path that moves quickly also turns quickly, as a car that passes the mast does.
        turning = parameters.turning**2 * (path.rate[axis] ** 2 + speed**2 / 4)
        noise = (parameters.acceleration**2 + turning) * share
        rate_variance, covariance = path.rate_variance[axis], path.covariance[axis]
        variance = path.point_variance[axis] + t * (2 * covariance + t * rate_variance)
        variance += noise * t**3 / 3 + parameters.wander**2 * t * share
        shrink = _MOST_VARIANCE / max(variance, _MOST_VARIANCE)
        path.point[axis] += t * path.rate[axis]
        path.point_variance[axis] = shrink * variance
        path.covariance[axis] = shrink * (covariance + t * rate_variance + noise * t**2 / 2)
        path.rate_variance[axis] = min(rate_variance + noise * t, _MOST_RATE**2)

    # The mixing step. The blocked mode is a blockage that has just begun, or one that lasts.
    clear_db, blocked_db = path.level_db[CLEAR], path.level_db[BLOCKED]
    begins = path.chance[CLEAR] * max(1 - exp(-t * parameters.blockages_per_s), 0.0)
    lasts = path.chance[BLOCKED] * min(exp(-t / parameters.blockage_s), 1.0)
    just_begun = (begins + 1e-9) / (begins + lasts + 1e-9)
    step_db = clear_db - parameters.blockage_db - blocked_db
    mixed_variance = just_begun * (_BLOCKAGE_VARIANCE_DB + (1 - just_begun) * step_db**2)
    mixed_variance += (1 - just_begun) * path.level_variance[BLOCKED]
    # A path that stays blocked may have gone for good, so its clear level is slowly forgotten.
    forgotten_db = min(parameters.forgetting_db * t * path.chance[BLOCKED], clear_db - blocked_db)
    drift = parameters.drift_db**2 * t * (1 + speed)
    path.chance[CLEAR], path.chance[BLOCKED] = 1 - begins - lasts, begins + lasts
    path.level_db[CLEAR] -= max(forgotten_db, 0.0)
    path.level_db[BLOCKED] += just_begun * step_db
    path.level_variance[CLEAR] = min(path.level_variance[CLEAR] + drift, MOST_VARIANCE_DB)
    path.level_variance[BLOCKED] = min(mixed_variance + drift, MOST_VARIANCE_DB)


@compiled
def update_in_turn(
    paths: NDArray,
    readings: NDArray,
    user: Record,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> None:
    """Update each path given the earlier ones' updates and the later ones' predictions.

    The predictions count only for half, so that two paths do not each leave a reading to the other.
    """
    points = np.empty((len(paths), 2))
    for i, path in enumerate(paths):
        points[i, 0], points[i, 1] = path.point[0], path.point[1]
    share = shares(readings, points, squares_of(points, plane), plane)
    other = np.empty(len(readings))
    for i, path in enumerate(paths):
        if not exists(path):
            continue
        for k, reading in enumerate(readings):
            other[k] = reading.other
            for j in range(i + 1, len(paths)):
                for mode in (CLEAR, BLOCKED):
                    over_db = over_noise_db(paths[j].level_db[mode], user.noise_db)
                    adds = explanation(reading, over_db, share[k, j], parameters.fading_db + 1)
                    other[k] += paths[j].chance[mode] * adds / 2
        explained = update(path, readings, user, other, PATTERN, plane, parameters)
        for k, reading in enumerate(readings):
            reading.other += explained[k]


@compiled
def update(
    path: Record,
    readings: NDArray,
    user: Record,
    other: NDArray,
    pattern: NDArray,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> NDArray:
    """Update one path by the readings. The result (readings,) is what it adds to their `other`."""
    count = len(pattern)
    points = np.empty((count, 2))
    for axis in range(2):
        spread = plane.free[axis] * np.sqrt(path.point_variance[axis])
        for i in range(count):
            points[i, axis] = path.point[axis] + spread * pattern[i, axis]
    squares = np.full(count, square_of(plane.grid, path.point[0], path.point[1]))
    share = shares(readings, points, squares, plane)
    found = likelihood(readings, user, other, share, squares, plane, parameters)

    # For each mode: its mass, the part of that in which the path is heard, and its level now.
    weight = np.zeros(count)
    mass = np.zeros(2)
    heard = np.zeros(2)
    now_db = np.zeros(2)
    heard_db = 0.0
    for mode in range(2):
        mean_db = np.full(count, over_noise_db(path.level_db[mode], user.noise_db))
        spread_db = np.sqrt(path.level_variance[mode] + parameters.fading_db**2)
        own = weighed(found, mean_db, np.full(count, LOGISTIC * spread_db), parameters.jump)
        for i in range(count):
            prior = (path.chance[mode] + 1e-6) * pattern[i, 2]
            loud, quiet = prior * own.heard[i], prior * own.unheard[i]
            weight[i] += loud + quiet
            mass[mode] += loud + quiet
            heard[mode] += loud
            heard_db += loud * own.heard_db[i]
            now_db[mode] += loud * own.heard_db[i] + quiet * own.unheard_db[i]
    total, all_heard = mass[CLEAR] + mass[BLOCKED], heard[CLEAR] + heard[BLOCKED]
    for i in range(count):
        weight[i] /= total
    for mode in range(2):
        path.chance[mode], level_db = mass[mode] / total, now_db[mode] / mass[mode]
        _move_level(path, mode, level_db, heard[mode] / mass[mode], user.noise_db, parameters)
    seen = all_heard / total
    _move_point(path, points, weight, pattern, seen, parameters)

    # A path that is in doubt explains a reading only by its odds against the other causes.
    most = (seen / (1.0001 - seen)) ** parameters.odds_exponent
    explained = np.empty(len(readings))
    for k, reading in enumerate(readings):
        typical = 0.0
        for i in range(count):
            typical += weight[i] * share[k, i]
        adds = seen * explanation(reading, heard_db / all_heard, typical, 1.0)
        explained[k] = min(adds, most * other[k])
    return explained


@compiled
def _move_level(
    path: Record,
    mode: int,
    now_db: float,
    heard: float,
    noise_db: float,
    parameters: FilterParameters,
) -> None:
    """A mode's mean moves toward its level now. A level that has jumped is taken as it is."""
    mean_db = over_noise_db(path.level_db[mode], noise_db)
    variance = path.level_variance[mode]
    spread = variance + parameters.fading_db**2
    jump = max((now_db - mean_db) ** 2 - 2 * spread, 0.0)
    # A mode that the readings rule out has learnt nothing from them. The factor rises from 0 to 1
    # with its chance, and is about a half at a chosen 0.1.
    learnt = 1.1 * path.chance[mode] / (path.chance[mode] + 0.1)
    gain = learnt * (variance + jump) / (spread + jump)
    path.level_db[mode] = noise_db + mean_db + gain * (now_db - mean_db)
    path.level_variance[mode] = variance * (1 - gain * heard)


@compiled
def _move_point(
    path: Record,
    points: NDArray,
    weight: NDArray,
    pattern: NDArray,
    seen: float,
    parameters: FilterParameters,
) -> None:
    """Match the moments of weighted points. The rates follow by regression.

    A path that was not `seen` is only pushed away from the probes, which is no motion.
    """
    for axis in range(2):
        shift, square, crowding = 0.0, 0.0, 0.0
        for i in range(len(points)):
            offset = points[i, axis] - path.point[axis]
            shift += weight[i] * offset
            square += weight[i] * offset**2
            crowding += weight[i] ** 2 - pattern[i, 2] ** 2
        before = max(path.point_variance[axis], 1e-9)
        # Where few points hold all the weight, the truth lies somewhere between the points.
        variance = max(square - shift**2, 0.0) + before * max(crowding, 0.0) / 4
        slope = path.covariance[axis] / before
        rate = path.rate[axis] * (1 - parameters.rate_decay * (1 - seen)) + seen * slope * shift
        rate_variance = max(path.rate_variance[axis] + slope**2 * (variance - before), 1e-6)
        # A shift that surprises may be the start of a turn, which leaves the rate less certain.
        surprise = parameters.manoeuvre * seen * max(shift**2 - max(before - variance, 0.0), 0.0)
        path.point[axis] += shift
        path.rate[axis] = clip(rate, -_MOST_RATE, _MOST_RATE)
        path.point_variance[axis], path.covariance[axis] = variance, slope * variance
        path.rate_variance[axis] = rate_variance + surprise
