"""The channel over the tones of an OFDM band.

A path with delay τ adds c·exp(−j2πfτ) to the tone at an offset f from the carrier, where c holds
its gain and the beams' responses at the carrier. The N tones of a band B lie at
f = (k − ⌊N/2⌋)·B/N.

The mean power over the tones is Σ_pq c_p·R_pq·c_q*, where the paths' correlation matrix R depends
only on the delays. With R = F·Fᴴ, it is the summed power of one narrowband channel for each column
of F. So its cost follows the number of paths, and not the number of tones.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ckm.radio.multipath import Multipath


def tone_offsets_hz(tones: int, bandwidth_hz: float) -> NDArray:
    """(tones,): each tone's distance from the carrier.

    >>> tone_offsets_hz(4, 8.0).tolist()
    [-4.0, -2.0, 0.0, 2.0]
    """
    return (np.arange(tones) - tones // 2) * bandwidth_hz / tones


def correlation_factor(paths: Multipath, tones: int, bandwidth_hz: float) -> NDArray:
    """F (receivers, paths, columns). Paths without delays count as uncorrelated."""
    receivers, count = paths.gain.shape
    if paths.delay_s is None:
        return np.broadcast_to(np.eye(count), (receivers, count, count))
    if tones <= count:
        return turns(paths.delay_s, tone_offsets_hz(tones, bandwidth_hz)) / math.sqrt(tones)
    # For tones that are centred on the carrier, R is a Dirichlet kernel, and so it is real.
    steps = (paths.delay_s[:, :, None] - paths.delay_s[:, None]) * bandwidth_hz / tones
    whole = np.rint(steps)
    sign = 1 - 2 * (whole * (tones - 1) % 2)
    values, vectors = np.linalg.eigh(
        sign * np.sinc(tones * (steps - whole)) / np.sinc(steps - whole)
    )
    to_centre = turns(paths.delay_s, tone_offsets_hz(tones, bandwidth_hz).mean(keepdims=True))
    return to_centre * vectors * np.sqrt(values.clip(0))[:, None]


def tone_powers(terms: NDArray, delay_s: NDArray, tones: int, bandwidth_hz: float) -> NDArray:
    """The power (receivers, tones) on each tone, from each path's c and τ (receivers, paths).

    A tone is a coarse step plus a fine one, so that only 2√N exponentials are needed for a path.
    """
    offsets_hz = tone_offsets_hz(tones, bandwidth_hz)
    fine = math.isqrt(tones)
    coarse = terms[..., None] * turns(delay_s, offsets_hz[::fine])
    summed = coarse.swapaxes(1, 2) @ turns(delay_s, offsets_hz[:fine] - offsets_hz[0])
    return np.abs(summed.reshape(len(terms), -1)[:, :tones]) ** 2


def turns(delay_s: NDArray, offsets_hz: NDArray) -> NDArray:
    """exp(−j2πfτ), of shape (..., tones), for delays (...)."""
    return np.exp(-2j * np.pi * delay_s[..., None] * offsets_hz)
