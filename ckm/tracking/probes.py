"""Choosing narrow probes by what each is expected to gain, in dB.

A probe is worth something in two ways. It may find a better path than the one in use: that is its
expected improvement, as in the feedback search. Or it may sharpen the direction of a path that will
be used. A beam that is x beamwidths off loses in proportion to x², and a pair of probes to either
side of a path measures x best.

The best path may be blocked at any time. So the others are also valued against its blocked level,
which keeps a second path ready.
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.radio.readings import LOGISTIC, level_of, logistic
from ckm.tracking.arithmetic import exp, from_db, log
from ckm.tracking.directions import PlaneTables, square_of
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.paths import aimed_db, audibility, expected_db, over_noise_db
from ckm.tracking.state import BLOCKED, CLEAR

_SIDES = 4
# Derived: the variance of a direction from a pair of probes with 1.4 dB of error, on flanks of
# 12 dB per beamwidth.
_PAIR_VARIANCE = 0.007


@compiled
def choose_probes(
    chosen: NDArray,
    paths: NDArray,
    candidates: NDArray,
    noise_db: float,
    turn: int,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> None:
    """Fill in different narrow beams, the most useful first, for as long as there are any.

    A probe may point beside a path, or at a *target*: a path or a candidate. `turn` counts the
    periods, so that a lone probe beside a path changes sides.
    """
    beside, targets = _SIDES * len(paths), len(paths) + len(candidates)
    points = np.empty((2, beside + targets))
    value = np.zeros(beside + targets)
    level_db, best, use = np.empty(len(paths)), 0, 0.0
    for i, path in enumerate(paths):
        level_db[i] = expected_db(path, noise_db, parameters)
        best = i if level_db[i] > level_db[best] else best
    for i in range(len(paths)):
        use += exp((level_db[i] - level_db[best]) / 2)
    for axis in range(2):
        for i, candidate in enumerate(candidates):
            points[axis, beside + len(paths) + i] = candidate.point[axis]
        for i, path in enumerate(paths):
            points[axis, _SIDES * i : _SIDES * (i + 1)] = points[axis, beside + i] = path.point[
                axis
            ]
            # Sharpening counts as far as a path is likely to be used, and is strong enough.
            matters = exp((level_db[i] - level_db[best]) / 2) / use * audibility(level_db[i])
            variance = path.point_variance[axis] * plane.free[axis]
            saved_db = parameters.pointing_db * variance**2 / (variance + _PAIR_VARIANCE) / 2
            for side in range(2):
                option, sign = _SIDES * i + 2 * axis + side, 1 - 2 * ((side + turn) % 2)
                points[axis, option] += sign * parameters.side * plane.free[axis]
                value[option] = parameters.refining * matters * saved_db

    gain_db = _improvements(paths, candidates, best, noise_db, parameters)
    tested, beams = np.empty((targets, len(value))), np.empty(len(value), np.int64)
    for target in range(targets):
        across, up = points[0, beside + target], points[1, beside + target]
        per_square = -1 / parameters.reach**2
        for option in range(len(value)):
            squared = (points[0, option] - across) ** 2 + (points[1, option] - up) ** 2
            tested[target, option] = exp(max(per_square * squared, -30.0))
            value[option] += tested[target, option] * gain_db[target]
    for option in range(len(value)):
        beams[option] = plane.pointing[square_of(plane.fine, points[0, option], points[1, option])]

    # Choose greedily. A chosen probe uses up the improvement at the targets that it tests.
    for probe in range(len(chosen)):
        taken = 0
        for option in range(len(value)):
            taken = option if value[option] > value[taken] else taken
        if value[taken] == -np.inf:
            return
        chosen[probe] = beams[taken]
        for option in range(len(value)):
            if beams[option] == beams[taken]:  # No beam is sent twice.
                value[option] = -np.inf
        for target in range(targets):
            used_db = gain_db[target] * np.sqrt(tested[target, taken])
            if used_db > 1e-4 * gain_db[target]:
                gain_db[target] -= used_db
                for option in range(len(value)):
                    value[option] -= tested[target, option] * used_db


@compiled
def _improvements(
    paths: NDArray, candidates: NDArray, best: int, noise_db: float, parameters: FilterParameters
) -> NDArray:
    """(targets,): how far each is expected to beat the `best` path."""
    # Move a little of the chance from clear to blocked, so that a second path is worth something.
    in_use = (
        paths[best].chance[CLEAR] * (1 - parameters.readiness),
        aimed_db(paths[best], CLEAR, noise_db, parameters),
        aimed_db(paths[best], BLOCKED, noise_db, parameters),
    )
    gain_db = np.zeros(len(paths) + len(candidates))
    for i, path in enumerate(paths):
        if i != best:
            for mode in range(2):
                over_db = over_noise_db(path.level_db[mode], noise_db)
                scale_db = LOGISTIC * np.sqrt(path.level_variance[mode] + 1)
                gain_db[i] += path.chance[mode] * _improvement(over_db, scale_db, in_use)
            # A path that has sunk under the noise has most likely gone, however unsure its level.
            over_db = over_noise_db(path.level_db[CLEAR], noise_db)
            gain_db[i] *= logistic(over_db + parameters.weakest_db, 1.0)
    for i, own in enumerate(candidates):
        gain_db[len(paths) + i] = own.chance * _improvement(own.over_db, own.scale_db, in_use)
    return gain_db


@compiled
def _improvement(snr_db: float, scale_db: float, in_use: tuple[float, float, float]) -> float:
    """E[max(level − level in use, 0)], for a logistic difference.

    `in_use` holds the chance that the path in use is clear, and its level if so and if not.
    """
    (clear, clear_db, blocked_db), snr = in_use, from_db(snr_db)
    # A level varies less than its SNR does, where that is under the noise.
    level_db = level_of(snr)
    scale_db = scale_db * np.sqrt(snr / (1 + snr)) + 0.05
    if_clear = log(1 + exp(min((level_db - clear_db) / scale_db, 30.0)))
    if_blocked = log(1 + exp(min((level_db - blocked_db) / scale_db, 30.0)))
    return scale_db * (clear * if_clear + (1 - clear) * if_blocked)
