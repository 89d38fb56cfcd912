"""From a survey with errors to the arrays that say where its paths may have come from."""

from dataclasses import astuple, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import routes
from ckm.anchor.errors import Errors
from ckm.anchor.pooling import KEPT, pool
from ckm.anchor.readings import ACROSS, COURSE, LENGTH, LEVEL, UP, Readings, by_receiver
from ckm.anchor.sight import POSITION, ground, leverage, slack
from ckm.survey import Survey

# Fitted to simulated sweeps, a path strays twice as far as a line of sight if it is not its
# receiver's strongest, or is within 8 dB of the weakest that is heard.
_BLURRED, _FAINT_DB = 4.0, 8.0
_TWIN_MISFIT = 3.0  # Per reading, in variances. About 97% of true pairs are within it.


def infer(survey: Survey, rng: np.random.Generator) -> dict[str, NDArray]:
    """The parameters that `Sources.doubted` reads. Receivers that heard nothing count too."""
    positions_m = survey.positions_m - survey.transmitter_m
    readings = Readings.of(survey)
    errors = Errors.of(readings, survey.accuracy)
    readings = _corrected(readings, errors, survey.accuracy.departure_rad is None)

    lit = readings[errors.in_sight]
    lit = _merged(lit, np.searchsorted(lit.owner, lit.owner))
    lines = errors.sight.route(lit.position_m)
    lines[routes.STRENGTH] += errors.sight.miss(lit)[LEVEL]
    sight_db = np.median(lines[routes.STRENGTH]) if len(lit) else errors.sight.bias[LEVEL]

    rest = readings[~errors.in_sight]
    rest = _placed(_merged(rest, _twins(rest)), errors, lit.owner)
    route, kind, family = pool(rest, positions_m, float(sight_db), rng)

    owner = np.append(lit.owner, rest.owner)
    order = np.argsort(owner, kind="stable")
    return {
        "positions_m": positions_m,
        "floor_db": _floors(survey),
        "owner": owner[order],
        "family": np.append(0 * lit.owner, 1 + family)[order],
        "route": np.hstack([np.repeat(lines[..., None], KEPT, axis=2), route])[:, order],
        "kind": np.vstack([np.full((len(lit), KEPT), routes.STREET), kind])[order],
        "sight_db": np.array(sight_db),
        "accuracy": np.array(astuple(errors.accuracy), float),
    }


def _corrected(readings: Readings, errors: Errors, may_blur: bool) -> Readings:
    """Take out the biases, and the offsets that each receiver's own lines of sight show.

    With k such paths that miss by m, the offset's posterior mean is Σm·shared/(own + k·shared).
    """
    owner, miss = readings.owner, errors.sight.miss(readings) * errors.in_sight
    own, shared = errors.own[:POSITION] + slack(readings), errors.shared[:POSITION]
    count = np.bincount(owner, errors.in_sight)[owner]
    values = readings.values.copy()
    for c in (LENGTH, COURSE):
        offset = np.bincount(owner, miss[c])[owner] * shared[c] / (own[c] + count * shared[c])
        values[c] -= errors.sight.bias[c] + offset
    variance = np.repeat(own[:, None], len(readings), axis=1)
    if may_blur and not readings.gauge.measured[LENGTH]:
        faint = values[LEVEL] < np.quantile(values[LEVEL], 0.02) + _FAINT_DB
        variance[[ACROSS, UP]] *= np.where(faint | ~readings.leading, _BLURRED, 1)
    return replace(readings, values=values, variance=variance)


def _placed(readings: Readings, errors: Errors, lit: NDArray) -> Readings:
    """Add the errors that a receiver's paths have in common, which merging does not average.

    A line of sight leaves of an offset about shared·own/(shared + own). A detour roughly halves
    the variance that a wrong position adds to an angle.
    """
    own, shared = readings.variance, errors.shared[:POSITION, None]
    offset = np.where(np.isin(readings.owner, lit), shared * own / (shared + own), shared)
    detour = np.where(np.arange(5) == LENGTH, 1, 0.5)[:, None]
    placed = errors.own[POSITION] * leverage(readings) * detour
    return replace(readings, variance=own + offset + placed + ground(readings))


def _twins(readings: Readings) -> NDArray:
    """For each path, the strongest at its receiver that differs from it only by a ground bounce."""
    rows, gauge = np.arange(len(readings)), readings.gauge
    others = by_receiver(readings.owner, readings.owner.max(initial=0) + 1)[readings.owner]
    gap = gauge.difference(readings.values[:, others], readings.values[..., None])
    spread = 2 * readings.variance + 4 * ground(readings)
    geometry = gauge.measured & (np.arange(5) != LEVEL)
    alike = (gap**2 / spread[..., None])[geometry].mean(axis=0) < _TWIN_MISFIT
    twin = others[rows, (alike & (others >= 0)).argmax(axis=1)]
    return np.where(twin[twin] == twin, twin, rows)


def _merged(readings: Readings, leader: NDArray) -> Readings:
    """One path for all that have the same leader, with their mean geometry and total power."""
    heads, group, size = np.unique(leader, return_inverse=True, return_counts=True)
    shift = readings.gauge.difference(readings.values, readings.values[:, leader])
    mean = np.stack([np.bincount(group, each, len(heads)) for each in shift]) / size
    mean[LEVEL] = 10 * np.log10(np.bincount(group, 10 ** (shift[LEVEL] / 10), len(heads)))
    first, fewer = readings[heads], np.where(np.arange(5)[:, None] == LEVEL, 1, size)
    return replace(first, values=first.values + mean, variance=first.variance / fewer)


def _floors(survey: Survey) -> NDArray:
    """(receivers,): the gain in dB under which a path may have gone unreported.

    It may be under the noise, too far under the receiver's strongest, or off the end of a full
    list. The first two are read off the paths that were reported.
    """
    paths = survey.paths
    level = 20 * np.log10(np.where(paths.present, np.abs(paths.gain), np.nan))
    top, bottom = np.fmax.reduce(level, axis=1), np.fmin.reduce(level, axis=1)
    below = (top[:, None] - level)[level < top[:, None]]
    masked = top - (np.quantile(below, 0.6) if len(below) else 0)
    cut = np.where(paths.counts == paths.counts.max(), bottom, np.nan)
    return np.fmax(np.fmax(masked, cut), np.nanquantile(level, 0.03))
