"""What the reports so far say about each receiver's beams: a particle filter over its best path."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.search.particles import Particles, pick, pool, shares
from ckm.search.readings import STEP_CHANCE, Readings, levels, peak_levels
from ckm.search.strays import FAR, NEAR, OFFSPRING

_LEADERS = 48  # The particles that decide a step, and the beams that it weighs.
_PATIENCE = 5  # Fewer reports cannot single out a stray, so most join with this one.
_CANDIDATES = 10
_MARGIN_DB = 1.5  # A smaller improvement is lost in a probe's error, so it is not worth one.
_PLAUSIBLE_OFFSET_DB = 8.0  # Less than this is taken for the map's own error.


@dataclass(frozen=True, eq=False)
class Advice:
    """(receivers,) each. `level_db` is what `best` is expected to receive."""

    probe: NDArray
    best: NDArray
    level_db: NDArray


class Belief:
    """Log weights (receivers, steps, particles), and the reports that made them."""

    def __init__(self, particles: Particles, link: Link, probe_error_db: float) -> None:
        self._link, self._rows = link, np.arange(len(particles.weight))[:, None]
        self._forecast, self._particles = particles, particles.joined(NEAR.around(particles, link))
        peak_db = 10 * np.log10(1 + particles.peak)
        self._typical_db, self._highest_db = (particles.weight * peak_db).sum(1), peak_db.max(1)
        none = np.empty((len(self._rows), 0), int)
        self._reports = self._readings = Readings(none, none, none > 0, probe_error_db)
        self._offset_db: NDArray = np.zeros(len(self._rows))
        self._log_weight = _prior(self._particles)

    def update(self, beams: NDArray, level_db: NDArray, heard: NDArray) -> None:
        """Take one report (receivers,) from each receiver that was `heard`."""
        self._reports = self._reports.followed_by(beams, level_db, heard)
        before_db, self._offset_db = self._offset_db, self._estimate_offset()
        level_db = self._reports.level_db - self._offset_db[:, None]
        self._readings = readings = replace(self._reports, level_db=level_db)
        self._log_weight += self._evidence(self._particles, readings[:, -1:])
        if len(stale := np.flatnonzero(self._offset_db != before_db)):
            theirs = self._particles[stale[:, None], np.arange(self._log_weight.shape[2])]
            self._log_weight[stale] = _prior(theirs) + self._evidence(theirs, readings[stale])

        if (reports := level_db.shape[1]) >= _PATIENCE:
            born = replace(OFFSPRING, seed=reports).around(self._leaders()[0], self._link)
            if reports == _PATIENCE:
                born = born.joined(FAR.around(self._forecast, self._link))
            self._particles = self._particles.joined(born)
            log_weight = _prior(born) + self._evidence(born, readings)
            self._log_weight = np.concatenate([self._log_weight, log_weight], axis=2)

    def advise(self) -> Advice:
        """Weigh the beams of the leading particles, and those probed."""
        (leaders, chance), readings = self._leaders(), self._readings
        probed = np.where(readings.heard, readings.beams, -1)
        beams = pool(leaders.aim, leaders.weight * _unprobed(leaders.aim, probed), _CANDIDATES)[0]
        if not (fresh := _unprobed(beams, probed)).any(axis=1).all():
            # The leaders have nothing left to try, so the last place goes to the next in line.
            aims = self._particles.aim
            untried = self._weights().sum(axis=1) * _unprobed(aims, probed)
            spare = pick(aims, untried.argmax(axis=1)[:, None])[:, 0]
            beams[:, -1] = np.where(fresh.any(axis=1), beams[:, -1], spare)
            fresh = _unprobed(beams, probed)
        level = levels(leaders, self._link, beams).reshape(*beams.shape, -1)
        mean = np.where(fresh, (level @ chance)[..., 0], -1)

        in_hand = np.zeros(1, np.float32)
        if probed.size:
            known = readings.explain(leaders, self._link)[1].reshape(*probed.shape, -1)
            again = (probed[:, :, None] == probed[:, None]).astype(np.float32)
            known = again / again.sum(axis=2, keepdims=True) @ known * readings.heard[..., None]
            in_hand = known.max(axis=1, keepdims=True)
            mean = np.hstack([mean, np.where(readings.heard, (known @ chance)[..., 0], -1)])
        best = pick(np.hstack([beams, probed]), mean.argmax(axis=1)[:, None])[:, 0]

        # The next probe has the most expected improvement: E[max(level − in hand − margin, 0)].
        rise = np.maximum(level - (in_hand + _MARGIN_DB), 0) @ chance
        rise = np.where(fresh, rise[..., 0], -1)
        probe = np.where(fresh.any(axis=1), pick(beams, rise.argmax(axis=1)[:, None])[:, 0], best)
        return Advice(probe, best, mean.max(axis=1))

    def ideal_db(self) -> NDArray:
        """(receivers,): the expected level of the best beam, whichever that is."""
        joint = self._weights()
        return (joint * peak_levels(self._particles)).sum(axis=(1, 2)) / joint.sum(axis=(1, 2))

    def _leaders(self) -> tuple[Particles, NDArray]:
        """The heaviest, heaviest first, and their chances (receivers, steps·leaders, 1) by step."""
        joint = self._weights()
        weight = joint.sum(axis=1)
        lead = np.argsort(-weight, axis=1)[:, :_LEADERS]
        chance = shares(np.take_along_axis(joint, lead[:, None], axis=2).reshape(len(lead), -1))
        return replace(self._particles[self._rows, lead], weight=pick(weight, lead)), chance[
            ..., None
        ]

    def _weights(self) -> NDArray:
        relative = self._log_weight - self._log_weight.max(axis=(1, 2), keepdims=True)
        return np.exp(relative.clip(-40))

    def _evidence(self, particles: Particles, readings: Readings) -> NDArray:
        likelihood = readings.explain(particles, self._link)[0]
        return (np.log(likelihood) * readings.heard[..., None, None]).sum(axis=1)

    def _estimate_offset(self) -> NDArray:
        """An offset that all reports share shows at both ends of their range.

        It is below zero if the lowest is under the noise and the highest under the map's typical
        level. It is above zero if the lowest is over the noise and the highest over any forecast.
        """
        level_db, heard = self._reports.level_db, self._reports.heard
        lowest = np.where(heard, level_db, np.inf).min(axis=1)
        highest = np.where(heard, level_db, -np.inf).max(axis=1)
        under = np.maximum(lowest, highest - self._typical_db).clip(max=0)
        offset = under + np.minimum(lowest, highest - self._highest_db).clip(min=0)
        return np.where(np.abs(offset) > _PLAUSIBLE_OFFSET_DB, offset, 0)


def _unprobed(beams: NDArray, probed: NDArray) -> NDArray:
    return (beams[:, None] != probed[..., None]).all(axis=1)


def _prior(particles: Particles) -> NDArray:
    return np.log(particles.weight[:, None] * STEP_CHANCE[:, None])
