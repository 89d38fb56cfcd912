"""What one period's reports say about a path that may lie at a point.

`ckm.radio.readings` has the model of a reading. A path's level is unknown, so it is integrated out.
The readings put an upper bound on it. It is always the highest level at which a path would have
made no beam read more than it did, whether that beam was reported, left out, or probed earlier.
Near the bound the path explains some reading, and a few nodes sample the integral there. Far
below it the path is unheard, and changes no likelihood.

Several paths can give a reading. Let f be the density of a path's level at the reading, and F its
distribution function. For the largest of independent levels, the ratios f/F (the reversed hazard
rates) add up. So one number for each reading, called `other`, stands for all its other causes:
clutter, and the paths that are already known. A reading with a small `other` is unexplained, and
counts strongly for a path that fits it.

Levels here are in dB over the noise.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.radio.readings import (
    LOGISTIC,
    MISSING,
    NULL,
    SIDELOBE_DB,
    Report,
    level_of,
    logistic,
    reading_likelihood,
)
from ckm.tracking.arithmetic import clip, exp, from_db, log, to_db
from ckm.tracking.directions import PlaneTables, gain_at, square_of
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.state import KEPT_READINGS, UNBOUNDED_DB, Record

REPORTED = 4
"""The most beams in a report (3GPP TS 38.214, section 5.2.1.4.2)."""

# These are chosen.
_NODES, _NODE_STEP_DB = 5, 1.75  # The second lies at the bound.
_STRONGEST, _OTHERS = KEPT_READINGS - 3, 3
_LEAST_SNR = 0.35  # A reading at the noise still allows a signal this strong.
_UNREPORTED_SCALE_DB = 1.5  # The error of an unreported beam's bound, which is known on a grid.
_CENSORED_CLUTTER = 1e3  # So much that such a reading is only a bound.


def shortened(report: Report, *, to_weakest: bool) -> Report:
    """Of a long report, the strongest readings.

    With `to_weakest`, the last few are spread evenly over the rest, which shows the noise.
    """
    if report.beams.shape[1] <= _STRONGEST + _OTHERS:
        return report
    order = np.argsort(np.where(report.beams < 0, np.inf, -report.level_db), axis=1, kind="stable")
    kept = order[:, : _STRONGEST + _OTHERS].copy()
    if to_weakest:
        others = ((report.beams >= 0).sum(axis=1, keepdims=True) - _STRONGEST).clip(_OTHERS)
        ranks = _STRONGEST - 1 + others * np.arange(1, _OTHERS + 1) // _OTHERS
        kept[:, _STRONGEST:] = np.take_along_axis(order, ranks, axis=1)
    return Report(*(np.take_along_axis(values, kept, axis=1) for values in vars(report).values()))


class Likelihood(NamedTuple):
    """The likelihood `ratio` of a path against none, at the nodes `level_db` of some points.

    Both are (nodes, points). `unreported_db` (points,) is the bound of the unreported wide beams.
    """

    ratio: NDArray
    level_db: NDArray
    unreported_db: NDArray


class Weighed(NamedTuple):
    """A prior of the level times that ratio, integrated at each point (points,), in two parts.

    In the part `heard`, the path has the mean level `heard_db`. In `unheard` it has `unheard_db`.
    """

    heard: NDArray
    heard_db: NDArray
    unheard: NDArray
    unheard_db: NDArray


@compiled
def interpret(
    readings: NDArray, user: Record, wide_width: int, parameters: FilterParameters
) -> None:
    """Fill in what follows from the user's noise level. A whole wide report names `wide_width`."""
    strongest_db, weakest_wide_db, wide = 0.0, UNBOUNDED_DB, 0
    user.loudest, user.loudest_db = -1, -np.inf
    for reading in readings:
        reading.level_db = clip(reading.reported_db - user.noise_db, -100.0, 100.0)
        signal = max(from_db(reading.level_db) - 1, _LEAST_SNR)
        reading.signal_db, strongest_db = to_db(signal), max(strongest_db, reading.level_db)
        # Even an exact reading differs from the model, as far as it is signal and not noise.
        model_db = parameters.wide_error_db if reading.is_wide else parameters.narrow_error_db
        model_db *= signal / (1 + signal)
        stated_db = parameters.error_factor * reading.error_db
        reading.scale = LOGISTIC * np.sqrt(stated_db**2 + model_db**2)
        if reading.is_wide:
            weakest_wide_db = min(weakest_wide_db, reading.signal_db)
            wide = wide + 1
        elif not reading.censored and reading.level_db > user.loudest_db:
            user.loudest, user.loudest_db = reading.beam, reading.level_db

    for reading in readings:
        # Weak paths and sidelobes are many, so a reading far under the strongest needs no cause.
        decades = min(strongest_db - reading.level_db, 30.0) / parameters.clutter_decade_db
        clutter = parameters.clutter_density * from_db(10 * decades)
        reading.other = reading.clutter = _CENSORED_CLUTTER if reading.censored else clutter
    is_whole = wide >= min(wide_width, REPORTED)
    user.unreported_db = weakest_wide_db + 1 if is_whole else UNBOUNDED_DB


@compiled
def unreported_bounds(
    readings: NDArray, user: Record, squares: NDArray, plane: PlaneTables
) -> NDArray:
    """The most that a path in some squares can have, as wide beams that were left out are weak."""
    bounds_db = np.full(len(squares), UNBOUNDED_DB)
    allowed_db = np.full(len(plane.wide_share_db), user.unreported_db)
    for reading in readings:
        if reading.is_wide:
            allowed_db[reading.beam] = 2 * UNBOUNDED_DB
    for rank in range(len(plane.wide_ranking)):
        beams, share_db = plane.wide_ranking[rank], plane.ranked_share_db[rank]
        for i, square in enumerate(squares):
            bounds_db[i] = min(bounds_db[i], allowed_db[beams[square]] - share_db[square])
    return bounds_db


@compiled
def shares(readings: NDArray, points: NDArray, squares: NDArray, plane: PlaneTables) -> NDArray:
    """(readings, points): each beam's share at points (points, 2), which lie near `squares`."""
    share = np.empty((len(readings), len(points)))
    for k, reading in enumerate(readings):
        beams = plane.wide if reading.is_wide else plane.narrow
        for i, square in enumerate(squares):
            gain = gain_at(beams, reading.beam, points[i, 0], points[i, 1], plane.element[square])
            share[k, i] = gain / plane.best_gain[square] + NULL
    return share


@compiled
def squares_of(points: NDArray, plane: PlaneTables) -> NDArray:
    squares = np.empty(len(points), np.int64)
    for i in range(len(points)):
        squares[i] = square_of(plane.grid, points[i, 0], points[i, 1])
    return squares


@compiled
def explanation(reading: Record, level_db: float, share: float, spread_db: float) -> float:
    """What a path of about this level adds to the reading's `other`.

    For a logistic error f/F = (1 − F)/scale. The same for noise alone is subtracted, so that a path
    which is too weak to be heard explains nothing.
    """
    scale = np.sqrt(reading.scale**2 + (LOGISTIC * spread_db) ** 2)
    own_db = level_of(from_db(level_db) * share)
    return (logistic(reading.level_db, scale) - logistic(reading.level_db - own_db, scale)) / scale


@compiled
def likelihood(
    readings: NDArray,
    user: Record,
    other: NDArray,
    share: NDArray,
    squares: NDArray,
    plane: PlaneTables,
    parameters: FilterParameters,
) -> Likelihood:
    """That of a path at points with these `shares` and `squares`, given `other` (readings,)."""
    count, slack = len(squares), from_db(parameters.side_slack_db)
    missing, bound = np.empty(share.shape), np.full(count, 1e10)
    for k, reading in enumerate(readings):
        peak = (plane.wide if reading.is_wide else plane.narrow).peak[reading.beam]
        lobe = peak * from_db(-SIDELOBE_DB)
        signal = from_db(reading.signal_db)
        for i in range(count):
            # Sidelobes are unreliable, so they hardly lower the bound.
            is_aside = share[k, i] * plane.best_gain[squares[i]] < lobe
            missing[k, i] = MISSING if is_aside else parameters.missed_detection
            bound[i] = min(bound[i], signal / share[k, i] * (slack if is_aside else 1.0))

    unreported_db = unreported_bounds(readings, user, squares, plane)
    snr = np.empty((_NODES, count))
    level_db = np.empty((_NODES, count))
    ratio = np.empty((_NODES, count))
    for node in range(_NODES):
        step = from_db(_NODE_STEP_DB * (node - 1))
        for i in range(count):
            snr[node, i] = step * bound[i]
            level_db[node, i] = to_db(snr[node, i])
            allowed = logistic(unreported_db[i] - level_db[node, i], _UNREPORTED_SCALE_DB)
            ratio[node, i] = allowed + parameters.unreported

    for k, reading in enumerate(readings):
        read_db, scale, rest = reading.level_db, reading.scale, other[k]
        in_lobe = reading_likelihood(read_db, scale, parameters.missed_detection, rest)
        aside = reading_likelihood(read_db, scale, MISSING, rest)
        per_none = 1 / (in_lobe[0] + in_lobe[1]), 1 / (aside[0] + aside[1])
        for node in range(_NODES):
            for i in range(count):
                excess_db = read_db - level_of(snr[node, i] * share[k, i])
                by_path, by_others = reading_likelihood(excess_db, scale, missing[k, i], rest)
                per = per_none[1] if missing[k, i] == MISSING else per_none[0]
                ratio[node, i] *= (by_path + by_others) * per
    return Likelihood(ratio, level_db, unreported_db)


@compiled
def weighed(found: Likelihood, mean_db: NDArray, scale_db: NDArray, jump: float) -> Weighed:
    """Under a logistic prior (points,) of the level, with the floor `jump` under its density."""
    count = len(mean_db)
    heard, heard_db = np.full(count, 1e-20), np.zeros(count)
    for node in range(_NODES):  # Each stands for the prior's mass within half a step of it.
        for i in range(count):
            below = logistic(found.level_db[node, i] - mean_db[i], scale_db[i])
            mass = found.ratio[node, i] * (below * (1 - below) + jump) * _NODE_STEP_DB / scale_db[i]
            heard[i] += mass
            heard_db[i] += mass * found.level_db[node, i]

    unheard, unheard_db = np.empty(count), np.empty(count)
    for i in range(count):
        heard_db[i] /= heard[i]
        top_db = min(found.level_db[0, i] - _NODE_STEP_DB / 2, found.unreported_db[i])
        z = clip((top_db - mean_db[i]) / scale_db[i], -15.0, 15.0)
        odds = exp(z)
        unheard[i] = odds / (1 + odds)
        # The mean of a logistic distribution that is cut off z scales over its middle.
        unheard_db[i] = min(mean_db[i] + scale_db[i] * (z - log(1 + odds) / unheard[i]), top_db)
    return Weighed(heard, heard_db, unheard, unheard_db)
