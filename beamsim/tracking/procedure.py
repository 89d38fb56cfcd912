"""5G NR's beam management: what is sent, measured and reported in one period.

1. Each user reports its best four wide beams.
2. The tracker names some narrow beams, and the user reports the best four of them.
3. The tracker names the beam to use.

A report gives its best beam's RSRP in steps of 1 dB from −140 to −44 dBm. The others are
differences from that, in steps of 2 dB down to −30 dB (3GPP TS 38.214, section 5.2.1.4.3). Both are
truncated (TS 38.133, section 10.1.6.1). A user who hears no wide beam is out of sync: it sends no
report, and is not served. Every tracker meets the same noise and loses the same reports.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import keep_strongest
from beamsim.alignment.sweeping import exhaustive_search
from beamsim.base.errors import InputError
from beamsim.base.own_code import blaming, name_of
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.instruments import received_snr
from beamsim.tracking.log import LogBook
from beamsim.tracking.periods import Period
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link
from ckm.tracking.evidence import REPORTED
from ckm.tracking.wide_beams import power_shares
from codebooks.arrays import PlanarArray
from codebooks.beams import Beams
from codebooks.shapes import parse_shape

_RSRP_DBM, _DIFFERENCE_STEP_DB, _LARGEST_DIFFERENCE_DB = (-140, -44), 2, 30
_WIDE, _NARROW, _SWEEP = range(3)  # Each kind of reading has its own source of noise.


def quantised(level_dbm: NDArray) -> NDArray:
    """Levels (users, k), the best first, as a report gives them."""
    best_dbm = level_dbm[:, :1]
    under_db = _DIFFERENCE_STEP_DB * np.floor((best_dbm - level_dbm) / _DIFFERENCE_STEP_DB)
    return np.floor(best_dbm).clip(*_RSRP_DBM) - under_db.clip(0, _LARGEST_DIFFERENCE_DB)


class Air:
    """The radio between the base station and its users in one period.

    Channels that were `measured` hold their own noise, and are reported as they are. `in_sync`
    (users,) says who heard a wide beam in the latest burst. If this period has none, the users are
    as they were in the period `before`.
    """

    def __init__(
        self,
        period: Period,
        wide: Beams | None,
        config: TrackConfig,
        seed: Sequence[int],
        *,
        measured: bool,
        before: "Air | None" = None,
    ) -> None:
        self.period, self.measured, self._config, self._seed = period, measured, config, seed
        rng, users = np.random.default_rng(seed), len(period.active)
        self._common_db = rng.normal(0, config.errors_db[1], (users, 1))
        self.in_sync: NDArray = np.ones(users, bool) if before is None else before.in_sync
        self._wide_db: NDArray | None = None
        if wide is not None and period.at_burst is not None:
            array = PlanarArray(*parse_shape(config.antennas))
            snr = period.at_burst.snr(np.arange(wide.size), wide)
            snr *= power_shares(wide, array, config.ssb_power)
            self.in_sync = snr.max(axis=1) >= 10 ** (config.ssb_threshold_db / 10)
            self._wide_db = self.level_db(snr, _WIDE)
        self.arrives = (rng.random((2, users)) >= config.report_loss) & period.active & self.in_sync

    def wide_report(self) -> tuple[NDArray, NDArray] | None:
        """Each user's best wide beams (users, k) and their levels, if a burst was sent."""
        if self._wide_db is None:
            return None
        every = np.broadcast_to(np.arange(self._wide_db.shape[1]), self._wide_db.shape)
        return self._report(every, self._wide_db, _WIDE)

    def narrow_report(self, beams: NDArray, most: int = REPORTED) -> tuple[NDArray, NDArray]:
        """The best of each user's probes (users, k), of which −1 is not sent."""
        level_db = self.level_db(self.period.at_report.snr(beams.clip(0)), _NARROW)
        return self._report(beams, np.where(beams < 0, -1e9, level_db), _NARROW, most)

    def level_db(self, snr: NDArray, kind: int) -> NDArray:
        """What beams with this linear SNR read: signal and noise, over the noise."""
        snr = snr + 1e-12
        if not self.measured:
            rng = np.random.default_rng([*self._seed, 1 + kind])
            snr = received_snr(snr, self._config.errors_db[0], rng)
        return 10 * np.log10(snr)

    def _report(
        self, beams: NDArray, level_db: NDArray, kind: int, most: int = REPORTED
    ) -> tuple[NDArray, NDArray]:
        order = np.argsort(-level_db, axis=1, kind="stable")[:, :most]
        beams, level_db = pick(beams, order), pick(level_db, order)
        if not self.measured:
            config = self._config
            noise_dbm = config.noise_dbm_per_hz + 10 * math.log10(config.subcarrier_spacing_hz)
            level_db = quantised(level_db + self._common_db + noise_dbm)
        named = self.arrives[kind][:, None] & (beams >= 0)
        return np.where(named, beams, -1), np.where(named, level_db, np.nan)


@dataclass(frozen=True, eq=False)
class Choice:
    """Each user's beam (users,), and the probes that it took: its own, and those for all users."""

    beam: NDArray
    own_probes: NDArray | int = 0
    shared_probes: int = 0


Contender = Callable[[Air], Choice]
"""Chooses the beams of one group of users, period after period."""


class TrackerLike(Protocol):
    """What the simulator calls. `Tracker` documents each method."""

    def advance(self, time_s: float, positions_m: Any) -> None: ...
    def report_wide(self, wide_beams: Any, level_db: Any) -> None: ...
    def next_beams(self, count: int) -> NDArray: ...
    def report(self, beams: Any, level_db: Any) -> None: ...
    def best_beam(self, ahead_s: float) -> NDArray: ...


class Driver:
    """The `Contender` that takes a tracker through the procedure, with `size` narrow beams."""

    def __init__(
        self, tracker: TrackerLike, size: int, probes: int, log: LogBook | None = None
    ) -> None:
        self.tracker, self._size, self._probes, self._log = tracker, size, probes, log

    def __call__(self, air: Air) -> Choice:
        period, users = air.period, len(air.period.active)
        self.tracker.advance(period.time_s, period.fixes_m.copy())
        if wide_report := air.wide_report():
            self._tell(period, *wide_report, wide=True)
        sent: NDArray | int = 0
        if air.measured and period.time_s == 0:  # A drive starts with a whole sweep, for free.
            every = np.tile(np.arange(self._size), (users, 1))
            self._tell(period, *air.narrow_report(every, self._size), wide=False)
        elif self._probes:
            beams = self.tracker.next_beams(self._probes)
            self._tell(period, *air.narrow_report(beams), wide=False)
            sent = (beams >= 0).sum(axis=1)
        return Choice(self.tracker.best_beam(float(period.ahead_s.mean())), sent)

    def _tell(self, period: Period, beams: NDArray, level_db: NDArray, *, wide: bool) -> None:
        if self._log:
            self._log.add(period, beams, level_db, wide=wide)
        (self.tracker.report_wide if wide else self.tracker.report)(beams, level_db)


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

    def __init__(self, link: Link, *, any_beam: bool) -> None:
        self._search = exhaustive_search(Link(link.tx) if any_beam else None, link.tx.size)
        self._size = link.tx.size
        self._beam: NDArray | None = None

    def __call__(self, air: Air) -> Choice:
        radio = _SweepRadio(air)
        found = self._search(air.period.fixes_m, radio)[0]
        last = np.zeros_like(found) if self._beam is None else self._beam
        if radio.shared_probes < self._size and self._beam is not None:
            both = np.column_stack([last, np.where(found == last, -1, found)])
            found = keep_strongest(both, radio)[0]
        self._beam = np.where(air.arrives[_NARROW], found, last)
        return Choice(self._beam, radio.own_probes, radio.shared_probes)


class _SweepRadio:
    """The `Radio` of a search, which counts its probes."""

    def __init__(self, air: Air) -> None:
        self._air, self._calls = air, 0
        self.own_probes, self.shared_probes = np.zeros(len(air.period.active), int), 0

    def probe(self, beams: NDArray, link: Link | None = None) -> NDArray:
        self.own_probes += (beams >= 0).sum(axis=1)
        return np.where(beams < 0, -np.inf, self._read(beams.clip(0), link))

    def broadcast(self, beams: NDArray, link: Link | None = None) -> NDArray:
        self.shared_probes += len(beams)
        return self._read(beams, link)

    def _read(self, beams: NDArray, link: Link | None) -> NDArray:
        self._calls += 1
        snr = self._air.period.at_report.snr(beams, link.tx if link else None)
        return self._air.level_db(snr, _SWEEP + self._calls)


def last_best(air: Air) -> Choice:
    """The `Contender` that knows the true best beam at each report."""
    return Choice(air.period.at_report.best()[0])
