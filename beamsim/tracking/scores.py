"""Scoring trackers as they run, in memory that does not grow with the time.

Each metric is a ratio of two sums, which are kept for every route. One trial's interval comes from
the spread among its routes, by the ratio estimator (Cochran, Sampling Techniques, 1977, chapter 6).
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beamsim.config.tracking import LAST_BEST, PERFECT
from beamsim.measurement.metrics import Estimate, gain_metrics
from beamsim.tracking.periods import Period

RATIOS = {
    "capacity": ("capacity", "instants"),
    "fraction_of_perfect": ("capacity", "perfect"),
    "shortfall": ("shortfall", "perfect"),
    "effective_rate": ("rate", "instants"),
    "effective_fraction": ("rate", "perfect"),
    "top1_accuracy": ("top1_accuracy", "instants"),
    "within_1db": ("within_1db", "instants"),
    "gain_loss_db": ("gain_loss_db", "instants"),
    "served_share": ("served", "instants"),
    "served_gain_loss_db": ("served_loss_db", "served"),
    "outage": ("outage", "instants"),
    "out_of_sync": ("out_of_sync", "served"),
    "switches_per_s": ("switches", "seconds"),
    "recovery_ms": ("waited_ms", "blockages"),
    "probes": ("probes", "instants"),
    "overhead": ("overhead", "instants"),
}
"""Each metric's numerator and denominator. docs/glossary.md defines the metrics."""

# These are chosen.
RECOVERED_DB = 3.0  # A beam within this of the best has recovered from a blockage.
_LOSS_STEP_DB, _LOSS_STEPS = 0.01, 10_001  # The histogram from which percentiles come.
_CURVE_POINTS = 10
_TIMELINE_USERS, _TIMELINE_S, _MOST_PLACES = 8, 30.0, 40_000


class Tally:
    """The sums of one tracker over some routes. `follow` says which routes are now running."""

    def __init__(self, routes: int, period_s: float) -> None:
        self._sums: dict[str, NDArray] = defaultdict(lambda: np.zeros(routes))
        self._losses, self._period_s = np.zeros(_LOSS_STEPS, int), period_s

    def follow(self, routes: NDArray) -> None:
        self._routes, self._beam = routes, np.full(len(routes), -1)
        self._blocked = self._served = self._waiting = np.zeros(len(routes), bool)

    def add(
        self,
        period: Period,
        *,
        beam: NDArray,
        snr: NDArray,
        best_snr: NDArray,
        in_sync: NDArray,
        capacities: tuple[NDArray, NDArray, NDArray],
        probes: NDArray | float,
        overhead: NDArray | float,
    ) -> None:
        """Count one period. `in_sync`, `probes` and `overhead` are (users,).

        The rest are (instants, users). `capacities` are those of the beam, of the best one at the
        last report, and of the best.
        """
        scored, step_s = period.scored, self._period_s / len(snr)
        (capacity, last_best, perfect), served = capacities, best_snr >= 1
        each = gain_metrics(snr, best_snr.clip(1e-300))
        before = np.vstack([self._beam, beam[:-1]])
        recovered = in_sync & (each["gain_loss_db"] <= RECOVERED_DB)
        began, waiting = self._blockages(period.blocked, served & scored, recovered)
        terms = {
            **each,
            "instants": 1,
            "seconds": step_s,
            "capacity": capacity,
            "perfect": perfect,
            "shortfall": last_best - capacity,
            "rate": capacity * (1 - np.minimum(overhead, 1)),
            "served": served,
            "served_loss_db": served * each["gain_loss_db"],
            "outage": (snr < 1) | ~in_sync,
            "out_of_sync": served & ~in_sync,
            "switches": (beam != before) & (before >= 0),
            "blockages": began,
            "waited_ms": 1000 * step_s * waiting,
            "probes": probes,
            "overhead": np.minimum(overhead, 1),
        }
        for name, values in terms.items():
            self._sums[name][self._routes] += (values * scored).sum(axis=0)
        steps = np.rint(each["gain_loss_db"][scored] / _LOSS_STEP_DB).astype(int)
        self._losses += np.bincount(steps, minlength=_LOSS_STEPS)
        self._beam = beam[-1]

    @property
    def instants(self) -> int:
        return int(self._losses.sum())

    def estimates(self) -> dict[str, Estimate | None]:
        """Each metric, or None if it was never observed."""
        found = {name: self._ratio(*sums) for name, sums in RATIOS.items()}
        below = np.cumsum(self._losses) / self.instants
        for percent in (50, 90, 95):
            loss_db = _LOSS_STEP_DB * int(np.searchsorted(below, percent / 100))
            found[f"loss_p{percent}_db"] = Estimate(round(loss_db, 2), None)
        return found

    def _ratio(self, numerator: str, denominator: str) -> Estimate | None:
        top, bottom = (
            self._sums[name][self._sums["instants"] > 0] for name in (numerator, denominator)
        )
        if not bottom.any():
            return None
        ratio = float(top.sum() / bottom.sum())
        return Estimate(ratio, Estimate.of((top - ratio * bottom) / bottom.mean()).half_width)

    def _blockages(
        self, blocked: NDArray, served: NDArray, recovered: NDArray
    ) -> tuple[NDArray, NDArray]:
        """At each instant, whether a blockage begins, and whether one is still to recover from."""
        began, waiting = np.zeros((2, *blocked.shape), bool)
        for i in range(len(blocked)):
            began[i] = blocked[i] & ~self._blocked & (served[i] | self._served)
            self._waiting = (began[i] | self._waiting) & ~(served[i] & recovered[i])
            waiting[i], self._blocked, self._served = (
                self._waiting & served[i],
                blocked[i],
                served[i],
            )
        return began, waiting


class LearningCurve:
    """Each tracker's shortfall in equal parts of the traffic, which is so many `user_periods`."""

    def __init__(self, user_periods: int, routes: int) -> None:
        self._total, self._routes, self._done = user_periods, routes, 0
        self._capacity: dict[str, NDArray] = defaultdict(lambda: np.zeros(_CURVE_POINTS))

    def add(self, period: Period, capacity: dict[str, NDArray]) -> None:
        part = min(_CURVE_POINTS * self._done // self._total, _CURVE_POINTS - 1)
        for name, values in capacity.items():
            self._capacity[name][part] += values[period.scored].sum()
        self._done += int(period.active.sum())

    def points(self) -> dict[str, list[float]]:
        """The shortfall by tracker, and under "trips" the traffic at the end of each part."""
        perfect, last_best = self._capacity[PERFECT], self._capacity[LAST_BEST]
        seen = perfect > 0
        curves = {
            name: (last_best - own)[seen] / perfect[seen] for name, own in self._capacity.items()
        }
        trips = self._routes * np.arange(1, _CURVE_POINTS + 1)[seen] / _CURVE_POINTS
        kept = {name: own for name, own in curves.items() if name not in (PERFECT, LAST_BEST)}
        return {name: values.tolist() for name, values in {"trips": trips, **kept}.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Instants:
    """Scored instants, one in each row.

    Attributes
    ----------
    route, time_s : ndarray (rows,)
    positions_m : ndarray (rows, 3)
    blocked : ndarray (rows,)
        Whether a blocker was on the strongest path.
    beam, snr_db : mapping of str to ndarray (rows,)
        What each tracker used and received.
    """

    route: NDArray
    time_s: NDArray
    positions_m: NDArray
    blocked: NDArray
    beam: dict[str, NDArray] = field(default_factory=dict)
    snr_db: dict[str, NDArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.route)

    def __repr__(self) -> str:
        return f"<Instants: {len(self):,} on {len(np.unique(self.route)):,} routes>"


class Recorder:
    """Keeps instants for pictures: the start of a few routes in full, and a sample of all."""

    def __init__(self, user_periods: int) -> None:
        self._stride, self._periods = math.ceil(user_periods / _MOST_PLACES), 0
        self._timeline: list[list[NDArray]] = []
        self._sample: list[list[NDArray]] = []
        self._names: list[str] = []

    def add(
        self, period: Period, routes: NDArray, beam: dict[str, NDArray], snr: dict[str, NDArray]
    ) -> None:
        """The arrays in `beam` and `snr` are (instants, users)."""
        route, time_s = np.broadcast_arrays(routes, period.time_s + period.ahead_s[:, None])
        snr_db = [10 * np.log10(values + 1e-12) for values in snr.values()]
        columns = [route, time_s, period.positions_m, period.blocked, *beam.values(), *snr_db]
        if (early := period.scored & (route < _TIMELINE_USERS) & (time_s < _TIMELINE_S)).any():
            self._timeline.append([values[early] for values in columns])
        if self._periods % self._stride == 0:
            middle = len(route) // 2
            self._sample.append([values[middle][period.scored[middle]] for values in columns])
        self._names, self._periods = list(beam), self._periods + 1

    def kept(self) -> tuple[Instants, Instants]:
        """The timeline and the sample."""
        return self._joined(self._timeline or self._sample), self._joined(self._sample)

    def _joined(self, parts: list[list[NDArray]]) -> Instants:
        route, time_s, positions_m, blocked, *rest = map(np.concatenate, zip(*parts, strict=True))
        beam, snr_db = rest[: len(self._names)], rest[len(self._names) :]
        by_name = (dict(zip(self._names, values, strict=True)) for values in (beam, snr_db))
        return Instants(route, time_s, positions_m, blocked, *by_name)
