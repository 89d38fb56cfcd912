"""Learning the patterns of an unknown codebook from its beam sweeps.

A receiver in line of sight samples every beam's gain in its own direction θ. So each sweep, divided
by its peak, is one noisy sample of the patterns G_b(θ). Two models are fitted to those samples.

Beams in one row have the same lobe, moved along by even steps:

    G_b(θ) = (size_b·lobe(rank_b − (θ − start)/step))².

A handful of sweeps can fix that. The ranks are the beams' own numbers if those fit. Otherwise they
come from the shortest tour through the beams, since neighbours are strong in the same sweeps.

Any other beams get a kernel regression (Nadaraya and Watson, 1964). A sweep at d length scales from
θ weighs 1/(1 + d²)³, and the scales are chosen by leave-one-out cross-validation.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import isotonic_regression
from scipy.spatial.distance import pdist, squareform

from beamsim.base.errors import InputError
from ckm.estimation.noise import SweepNoise, as_powers, check_heard
from ckm.geometry.positions import Positions, as_positions
from codebooks.arrays import PlanarArray
from codebooks.directions import to_angles, wrapped
from codebooks.patterns import BeamPatterns

# Chosen: normalising the sweeps.
_LEAST_GAIN = 0.001  # Sweeps do not show nulls deeper than 30 dB.
_FLOOR_QUANTILE = 0.15  # This quantile of a sweep's powers is taken for its noise.
_SIGHT_QUANTILE = 0.8  # This quantile of power times range² is taken for a line of sight's.
_LEAST_WEIGHT, _MOST_SWEEPS = 0.02, 1000

# Chosen: fitting a row of beams.
_ONE_SIDE = 0.9  # The share of sweeps that must lie within a half circle, as a row's beams do.
_IN_A_ROW = 0.7  # The share of sweeps whose three strongest beams must lie side by side.
_LEAST_AGREEMENT = 0.7  # Lanes whose positions are biased 35° apart still reach this correlation.
_CLEARLY_BETTER = 0.03  # The correlation that a tour must add, to replace the beams' numbers.
_SHARPNESS = 6  # Amplitudes to this power leave little but the top of a lobe.
_TAILS, _REWEIGHTINGS = 4.0, 3  # The azimuths' error about the line is Student's t.
_POINTS_PER_BEAM = 3
_ROW_MARGIN_RAD = 0.35  # The patterns reach this far beyond the outer beams.
_GAIN_PRIOR = 0.5  # All beams are equally strong, with the weight of half a sweep at the peak.
_SIDELOBE_AMPLITUDE = 0.1  # It falls off as 1/offset, so that the nearer of two far beams wins.

# Chosen: the tour.
_HEARD = 0.3  # The amplitude that a beam must reach in some sweep, as a share of that sweep's peak.
_BEARING_WEIGHT = 0.4  # The weight of the receivers' azimuths in the distance between two beams.
_LEAST_HEARD_SHARE = 0.8  # With more beams missing, ranks say little of angles.
_MOST_BEAMS = 512  # The search's time grows with the cube of this.

# Chosen: the kernel regression.
_SCALES_RAD = (0.015, 0.03, 0.06, 0.12, 0.25)
_BLIND_RAD = 1e3  # A scale over which nothing changes.
_HEIGHT_GAIN = 1.02  # The zenith is used only if it predicts sweeps this much better.
_MARGIN_RAD, _MOST_ZENITHS, _MOST_JUDGED = 0.1, 30, 300


@dataclass(frozen=True, eq=False)
class NormalisedSweeps:
    """`amplitudes` (sweeps, beams) peak at 1. The rest is (sweeps,), and says where each was heard.

    `weights` fall with the power lost beyond free space, since a weak sweep probably came by a
    reflection. `azimuth_rad` counts from `bearing_rad`, the middle of the receivers.
    """

    amplitudes: NDArray
    weights: NDArray
    zenith_rad: NDArray
    azimuth_rad: NDArray
    bearing_rad: float

    @classmethod
    def of(cls, offsets_m: NDArray, powers: NDArray) -> Self:
        """From checked powers at offsets from the base station."""
        filled = np.nan_to_num(powers)
        floor = np.quantile(filled, _FLOOR_QUANTILE, axis=1, keepdims=True)
        excess = filled if SweepNoise.of(powers, None).wide_lobes else (filled - floor).clip(0)
        peak = excess.max(axis=1)
        if not peak.any():
            raise InputError(
                "`powers`: in every sweep all beams have the same power, so they cannot be told "
                "apart. Give each beam's own."
            )
        # Where all peaks are equal, only best beams were reported, and range explains nothing.
        strength = peak * (offsets_m**2).sum(axis=1).clip(1) if np.ptp(peak[peak > 0]) else peak
        weights = np.sqrt(strength / np.quantile(strength[peak > 0], _SIGHT_QUANTILE)).clip(max=1)
        rows = np.flatnonzero(weights > _LEAST_WEIGHT)
        rows = rows[:: math.ceil(len(rows) / _MOST_SWEEPS)]
        zenith, azimuth = to_angles(offsets_m[rows])
        bearing = float(np.angle(weights[rows] @ np.exp(1j * azimuth)))
        amplitudes = np.sqrt(excess[rows] / peak[rows, None])
        return cls(amplitudes, weights[rows], zenith, wrapped(azimuth - bearing), bearing)


def learn_beams(
    positions_m: Positions, transmitter_m: ArrayLike, powers: ArrayLike
) -> BeamPatterns:
    """Learn how the swept beams lie in angle, whatever their numbering.

    Beams that lie in one row get one lobe, moved along by even steps. Any others get the average
    of the sweeps heard around each direction. Either way most receivers should be in sight.

    Parameters
    ----------
    positions_m : array (receivers, 3)
        Where each sweep was received. Telling beams apart by elevation needs true heights.
    transmitter_m : array (3,)
        The base station, in the same frame.
    powers : array (receivers, beams)
        Linear powers in any unit, with NaN for beams that were not reported. For best beams alone,
        give each of them 1.

    Returns
    -------
    BeamPatterns
        Column j of `powers` is beam j. Gains are relative to a sweep's strongest beam, and the
        array faces the middle of the receivers.

    Raises
    ------
    InputError
        If the shapes disagree, a power is negative, or all sweeps are noise.

    Examples
    --------
    >>> from ckm import Link
    >>> places = [[50, y, 0] for y in (-30, -10, 10, 30)]
    >>> powers = [[1, 9, 1, 1], [1, 1, 1, 9], [9, 1, 1, 1], [1, 1, 9, 1]]
    >>> link = Link(learn_beams(places, [0, 0, 0], powers))
    >>> link.directions(range(4))[1].argsort().tolist()
    [1, 3, 0, 2]
    """
    positions, values = as_positions(positions_m), as_powers(powers)
    transmitter = np.asarray(transmitter_m, float)
    if transmitter.shape != (3,) or not np.isfinite(transmitter).all():
        raise InputError("`transmitter_m` is not a position. Give three finite numbers.")
    if len(values) != len(positions):
        raise InputError(
            f"`powers` has {len(values):,} sweeps for {len(positions):,} positions. Give one each."
        )
    check_heard(positions, values, None)
    sweeps = NormalisedSweeps.of(positions - transmitter, values)
    azimuths, zeniths, gains = fit_line(sweeps) or average_by_direction(sweeps)
    array = PlanarArray(bearing_rad=sweeps.bearing_rad)
    return BeamPatterns(array, azimuths, zeniths, gains + _LEAST_GAIN)


def fit_line(sweeps: NormalisedSweeps) -> tuple[NDArray, NDArray, NDArray] | None:
    """Azimuths, the horizon, and power gains (azimuths, 1, beams). None unless they form a row."""
    if np.average(np.abs(sweeps.azimuth_rad) < np.pi / 2, weights=sweeps.weights) < _ONE_SIDE:
        return None
    if (all_ranks := _order(sweeps)) is None:
        return None
    known = np.isfinite(all_ranks)
    amplitudes, ranks = sweeps.amplitudes[:, known], all_ranks[known]
    peaks = _peaks(amplitudes, ranks)
    step, start = _robust_line(peaks, sweeps.azimuth_rad, sweeps.weights)
    offsets, lobe = _mean_lobe(ranks - peaks[:, None], amplitudes, sweeps.weights)
    modelled = np.interp(ranks - peaks[:, None], offsets, lobe)
    heard, expected = (
        sweeps.weights @ (modelled * x) + _GAIN_PRIOR for x in (amplitudes, modelled)
    )
    ends = np.sort(start + step * np.array([ranks.min(), ranks.max()]))
    span = np.clip(ends + _ROW_MARGIN_RAD * np.array([-1, 1]), -np.pi, np.pi)
    azimuths = np.linspace(span[0], span[1], _POINTS_PER_BEAM * max(30, len(ranks)))
    places = (azimuths[:, None] - start) / step
    gains = np.zeros((len(azimuths), 1, len(known)))
    gains[:, 0, known] = (heard / expected * np.interp(ranks - places, offsets, lobe)) ** 2
    return azimuths, np.array([np.pi / 2]), gains


def _order(sweeps: NormalisedSweeps) -> NDArray | None:
    """The beams' ranks, or None if they form no row.

    Their own numbers are preferred, since a tour overfits where there are fewer sweeps than beams.
    """
    count, size = sweeps.amplitudes.shape
    agreement = partial(_agreement, sweeps)
    # An FFT counts its beams from the middle.
    ranks = max(np.arange(size), np.fft.fftshift(np.arange(size)), key=agreement)
    if agreement(ranks) < _LEAST_AGREEMENT or count >= size:
        toured = rank_beams(sweeps)
        if toured is not None and agreement(toured) > agreement(ranks) + _CLEARLY_BETTER:
            ranks = toured
    return ranks if agreement(ranks) >= _LEAST_AGREEMENT else None


def _peaks(amplitudes: NDArray, ranks: NDArray) -> NDArray:
    """(sweeps,): the fractional rank at the middle of each sweep's strongest lobe."""
    near = np.abs(ranks - ranks[amplitudes.argmax(axis=1), None]) <= max(1, len(ranks) // 16)
    top = amplitudes**_SHARPNESS * near
    return top @ ranks / top.sum(axis=1)


def _agreement(sweeps: NormalisedSweeps, all_ranks: NDArray) -> float:
    """How well the sweeps' peaks correlate with their receivers' azimuths, in this order of beams.

    It is 0 unless in most sweeps the three strongest beams lie side by side, but for one gap.
    """
    known = np.isfinite(all_ranks)
    amplitudes, ranks = sweeps.amplitudes[:, known], all_ranks[known]
    strongest = np.argsort(-amplitudes, axis=1)[:, :3]
    heard = np.take_along_axis(amplitudes, strongest, axis=1) > 0
    span = np.ptp(np.where(heard, ranks[strongest], ranks[strongest[:, :1]]), axis=1)
    if np.average(span <= 3, weights=sweeps.weights) < _IN_A_ROW:
        return 0.0
    peaks = _peaks(amplitudes, ranks)
    moments = np.cov(peaks, sweeps.azimuth_rad, aweights=sweeps.weights, ddof=0)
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
    lobe = lobe + _SIDELOBE_AMPLITUDE / (1 + used / 2)
    return np.r_[-used[::-1], used] / 2, np.r_[lobe[::-1], lobe]


def rank_beams(sweeps: NormalisedSweeps) -> NDArray | None:
    """Each beam's rank (beams,) along the line, NaN if unknown, or None if there is no telling."""
    amplitudes, size = sweeps.amplitudes, sweeps.amplitudes.shape[1]
    heard = np.flatnonzero(amplitudes.max(axis=0) > _HEARD)
    if not max(4, _LEAST_HEARD_SHARE * size) <= len(heard) <= _MOST_BEAMS:
        return None
    columns = (amplitudes[:, heard] * sweeps.weights[:, None]).T
    served = columns**6 / (columns**6).sum(axis=1, keepdims=True) @ sweeps.azimuth_rad
    unlike = squareform(pdist(columns / np.linalg.norm(columns, axis=1, keepdims=True)))
    apart = _BEARING_WEIGHT * (served[:, None] - served) / max(served.std(), 1e-9)
    distance = np.hypot(unlike / max(np.median(unlike), 1e-9), apart)
    tour = _shortened(distance, np.argsort(served))
    ranks = np.full(size, np.nan)
    ranks[heard[tour]] = np.arange(len(tour))
    return ranks


def _shortened(distance: NDArray, tour: NDArray) -> NDArray:
    """2-opt: reverse the stretch that saves most, until none saves any. Both ends are free."""
    distance = np.pad(distance, (0, 1))
    tour = np.r_[len(tour), tour, len(tour)]
    while True:
        a, b = tour[:-1], tour[1:]
        steps = distance[a, b]
        saved = np.triu(steps[:, None] + steps - distance[np.ix_(a, a)] - distance[np.ix_(b, b)], 1)
        i, j = np.unravel_index(saved.argmax(), saved.shape)
        if saved[i, j] < 1e-9:
            return tour[1:-1]
        tour[i + 1 : j + 1] = tour[j:i:-1].copy()


Scales = tuple[float, float]


def average_by_direction(sweeps: NormalisedSweeps) -> tuple[NDArray, NDArray, NDArray]:
    """Azimuths, zeniths, and power gains (azimuths, zeniths, beams) there."""
    merit, powers = partial(_merit, sweeps), sweeps.amplitudes**2
    scales = max(product(_SCALES_RAD, [_BLIND_RAD]), key=merit)
    zeniths, spread = np.array([np.pi / 2]), np.ptp(sweeps.zenith_rad)
    if spread > _SCALES_RAD[1]:
        planar = max(product(_SCALES_RAD, _SCALES_RAD[1:]), key=merit)
        if merit(planar) > _HEIGHT_GAIN * merit(scales):
            scales = planar
            step = max(planar[1] / 2, spread / _MOST_ZENITHS)
            zeniths = _grid(sweeps.zenith_rad, 0, step)
    azimuths = _grid(sweeps.azimuth_rad, -np.pi, scales[0] / 2)
    kernels = (_kernel(sweeps, azimuths, zenith[None], scales) for zenith in zeniths)
    cuts = [kernel @ powers / kernel.sum(axis=1, keepdims=True) for kernel in kernels]
    return azimuths, zeniths, np.stack(cuts, axis=1)


def _grid(angles_rad: NDArray, least_rad: float, step_rad: float) -> NDArray:
    low = max(angles_rad.min() - _MARGIN_RAD, least_rad)
    high = min(angles_rad.max() + _MARGIN_RAD, np.pi)
    return np.linspace(low, high, int((high - low) / step_rad) + 2)


def _kernel(
    sweeps: NormalisedSweeps, azimuths: NDArray, zeniths: NDArray, scales: Scales
) -> NDArray:
    """(directions, sweeps)."""
    across = wrapped(azimuths[:, None] - sweeps.azimuth_rad) * np.sin(zeniths[:, None]) / scales[0]
    up = (zeniths[:, None] - sweeps.zenith_rad) / scales[1]
    near = 1 / (1 + across**2 + up**2)
    return sweeps.weights * near * near * near


def _merit(sweeps: NormalisedSweeps, scales: Scales) -> float:
    """The mean cosine between a sweep and the average of the others around it."""
    rows = np.arange(0, len(sweeps.weights), math.ceil(len(sweeps.weights) / _MOST_JUDGED))
    kernel = _kernel(sweeps, sweeps.azimuth_rad[rows], sweeps.zenith_rad[rows], scales)
    kernel[np.arange(len(rows)), rows] = 0
    powers = sweeps.amplitudes**2
    own, others = powers[rows], kernel @ powers
    norms = np.linalg.norm(own, axis=1) * np.linalg.norm(others, axis=1)
    return float(
        np.average((own * others).sum(axis=1) / norms.clip(1e-300), weights=sweeps.weights[rows])
    )
