"""The particle filter of the feedback search, and its choice of the next probe.

The hidden state is the receiver's strongest path (a particle), together with one of five steps in
dB by which the map's gain for that path is off. Each report multiplies the weight of every state by
its likelihood (Arulampalam et al., IEEE Trans. Signal Processing 50, 2002).

`ckm.radio.readings` has the model of a report. Here the level from all other paths is usually just
noise, and otherwise uniform up to the particle's peak. Any report may also be an outlier. Unlike in
most particle filters, nothing is resampled. The set of particles only grows, and each new one is
scored on all reports so far.

If the offset of the reports is unknown, it is part of the state. It is either 0, or one of the
values that put the receiver's first report at evenly spaced levels.

The next probe is the beam with the largest expected improvement over the best level in hand (Jones,
Schonlau and Welch, J. Global Optimization 13, 1998):

    E[max(level − level in hand − margin, 0)].

The beam to use is the one with the highest expected level, which need not have been probed.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.beam_search.exploration import FAR_EXPLORATION, LOCAL_EXPLORATION, NEAR_EXPLORATION
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import heaviest_beams, pick, shares
from ckm.radio.link import Link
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

# The likelihood was fitted by hand for capacity on the bundled sites, with exact labels and with
# beam sweeps.
_STEP_DB = np.array([-10, -4, 0, 4, 9])
STEP_CHANCE = np.array([0.08, 0.22, 0.38, 0.25, 0.07], np.float32)
_QUIET = 0.6  # The chance that other paths give a beam nothing.
_LEAST_ERROR_DB = 2.0  # Half a step. Even an exact probe differs from the model by this much.
_INTERFERENCE_DB = 0.3  # How far a beam's true level differs from what its path implies.
_OUTLIER_DENSITY = 1e-7  # Per dB. It keeps one inexplicable report from ruling out every particle.


# The rest are chosen.
_TOP_PARTICLES, _CANDIDATES = 48, 10  # The particles that decide a probe, and the beams weighed.
# Far and local exploration particles are added from the fifth round of reports on. With fewer
# reports the likelihood cannot tell them apart.
_EXPLORE_AT_REPORT = 5
_MARGIN_DB = 1.5  # A smaller improvement is lost in a probe's error, so it is not worth a probe.
# Chosen: an unknown offset is 0 with this chance. Otherwise it is a calibration error of 15 dB, or
# as likely anywhere within 300 dB.
_NO_OFFSET, _CALIBRATION_DB, _ANY_OFFSET_DB = 0.2, 15.0, 300.0
_OFFSETS, _HEADROOM_DB = 16, 12.0  # The first report may lie this far over the map's highest level.
_PLAUSIBLE_OFFSET_DB = 8.0  # A smaller offset of all reports is taken for the map's own error.


@dataclass(frozen=True, eq=False)
class Reports:
    """The `readings` so far, and the values `offsets_db` (receivers, offsets) of their offset."""

    readings: Report
    offsets_db: NDArray

    def __getitem__(self, rows: NDArray) -> "Reports":
        return Reports(self.readings[rows], self.offsets_db[rows])

    def last(self) -> "Reports":
        return replace(self, readings=self.readings[:, -1:])

    def explain(self, particles: Particles, link: Link) -> tuple[NDArray, NDArray]:
        """The likelihood of each report, and the true level that its beam is then expected to have.

        Both are (receivers, reports, states, particles), where a state is an offset and a step.
        """
        beams = self.readings.beams.clip(0)
        error_db = self.readings.error_db[..., None, None, None]
        error_db = error_db.astype(np.float32)
        plain = (self.readings.level_db[..., None] - self.offsets_db[:, None]).astype(np.float32)[
            ..., None, None
        ]
        read = plain.clip(0)
        own = levels(particles, link, beams)[:, :, None]
        top = peak_levels(particles)[:, None, None]
        scale = LOGISTIC * np.maximum(error_db, _LEAST_ERROR_DB)
        # `below_` names a distribution function F. `lit` is that of noise alone, and `spread` is
        # the density of the uniform part, which starts a chosen 3 dB under the noise.
        lit = logistic(read, scale)
        spread = (1 - _QUIET) * lit / (top + 3)
        below_other = _QUIET * lit + spread * np.minimum(read + 3, top + 3)
        other = _QUIET * lit * (1 - lit) / scale + spread * logistic(top - read, scale)
        missing = np.float32(MISSING) * (own < top - SIDELOBE_DB)
        by_own, by_other = reading_likelihood(read - own, scale, missing, other, below_other)
        likelihood = by_own + by_other + _OUTLIER_DENSITY
        # As far as the path explains a report, the difference is mostly the probe's error.
        error_share = error_db**2 / (error_db**2 + _INTERFERENCE_DB**2)
        expected = read + error_share * by_own / likelihood * (own - read)
        if self.offsets_db.shape[1] > 1:  # No offset may put a report far under the noise.
            likelihood = likelihood * np.exp((plain / (2 * scale) + 1).clip(-30, 0))
        shape = (*beams.shape, -1, own.shape[-1])
        return likelihood.reshape(shape), expected.reshape(shape)


def levels(particles: Particles, link: Link, beams: NDArray) -> NDArray:
    """(receivers, k, steps, particles): what each path gives beams (receivers, k)."""
    snr = particles.received(link, beams).swapaxes(1, 2) + NULL * particles.peak[:, None]
    return _levels(np.ascontiguousarray(snr))


def peak_levels(particles: Particles) -> NDArray:
    """(receivers, steps, particles): what each path gives the beam that points along it."""
    return _levels(particles.peak)


def _levels(snr: NDArray) -> NDArray:
    steps = (10 ** (_STEP_DB[:, None] / 10)).astype(np.float32)
    return level_of(snr[..., None, :] * steps)


@dataclass(frozen=True, eq=False)
class ProbeDecision:
    """For each receiver: the beam to `probe`, the `best` so far, and its expected level."""

    probe: NDArray
    best: NDArray
    level_db: NDArray


class ParticleFilter:
    """Each receiver's posterior, held as log weights (receivers, states, particles).

    Reports are `calibrated` if their offset is known to be 0.
    """

    def __init__(self, particles: Particles, link: Link, *, calibrated: bool) -> None:
        self._link = link
        self._rows = np.arange(len(particles.weight))[:, None]
        self._forecast = particles
        self._particles = particles.joined(NEAR_EXPLORATION.around(particles, link))
        peak_db = 10 * np.log10(1 + particles.peak)
        self._typical_db = (particles.weight * peak_db).sum(1)
        self._highest_db = peak_db.max(1)
        self._offsets = 1 if calibrated else 1 + _OFFSETS
        self._offset_prior = np.zeros((len(self._rows), self._offsets), np.float32)
        none = Report.none(len(self._rows))
        self._reports = self._corrected = Reports(none, np.zeros(self._offset_prior.shape))
        self._offset_db: NDArray = np.zeros(len(self._rows))
        self._log_weight = self._log_prior(self._particles)
        self._unprobed_best = None if calibrated else self._decide().best

    def update(self, report: Report) -> None:
        """Take a report of one beam for each receiver."""
        readings = self._reports.readings
        if self._offsets > 1:
            is_first = report.heard[:, 0] & ~readings.heard.any(axis=1)
            self._place_offsets(report.level_db[:, 0], is_first)
        self._reports = replace(self._reports, readings=readings.joined(report))
        before_db = self._offset_db
        if self._offsets == 1:
            self._offset_db = self._estimate_offset()
        level_db = self._reports.readings.level_db - self._offset_db[:, None]
        corrected = replace(self._reports.readings, level_db=level_db)
        self._corrected = reports = replace(self._reports, readings=corrected)
        self._log_weight += self._log_likelihood(self._particles, reports.last())
        # Where the estimated offset has changed, every earlier report must be scored again.
        if len(stale := np.flatnonzero(self._offset_db != before_db)):
            theirs = self._particles[stale[:, None], np.arange(self._log_weight.shape[2])]
            self._log_weight[stale] = self._log_prior(theirs) + self._log_likelihood(
                theirs, reports[stale]
            )

        if (count := level_db.shape[1]) >= _EXPLORE_AT_REPORT:
            # New particles are scored on all reports so far. No particle is ever dropped.
            added = replace(LOCAL_EXPLORATION, seed=count).around(
                self._top_particles()[0], self._link
            )
            if count == _EXPLORE_AT_REPORT:
                added = added.joined(FAR_EXPLORATION.around(self._forecast, self._link))
            self._particles = self._particles.joined(added)
            log_weight = self._log_prior(added) + self._log_likelihood(added, reports)
            self._log_weight = np.concatenate([self._log_weight, log_weight], axis=2)

    def decide(self) -> ProbeDecision:
        """One level of unknown offset has nothing to be compared with, so it moves no best beam."""
        decision = self._decide()
        if self._unprobed_best is None:
            return decision
        compared = self._reports.readings.heard.sum(axis=1) > 1
        return replace(decision, best=np.where(compared, decision.best, self._unprobed_best))

    def _decide(self) -> ProbeDecision:
        """Choose among the beams that point along the top particles, and those already probed."""
        (top, chance) = self._top_particles()
        reports = self._corrected
        probed = np.where(reports.readings.heard, reports.readings.beams, -1)
        beams = heaviest_beams(top.aim, top.weight * _unprobed(top.aim, probed), _CANDIDATES)[0]
        if not (fresh := _unprobed(beams, probed)).any(axis=1).all():
            # All beams of the top particles were probed, so add the likeliest that was not.
            aims = self._particles.aim
            untried = self._weights().sum(axis=1) * _unprobed(aims, probed)
            spare = pick(aims, untried.argmax(axis=1)[:, None])[:, 0]
            beams[:, -1] = np.where(fresh.any(axis=1), beams[:, -1], spare)
            fresh = _unprobed(beams, probed)
        # Work out the expected level of each new beam, and of each probed one given its reports.
        level = np.tile(levels(top, self._link, beams).reshape(*beams.shape, -1), self._offsets)
        mean = np.where(fresh, (level @ chance)[..., 0], -1)

        in_hand = np.zeros(1, np.float32)
        if probed.size:
            known = reports.explain(top, self._link)[1].reshape(*probed.shape, -1)
            again = (probed[:, :, None] == probed[:, None]).astype(np.float32)
            known = (
                again / again.sum(axis=2, keepdims=True) @ known * reports.readings.heard[..., None]
            )
            in_hand = known.max(axis=1, keepdims=True)
            mean = np.hstack([mean, np.where(reports.readings.heard, (known @ chance)[..., 0], -1)])
        best = pick(np.hstack([beams, probed]), mean.argmax(axis=1)[:, None])[:, 0]

        # The next probe has the largest expected improvement.
        rise = np.maximum(level - (in_hand + _MARGIN_DB), 0) @ chance
        rise = np.where(fresh, rise[..., 0], -1)
        probe = np.where(fresh.any(axis=1), pick(beams, rise.argmax(axis=1)[:, None])[:, 0], best)
        return ProbeDecision(probe, best, mean.max(axis=1))

    def ideal_db(self) -> NDArray:
        """(receivers,): the expected level of the best beam, whichever that is."""
        joint = self._weights()
        peak_db = np.tile(peak_levels(self._particles), (self._offsets, 1))
        return (joint * peak_db).sum(axis=(1, 2)) / joint.sum(axis=(1, 2))

    def _top_particles(self) -> tuple[Particles, NDArray]:
        """The heaviest particles, and their states' chances (receivers, states·top, 1)."""
        joint = self._weights()
        weight = joint.sum(axis=1)
        lead = np.argsort(-weight, axis=1)[:, :_TOP_PARTICLES]
        chance = shares(np.take_along_axis(joint, lead[:, None], axis=2).reshape(len(lead), -1))
        top = replace(self._particles[self._rows, lead], weight=pick(weight, lead))
        return top, chance[..., None]

    def _weights(self) -> NDArray:
        log_weight = (
            self._log_weight + self._offset_prior.repeat(len(STEP_CHANCE), axis=1)[..., None]
        )
        relative = log_weight - log_weight.max(axis=(1, 2), keepdims=True)
        return np.exp(relative.clip(-40))

    def _log_prior(self, particles: Particles) -> NDArray:
        return np.log(particles.weight[:, None] * np.tile(STEP_CHANCE, self._offsets)[:, None])

    def _place_offsets(self, level_db: NDArray, first: NDArray) -> None:
        """Set the possible offsets, and their chances, at each receiver's `first` report."""
        step_db = (self._highest_db[first, None] + _HEADROOM_DB) / (_OFFSETS - 1)
        offsets_db = level_db[first, None] - step_db * np.arange(_OFFSETS)
        small = np.exp(-((offsets_db / _CALIBRATION_DB) ** 2) / 2) / (
            _CALIBRATION_DB * np.sqrt(2 * np.pi)
        )
        chance = (1 - _NO_OFFSET) * step_db * (small + 1 / _ANY_OFFSET_DB) / 2
        self._reports.offsets_db[first, 1:] = offsets_db
        self._offset_prior[first] = np.log(np.insert(chance, 0, _NO_OFFSET, axis=1))

    def _log_likelihood(self, particles: Particles, reports: Reports) -> NDArray:
        likelihood = reports.explain(particles, self._link)[0]
        return (np.log(likelihood) * reports.readings.heard[..., None, None]).sum(axis=1)

    def _estimate_offset(self) -> NDArray:
        """(receivers,): a gross offset in dB between calibrated reports and all of the map's gains.

        It shows at both ends of their range. It is negative if the lowest report is under the noise
        and the highest is under the map's typical level. It is positive if the lowest is over the
        noise and the highest is over any forecast.
        """
        level_db, heard = self._reports.readings.level_db, self._reports.readings.heard
        lowest = np.where(heard, level_db, np.inf).min(axis=1)
        highest = np.where(heard, level_db, -np.inf).max(axis=1)
        under = np.maximum(lowest, highest - self._typical_db).clip(max=0)
        offset = under + np.minimum(lowest, highest - self._highest_db).clip(min=0)
        return np.where(np.abs(offset) > _PLAUSIBLE_OFFSET_DB, offset, 0)


def _unprobed(beams: NDArray, probed: NDArray) -> NDArray:
    return (beams[:, None] != probed[..., None]).all(axis=1)
