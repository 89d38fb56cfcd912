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
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError
from beamsim.config.tracking import TrackConfig
from beamsim.simulator.channels import Channels
from beamsim.simulator.period import Choice, Period
from beamsim.simulator.radio import SimulatedRadio
from beamsim.tracking.groups import Group
from ckm.radio.beam_lists import pick
from ckm.radio.link import Link
from ckm.tracking.evidence import REPORTED
from ckm.tracking.wide_beams import power_shares
from codebooks.arrays import PlanarArray
from codebooks.shapes import parse_shape

_RSRP_DBM, _DIFFERENCE_STEP_DB, _LARGEST_DIFFERENCE_DB = (-140, -44), 2, 30
_WIDE, _NARROW, _SWEEP = range(3)  # Each kind of reading has its own source of noise.


def quantised(level_dbm: NDArray) -> NDArray:
    """Levels (users, k), the best first, as a report gives them."""
    best_dbm = level_dbm[:, :1]
    under_db = _DIFFERENCE_STEP_DB * np.floor((best_dbm - level_dbm) / _DIFFERENCE_STEP_DB)
    return np.floor(best_dbm).clip(*_RSRP_DBM) - under_db.clip(0, _LARGEST_DIFFERENCE_DB)


class Reception:
    """What the users of a group hear in one period, whichever tracker serves them.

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
        before: "Reception | None" = None,
    ) -> None:
        self.period, self.group, self._config, self._seed = period, group, config, seed
        rng, users = np.random.default_rng(seed), len(period.active)
        self._common_db = rng.normal(0, config.errors_db[1], (users, 1))
        self.in_sync: NDArray = np.ones(users, bool) if before is None else before.in_sync
        self._wide_db: NDArray | None = None
        if (wide := group.wide) is not None and period.at_burst is not None:
            channels, array = period.at_burst.first, PlanarArray(*parse_shape(config.antennas))
            gains = channels.received(np.arange(wide.size), Link(wide))
            gains *= power_shares(wide, array, config.ssb_power)
            self.in_sync = gains.max(axis=1) >= 10 ** (
                (config.ssb_threshold_db - channels.budget_db) / 10
            )
            self._wide_db = self.radio(channels, _WIDE).read(gains)
        self.arrives = (rng.random((2, users)) >= config.report_loss) & period.active & self.in_sync

    def radio(self, channels: Channels, kind: int) -> SimulatedRadio:
        """A new radio, whose noise is the same for every tracker."""
        rng = np.random.default_rng([*self._seed, 1 + kind])
        own_db = self._config.errors_db[0]
        return SimulatedRadio(channels, own_db, rng, as_recorded=self.group.measured)

    def wide_report(self) -> tuple[NDArray, NDArray] | None:
        if self._wide_db is None:
            return None
        every = np.broadcast_to(np.arange(self._wide_db.shape[1]), self._wide_db.shape)
        return self.report(every, self._wide_db, _WIDE)

    def report(
        self, beams: NDArray, level_db: NDArray, kind: int, most: int = REPORTED
    ) -> tuple[NDArray, NDArray]:
        """The `most` best of each user's readings (users, k), as the base station gets them."""
        order = np.argsort(-level_db, axis=1, kind="stable")[:, :most]
        beams, level_db = pick(beams, order), pick(level_db, order).clip(-1e9)
        if not self.group.measured:
            config = self._config
            noise_dbm = config.noise_dbm_per_hz + 10 * math.log10(config.subcarrier_spacing_hz)
            level_db = quantised(level_db + self._common_db + noise_dbm)
        named = self.arrives[kind][:, None] & (beams >= 0)
        return np.where(named, beams, -1), np.where(named, level_db, np.nan)


@dataclass(eq=False, repr=False)
class Air:
    """One period, as a base station meets it: it asks for reports, and then serves its users.

    A report is a pair of arrays (users, k): the best beams, and their RSRP in dBm. Where it was
    lost, they hold −1 and NaN.
    """

    _reception: Reception
    _serve: Callable[[Choice], NDArray]
    _is_served: bool = False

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
    def fixes_m(self) -> NDArray:
        """(users, 3): where the users say that they are, or NaN where a route has ended."""
        return self._reception.period.fixes_m.copy()

    @property
    def ahead_s(self) -> float:
        """How long after the report the beams are in use, on average."""
        return float(self._reception.period.ahead_s.mean())

    def wide_report(self) -> tuple[NDArray, NDArray] | None:
        """The report of the wide beams, or None if they were not sent since the last one."""
        return self._reception.wide_report()

    def narrow_report(self, beams: ArrayLike) -> tuple[NDArray, NDArray]:
        """Probe each user's own beams (users, k), of which −1 is not sent, and get the report."""
        asked = self._checked(beams, "beams", least=-1, axes=2)
        return self._reception.report(asked, self._radio.probe(asked), _NARROW)

    def serve(self, beam: ArrayLike) -> NDArray:
        """Use a beam for each user (users,) until the next report, and score it.

        That ends the period. The result is each user's effective rate in bit/s/Hz, or NaN for one
        that was not scored in it.
        """
        chosen, radios = self._checked(beam, "beam", least=0, axes=1), (self._radio, self._sweep)
        own = np.sum([radio.own_probes for radio in radios], axis=0)
        shared = np.full_like(own, self._sweep.shared_probes)
        self._is_served = True
        return self._serve(Choice(np.zeros_like(own), chosen, own, shared))

    @cached_property
    def _radio(self) -> SimulatedRadio:
        return self._reception.radio(self._reception.period.at_report.first, _NARROW)

    @cached_property
    def _sweep(self) -> SimulatedRadio:
        return self._reception.radio(self._reception.period.at_report.first, _SWEEP)

    def _checked(self, given: ArrayLike, name: str, *, least: int, axes: int) -> NDArray:
        if self._is_served:
            raise InputError("This period has its beams already. Probe first, and `serve` once.")
        beams, size = np.array(given), self._reception.group.link.tx.size
        fits = beams.dtype.kind in "iu" and beams.ndim == axes and len(beams) == len(self.routes)
        if not fits or beams.min(initial=0) < least or beams.max(initial=0) >= size:
            raise InputError(
                f"`{name}` must hold whole numbers from {least} to {size - 1:,}, with "
                f"{'a row' if axes == 2 else 'one'} for each of {len(self.routes):,} users."
            )
        return beams.astype(int)


def first_sweep(air: Air) -> tuple[NDArray, NDArray]:
    """The report of every beam, for free, with which a measured drive starts."""
    reception, size = air._reception, air._reception.group.link.tx.size
    every = np.tile(np.arange(size), (len(air.routes), 1))
    radio = reception.radio(reception.period.at_report.first, _NARROW)
    return reception.report(every, radio.probe(every), _NARROW, size)


def unreported_radio(air: Air) -> tuple[SimulatedRadio, NDArray]:
    """A radio that tells every level, and whose answers (users,) get through in this period."""
    return air._sweep, air._reception.arrives[_NARROW]
