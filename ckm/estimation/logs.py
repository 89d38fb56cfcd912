"""From a tracker's log to a survey.

A log holds only the beams that were tried, so an absent beam says nothing. Its reports come many
times a second, and each has its own offset from fading, blockers and the radio. So the reports of
one trip within a few metres are pooled into one label, whose paths are found one at a time.

Near its peak, a beam that points at b gives a path at p the level

    level = offset of the report − c·|p − b|²,

with directions in beamwidths. The difference between two beams of one report is free of the offset,
and linear in p. So p follows from least squares, with a prior that the tracker aimed at the path.
That prior alone serves for a log of serving beams. The path's level is the mean of its
linear powers, which the reports under a passing blocker hardly lower. A label is dropped if all its
reports lie in a brief dip, since they were blocked, or the tracker was probing elsewhere.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from ckm.estimation.survey import with_settled_directions
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import TRACKER_DEPTH_DB, Survey
from ckm.radio.thinning import spot_m, squares, thinned_rows

_CURVATURE_DB = 15.0  # Derived: the c above. A line array loses 3.9 dB at half a beamwidth.

# These are chosen.
_MOST_PATHS = 3  # A fourth is mostly a sidelobe.
_LOBE = 0.85  # Beams within _LOBE beamwidths of the strongest one see its path.
_READING_DB, _AIM = 2.0, 0.25  # The error of a reading in its report, and of the tracker's aim.
_SIDELOBE_DB = 10.0  # A weaker path must be over this, less 6 dB for each doubling of its distance.
# The weakest readings are noise. With 2.2 dB of error, the lowest 5% lie some 3 dB under its level.
_NOISE_QUANTILE, _UNDER_NOISE_DB = 0.05, 3.0
_NOISE_FIGURE_DB = 10.0  # A log may hold no noise, so it is never put further over the link's own.
_DIP_DB, _DIP_REPORTS = 6.0, 2
_CLEAR_DB, _CHANCE_DB = 1.0, 6.0  # A path heard in n reports must be _CLEAR + _CHANCE/√n over it.


@dataclass(frozen=True, eq=False)
class ProbeLog:
    """Reports of narrow beams, one in each row, and those of a trip in the order of their times.

    `beams` (reports, k) are padded with −1. `gains` are their linear powers with the noise, in
    units of channel gain. `trips` (reports,) numbers each report's trip, and `times_s` may date it.
    """

    positions_m: NDArray
    trips: NDArray
    beams: NDArray
    gains: NDArray
    times_s: NDArray | None = None


def survey_from_log(
    log: ProbeLog, transmitter_m: NDArray, link: Link, noise: float | None = None
) -> Survey:
    """The labels of a log, thinned to a bounded number. It is empty if all is noise.

    `noise` is in the unit of the gains, and is estimated if it is not given.
    """
    square = squares(log.positions_m, spot_m(log.positions_m - transmitter_m))
    _, first, label = np.unique(
        log.trips * (square.max() + 1) + square, return_index=True, return_inverse=True
    )
    reports = np.bincount(label)
    positions_m = (
        np.column_stack([np.bincount(label, x) for x in log.positions_m.T]) / reports[:, None]
    )

    heard = (log.beams >= 0) & (log.gains > 0)
    if not heard.any():
        raise InputError("`labelled`: no report of the log has a level. Check its columns.")
    if noise is None:
        weakest = np.where(heard, log.gains, np.inf).min(axis=1)[heard.any(axis=1)]
        noise = float(np.quantile(weakest, _NOISE_QUANTILE)) * 10 ** (_UNDER_NOISE_DB / 10)
        noise = min(noise, 10 ** ((_NOISE_FIGURE_DB - link.budget_db) / 10))
    report = np.nonzero(heard)[0]
    peaks = link.tx.chart.coordinates(link.tx.peaks)
    readings = _Readings(label[report], report, peaks[log.beams[heard]], log.gains[heard] / noise)
    points, snr = _paths(readings, len(first))

    telling = np.bincount(label, ~_in_a_dip(log.trips, (log.gains * heard).max(axis=1))) > 0
    snr *= telling[:, None]

    departure = link.tx.chart.directions_at(points[..., 0], points[..., 1])
    aimed = link.tx.gains(departure[..., None, :], link.tx.pointing(departure)[..., None])[
        ..., 0, 0
    ]
    amplitude = np.sqrt(snr * noise / aimed.clip(1e-9) / link.rx.array.size)
    survey = Survey(
        positions_m=positions_m,
        transmitter_m=transmitter_m,
        paths=Multipath.from_vectors(amplitude, departure),
        groups=log.trips[first],
        times_s=None if log.times_s is None else log.times_s[first],
        depth_db=np.full(len(first), TRACKER_DEPTH_DB),
    )
    if not len(survey := survey[survey.covered]):
        return survey
    return with_settled_directions(survey[thinned_rows(survey)], Link(link.tx))


def _in_a_dip(trips: NDArray, best: NDArray) -> NDArray:
    """(reports,): whether far stronger reports of the trip come both just before and just after."""
    order = np.argsort(trips, kind="stable")
    trip, level = trips[order], best[order]
    before, after = np.zeros((2, len(order)))
    for step in range(1, _DIP_REPORTS + 1):
        same = trip[step:] == trip[:-step]
        before[step:] = np.maximum(before[step:], level[:-step] * same)
        after[:-step] = np.maximum(after[:-step], level[step:] * same)
    return (level * 10 ** (_DIP_DB / 10) < np.minimum(before, after))[np.argsort(order)]


@dataclass(frozen=True, eq=False)
class _Readings:
    """Each one's label and report, its beam's `point` (readings, 2), and its linear `level`."""

    label: NDArray
    report: NDArray
    point: NDArray
    level: NDArray

    def __getitem__(self, rows: NDArray) -> "_Readings":
        return _Readings(*(values[rows] for values in vars(self).values()))


def _paths(readings: _Readings, labels: int) -> tuple[NDArray, NDArray]:
    """Each label's paths: their points (labels, paths, 2), and their SNRs, which are 0 for none."""
    points, snr = np.zeros((labels, _MOST_PATHS, 2)), np.zeros((labels, _MOST_PATHS))
    readings = readings[np.lexsort((-readings.level, readings.label))]
    for k in range(_MOST_PATHS):
        if not len(readings.label):
            break
        first = np.diff(readings.label, prepend=-1) > 0
        own, place = readings.label[first], np.cumsum(first) - 1
        offset = readings.point - readings.point[first][place]
        inside = (offset**2).sum(axis=1) < _LOBE**2
        lobe = _Readings(place, readings.report, offset, readings.level)[inside]
        shift, snr[own, k] = _fit_lobe(lobe, len(own))
        points[own, k] = readings.point[first] + shift

        distance = np.linalg.norm(offset - shift[place], axis=1).clip(1)
        leaked = snr[own, k][place] * 10 ** (-_SIDELOBE_DB / 10) / distance**2
        readings = readings[~inside & (readings.level > 2 * leaked)]  # 3 dB allow for their errors.
    return points, snr


def _fit_lobe(lobe: _Readings, labels: int) -> tuple[NDArray, NDArray]:
    """The point (labels, 2) and the SNR (labels,) of one path for each label."""
    _, first, report = np.unique(lobe.report, return_index=True, return_inverse=True)
    signal = (lobe.level - 1).clip(0.2)  # A reading at or under the noise counts as 7 dB under it.
    # Readings near the noise are less sure, and so are those far down a flank.
    top = np.zeros(len(first))
    np.maximum.at(top, report, signal)
    weight = (signal / (1 + signal)) ** 2 * np.sqrt(signal / top[report])

    def mean_of_report(values: NDArray) -> NDArray:
        return (np.bincount(report, weight * values) / np.bincount(report, weight))[report]

    def sum_of_label(values: NDArray) -> NDArray:
        return np.bincount(lobe.label, values, labels)

    # With c·|b|² added, a level is its report's offset + 2c·b·p. Subtracting each report's mean of
    # b removes the offset, which leaves the normal equations of a regression on p.
    linear_db = 10 * np.log10(signal) + _CURVATURE_DB * (lobe.point**2).sum(axis=1)
    slopes = 2 * _CURVATURE_DB * np.stack([x - mean_of_report(x) for x in lobe.point.T])
    precision = weight / _READING_DB**2
    normal = np.array([[sum_of_label(precision * a * b) for a in slopes] for b in slopes]).T
    moment = np.stack([sum_of_label(precision * a * linear_db) for a in slopes], 1)
    # The prior's mean is where the tracker aimed: the mean of its beams, weighted by amplitude.
    amplitude = np.sqrt(signal)
    aim = np.stack([sum_of_label(amplitude * x) for x in lobe.point.T], 1)
    aim /= sum_of_label(amplitude)[:, None]
    right_side = (moment + aim / _AIM**2)[..., None]
    point = np.linalg.solve(normal + np.eye(2) / _AIM**2, right_side)[..., 0]

    missed_db = _CURVATURE_DB * ((lobe.point - point[lobe.label]) ** 2).sum(axis=1)
    # Far down a flank the parabola is no longer true, so no reading is raised by more than 6 dB.
    peak_db = mean_of_report(10 * np.log10(signal) + missed_db.clip(max=6))[first]
    label = lobe.label[first]
    reports = np.bincount(label, minlength=labels)
    snr = np.bincount(label, 10 ** (peak_db / 10), labels) / reports
    read_db = 10 * np.log10(np.bincount(label, 1 + top, labels) / reports)
    return point, snr * (read_db > _CLEAR_DB + _CHANCE_DB / np.sqrt(reports))
