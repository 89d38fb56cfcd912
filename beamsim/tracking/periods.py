"""One period of the truth: what the users would read at its report, and receive until the next.

A simulated site and a table of measured drives both give their periods in this form.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ckm.radio.link import Link, mean_capacity, swept_gains
from ckm.radio.multipath import Multipath
from codebooks.beams import Beams


class Channels(Protocol):
    """What any beam would give some receivers."""

    def snr(self, beams: NDArray, among: Beams | None = None) -> NDArray:
        """The linear SNR (receivers, k) of narrow beams (receivers, k), or of those `among` others.

        Beams (k,) are the same for all receivers.
        """

    def best(self) -> tuple[NDArray, NDArray]:
        """Each receiver's best narrow beam (receivers,) and its SNR."""

    def capacity(self, beams: NDArray, snr: NDArray) -> NDArray:
        """The capacity (receivers,), as a mean over the tones, of narrow beams with that SNR."""


@dataclass(frozen=True, eq=False)
class PathChannels:
    """The `Channels` of paths. A receiver with an array takes its best beam for each one sent."""

    paths: Multipath
    link: Link

    def snr(self, beams: NDArray, among: Beams | None = None) -> NDArray:
        sent = (among or self.link.tx).responses(self.paths.departure, beams)
        gain = swept_gains(self.link, self.paths, sent).max(axis=2)
        return 10 ** (self.link.budget_db / 10) * gain

    def best(self) -> tuple[NDArray, NDArray]:
        return self._best

    def capacity(self, beams: NDArray, snr: NDArray) -> NDArray:
        link = self.link
        if link.subcarriers == 1:
            return np.log2(1 + snr)
        gains = swept_gains(
            link, self.paths, link.tx.responses(self.paths.departure, beams[:, None])
        )
        pairs = beams * link.rx.size + gains[:, 0].argmax(axis=1)
        return mean_capacity(link, self.paths, pairs, gains[:, 0].max(axis=1))

    @cached_property
    def _best(self) -> tuple[NDArray, NDArray]:
        beams, gain = self.link.best_beams(self.paths)
        return beams.clip(0) // self.link.rx.size, 10 ** (self.link.budget_db / 10) * gain


@dataclass(frozen=True, eq=False)
class TableChannels:
    """The `Channels` of measured sweeps, as SNRs (receivers, beams)."""

    table: NDArray

    def snr(self, beams: NDArray, among: Beams | None = None) -> NDArray:
        return self.table[np.arange(len(self.table))[:, None], beams]

    def best(self) -> tuple[NDArray, NDArray]:
        return self.table.argmax(axis=1), self.table.max(axis=1)

    def capacity(self, beams: NDArray, snr: NDArray) -> NDArray:
        return np.log2(1 + snr)


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """A report, and the instants at which its beam is scored.

    Attributes
    ----------
    time_s : float
        Of the report.
    fixes_m : ndarray (users, 3)
        What the users say of their positions. It is NaN for a user whose route has ended.
    active : ndarray (users,)
        Whether a user is on its route.
    at_burst : Channels or None
        When the wide beams were last sent, if that was after the report before.
    at_report : Channels
    ahead_s : ndarray (instants,)
        How long after the report each instant is.
    ahead : Channels
        At those instants. Its rows go by instant and then by user.
    positions_m : ndarray (instants, users, 3)
    scored : ndarray (instants, users)
    blocked : ndarray (instants, users)
        Whether a blocker is on the strongest path.
    """

    time_s: float
    fixes_m: NDArray
    active: NDArray
    at_burst: Channels | None
    at_report: Channels
    ahead_s: NDArray
    ahead: Channels
    positions_m: NDArray
    scored: NDArray
    blocked: NDArray
