"""Inference from noisy paths: from a survey with errors to samples of each path's anchor.

1. Estimate the labels' errors, and find the lines of sight among the paths (`errors`).
2. Take out the biases, and each receiver's clock and compass offset where a line of sight shows it.
3. Merge each path with its ground bounce, which a noisy radio cannot tell from it.
4. Sample hypotheses for the other paths, and narrow them by the neighbours' paths (`association`).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.association import SAMPLES_PER_PATH, associate
from ckm.anchor.errors import (
    FEWEST_IN_SIGHT,
    POSITION,
    LabelErrors,
    ground_variance,
    model_variance,
    position_sensitivity,
)
from ckm.anchor.hypotheses import STREET, STRENGTH
from ckm.anchor.posterior import AnchorPosterior
from ckm.radio.accuracy import Accuracy
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S
from ckm.radio.path_measurements import (
    ARRIVAL_AZIMUTH,
    DEPARTURE_AZIMUTH,
    DEPARTURE_ELEVATION,
    GAIN_DB,
    LENGTH,
    MeasuredLabels,
    PathMeasurements,
    by_receiver,
)
from ckm.radio.survey import Survey
from ckm.radio.unfolding import is_exact

# Fitted to simulated beam sweeps: the angles of a path have four times the variance of a line of
# sight's if it is not its receiver's strongest, or is within 8 dB of the weakest that is heard.
_BLURRED, _FAINT_DB = 4.0, 8.0
# Chosen: the largest mean squared standardised difference between a path and its ground bounce.
# About 97% of true pairs are within it.
_BOUNCE_MISFIT = 3.0
_OVER_REFLECTIONS_DB = 4.0  # Chosen: a line of sight beats the best reflections by about this.
# Chosen: exact labels differ from traced paths by this share of the model's usual variance.
_EXACT_SHARE = 0.1
_OTHER_UNIT_DB = 10.0  # Chosen: lines of sight that are so far from free space are in another unit.

NO_ERRORS = Accuracy(
    position_m=0, departure_rad=0, arrival_rad=0, delay_s=0, clock_s=0, heading_rad=0
)


def infer_hypotheses(survey: Survey, rng: np.random.Generator, settled: int = 0) -> AnchorPosterior:
    """The survey includes the receivers that heard nothing.

    Its first `settled` receivers serve only as neighbours, as in `associate`.
    """
    positions_m = survey.positions_m - survey.transmitter_m
    measurements = PathMeasurements.of(survey)
    errors = LabelErrors.of(measurements, survey.accuracy)
    measurements = _without_offsets(measurements, errors, survey.accuracy.departure_rad is None)

    lit = measurements[errors.in_sight]
    lit = _merged(lit, np.searchsorted(lit.receiver, lit.receiver))
    lines = errors.sight.hypothesis(lit.position_m)
    lines[STRENGTH] += errors.sight.miss(lit)[GAIN_DB]
    sight_db = np.median(lines[STRENGTH]) if len(lit) else errors.sight.bias[GAIN_DB]

    rest = measurements[~errors.in_sight]
    if len(lit) < FEWEST_IN_SIGHT and len(rest):  # So few may only have grazed an edge.
        sight_db = max(sight_db, np.quantile(rest.at_one_metre_db, 0.95) + _OVER_REFLECTIONS_DB)
        lines[STRENGTH] = np.maximum(lines[STRENGTH], sight_db - _OVER_REFLECTIONS_DB)
    rest = _with_shared_errors(_merged(rest, _ground_bounce_pairs(rest)), errors, lit.receiver)
    dense = bool(survey.is_shallow.mean() > 0.5)
    hypothesis, kind = associate(
        rest, positions_m, float(sight_db), rng, dense=dense, settled=settled
    )

    receiver = np.append(lit.receiver, rest.receiver)
    order = np.argsort(receiver, kind="stable")
    lines = np.repeat(lines[..., None], SAMPLES_PER_PATH, axis=2)
    return AnchorPosterior(
        positions_m=positions_m,
        floor_db=detection_floors_db(survey),
        shallow=survey.is_shallow,
        exact=np.zeros(len(survey), bool),
        receiver=receiver[order],
        cluster=np.append(0 * lit.receiver, 1 + np.arange(len(rest)))[order],
        hypothesis=np.hstack([lines, hypothesis])[:, order],
        kind=np.vstack([np.full((len(lit), SAMPLES_PER_PATH), STREET), kind])[order],
        sight_db=float(sight_db),
        accuracy=errors.accuracy,
    )


def measured_labels(survey: Survey, carrier_hz: float) -> MeasuredLabels:
    """The first three steps, for a survey that is to be compared with traced paths."""
    measurements = PathMeasurements.of(survey)
    exact = is_exact(survey[survey.covered])
    errors = LabelErrors.of(measurements, NO_ERRORS if exact else survey.accuracy)
    if exact:
        variance = _EXACT_SHARE * model_variance(measurements)[:, None] + measurements.variance
        paths = replace(measurements, variance=variance)
        paths = paths[_ground_bounce_pairs(paths) == np.arange(len(paths))]
        paths.variance[DEPARTURE_ELEVATION] += ground_variance(paths)[DEPARTURE_ELEVATION]
    else:
        paths = _without_offsets(measurements, errors, survey.accuracy.departure_rad is None)
        lit = measurements.receiver[errors.in_sight]
        paths = _with_shared_errors(_merged(paths, _ground_bounce_pairs(paths)), errors, lit)
    free_space_db = 20 * np.log10(SPEED_OF_LIGHT_M_S / (4 * np.pi * carrier_hz))
    gain_db = float(errors.sight.bias[GAIN_DB] - free_space_db)
    is_other_unit = gain_db > _OTHER_UNIT_DB or (
        gain_db < -_OTHER_UNIT_DB and errors.sight.count >= FEWEST_IN_SIGHT
    )
    return MeasuredLabels(
        transmitter_m=survey.transmitter_m,
        carrier_hz=carrier_hz,
        positions_m=survey.positions_m,
        paths=paths,
        floor_db=detection_floors_db(survey),
        turn_rad=0.0 if exact else float(errors.sight.bias[DEPARTURE_AZIMUTH]),
        gain_over_free_space_db=gain_db * is_other_unit,
    )


def _without_offsets(
    measurements: PathMeasurements, errors: LabelErrors, may_blur: bool
) -> PathMeasurements:
    """Take out the biases, and the offsets that each receiver's own lines of sight show.

    With k such paths that miss by m, the offset's posterior mean is Σm·shared/(own + k·shared).
    """
    receiver = measurements.receiver
    miss = errors.sight.miss(measurements) * errors.in_sight
    own = errors.own[:POSITION] + model_variance(measurements)
    shared = errors.shared[:POSITION]
    count = np.bincount(receiver, errors.in_sight)[receiver]
    values = measurements.values.copy()
    for c in (LENGTH, ARRIVAL_AZIMUTH):
        offset = np.bincount(receiver, miss[c])[receiver] * shared[c] / (own[c] + count * shared[c])
        values[c] -= errors.sight.bias[c] + offset
    variance = np.repeat(own[:, None], len(measurements), axis=1)
    if may_blur and not measurements.model.available[LENGTH]:
        faint = values[GAIN_DB] < np.quantile(values[GAIN_DB], 0.02) + _FAINT_DB
        variance[[DEPARTURE_AZIMUTH, DEPARTURE_ELEVATION]] *= np.where(
            faint | ~measurements.strongest, _BLURRED, 1
        )
    return replace(measurements, values=values, variance=variance)


def _with_shared_errors(
    measurements: PathMeasurements, errors: LabelErrors, lit: NDArray
) -> PathMeasurements:
    """Add the errors that a receiver's paths have in common, which merging does not average out.

    At the receivers in `lit`, a line of sight has cut an offset's variance to about
    shared·own/(shared + own). A detour roughly halves the variance that a wrong position adds to an
    angle.
    """
    own, shared = measurements.variance, errors.shared[:POSITION, None]
    offset = np.where(np.isin(measurements.receiver, lit), shared * own / (shared + own), shared)
    detour = np.where(np.arange(5) == LENGTH, 1, 0.5)[:, None]
    placed = errors.own[POSITION] * position_sensitivity(measurements) * detour
    return replace(measurements, variance=own + offset + placed + ground_variance(measurements))


def _ground_bounce_pairs(measurements: PathMeasurements) -> NDArray:
    """For each path, the strongest at its receiver that differs from it only by a ground bounce."""
    rows, model = np.arange(len(measurements)), measurements.model
    others = by_receiver(measurements.receiver, measurements.receiver.max(initial=0) + 1)[
        measurements.receiver
    ]
    gap = model.difference(measurements.values[:, others], measurements.values[..., None])
    spread = 2 * measurements.variance + 4 * ground_variance(measurements)
    geometry = model.available & (np.arange(5) != GAIN_DB)
    alike = (gap**2 / spread[..., None])[geometry].mean(axis=0) < _BOUNCE_MISFIT
    partner = others[rows, (alike & (others >= 0)).argmax(axis=1)]
    return np.where(partner[partner] == partner, partner, rows)


def _merged(measurements: PathMeasurements, leader: NDArray) -> PathMeasurements:
    """Merge the paths with the same `leader` into one, with their mean geometry and total power."""
    heads, group, size = np.unique(leader, return_inverse=True, return_counts=True)
    shift = measurements.model.difference(measurements.values, measurements.values[:, leader])
    mean = np.stack([np.bincount(group, each, len(heads)) for each in shift]) / size
    mean[GAIN_DB] = 10 * np.log10(np.bincount(group, 10 ** (shift[GAIN_DB] / 10), len(heads)))
    first = measurements[heads]
    fewer = np.where(np.arange(5)[:, None] == GAIN_DB, 1, size)
    return replace(first, values=first.values + mean, variance=first.variance / fewer)


def detection_floors_db(survey: Survey) -> NDArray:
    """(receivers,): the gain in dB under which a path may have gone unreported.

    A path may be under the noise, too far under the receiver's strongest, or off the end of a full
    list. The first two limits are estimated by chosen quantiles of the paths that were reported.
    A label that tried few beams states its own depth.
    """
    paths = survey.paths
    level = 20 * np.log10(np.where(paths.present, np.abs(paths.gain), np.nan))
    top, bottom = np.fmax.reduce(level, axis=1), np.fmin.reduce(level, axis=1)
    below = (top[:, None] - level)[level < top[:, None]]
    masked = top - (np.quantile(below, 0.6) if len(below) else 0)
    cut = np.where(paths.counts == paths.counts.max(), bottom, np.nan)
    floor_db = np.fmax(np.fmax(masked, cut), np.nanquantile(level, 0.03))
    return np.where(survey.is_shallow, top - survey.tag("depth_db"), floor_db)
