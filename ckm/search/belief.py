"""What the reports so far say about each receiver's beams.

A level is 10·log₁₀(1 + SNR) in dB, which is proportional to capacity. Under particle s, a report is

    y(b) = m_s(b) + f(b) + offset + probe error,

where m_s is the particle's level and f is what the map gets wrong: a Gaussian process in which
beams covary as far as they overlap. f and the offset are integrated out, so one Cholesky factor
per receiver serves all of its particles.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.search.particles import Particles, pick
from ckm.shortlist import fill_with_neighbours, first_distinct

# These were tuned for capacity on the bundled site, with exact and with swept labels.
_SHARED_DB = 2.5  # The part of f that overlapping beams share: a path's gain is off.
_OWN_DB = 1.0  # The part that is a beam's own: paths interfere.
_DEGREES_OF_FREEDOM = 4.0
_FLOOR_DB = 25.0  # No null is trusted to be deeper than this under the peak.
_STRAY_SHARE = 0.03
_LEADERS = 32
_AIMS = 16
_NEIGHBOURS = 9
_BONUS = 0.05

# The radio is either calibrated or, now and then, off by any amount.
_OFFSET_DB = np.array([1.5, 50.0])
_OFFSET_CHANCE = np.array([0.95, 0.05])
_UNHEARD_DB = 1e6  # The error of a report that is missing, which then says nothing.


@dataclass(frozen=True, eq=False)
class Advice:
    """(receivers,) each. `best` is expected to lie `shortfall_db` under the best beam."""

    probe: NDArray
    best: NDArray
    shortfall_db: NDArray


class Belief:
    """Weights over particles, and the reports that made them."""

    def __init__(self, particles: Particles, link: Link, probe_error_db: float) -> None:
        self._particles = particles.with_strays(link, _STRAY_SHARE)
        self._link, self._probe_error_db = link, probe_error_db
        count, size = self._particles.weight.shape
        self._beams: NDArray = np.empty((count, 0), int)
        self._heard: NDArray = np.empty((count, 0), bool)
        self._residual: NDArray = np.empty((count, 0, size), np.float32)
        # These two have an axis for the offset's two cases.
        self._whitening: NDArray = np.empty((count, 2, 0, 0), np.float32)
        prior = self._particles.weight[:, None] * _OFFSET_CHANCE[:, None]
        self._log_weight = np.log(prior, dtype=np.float32)

    def update(self, beams: NDArray, level_db: NDArray, heard: NDArray) -> None:
        """Take one report (receivers,) from each receiver that was `heard`."""
        residual = level_db[:, None] - self._levels(self._particles, beams[:, None])[..., 0]
        residual = (residual * heard[:, None]).astype(np.float32)
        self._residual = np.hstack([self._residual, residual[:, None]])
        self._beams = np.column_stack([self._beams, beams])
        self._heard = np.column_stack([self._heard, heard])

        error = _OWN_DB**2 + np.where(self._heard, self._probe_error_db, _UNHEARD_DB) ** 2
        covariance = self._shared(self._beams) + error[..., None] * np.eye(error.shape[1])
        factor = np.linalg.cholesky(covariance[:, None] + _OFFSET_DB[:, None, None] ** 2)
        self._whitening = np.linalg.inv(factor).astype(np.float32)
        # Given the earlier reports, this one is z standard deviations σ from a particle's forecast.
        # Its likelihood is Student's, (1 + z²/nu)^(−(nu + 1)/2)/σ, so that no report is fatal.
        z, nu = self._whitening[:, :, -1] @ self._residual, _DEGREES_OF_FREEDOM
        self._log_weight -= (nu + 1) / 2 * np.log1p(z**2 / nu) + np.log(factor[:, :, -1, -1:])
        self._log_weight -= self._log_weight.max(axis=(1, 2), keepdims=True)

    def advise(self) -> Advice:
        """Weigh the beams of the leading particles, those around them, and those probed."""
        joint = np.exp(self._log_weight.clip(-60))
        weight, rows = joint.sum(axis=1), np.arange(len(joint))[:, None]
        lead = np.argpartition(-weight, _LEADERS, axis=1)[:, :_LEADERS]
        lead = pick(lead, np.argsort(-pick(weight, lead), axis=1))
        leaders = self._particles.take(rows, lead, pick(weight, lead))
        aims = first_distinct(leaders.aim, _AIMS)
        aims = np.pad(aims, ((0, 0), (0, _NEIGHBOURS)), constant_values=-1)
        beams = np.hstack([fill_with_neighbours(aims, self._link), self._beams])
        beams = np.where(beams < 0, beams[:, :1], beams)

        # E[f(b) | s] = k(b)ᵀK⁻¹r_s, averaged over the offset's cases.
        same = (beams[:, None, :] == self._beams[:, :, None]) & self._heard[..., None]
        reach = self._whitening @ (self._shared(beams) + np.float32(_OWN_DB**2) * same)[:, None]
        white = self._whitening @ np.take_along_axis(self._residual, lead[:, None], 2)[:, None]
        case = np.take_along_axis(joint, lead[:, None], 2) / pick(weight, lead)[:, None]
        shift = ((white * case[:, :, None]).swapaxes(2, 3) @ reach).sum(axis=1)
        level = self._levels(leaders, beams) + shift
        mean = (leaders.weight[:, None] @ level)[:, 0]
        best = mean.argmax(axis=1)[:, None]

        # Expected improvement on the best probed beam. (d + √(d² + σ²))/2 is a smooth max(d, 0),
        # which also credits a beam for the variance σ² of f that is left there.
        probed = same.any(axis=1)
        ahead = level - np.where(probed[:, None], level, 0).max(axis=2, keepdims=True)
        variance = (_SHARED_DB**2 + _OWN_DB**2 - (reach[:, 0] ** 2).sum(axis=1)).clip(0)
        rise = ahead + np.sqrt(ahead**2 + _BONUS * variance[:, None])
        rise = np.where(probed, 0, (leaders.weight[:, None] @ rise)[:, 0])
        probe = np.where(probed.all(axis=1), best[:, 0], rise.argmax(axis=1))[:, None]
        ideal = (leaders.weight * level.max(axis=2)).sum(axis=1)
        return Advice(pick(beams, probe)[:, 0], pick(beams, best)[:, 0], ideal - mean.max(axis=1))

    def _levels(self, particles: Particles, beams: NDArray) -> NDArray:
        """m_s(b), (receivers, particles, k)."""
        floor = 1 + particles.peak[..., None] * np.float32(10 ** (-_FLOOR_DB / 10))
        return 10 * np.log10(floor + particles.received(self._link, beams))

    def _shared(self, beams: NDArray) -> NDArray:
        """The covariance (receivers, reports, k) of f between the probed beams and others."""
        return _SHARED_DB**2 * self._link.overlap(self._beams[:, :, None], beams[:, None, :])
