"""5G NR's beam management: what is sent, measured and reported in one period.

1. Each user reports its best four wide beams, or as many as the option `reported` says.
2. The tracker names some narrow beams, and the user reports the best four of them.
3. The tracker names the beam to use.

A report gives its best beam's RSRP in steps of 1 dB from −140 to −44 dBm. The others are
differences from that, in steps of 2 dB down to −30 dB (3GPP TS 38.214, section 5.2.1.4.3). Both are
truncated (TS 38.133, section 10.1.6.1). A user who hears no wide beam is out of sync: it sends no
report, and is not served. Every tracker meets the same noise and loses the same reports.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.alignment.set_b import SetB
from beamsim.base.errors import InputError
from beamsim.config.probing import WIDE
from beamsim.config.tracking import TrackConfig
from beamsim.simulator.channels import Channels
from beamsim.simulator.period import Choice, Period
from beamsim.simulator.radio import SimulatedRadio
from beamsim.simulator.truth import Truth
from beamsim.tracking.cell_radio import CellRadio
from beamsim.tracking.groups import Group
from beamsim.tracking.handover_rules import CellReports
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link
from ckm.radio.readings import quantised
from ckm.tracking.evidence import REPORTED
from ckm.tracking.wide_beams import power_shares

_WIDE, _NARROW, _SWEEP = range(3)  # Each kind of reading has its own source of noise.


def wide_gains(channels: Any, cell: CellRadio, config: TrackConfig) -> NDArray:
    """The gains (users, wide beams, receive beams) of a cell's wide beams."""
    assert cell.wide is not None
    shares = power_shares(cell.wide, cell.link.tx.array, config.ssb_power)
    return shares[:, None] * channels.by_receive_beam(np.arange(cell.wide.size), Link(cell.wide))


class Reception:
    """What the users of a group hear in one period, each from its `cell`, or −1 for none.

    Measured drives hold their own noise, and are reported as they are. `in_sync` (users,) says who
    heard a wide beam in the latest burst. If this period has none, the users are as they were in
    the period `before`. `arrives` (2, users) says whose wide and narrow reports get through.
    """

    def __init__(
        self,
        period: Period,
        group: Group,
        config: TrackConfig,
        seed: Sequence[int],
        cell: NDArray,
        before: "Reception | None" = None,
    ) -> None:
        self.period, self.group, self.cell = period, group, cell
        self._config = config
        self._seed = seed
        rng = np.random.default_rng(seed)
        users = len(cell)
        self.members = {
            int(index): np.flatnonzero(cell == index) for index in np.unique(cell[cell >= 0])
        }
        self._common_db = rng.normal(0, config.errors_db[1], (users, 1))
        self.in_sync: NDArray = np.ones(users, bool)
        if before is not None:
            self.in_sync = before.in_sync | (cell != before.cell)
        self._wide_gains: dict[int, tuple[Channels, NDArray]] = {}
        self.wide_beams_sent = 0 if period.at_burst is None else group.wide_beams
        self.set_b_is_wide = config.set_b == WIDE
        if group.wide_beams and period.at_burst is not None:
            for index, channels in self._of_members(period.at_burst).items():
                gains = wide_gains(channels, group.cells[index], config).max(axis=2)
                least = 10 ** ((config.ssb_threshold_db - channels.budget_db) / 10)
                self.in_sync[self.members[index]] = gains.max(axis=1) >= least
                self._wide_gains[index] = channels, gains
        can_report = period.active & self.in_sync & (cell >= 0)
        self.arrives = (rng.random((2, users)) >= config.report_loss) & can_report

    def radios(self, kind: int) -> dict[int, SimulatedRadio]:
        """A new radio for each cell's `members`, whose noise is the same for every tracker."""
        return {index: self._radio(own, index, kind) for index, own in self._at_report.items()}

    def wide_report(self) -> tuple[NDArray, NDArray] | None:
        if self._wide_db is None:
            return None
        every = np.where(np.isfinite(self._wide_db), np.arange(self._wide_db.shape[1]), -1)
        return self.report(every, self._wide_db, _WIDE)

    def set_b_report(self, radios: dict[int, SimulatedRadio]) -> NDArray:
        """Set B's levels (users, B) in dBm, or NaN. All but the SSB go through `radios`."""
        sets = [self.group.set_b(index, self._config) for index in self.members]
        config = self._config
        level_db: NDArray = np.full(
            (len(self.cell), len(self.group.set_b(0, config).beams)), np.nan
        )
        for (index, rows), set_b in zip(self.members.items(), sets, strict=True):
            if not self.set_b_is_wide:
                level_db[rows] = radios[index].broadcast(set_b.beams, set_b.link)
            elif self._wide_db is not None:
                level_db[rows] = self._wide_db[rows]
        if not self.group.measured:
            level_db = SetB.report(level_db + self._common_db + config.noise_dbm, config.reported)
        return np.where(self.arrives[_WIDE][:, None], level_db, np.nan)

    def report(
        self, beams: NDArray, level_db: NDArray, kind: int, most: int | None = None
    ) -> tuple[NDArray, NDArray]:
        """The `most` best of each user's readings (users, k), as the base station gets them."""
        most = most or self._config.reported or REPORTED
        order = np.argsort(-level_db, axis=1, kind="stable")[:, :most]
        beams = pick(beams, order)
        level_db = pick(level_db, order).clip(-1e9)
        if not self.group.measured:
            level_db = quantised(level_db + self._common_db + self._config.noise_dbm)
        named = self.arrives[kind][:, None] & (beams >= 0)
        return np.where(named, beams, -1), np.where(named, level_db, np.nan)

    @cached_property
    def _wide_db(self) -> NDArray | None:
        """The readings (users, wide beams) of this period's burst, if it has one."""
        if not self.wide_beams_sent:
            return None
        level_db = np.full((len(self.cell), self.wide_beams_sent), -np.inf)
        for index, (channels, gains) in self._wide_gains.items():
            radio = self._radio(channels, index, _WIDE)
            level_db[self.members[index], : gains.shape[1]] = radio.read(gains)
        return level_db

    @cached_property
    def _at_report(self) -> dict[int, Channels]:
        return self._of_members(self.period.at_report)

    def _of_members(self, truth: Truth) -> dict[int, Channels]:
        cells, users = list(truth.cells.values()), len(self.cell)
        return {
            index: cells[index] if len(rows) == users else cells[index][rows]
            for index, rows in self.members.items()
        }

    def _radio(self, channels: Channels, cell: int, kind: int) -> SimulatedRadio:
        rng = np.random.default_rng([*self._seed, 1 + kind, cell])
        own_db = self._config.errors_db[0]
        return SimulatedRadio(channels, own_db, rng, as_recorded=self.group.measured)


Serving = Generator[tuple[CellReports, NDArray], NDArray, NDArray]
"""It yields what `Air.serve_in_steps` does, is sent the handovers, and returns the rates."""


class RuleOfNetwork(Protocol):
    """What an `Air` asks of a network's handover rule."""

    def first_beams(self, period: Period) -> NDArray: ...
    def choose_cells(self, reports: CellReports) -> NDArray: ...


@dataclass(eq=False, repr=False)
class Air:
    """One period, as a base station meets it: it asks for reports, and then serves its users.

    A report is a pair of arrays (users, k): the best beams, and their RSRP in dBm. Where it was
    lost, they hold −1 and NaN. In a network, each user's beams are those of its own `cell`.
    """

    _reception: Reception
    _serve: Callable[[Choice], Serving]
    _network: "RuleOfNetwork | None" = None
    _is_served: bool = False
    _wide_readings: int = 0

    def __repr__(self) -> str:
        return f"<Air: {len(self.routes):,} users at {self.time_s:g} s>"

    @property
    def time_s(self) -> float:
        """Since the start of these routes. It is 0 whenever other users take their place."""
        return self._reception.period.time_s

    @property
    def routes(self) -> NDArray:
        """(users,): the number of each user's route."""
        return self._reception.group.routes

    @property
    def cell(self) -> NDArray:
        """(users,): the index of each user's cell, or −1 while it has none or is changing it."""
        return self._reception.cell.copy()

    @property
    def first_beams(self) -> NDArray:
        """(users,): the beam that the handover rule suggests to a user's new cell, or −1."""
        if self._network is None:
            return np.full(len(self.routes), -1)
        return self._network.first_beams(self._reception.period)

    @property
    def fixes_m(self) -> NDArray:
        """(users, 3): where the users say that they are, or NaN where a route has ended."""
        return self._reception.period.fixes_m.copy()

    @property
    def ahead_s(self) -> float:
        """How long after the report the beams are in use, on average."""
        return float(self._reception.period.ahead_s.mean())

    def wide_report(self) -> tuple[NDArray, NDArray] | None:
        """The report of the wide beams, or None if they were not sent since the last one."""
        self._wide_readings = self._reception.wide_beams_sent
        return self._reception.wide_report()

    def set_b_report(self) -> NDArray:
        """Measure Set B, and get its levels (users, B) in dBm. One that is not reported is NaN."""
        if self._reception.set_b_is_wide:
            self._wide_readings = self._reception.wide_beams_sent
        return self._reception.set_b_report(self._sweeps)

    def narrow_report(self, beams: ArrayLike) -> tuple[NDArray, NDArray]:
        """Probe each user's own beams (users, k), of which −1 is not sent, and get the report."""
        asked = self._checked(beams, "beams", least=-1, axes=2)
        level_db = np.full(asked.shape, -np.inf)
        for index, rows in self._reception.members.items():
            level_db[rows] = self._radios[index].probe(asked[rows])
        return self._reception.report(asked, level_db, _NARROW)

    def serve(self, beam: ArrayLike) -> NDArray:
        """Use a beam for each user (users,) until the next report, and score it.

        For top-K accuracy, give a row of beams (users, k), of which the first is used. That ends
        the period. The result is each user's effective rate in bit/s/Hz, or NaN for one that was
        not scored in it.
        """
        steps = self.serve_in_steps(beam)
        try:
            reports, _ = next(steps)
            while True:
                reports, _ = steps.send(self.choose_cells(reports))
        except StopIteration as end:
            return end.value

    def choose_cells(self, reports: CellReports) -> NDArray:
        """What a network's own handover rule makes of some reports."""
        assert self._network is not None
        return self._network.choose_cells(reports)

    def serve_in_steps(self, beam: ArrayLike) -> Serving:
        """`serve` as a generator, for code that decides a network's handovers itself.

        After each burst it yields the `CellReports`, and each user's mean capacity since the last.
        Send it each user's target, or −1.
        """
        is_ranked = np.ndim(beam) == 2 and np.shape(beam)[1] > 0
        ranked = self._checked(beam, "beam", least=-1, axes=2) if is_ranked else None
        chosen = self._checked(np.array(beam)[:, 0] if is_ranked else beam, "beam", least=0, axes=1)
        own, shared = np.zeros((2, len(chosen)), int)
        for index, rows in self._reception.members.items():
            own[rows] = self._radios[index].own_probes + self._sweeps[index].own_probes
            shared[rows] = self._sweeps[index].shared_probes
        self._is_served = True
        return self._serve(Choice(self.cell, chosen, own, shared, ranked, self._wide_readings))

    @cached_property
    def _radios(self) -> dict[int, SimulatedRadio]:
        return self._reception.radios(_NARROW)

    @cached_property
    def _sweeps(self) -> dict[int, SimulatedRadio]:
        return self._reception.radios(_SWEEP)

    def _checked(self, given: ArrayLike, name: str, *, least: int, axes: int) -> NDArray:
        if self._is_served:
            raise InputError("This period has its beams already. Probe first, and `serve` once.")
        beams, cell = np.array(given), self._reception.cell
        sizes = np.array([own.link.tx.size for own in self._reception.group.cells])
        if beams.dtype.kind in "iu" and beams.ndim == axes and len(beams) == len(cell):
            beams = np.where(cell < 0, least, beams.T.astype(int))  # No cell sends those.
            if ((beams >= least) & (beams < sizes[cell])).all():
                return beams.T
        raise InputError(
            f"`{name}` must hold whole numbers from {least} to {sizes.max() - 1:,}, with "
            f"{'a row' if axes == 2 else 'one'} for each of {len(cell):,} users."
        )


def first_sweep(air: Air) -> tuple[NDArray, NDArray]:
    """The report of every beam, for free, with which a measured drive starts."""
    reception, size = air._reception, air._reception.group.cells[0].link.tx.size
    every = np.tile(np.arange(size), (len(air.routes), 1))
    return reception.report(every, reception.radios(_NARROW)[0].probe(every), _NARROW, size)


def whole_sweep(air: Air) -> NDArray:
    """The beams (users, k) that each user reports as the best of all, or −1. All are charged."""
    reception = air._reception
    level_db = np.full(
        (len(air.routes), max(c.link.tx.size for c in reception.group.cells)), -np.inf
    )
    for index, rows in reception.members.items():
        every = np.arange(reception.group.cells[index].link.tx.size)
        level_db[rows, : len(every)] = air._sweeps[index].broadcast(every)
    beams = np.where(np.isfinite(level_db), np.arange(level_db.shape[1]), -1)
    return reception.report(beams, level_db, _NARROW)[0]


def true_levels(air: Air) -> tuple[NDArray, NDArray]:
    """For a data set: each user's true position, and the RSRP (users, beams) without noise."""
    period, config = air._reception.period, air._reception._config
    channels = period.at_report.first
    gains = channels.received(np.arange(channels.beam_count))
    assert period.true_m is not None
    return period.true_m, 10 * np.log10(gains + 1e-300) + channels.budget_db + config.noise_dbm


def unreported_radios(air: Air) -> tuple[dict[int, SimulatedRadio], NDArray]:
    """Each cell's radio that tells every level, and whose answers (users,) get through."""
    return air._sweeps, air._reception.arrives[_NARROW]
