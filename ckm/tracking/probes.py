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

from ckm.radio.beam_lists import pick, shares
from ckm.radio.readings import LOGISTIC, level_of, logistic
from ckm.tracking.births import Births
from ckm.tracking.directions import squared_gaps
from ckm.tracking.evidence import Evidence
from ckm.tracking.paths import Paths, audibility, over_noise_db

_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]], np.float32)
# Derived: the variance of a direction from a pair of probes with 1.4 dB of error, on flanks of
# 12 dB per beamwidth.
_PAIR_VARIANCE = 0.007


def choose_probes(
    evidence: Evidence, paths: Paths, candidates: Births, count: int, turn: int
) -> NDArray:
    """(users, count): different narrow beams, the most useful first, or −1 where none is left.

    `turn` counts the periods, so that a lone probe beside a path changes sides.
    """
    plane, parameters, noise_db = evidence.plane, evidence.parameters, evidence.noise_db
    aimed_db, expected_db = paths.aimed_db(evidence), paths.expected_db(evidence)
    best = expected_db.argmax(axis=1)[:, None]
    is_best = np.arange(expected_db.shape[1]) == best
    in_use_db, chance = pick(aimed_db, best)[:, 0], pick(paths.chance, best)[:, 0]
    # Move a little of the chance from clear to blocked, so that a second path is worth something.
    chance = chance + np.float32(parameters.readiness) * chance[:, :1] * np.array(
        [-1, 1], np.float32
    )

    def improvement(level_db: NDArray, scale_db: NDArray) -> NDArray:
        """E[max(level − level in use, 0)] (users, n), for a logistic difference."""
        z = ((level_db[..., None] - in_use_db[:, None]) / scale_db[..., None]).clip(-30, 30)
        return scale_db * (np.log1p(np.exp(z)) @ chance[..., None])[..., 0]

    scale_db = LOGISTIC * np.sqrt(paths.level_variance + 1)
    over_db = over_noise_db(paths.level_db, noise_db)
    followed = sum(
        paths.chance[..., mode] * improvement(*_as_level(over_db[..., mode], scale_db[..., mode]))
        for mode in range(2)
    )
    new = candidates.chance * improvement(*_as_level(candidates.level_db, candidates.scale_db))
    # A path that has sunk under the noise has most likely gone, however unsure its level is.
    alive = logistic(over_db[..., 0] + np.float32(parameters.weakest_db), 1.0)
    gain_db = np.hstack([followed * ~is_best * alive, new])
    targets = np.hstack([paths.point, candidates.point])

    # Sharpening counts as far as a path is likely to be used, and is strong enough to matter.
    use = shares(np.exp((expected_db - expected_db.max(axis=1, keepdims=True)) / 2))
    use = use * audibility(expected_db)
    variance = paths.point_variance * plane.free
    saved_db = parameters.pointing_db * variance**2 / (variance + _PAIR_VARIANCE) / 2
    sharpening = parameters.refining * (use[..., None] * saved_db).repeat(2, axis=2)
    sides = _SIDES * np.float32(parameters.side * (-1) ** turn) * plane.free
    beside = (paths.point[:, :, None] + sides).reshape(len(best), -1, 2)

    options = np.hstack([beside, targets])
    sharpening = np.pad(sharpening.reshape(len(best), -1), ((0, 0), (0, targets.shape[1])))
    gap = squared_gaps(options, targets)
    tested = np.exp((gap * np.float32(-1 / parameters.reach**2)).clip(-30))
    # Choose greedily. A chosen probe uses up the improvement at the targets that it tests.
    beams, chosen = plane.pointing(options), []
    for _ in range(min(count, beams.shape[1])):
        value = sharpening + (tested @ gain_db[..., None])[..., 0]
        option = value.argmax(axis=1)[:, None]
        chosen.append(np.where(pick(value, option) < 0, -1, pick(beams, option)))
        gain_db = gain_db * (1 - np.sqrt(pick(tested, option)[:, 0]))
        sharpening = np.where(beams == chosen[-1], -np.inf, sharpening)  # No beam is sent twice.
    return np.pad(np.hstack(chosen), ((0, 0), (0, count - len(chosen))), constant_values=-1)


def _as_level(snr_db: NDArray, scale_db: NDArray) -> tuple[NDArray, NDArray]:
    """An uncertain SNR as a level, which varies less where the SNR is under the noise."""
    snr = 10 ** (snr_db / 10)
    return level_of(snr), scale_db * np.sqrt(snr / (1 + snr)) + np.float32(0.05)
