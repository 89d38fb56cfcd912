"""Beams in one row: the same lobe, moved along by even steps. A handful of sweeps can fix that."""

from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from ckm.unknown_beams.order import rank_beams
from ckm.unknown_beams.shapes import Shapes

_ONE_SIDE = 0.9  # The share of sweeps that must lie within a half circle, as a row's beams do.
_IN_A_ROW = 0.7  # The share of sweeps whose three strongest beams must lie side by side.
_LEAST_AGREEMENT = 0.7  # Lanes whose fixes differ by 35° still reach this correlation.
_CLEARLY_BETTER = 0.03
_SHARPNESS = 6  # Amplitudes to this power leave little but the top of a lobe.
_TAILS = 4.0  # The degrees of freedom of the bearings' error about the line.
_REWEIGHTINGS = 3
_POINTS_PER_BEAM = 3
_MARGIN_RAD = 0.35  # The table reaches this far beyond the outer beams.
_GAIN_PRIOR = 0.5  # A beam is as strong as others, with the weight of half a sweep at its peak.
_TAIL = 0.1  # An amplitude that falls off as 1/offset, so that the nearer of two far beams wins.


def fit_line(shapes: Shapes) -> tuple[NDArray, NDArray, NDArray] | None:
    """Azimuths, the horizon, and power gains (azimuths, 1, beams). None unless they form a row."""
    if np.average(np.abs(shapes.azimuth_rad) < np.pi / 2, weights=shapes.weights) < _ONE_SIDE:
        return None
    if (all_ranks := _order(shapes)) is None:
        return None
    known = np.isfinite(all_ranks)
    amplitudes, ranks = shapes.amplitudes[:, known], all_ranks[known]
    peaks = _peaks(amplitudes, ranks)
    step, start = _robust_line(peaks, shapes.azimuth_rad, shapes.weights)
    offsets, lobe = _mean_lobe(ranks - peaks[:, None], amplitudes, shapes.weights)
    modelled = np.interp(ranks - peaks[:, None], offsets, lobe)
    heard, expected = (
        shapes.weights @ (modelled * x) + _GAIN_PRIOR for x in (amplitudes, modelled)
    )
    ends = np.sort(start + step * np.array([ranks.min(), ranks.max()]))
    span = np.clip(ends + _MARGIN_RAD * np.array([-1, 1]), -np.pi, np.pi)
    azimuths = np.linspace(span[0], span[1], _POINTS_PER_BEAM * max(30, len(ranks)))
    places = (azimuths[:, None] - start) / step
    gains = np.zeros((len(azimuths), 1, len(known)))
    gains[:, 0, known] = (heard / expected * np.interp(ranks - places, offsets, lobe)) ** 2
    return azimuths, np.array([np.pi / 2]), gains


def _order(shapes: Shapes) -> NDArray | None:
    """The beams' ranks. With fewer sweeps than beams, a tour overfits, so numbers come first."""
    count, size = shapes.amplitudes.shape
    agreement = partial(_agreement, shapes)
    # An FFT counts its beams from the middle.
    ranks = max(np.arange(size), np.fft.fftshift(np.arange(size)), key=agreement)
    if agreement(ranks) < _LEAST_AGREEMENT or count >= size:
        toured = rank_beams(shapes)
        if toured is not None and agreement(toured) > agreement(ranks) + _CLEARLY_BETTER:
            ranks = toured
    return ranks if agreement(ranks) >= _LEAST_AGREEMENT else None


def _peaks(amplitudes: NDArray, ranks: NDArray) -> NDArray:
    """(sweeps,): the fractional rank at the middle of each sweep's strongest lobe."""
    near = np.abs(ranks - ranks[amplitudes.argmax(axis=1), None]) <= max(1, len(ranks) // 16)
    top = amplitudes**_SHARPNESS * near
    return top @ ranks / top.sum(axis=1)


def _agreement(shapes: Shapes, all_ranks: NDArray) -> float:
    """How well the sweeps' peaks correlate with their receivers' azimuths, in this order of beams.

    It is 0 unless in most sweeps the three strongest beams lie side by side, but for one gap.
    """
    known = np.isfinite(all_ranks)
    amplitudes, ranks = shapes.amplitudes[:, known], all_ranks[known]
    strongest = np.argsort(-amplitudes, axis=1)[:, :3]
    heard = np.take_along_axis(amplitudes, strongest, axis=1) > 0
    span = np.ptp(np.where(heard, ranks[strongest], ranks[strongest[:, :1]]), axis=1)
    if np.average(span <= 3, weights=shapes.weights) < _IN_A_ROW:
        return 0.0
    peaks = _peaks(amplitudes, ranks)
    moments = np.cov(peaks, shapes.azimuth_rad, aweights=shapes.weights, ddof=0)
    return float(abs(moments[0, 1]) / np.sqrt(moments[0, 0] * moments[1, 1] + 1e-12))


def _robust_line(x: NDArray, y: NDArray, weights: NDArray) -> NDArray:
    """Slope and intercept under Student-t errors, since a blocked receiver's peak is anywhere."""
    trust = weights
    for _ in range(_REWEIGHTINGS):
        line = np.polyfit(x, y, 1, w=np.sqrt(trust))
        off = y - np.polyval(line, x)
        trust = weights / (_TAILS + (off / max(1.5 * np.median(np.abs(off)), 1e-3)) ** 2)
    return line


def _mean_lobe(offsets: NDArray, amplitudes: NDArray, weights: NDArray) -> tuple[NDArray, NDArray]:
    """The sweeps, slid to share one peak and averaged: offsets in beams, and amplitudes there.

    The lobe is made symmetric and falling, since a few sweeps cannot place its sidelobes.
    """
    bins = np.rint(2 * np.abs(offsets)).astype(np.intp).ravel()
    each = np.broadcast_to(weights[:, None], offsets.shape).ravel()
    total = np.bincount(bins, each)
    used = np.flatnonzero(total)
    lobe = np.bincount(bins, each * amplitudes.ravel())[used] / total[used]
    lobe = isotonic_regression(lobe, weights=total[used], increasing=False).x
    lobe = lobe + _TAIL / (1 + used / 2)
    return np.r_[-used[::-1], used] / 2, np.r_[lobe[::-1], lobe]
