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
from ckm.tracking.directions import Plane
from codebooks.beams import Beams

# These were fitted by hand on the bundled site, for walkers and cars. Lengths are in beamwidths.
_SIDE, _DB_PER_BEAMWIDTH = 0.4, 24.0
_STEERING, _RATE_GAIN = 0.5, 0.04
_PROMISE_DB, _ELSEWHERE_DB, _BETTER_DB = 9.0, 4.0, 2.5
_TRIED_DB, _TRIED_S = 5.0, 1.0
_WEAK_DB = 5.0  # A beam that is no further over the weakest reported one may be mere noise.
_OF_EACH_USER = ["_point", "_rate", "_level_db", "_floor_db", "_tried_db", "_fit_db"]
_OF_EACH_USER += ["_is_placed", "_present"]
_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


class StandardTracker:
    """It has the methods of `Tracker` that the simulator calls, and trusts what they are given."""

    def __init__(self, narrow: Beams, wide: Beams | None, users: int, ssb_power: str) -> None:
        self._plane = Plane(narrow, wide, ssb_power)
        self._tables = tables = self._plane.tables
        self._time_s, self._step_s, self._turn = 0.0, np.inf, 0
        self._usual_db = 10 * np.log10(tables.usual / tables.usual.max() + 1e-9)
        self._point, self._rate = np.zeros((2, users, 2))
        self._level_db: NDArray = np.full(users, -np.inf)
        self._floor_db: NDArray = np.full(users, np.inf)
        self._tried_db, self._fit_db = np.zeros((2, users, len(tables.usual)))
        self._is_placed = np.zeros(users, bool)
        self._present = np.ones(users, bool)

    def join(self, count: int, first_beams: NDArray | int = -1) -> NDArray:
        if (more := count - int((~self._present).sum())) > 0:
            for name in _OF_EACH_USER:
                old = getattr(self, name)
                setattr(
                    self, name, np.concatenate([old, np.zeros((more, *old.shape[1:]), old.dtype)])
                )
        rows = np.flatnonzero(~self._present)[:count]
        for name in _OF_EACH_USER:
            getattr(self, name)[rows] = 0
        self._present[rows], self._level_db[rows], self._floor_db[rows] = True, -np.inf, np.inf
        self._is_placed[rows] = np.asarray(first_beams) >= 0
        self._point[rows] = self._tables.peaks[first_beams] * self._is_placed[rows, None]
        return rows

    def leave(self, rows: NDArray) -> None:
        self._present[rows] = False

    def advance(self, time_s: float, positions_m: NDArray) -> None:
        step_s, self._time_s = time_s - self._time_s, time_s
        self._point = self._point + step_s * self._rate
        self._step_s, self._turn = step_s or np.inf, self._turn + 1
        self._tried_db *= np.exp(-step_s / _TRIED_S)
        self._lost = self._level_db < self._floor_db + _WEAK_DB
        self._asked: NDArray = np.empty((len(self._point), 0), int)

    def report_wide(self, wide_beams: NDArray, level_db: NDArray) -> None:
        plane, heard = self._plane, wide_beams[:, 0] >= 0
        level_db = np.nan_to_num(level_db)
        # What a narrow beam would read in each square, by each wide beam. None may read too much.
        implied_db = level_db[:, :, None] - self._tables.wide_share_db[wide_beams]
        promised_db = implied_db.min(axis=1)
        misfit_db = (implied_db - promised_db[:, None]).clip(max=8)
        inside = self._tables.wide_ranking[0] == wide_beams[:, :1]
        fit_db = -misfit_db[:, 0] - misfit_db[:, 1:].sum(axis=1) / 2 - 10 * ~inside
        self._fit_db[heard] = fit_db[heard]
        best = (fit_db + self._usual_db).argmax(axis=1)[:, None]
        square = self._tables.grid.squares(self._point)[:, None]
        elsewhere = pick(misfit_db[:, 0], square)[:, 0] > 2
        gap_db = pick(promised_db, best)[:, 0] - self._level_db
        self._lost |= heard & (gap_db > np.where(elsewhere, _ELSEWHERE_DB, _PROMISE_DB))
        fresh = heard & np.isinf(self._level_db) & ~self._is_placed  # No narrow beam is known yet.
        self._point[fresh] = plane.points[best[fresh, 0]]
        self._is_placed &= ~heard

    def next_beams(self, count: int) -> NDArray:
        plane, free = self._plane, np.repeat(self._tables.free, 2) > 0
        sides = _SIDES[free] if free.any() else _SIDES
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
            self._point[heard] = self._tables.peaks[beams[heard, 0]]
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
