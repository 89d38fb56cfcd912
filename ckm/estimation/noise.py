"""The noise floor of beam sweeps and the error of their powers, estimated from the sweeps alone.

In dB, the powers of beams that hear only noise are Gaussian. So among B beams, the one of rank r
reads about

    floor + error·Φ⁻¹(1 − (r + ½)/B),

however few of the beams are reported. That is the line of a normal probability plot.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from scipy.special import bdtrc, ndtri

from beamsim.base.errors import InputError
from ckm.radio.link import Link

# All of these are chosen.
_QUIET_SHARE = 0.25  # In this weakest share of the sweeps, weak beams are taken to be noise alone.
_ERROR_RANGE_DB = (0.3, 3.0)  # A wider spread of weak beams comes from sidelobes, not from error.
_FEWEST_REPORTED = 3  # Fewer powers in a sweep say nothing of its noise.
# Where the noise cannot be seen, the floor is put 20 dB under the weakest power.
_UNSEEN_FLOOR, _USUAL_ERROR_DB = 0.01, 2.0
_BY_CHANCE = 0.005  # The significance level of the tests that a table is more than noise.
_FEWEST_REPORTS = 30  # Fewer partial sweeps of unknown beams cannot be tested.
_ADJACENT = 9  # A beam and the ring around it.
_SMOOTH = 0.9  # In standard deviations: the step between neighbours under which levels are smooth.
_RANGE = 1e-12  # No radio measures a power this far under its strongest.


@dataclass(frozen=True)
class SweepNoise:
    """`floor` is in the units of the powers. `error_db` is the standard deviation of one power.

    With `wide_lobes`, even the weakest beams are the flanks of a lobe, so no floor was seen.
    """

    floor: float
    error_db: float
    wide_lobes: bool = False

    @staticmethod
    def of(powers: NDArray, swept: Link | None) -> "SweepNoise":
        """Estimate both from checked `powers`, which are those of `swept` if it is known.

        The line is fitted to each sweep, without the strongest third of a complete one. The result
        is that of the quietest sweeps.
        """
        counts = np.isfinite(powers).sum(axis=1)
        size = powers.shape[1]
        weakest = (
            float(powers.min(initial=np.inf, where=np.isfinite(powers))) if counts.any() else 1
        )
        unseen = SweepNoise(_UNSEEN_FLOOR * weakest, _USUAL_ERROR_DB)
        enough = counts >= _FEWEST_REPORTED
        if enough.sum() <= np.count_nonzero(counts) / 2:
            return unseen
        powers, counts = powers[enough], counts[enough]
        order, rank = np.argsort(-powers, axis=1), np.arange(size)
        ranked_db = 10 * np.log10(np.take_along_axis(powers, order, axis=1))
        used = np.isfinite(ranked_db) & (rank >= counts[:, None] ** 2 // (3 * size))
        score = np.broadcast_to(ndtri(1 - (rank + 0.5) / size), used.shape)
        mean_score, mean_db = (x.mean(axis=1, where=used) for x in (score, ranked_db))
        centred = score - mean_score[:, None]
        slope = (centred * ranked_db).sum(axis=1, where=used) / (centred**2).sum(axis=1, where=used)
        quiet = mean_db <= np.quantile(mean_db, _QUIET_SHARE)
        few = np.median(counts) < size / 2
        if slope[quiet].mean() > _ERROR_RANGE_DB[1] and _are_smooth(powers[quiet]):
            return replace(unseen, wide_lobes=True)
        if swept and few and _side_by_side(order[quiet], swept).mean() > 0.5:
            return unseen  # Even the quietest reports are a path's, since noise would be scattered.
        error_db = float(np.clip(slope[quiet].mean(), *_ERROR_RANGE_DB))
        floor_db = np.median((mean_db - error_db * mean_score)[quiet])
        return SweepNoise(float(10 ** (floor_db / 10)), error_db)


def check_heard(positions_m: NDArray, powers: NDArray, swept: Link | None) -> None:
    """Refuse sweeps in which no power stands out, and whose best beams do not follow position."""
    noise = SweepNoise.of(powers, swept)
    reported = np.isfinite(powers)
    if swept is None and len(powers) < _FEWEST_REPORTS and reported.mean() < 0.5:
        return  # The top of a wide lobe is as flat as the top of noise.
    sigmas = 1 - ndtri(_BY_CHANCE / powers.size)  # One more, as the floor and error are estimates.
    if (powers > noise.floor * 10 ** (sigmas * noise.error_db / 10)).any():
        return
    rows = np.flatnonzero(reported.any(axis=1))
    if len(rows) > 1:
        best = np.nanargmax(powers[rows], axis=1)
        tree = KDTree(positions_m[rows])
        pairs = np.unique(np.sort(tree.query(tree.data, 2)[1], axis=1), axis=0)
        alike = np.count_nonzero(best[pairs[:, 0]] == best[pairs[:, 1]])
        chance = ((np.bincount(best) / len(best)) ** 2).sum()
        if bdtrc(alike - 1, len(pairs), chance) < _BY_CHANCE:
            return
    raise InputError(
        f"The {len(powers):,} sweeps are all noise: no beam stands out from the others. Check "
        "that the base station was sending, and that the columns hold received powers."
    )


def _are_smooth(powers: NDArray) -> bool:
    """Whether the weaker half of each sweep changes little from one beam to the next.

    Independent levels differ from their neighbours by 1.4 standard deviations.
    """
    level_db = 10 * np.log10(powers)
    weak_db = np.where(level_db <= np.nanmedian(level_db, axis=1, keepdims=True), level_db, np.nan)
    steps_db = np.diff(weak_db, axis=1)
    if np.isfinite(steps_db).sum() < 2 * len(powers):
        return False
    spread_db = weak_db - np.nanmean(weak_db, axis=1, keepdims=True)
    return bool(np.nanmean(steps_db**2) < _SMOOTH**2 * np.nanmean(spread_db**2))


def _side_by_side(order: NDArray, swept: Link) -> NDArray:
    """(sweeps,): whether the two strongest beams leave the base station in like directions."""
    first, second = (order[:, :2] // swept.rx.size).T
    adjacent = (swept.tx.around(first, _ADJACENT) == second[:, None]).any(axis=1)
    return adjacent | (swept.tx.overlap(first, second) > 0.25)


def as_powers(powers: ArrayLike) -> NDArray:
    """Checked linear powers (receivers, beams), with NaN for a beam that reported nothing."""
    values = np.asarray(powers, float)
    if values.ndim != 2 or not values.size:
        raise InputError(f"`powers` has shape {values.shape}. Give (receivers, beams).")
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"`powers`: sweep {wrong.any(axis=1).argmax()} has a negative or infinite value. "
            "Give linear powers, not dB, and NaN for a beam that was not reported."
        )
    return np.where(
        values > 0, np.maximum(values, _RANGE * values.max(initial=0, where=values > 0)), np.nan
    )
