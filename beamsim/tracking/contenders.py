"""The trackers of the table of methods, each as a function that serves one group of users."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import keep_strongest
from beamsim.alignment.standard import StandardTracker
from beamsim.alignment.sweeping import exhaustive_search
from beamsim.base.errors import InputError
from beamsim.base.own_code import blaming, name_of
from beamsim.config.tracking import TrackConfig
from beamsim.tracking.groups import Group
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import Air, first_sweep, unreported_radio
from ckm.radio.link import Link
from ckm.tracking.tracker import Tracker

Contender = Callable[[Air], NDArray]
"""Asks for a period's reports, and gives each user's beam (users,)."""


class TrackerLike(Protocol):
    """What the simulator calls. `Tracker` documents each method."""

    def advance(self, time_s: float, positions_m: Any) -> None: ...
    def report_wide(self, wide_beams: Any, level_db: Any) -> None: ...
    def next_beams(self, count: int) -> NDArray: ...
    def report(self, beams: Any, level_db: Any) -> None: ...
    def best_beam(self, ahead_s: float) -> NDArray: ...


@dataclass
class Driver:
    """The `Contender` that takes a tracker through the procedure. Its `log` gets the reports."""

    tracker: TrackerLike
    group: Group
    probes: int
    log: LogBook | None = None

    def __call__(self, air: Air) -> NDArray:
        self.tracker.advance(air.time_s, air.fixes_m)
        if wide_report := air.wide_report():
            self._tell(air, *wide_report, wide=True)
        if self.group.measured and air.time_s == 0:
            self._tell(air, *first_sweep(air), wide=False)
        elif self.probes:
            self._tell(air, *air.narrow_report(self.tracker.next_beams(self.probes)), wide=False)
        return self.tracker.best_beam(air.ahead_s)

    def _tell(self, air: Air, beams: NDArray, level_db: NDArray, *, wide: bool) -> None:
        if self.log:
            self.log.add(air.time_s, air.fixes_m, beams, level_db, wide=wide)
        (self.tracker.report_wide if wide else self.tracker.report)(beams, level_db)


def standard(kind: str, group: Group, config: TrackConfig) -> Driver:
    tracker = StandardTracker(group.link.tx, group.wide, len(group.routes), config.ssb_power)
    return Driver(tracker, group, config.probes)


def without_map(kind: str, group: Group, config: TrackConfig) -> Driver:
    return Driver(Tracker(group.link, None, **_options(group, config)), group, config.probes)


def with_map(kind: str, group: Group, config: TrackConfig) -> Driver:
    options = _options(group, config)
    if config.learn:
        options |= {"learn": True, "transmitter_m": group.transmitter_m}
    return Driver(Tracker(group.link, group.trained_map, **options), group, config.probes)


def own(kind: type, group: Group, config: TrackConfig) -> Driver:
    tracker = OwnTracker(kind, group.link, group.trained_map, **_options(group, config))
    return Driver(tracker, group, config.probes)


def _options(group: Group, config: TrackConfig) -> dict[str, Any]:
    options = {
        "users": len(group.routes),
        "ssb": group.wide or "none",
        "position_error_m": config.position_error_m,
        "probe_error_db": group.probe_error_db,
    }
    # A tracker of your own need not know this option.
    return options | ({"ssb_power": config.ssb_power} if "ssb_power" in config.changed() else {})


class OwnTracker:
    """A user's tracker, whose errors and wrong answers get a message that names it."""

    def __init__(self, kind: Any, link: Link, trained_map: Any, **options: Any) -> None:
        self._what, self._users, self._size = (
            f"The tracker {name_of(kind)}",
            options["users"],
            link.tx.size,
        )
        with blaming(self._what, kind):
            self._tracker = kind(link, trained_map, **options)

    def advance(self, time_s: float, positions_m: Any) -> None:
        self._call("advance", time_s, positions_m)

    def report_wide(self, wide_beams: Any, level_db: Any) -> None:
        self._call("report_wide", wide_beams, level_db)

    def next_beams(self, count: int) -> NDArray:
        return self._beams("next_beams", count, (self._users, count), -1)

    def report(self, beams: Any, level_db: Any) -> None:
        self._call("report", beams, level_db)

    def best_beam(self, ahead_s: float) -> NDArray:
        return self._beams("best_beam", ahead_s, (self._users,), 0)

    def _call(self, method: str, *arguments: Any) -> Any:
        with blaming(self._what, self._tracker):
            return getattr(self._tracker, method)(*arguments)

    def _beams(self, method: str, argument: float, shape: tuple[int, ...], least: int) -> NDArray:
        answer = self._call(method, argument)
        with blaming(self._what, self._tracker):
            beams = np.array(answer)
        whole = beams.dtype.kind in "iu" and beams.shape == shape
        if not whole or beams.min() < least or beams.max() >= self._size:
            raise InputError(
                f"{self._what}: {method} must return whole numbers from {least} to "
                f"{self._size - 1:,}, in the shape {shape}. It gave {beams.dtype} {beams.shape}."
            )
        return beams.astype(int)


class FullSweep:
    """The `Contender` that runs the search `exhaustive` in each period. It is told every level.

    A sweep can miss a weak path, so the beam that it finds is then probed beside the last one.
    """

    def __init__(self, kind: str, group: Group, config: TrackConfig) -> None:
        self._size = group.link.tx.size
        self._search = exhaustive_search(
            None if group.measured else Link(group.link.tx), self._size
        )
        self._beam: NDArray | None = None

    def __call__(self, air: Air) -> NDArray:
        radio, arrives = unreported_radio(air)
        found = self._search(air.fixes_m, radio)[0]
        last = np.zeros_like(found) if self._beam is None else self._beam
        if radio.shared_probes < self._size and self._beam is not None:
            both = np.column_stack([last, np.where(found == last, -1, found)])
            found = keep_strongest(both, radio)[0]
        self._beam = np.where(arrives, found, last)
        return self._beam
