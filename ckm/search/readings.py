"""What a probe reads if a given path is the strongest.

A level is 10·log₁₀(1 + SNR) in dB, which is proportional to capacity. The path's gain is off from
the map's by one of a few steps. A beam reads the larger of what this path gives it and what some
other does, and that other is either next to nothing or anything up to this path's own peak.

The constants were tuned for capacity on the bundled sites, with exact and with swept labels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.search.particles import Particles

_STEP_DB = np.array([-10, -4, 0, 4, 9])
STEP_CHANCE = np.array([0.08, 0.22, 0.38, 0.25, 0.07], np.float32)
_QUIET = 0.6  # The chance that other paths give a beam nothing.
_NULL = 10 ** (-40 / 10)  # No null is trusted to be deeper than this under the peak.
_LEAST_ERROR_DB = 2.0  # Half a step, which even an exact probe is off by.
_INTERFERENCE_DB = 0.3  # How far a beam may truly differ from what its path's direction implies.
_SIDELOBE_DB = 10.0  # This far under its peak, a path's share of a beam is hard to foresee,
_MISSING = 0.25  # and this often it is not there at all.
_WILD = 1e-7  # Per dB: the density of a reading that nothing explains, so that none is fatal.
_LOGISTIC = 0.55  # The scale of the logistic distribution whose standard deviation is 1: √3/π.


@dataclass(frozen=True, eq=False)
class Readings:
    """`beams` (receivers, reports), their `level_db`, and whether each was `heard` at all."""

    beams: NDArray
    level_db: NDArray
    heard: NDArray
    error_db: float

    def __getitem__(self, index: Any) -> "Readings":
        return Readings(self.beams[index], self.level_db[index], self.heard[index], self.error_db)

    def followed_by(self, beams: NDArray, level_db: NDArray, heard: NDArray) -> "Readings":
        """With one more report (receivers,) each."""
        pairs = ((self.beams, beams), (self.level_db, level_db), (self.heard, heard))
        beams, level_db, heard = map(np.column_stack, pairs)
        return Readings(beams, level_db, heard, self.error_db)

    def explain(self, particles: Particles, link: Link) -> tuple[NDArray, NDArray]:
        """The likelihood of each reading, and the level that its beam is then expected to have.

        Both are (receivers, reports, steps, particles). The larger of two independent parts, with
        densities f and distributions F, has the density f_own·F_other + F_own·f_other.
        """
        read = self.level_db.clip(0).astype(np.float32)[..., None, None]
        own, top = levels(particles, link, self.beams), peak_levels(particles)[:, None]
        scale = _LOGISTIC * max(self.error_db, _LEAST_ERROR_DB)
        below_own, lit = _logistic(read - own, scale), _logistic(read, scale)
        spread = (1 - _QUIET) * lit / (top + 3)
        below_other = _QUIET * lit + spread * np.minimum(read + 3, top + 3)
        other = _QUIET * lit * (1 - lit) / scale + spread * _logistic(top - read, scale)
        missing = np.float32(_MISSING) * (own < top - _SIDELOBE_DB)
        by_own = (1 - missing) * below_own * (1 - below_own) * below_other / scale
        by_other = (missing + (1 - missing) * below_own) * other
        likelihood = by_own + by_other + _WILD
        # Where the path explains a reading, the rest of it is mostly the probe's error.
        doubt = self.error_db**2 / (self.error_db**2 + _INTERFERENCE_DB**2)
        return likelihood, read + doubt * by_own / likelihood * (own - read)


def levels(particles: Particles, link: Link, beams: NDArray) -> NDArray:
    """(receivers, k, steps, particles): what each path gives beams (receivers, k)."""
    snr = particles.received(link, beams).swapaxes(1, 2) + _NULL * particles.peak[:, None]
    return _levels(np.ascontiguousarray(snr))


def peak_levels(particles: Particles) -> NDArray:
    """(receivers, steps, particles): what each path gives the beam that points along it."""
    return _levels(particles.peak)


def _levels(snr: NDArray) -> NDArray:
    steps = (10 ** (_STEP_DB[:, None] / 10)).astype(np.float32)
    return np.float32(10 / np.log(10)) * np.log(1 + snr[..., None, :] * steps)


def _logistic(x: NDArray, scale: float) -> NDArray:
    return 0.5 + 0.5 * np.tanh(x * (0.5 / scale))
