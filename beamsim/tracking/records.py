"""What a trial keeps for its pictures: a learning curve, and some of its instants."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beamsim.base.tabular import Tabular
from beamsim.config.methods import LAST_BEST, PERFECT
from beamsim.simulator.period import Period, Service

# These are chosen.
_CURVE_POINTS = 10
_TIMELINE_USERS, _TIMELINE_S, _MOST_PLACES = 8, 30.0, 40_000
_MOST_EVENTS = 5000


class LearningCurve:
    """Each tracker's shortfall in equal parts of the traffic, which is so many `user_periods`."""

    def __init__(self, user_periods: int, routes: int) -> None:
        self._total, self._routes, self._done = user_periods, routes, 0
        self._capacity: dict[str, NDArray] = defaultdict(lambda: np.zeros(_CURVE_POINTS))

    def add(self, period: Period, services: Mapping[str, Service]) -> None:
        part = min(_CURVE_POINTS * self._done // self._total, _CURVE_POINTS - 1)
        for name, service in services.items():
            self._capacity[name][part] += service.capacity[period.scored].sum()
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
class Instants(Tabular):
    """Scored instants, one in each row.

    Attributes
    ----------
    route, time_s : ndarray (rows,)
    positions_m : ndarray (rows, 3)
    blocked : ndarray (rows,)
        Whether a blocker was on the strongest path.
    beam, snr_db : mapping of str to ndarray (rows,)
        What each tracker used and received.
    cell : mapping of str to ndarray (rows,)
        The index of the cell that served it, or −1.
    """

    route: NDArray
    time_s: NDArray
    positions_m: NDArray
    blocked: NDArray
    beam: dict[str, NDArray] = field(default_factory=dict)
    snr_db: dict[str, NDArray] = field(default_factory=dict)
    cell: dict[str, NDArray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.route)

    def _table(self) -> dict[str, NDArray]:
        """A row for each tracker at each instant."""
        x_m, y_m, z_m = self.positions_m.T
        shared = {"route": self.route, "time_s": self.time_s, "x_m": x_m, "y_m": y_m, "z_m": z_m}
        shared["blocked"] = self.blocked
        own = {"cell": self.cell, "beam": self.beam, "snr_db": self.snr_db}
        return {
            "tracker": np.repeat(list(self.beam), len(self)),
            **{name: np.tile(values, len(self.beam)) for name, values in shared.items()},
            **{name: np.concatenate(list(each.values())) for name, each in own.items()},
        }

    def __repr__(self) -> str:
        return f"<Instants: {len(self):,} on {len(np.unique(self.route)):,} routes>"


class Recorder:
    """Keeps instants for pictures: the start of a few routes in full, and a sample of all.

    `events` has the places of each entrant's first "handovers" and "failures".
    """

    def __init__(self, user_periods: int) -> None:
        self._stride = math.ceil(user_periods / _MOST_PLACES)
        self._periods = 0
        self._timeline: list[list[NDArray]] = []
        self._sample: list[list[NDArray]] = []
        self._names: list[str] = []
        self.events: dict[tuple[str, str], NDArray] = defaultdict(lambda: np.zeros((0, 3)))

    def add(self, period: Period, routes: NDArray, services: Mapping[str, Service]) -> None:
        beam = {name: service.beam for name, service in services.items()}
        route, time_s = np.broadcast_arrays(routes, period.time_s + period.ahead_s[:, None])
        snr_db = [10 * np.log10(service.snr + 1e-12) for service in services.values()]
        columns = [route, time_s, period.positions_m, period.blocked, *beam.values(), *snr_db]
        for name, service in services.items():
            columns.append(service.traffic.cell if service.traffic else np.zeros_like(route))
            for kind in ("handovers", "failures") if service.traffic else ():
                places_m = period.positions_m[getattr(service.traffic, kind) & period.scored]
                self.events[name, kind] = np.vstack([self.events[name, kind], places_m])[
                    :_MOST_EVENTS
                ]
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
        columns = iter(rest)
        by_name = ({name: next(columns) for name in self._names} for _ in range(3))
        return Instants(route, time_s, positions_m, blocked, *by_name)
