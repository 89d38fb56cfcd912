"""The rules that ask for handovers. `handover` has the procedure that carries them out."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.handover import SAME_TIME_S
from ckm.tracking.map_prior import UserTrack

LEAST_RSRP_DBM = -140.0
"""The least that a report can hold. A cell that is not heard counts as this."""

_SAMPLE_S = 0.2  # The filter's coefficient is for this rate (3GPP TS 38.331, section 5.5.3.2).

# These are chosen.
_AHEAD_S = np.array([0.2, 0.4, 0.6, 0.8])  # The map is asked about these times, and about now.
_RIDGE = 3000.0  # In dB², the ridge that holds the map's weights at 0 until reports speak for it.
_MEMORY_S = 60.0  # Of those reports.
_LEAST_OWN_WEIGHT = 0.2


@dataclass(frozen=True, eq=False, repr=False)
class CellReports:
    """What a handover rule is told after each burst of wide beams.

    Attributes
    ----------
    time_s : float
    cell : ndarray (users,)
        The index of each user's cell, or −1 while it has none or is changing it.
    rsrp_dbm : ndarray (users, cells)
        Of each cell's best wide beam, in steps of 1 dB. It is NaN for a cell that is not heard.
    noise_dbm : float
        The noise in that unit.
    fixes_m : ndarray (users, 3)
        Where the users last said that they were, or NaN.
    fix_time_s : float
        When that was.
    """

    time_s: float
    cell: NDArray
    rsrp_dbm: NDArray
    noise_dbm: float
    fixes_m: NDArray
    fix_time_s: float

    def __repr__(self) -> str:
        return "<CellReports: {:,} users, {:,} cells>".format(*self.rsrp_dbm.shape)


class EventA3:
    """Hand over to a neighbour that has been better than the serving cell for some time.

    A rule of your own may inherit from this, and change its attributes, `scores` or `choose_cells`.

    Parameters
    ----------
    cells : sequence of CellRadio
    users : int

    Attributes
    ----------
    hysteresis_db, time_to_trigger_ms : float
        How much better, and for how long.
    filter_coefficient : float
        The k of the layer-3 filter, which gives a new level the weight 2^(−k/4) in each 200 ms.
    preparation_s, interruption_s : float
        From asking for a handover until its command, and from then until the user is served again.
    uses_map : bool
        Whether the cells are given their maps.
    """

    # From 3GPP TR 36.839 and TR 38.744, as HandoverLab transcribes them.
    hysteresis_db, time_to_trigger_ms, filter_coefficient = 2.0, 320.0, 4.0
    preparation_s, interruption_s = 0.04, 0.04
    uses_map = False

    def __init__(self, cells: Sequence[CellRadio], users: int) -> None:
        self.cells, self._time_s = cells, -np.inf
        self._filtered_dbm: NDArray = np.zeros((users, len(cells)))
        self._since_s: NDArray = np.full((users, len(cells)), np.inf)
        self._cell: NDArray = np.full(users, -1)

    def choose_cells(self, reports: CellReports) -> NDArray:
        """The cell (users,) to hand each user over to, or −1 to stay."""
        kept = (1 - 2 ** (-self.filter_coefficient / 4)) ** (
            (reports.time_s - self._time_s) / _SAMPLE_S
        )
        level_dbm = np.nan_to_num(reports.rsrp_dbm, nan=LEAST_RSRP_DBM)
        self._filtered_dbm = level_dbm + kept * (self._filtered_dbm - level_dbm)
        score_db = self.scores(reports, self._filtered_dbm.copy())

        serving_db = np.take_along_axis(score_db, reports.cell[:, None], axis=1)
        is_better = (score_db > serving_db + self.hysteresis_db) & np.isfinite(reports.rsrp_dbm)
        is_better &= (reports.cell >= 0)[:, None]
        self._since_s[reports.cell != self._cell] = np.inf
        self._since_s = np.where(is_better, np.minimum(self._since_s, reports.time_s), np.inf)
        self._cell, self._time_s = reports.cell.copy(), reports.time_s
        is_due = reports.time_s - self._since_s > self.time_to_trigger_ms / 1000 - SAME_TIME_S
        return np.where(is_due.any(axis=1), np.where(is_due, score_db, -np.inf).argmax(axis=1), -1)

    def scores(self, reports: CellReports, filtered_dbm: NDArray) -> NDArray:
        """What is compared (users, cells), in dB. Here it is the filtered levels themselves."""
        return filtered_dbm

    def first_beams(self, users: NDArray, cell: NDArray) -> NDArray:
        """A narrow beam, or −1, for the tracker of the `cell` that each of some `users` joins."""
        return np.full(len(users), -1)


class LowerLayerMobility(EventA3):
    """L1/L2-triggered mobility (LTM), which switches on beam reports to cells that stand ready.

    So it needs no preparation, and interrupts for only 20 ms. It is made as `EventA3` is.
    """

    # Fitted by benchmarks/handover.py.
    hysteresis_db, time_to_trigger_ms, filter_coefficient = 3.0, 80.0, 0.0
    preparation_s, interruption_s = 0.0, 0.02


class MapHandover(LowerLayerMobility):
    """LTM that looks ahead, and so leaves a cell early or skips one that will soon be lost.

    Each user's fixes are extrapolated, and each cell's map gives its level here, m₀, and its mean
    over the next 0.8 s, m₁. The mean level that is then reported is regressed on those and on the
    level y that was reported before:

        ȳ ≈ c + a·y + b₀·m₀ + b₁·m₁.

    A cell's score is y + (b₀·m₀ + b₁·m₁)/a. All users teach the one regression, so the weights of
    a wrong map stay near 0, and the rule is then LTM. It is made as `EventA3` is.
    """

    uses_map = True

    def __init__(self, cells: Sequence[CellRadio], users: int) -> None:
        super().__init__(cells, users)
        self._motion = UserTrack.none(users)
        self._fix_time_s = -np.inf
        self._mapped_db = np.zeros((users, len(cells), 2))
        self._pending: deque[_Prediction] = deque()
        self._products = np.zeros((4, 5))
        self._weights: NDArray = np.zeros(2)

    def scores(self, reports: CellReports, filtered_dbm: NDArray) -> NDArray:
        """The levels, moved by what the maps foresee."""
        level_db = np.nan_to_num(reports.rsrp_dbm - reports.noise_dbm)
        for prediction in self._pending:
            prediction.total_db += level_db
            prediction.reports += 1
        while self._pending and self._pending[0].due_s < reports.time_s + SAME_TIME_S:
            self._learn(self._pending.popleft())
        if reports.fix_time_s > self._fix_time_s:
            self._look_ahead(reports)
            terms = np.dstack([np.ones_like(level_db), level_db, self._mapped_db])
            counts = np.isfinite(reports.rsrp_dbm) & self._motion.known[:, None]
            self._pending.append(
                _Prediction(reports.time_s + _AHEAD_S[-1], terms, counts, 0 * level_db)
            )
        return filtered_dbm + self._mapped_db @ self._weights

    def first_beams(self, users: NDArray, cell: NDArray) -> NDArray:
        """The beam of the new cell's map."""
        beams = np.full(len(users), -1)
        places_m = self._motion.ahead_m(_AHEAD_S[0])[users]
        for index in np.unique(cell):
            if (own := (cell == index) & self._motion.known[users]).any():
                beams[own] = self.cells[index].best_beams(places_m[own])
        return beams

    def _look_ahead(self, reports: CellReports) -> None:
        step_s = reports.fix_time_s - max(self._fix_time_s, 0.0)
        self._motion = self._motion.after(step_s, reports.fixes_m)
        self._fix_time_s = reports.fix_time_s
        known, age_s = self._motion.known, reports.time_s - reports.fix_time_s
        places_m = np.vstack([self._motion.ahead_m(age_s + t)[known] for t in (0, *_AHEAD_S)])
        self._mapped_db[:] = 0
        for index, own in enumerate(self.cells):
            level_db = own.expected_level_db(places_m).reshape(1 + len(_AHEAD_S), -1)
            self._mapped_db[known, index] = np.column_stack(
                [level_db[0], level_db[1:].mean(axis=0)]
            )

    def _learn(self, done: "_Prediction") -> None:
        terms, mean_db = done.terms[done.counts], done.total_db[done.counts] / done.reports
        self._products *= np.exp(-_AHEAD_S[-1] / (len(self._pending) + 1) / _MEMORY_S)
        self._products += terms.T @ np.column_stack([terms, mean_db])
        ridge = np.diag([1e-6, 1e-6, _RIDGE, _RIDGE])
        fitted = np.linalg.solve(self._products[:, :4] + ridge, self._products[:, 4])
        self._weights = fitted[2:] / max(fitted[1], _LEAST_OWN_WEIGHT)


@dataclass(eq=False)
class _Prediction:
    """The regression's `terms` (users, cells, 4), and the levels that have been reported since."""

    due_s: float
    terms: NDArray
    counts: NDArray
    total_db: NDArray
    reports: int = 0
