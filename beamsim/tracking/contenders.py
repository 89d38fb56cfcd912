"""The trackers of the table of methods, each as a function that serves one group of users."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import RANKED, keep_strongest
from beamsim.alignment.standard import StandardTracker
from beamsim.alignment.sweeping import exhaustive_search
from beamsim.base.errors import InputError
from beamsim.base.own_code import blaming, name_of
from beamsim.config.tracking import TrackConfig
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.groups import Group
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import Air, first_sweep, unreported_radios
from ckm.radio.beam_lists import first_distinct
from ckm.radio.link import Link
from ckm.tracking.tracker import Tracker

Contender = Callable[[Air], NDArray]
"""Asks for a period's reports, and gives each user's beams (users, k), the best first."""


class TrackerLike(Protocol):
    """What the simulator calls. `Tracker` documents each method.

    Only a network calls the first two.
    """

    def join(self, count: int, first_beams: Any = ...) -> NDArray: ...
    def leave(self, rows: Any) -> None: ...
    def advance(self, time_s: float, positions_m: Any) -> None: ...
    def report_wide(self, wide_beams: Any, level_db: Any) -> None: ...
    def next_beams(self, count: int) -> NDArray: ...
    def report(self, beams: Any, level_db: Any) -> None: ...
    def best_beam(self, ahead_s: float) -> NDArray: ...


class CellTracker:
    """One cell's tracker, and the `user` (rows,) in each of its rows, or −1."""

    def __init__(self, make: Callable[[int], TrackerLike], users: NDArray) -> None:
        self.tracker, self.user = make(len(users)), users

    def follow(self, is_member: NDArray, first_beams: NDArray) -> None:
        """Let users (users,) leave and join, so that it has just these."""
        if len(gone := np.flatnonzero((self.user >= 0) & ~is_member[self.user])):
            self.tracker.leave(gone)
            self.user[gone] = -1
        if len(new := np.setdiff1d(np.flatnonzero(is_member), self.user)):
            hints = [first_beams[new]] if (first_beams[new] >= 0).any() else []
            rows = self.tracker.join(len(new), *hints)
            more = max(0, rows.max() + 1 - len(self.user))
            self.user = np.pad(self.user, (0, more), constant_values=-1)
            self.user[rows] = new

    def own(self, values: NDArray, nothing: float) -> NDArray:
        """Its rows of the values (users, k)."""
        return np.where(self.user[:, None] >= 0, values[self.user], nothing)

    def fill(self, values: NDArray, answers: NDArray) -> None:
        values[self.user[self.user >= 0]] = answers[self.user >= 0]


class Driver:
    """The `Contender` that takes each cell's tracker through the procedure.

    `make` makes one for a cell and so many users. The `log` gets the reports.
    """

    def __init__(
        self, make: Callable[[CellRadio, int], TrackerLike], group: Group, probes: int
    ) -> None:
        self.make, self._group, self._probes = make, group, probes
        self.cells: dict[int, CellTracker] = {}
        self.log: LogBook | None = None

    def __call__(self, air: Air) -> NDArray:
        busy, tried = self._follow(air), []
        for cell in busy:
            cell.tracker.advance(air.time_s, cell.own(air.fixes_m, np.nan))
        if wide_report := air.wide_report():
            self._tell(air, busy, *wide_report, wide=True)
        if self._group.measured and air.time_s == 0:
            self._tell(air, busy, *first_sweep(air), wide=False)
        elif self._probes:
            probes = np.full((len(air.routes), self._probes), -1)
            for cell in busy:
                cell.fill(probes, cell.tracker.next_beams(self._probes))
            self._tell(air, busy, *(report := air.narrow_report(probes)), wide=False)
            tried = [report[0], probes]
        beam = np.zeros(len(air.routes), int)
        for cell in busy:
            cell.fill(beam, cell.tracker.best_beam(air.ahead_s))
        return first_distinct(np.column_stack([beam, *tried]), RANKED)

    def _follow(self, air: Air) -> list[CellTracker]:
        """The trackers of the cells that have users."""
        cell, first_beams = air.cell, air.first_beams
        for index, radio in enumerate(self._group.cells):
            is_member = cell == index
            if index not in self.cells and is_member.any():
                self.cells[index] = CellTracker(
                    partial(self.make, radio), np.flatnonzero(is_member)
                )
                # Those with a first beam leave, so that they can join with it.
                self.cells[index].follow(is_member & (first_beams < 0), first_beams)
            if index in self.cells:
                self.cells[index].follow(is_member, first_beams)
        return [own for own in self.cells.values() if (own.user >= 0).any()]

    def _tell(
        self, air: Air, busy: list[CellTracker], beams: NDArray, level_db: NDArray, *, wide: bool
    ) -> None:
        if self.log:
            self.log.add(air, beams, level_db, wide=wide)
        for cell in busy:
            tell = cell.tracker.report_wide if wide else cell.tracker.report
            tell(cell.own(beams, -1), cell.own(level_db, np.nan))


def standard(kind: str, group: Group, config: TrackConfig) -> Driver:
    def make(cell: CellRadio, users: int) -> TrackerLike:
        return StandardTracker(cell.link.tx, cell.wide, users, config.ssb_power)

    return Driver(make, group, config.probes)


def without_map(kind: str, group: Group, config: TrackConfig) -> Driver:
    def make(cell: CellRadio, users: int) -> TrackerLike:
        return Tracker(cell.link, None, **_options(cell, users, group, config))

    return Driver(make, group, config.probes)


def with_map(kind: str, group: Group, config: TrackConfig) -> Driver:
    def make(cell: CellRadio, users: int) -> TrackerLike:
        options = _options(cell, users, group, config)
        if config.learn:
            options |= {"learn": True, "transmitter_m": cell.transmitter_m}
        return Tracker(cell.link, cell.trained_map, **options)

    return Driver(make, group, config.probes)


def own(kind: type, group: Group, config: TrackConfig) -> Driver:
    def make(cell: CellRadio, users: int) -> TrackerLike:
        options = _options(cell, users, group, config)
        return OwnTracker(kind, cell.link, cell.trained_map, group.is_network, **options)

    return Driver(make, group, config.probes)


def _options(cell: CellRadio, users: int, group: Group, config: TrackConfig) -> dict[str, Any]:
    options = {
        "users": users,
        "ssb": cell.wide or "none",
        "position_error_m": config.position_error_m,
        "probe_error_db": group.probe_error_db,
    }
    # A tracker of your own need not know this option.
    return options | ({"ssb_power": config.ssb_power} if "ssb_power" in config.changed() else {})


class OwnTracker:
    """A user's tracker, whose errors and wrong answers get a message that names it."""

    def __init__(
        self, kind: Any, link: Link, trained_map: Any, in_network: bool, **options: Any
    ) -> None:
        self._what = f"The tracker {name_of(kind)}"
        self._size = link.tx.size
        self._present = np.ones(options["users"], bool)
        with blaming(self._what, kind):
            self._tracker = kind(link, trained_map, **options)
        if in_network and not all(hasattr(self._tracker, name) for name in ("join", "leave")):
            raise InputError(
                f"{self._what}: in a network, users come and go. Give it the methods join and "
                "leave, as Tracker has them."
            )

    def join(self, count: int, *first_beams: Any) -> NDArray:
        rows = np.asarray(self._call("join", count, *first_beams))
        free = np.flatnonzero(np.pad(~self._present, (0, count), constant_values=True))
        if rows.shape != (count,) or rows.dtype.kind not in "iu" or len({*rows} & {*free}) < count:
            raise InputError(f"{self._what}: join must return a free row for each new user.")
        self._present = np.pad(self._present, (0, max(0, rows.max() + 1 - len(self._present))))
        self._present[rows] = True
        return rows

    def leave(self, rows: Any) -> None:
        self._call("leave", rows)
        self._present[rows] = False

    def advance(self, time_s: float, positions_m: Any) -> None:
        self._call("advance", time_s, positions_m)

    def report_wide(self, wide_beams: Any, level_db: Any) -> None:
        self._call("report_wide", wide_beams, level_db)

    def next_beams(self, count: int) -> NDArray:
        return self._beams("next_beams", count, (len(self._present), count), -1)

    def report(self, beams: Any, level_db: Any) -> None:
        self._call("report", beams, level_db)

    def best_beam(self, ahead_s: float) -> NDArray:
        return self._beams("best_beam", ahead_s, (len(self._present),), 0)

    def _call(self, method: str, *arguments: Any) -> Any:
        with blaming(self._what, self._tracker):
            return getattr(self._tracker, method)(*arguments)

    def _beams(self, method: str, argument: float, shape: tuple[int, ...], least: int) -> NDArray:
        answer = self._call(method, argument)
        with blaming(self._what, self._tracker):
            beams = np.array(answer)
        whole = beams.dtype.kind in "iu" and beams.shape == shape
        if not whole or beams[self._present].min() < least or beams.max() >= self._size:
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
        self._sizes = [cell.link.tx.size for cell in group.cells]
        links = (None if group.measured else Link(cell.link.tx) for cell in group.cells)
        self._searches = list(map(exhaustive_search, links, self._sizes))
        self._beam: NDArray = np.zeros(len(group.routes), int)
        self._cell: NDArray = np.full(len(group.routes), -1)

    def __call__(self, air: Air) -> NDArray:
        (radios, arrives), cell = unreported_radios(air), air.cell
        stayed, self._cell = cell == self._cell, cell
        self._beam = self._beam * stayed
        listed = np.full((len(cell), RANKED), -1)
        for index, radio in radios.items():
            rows = cell == index
            (found, others) = self._searches[index](air.fixes_m[rows], radio)
            last = self._beam[rows]
            listed[rows] = first_distinct(others, RANKED)
            if radio.shared_probes < self._sizes[index] and stayed[rows].any():
                kept = np.where(stayed[rows], last, found)
                both = np.column_stack([kept, np.where(found == kept, -1, found)])
                found = keep_strongest(both, radio)[0]
            self._beam[rows] = np.where(arrives[rows], found, last)
        return first_distinct(np.column_stack([self._beam, listed]), RANKED)
