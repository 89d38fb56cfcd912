"""The tracker `standard`: the best wide beam, refined by narrow ones, from the last beam on.

It follows the procedures P-1 and P-2 of 3GPP TR 38.802, section 6.1.6.1. It keeps one direction for
each user, and needs no model of the noise or of the paths.

Pairs of probes to either side of that direction steer it, as a monopulse radar does. If the best
wide beam promises more than the beam in use gives, the probes instead search the narrow beams
inside it, those first that fit the other reported wide beams too. A better one is adopted.
"""

import numpy as np
from numpy.typing import NDArray

from ckm.radio.beam_lists import pick
from ckm.tracking.births import usual_directions
from ckm.tracking.directions import Plane
from ckm.tracking.parameters import FITTED
from codebooks.beams import Beams

# These were fitted by hand on the bundled site, for walkers and cars. Lengths are in beamwidths.
_SIDE, _DB_PER_BEAMWIDTH = 0.4, 24.0
_STEERING, _RATE_GAIN = 0.5, 0.04
_PROMISE_DB, _ELSEWHERE_DB, _BETTER_DB = 9.0, 4.0, 2.5
_TRIED_DB, _TRIED_S = 5.0, 1.0
_WEAK_DB = 5.0  # A beam that is no further over the weakest reported one may be mere noise.
_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


class StandardTracker:
    """It has the methods of `Tracker` that the simulator calls, and trusts what they are given."""

    def __init__(self, narrow: Beams, wide: Beams | None, users: int, ssb_power: str) -> None:
        self._plane = plane = Plane(narrow, wide, ssb_power)
        self._point, self._rate = np.zeros((2, users, 2))
        self._level_db: NDArray = np.full(users, -np.inf)
        self._floor_db = np.full(users, np.inf)
        self._time_s, self._step_s, self._turn = 0.0, np.inf, 0
        usual = usual_directions(plane, np.zeros((1, 2)), np.zeros(1), FITTED)[0]
        self._usual_db = 10 * np.log10(usual / usual.max() + 1e-9)
        self._tried_db = np.zeros((users, len(plane.points)))
        self._fit_db, self._lost = np.zeros_like(self._tried_db), np.ones(users, bool)
        self._asked: NDArray = np.empty((users, 0), int)

    def advance(self, time_s: float, positions_m: NDArray) -> None:
        step_s, self._time_s = time_s - self._time_s, time_s
        self._point = self._point + step_s * self._rate
        self._step_s, self._turn = step_s or np.inf, self._turn + 1
        self._tried_db *= np.exp(-step_s / _TRIED_S)
        self._lost, self._asked = self._level_db < self._floor_db + _WEAK_DB, self._asked[:, :0]

    def report_wide(self, wide_beams: NDArray, level_db: NDArray) -> None:
        plane, heard = self._plane, wide_beams[:, 0] >= 0
        level_db = np.nan_to_num(level_db)
        # What a narrow beam would read in each square, by each wide beam. None may read too much.
        implied_db = level_db[:, :, None] - plane.wide_share_db[wide_beams]
        promised_db = implied_db.min(axis=1)
        misfit_db = (implied_db - promised_db[:, None]).clip(max=8)
        inside = plane.wide_ranking[0] == wide_beams[:, :1]
        fit_db = -misfit_db[:, 0] - misfit_db[:, 1:].sum(axis=1) / 2 - 10 * ~inside
        self._fit_db[heard] = fit_db[heard]
        best = (fit_db + self._usual_db).argmax(axis=1)[:, None]
        square = plane.grid.squares(self._point)[:, None]
        elsewhere = pick(misfit_db[:, 0], square)[:, 0] > 2
        gap_db = pick(promised_db, best)[:, 0] - self._level_db
        self._lost |= heard & (gap_db > np.where(elsewhere, _ELSEWHERE_DB, _PROMISE_DB))
        fresh = heard & np.isinf(self._level_db)  # No narrow beam was measured yet.
        self._point[fresh] = plane.points[best[fresh, 0]]

    def next_beams(self, count: int) -> NDArray:
        plane = self._plane
        sides = _SIDES[np.repeat(plane.free, 2)] if plane.free.any() else _SIDES
        sides = np.roll(sides, -min(count, 2) * self._turn, axis=0) if count < len(sides) else sides
        self._offsets = np.zeros((len(self._point), count, 2))
        self._offsets[:, : len(sides)] = _SIDE * sides[:count]
        # A user who has lost its path keeps one probe on the beam in use.
        searching = np.where(
            self._lost[:, None], np.arange(count) > 0, np.arange(count) >= len(sides)
        )
        searching[:, 0] |= self._lost & (count == 1) & (self._turn % 2 == 0)
        self._offsets[self._lost] = 0
        self._searching, self._points = searching, self._point[:, None] + self._offsets
        self._mark_tried(self._point, self._lost)
        for k in np.flatnonzero(searching.any(axis=0)):
            square = (self._fit_db + self._usual_db - self._tried_db).argmax(axis=1)
            self._points[searching[:, k], k] = plane.points[square[searching[:, k]]]
            self._mark_tried(self._points[:, k], searching[:, k])
        self._asked = plane.pointing(self._points)
        return self._asked

    def report(self, beams: NDArray, level_db: NDArray) -> None:
        heard, level_db = beams[:, 0] >= 0, np.nan_to_num(level_db)
        self._floor_db[heard] = np.minimum(self._floor_db + 0.02, level_db.min(axis=1))[heard]
        if not self._asked.size:  # A sweep that was not asked for.
            self._point[heard] = self._plane.peaks[beams[heard, 0]]
            self._level_db[heard] = level_db[heard, 0]
            return
        named = self._asked[:, :, None] == beams[:, None]
        read_db = np.where(named, level_db[:, None], level_db[:, -1:, None] - 1).max(axis=2)

        # The direction moves toward the stronger of each pair, and its rate follows.
        own = ~self._searching
        mean_db = (read_db * own).sum(axis=1) / own.sum(axis=1).clip(1)
        if own.shape[1] == 1:  # A lone probe is compared with the last one, on the other side.
            mean_db = np.where(np.isfinite(self._level_db), self._level_db - 1, mean_db)
        tilt_db = ((read_db - mean_db[:, None])[..., None] * np.sign(self._offsets)).sum(axis=1)
        error = (tilt_db / _DB_PER_BEAMWIDTH).clip(-0.6, 0.6) * heard[:, None]
        self._point = self._point + _STEERING * error
        self._rate = (
            self._rate * np.where(self._lost, 0.5, 1)[:, None] + _RATE_GAIN * error / self._step_s
        )
        beside_db = np.where(self._lost, 0, 1.0)
        in_use_db = np.where(own, read_db, -np.inf).max(axis=1) + beside_db
        self._level_db = np.where(heard & own.any(axis=1), in_use_db, self._level_db)

        found_db = np.where(self._searching, read_db, -np.inf)
        better = heard & (found_db.max(axis=1) > self._level_db + _BETTER_DB)
        found = pick(self._points, found_db.argmax(axis=1)[:, None])[:, 0]
        self._point[better], self._rate[better] = found[better], 0
        self._level_db[better] = found_db.max(axis=1)[better]

    def best_beam(self, ahead_s: float) -> NDArray:
        return self._plane.pointing(self._point + ahead_s * self._rate)

    def _mark_tried(self, points: NDArray, users: NDArray) -> None:
        gap = sum((self._plane.points[:, k] - points[users, k, None]) ** 2 for k in range(2))
        self._tried_db[users] += _TRIED_DB * np.exp(-gap / 0.4)
