"""One period: the truth at a report and until the next, a choice of beams, and what it gives.

`track` has a period for each report. `run` has a single one, in which the users stand still.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from beamsim.simulator.truth import Truth


@dataclass(frozen=True, eq=False)
class Choice:
    """Each user's `cell` and `beam`, all (users,), and the probes that it took to find them.

    A user's `own_probes` were sent to it alone, and its `shared_probes` served all users at once.
    It also read so many of the wide beams. `ranked` (users, k) is the beam and any runners-up.
    """

    cell: NDArray
    beam: NDArray
    own_probes: NDArray
    shared_probes: NDArray
    ranked: NDArray | None = None
    wide_readings: int = 0

    @staticmethod
    def for_free(cell: NDArray, beam: NDArray) -> "Choice":
        return Choice(cell, beam, np.zeros_like(beam), np.zeros_like(beam))


@dataclass(frozen=True, eq=False)
class Traffic:
    """What is known besides of users who share cells. Arrays are (instants, users), but for one.

    Attributes
    ----------
    cell : ndarray
        That which serves, or −1.
    sinr : ndarray (instants, slots, users)
        What each would have if it were scheduled, or NaN while it cannot be.
    delivered : ndarray
        Its capacity times its share of the slots.
    interrupted : ndarray
        The share of the time that goes to a handover or to recovering from a failure.
    handovers, failures, link_failures, ping_pongs : ndarray
        Whether each happened. The failures are those of links and of handovers together.
    """

    cell: NDArray
    sinr: NDArray
    delivered: NDArray
    interrupted: NDArray | float = 0.0
    handovers: NDArray | bool = False
    failures: NDArray | bool = False
    link_failures: NDArray | bool = False
    ping_pongs: NDArray | bool = False


@dataclass(frozen=True, eq=False)
class Service:
    """The beam in use, its linear SNR and its capacity in bit/s/Hz, all (instants, users).

    In a network, the capacity allows for interference, and a wide beam or none is −1.
    """

    beam: NDArray
    snr: NDArray
    capacity: NDArray
    traffic: Traffic | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Period:
    """A report, and the instants at which its beam is scored.

    Attributes
    ----------
    time_s : float
        Of the report.
    fixes_m : ndarray (users, 3)
        What the users say of their positions. It is NaN for a user whose route has ended.
    true_m : ndarray (users, 3) or None
        Where they are, if that is known.
    active : ndarray (users,)
        Whether a user is on its route.
    at_burst : Truth or None
        When the wide beams were last sent, if that was after the report before.
    at_report : Truth
    ahead_s : ndarray (instants,)
        How long after the report each instant is.
    ahead : Truth
        At those instants. Its rows go by instant and then by user.
    positions_m : ndarray (instants, users, 3)
    scored : ndarray (instants, users)
    blocked : ndarray (instants, users)
        Whether a blocker is on the strongest path.
    """

    time_s: float
    fixes_m: NDArray
    true_m: NDArray | None = None
    active: NDArray
    at_burst: Truth | None
    at_report: Truth
    ahead_s: NDArray
    ahead: Truth
    positions_m: NDArray
    scored: NDArray
    blocked: NDArray

    @staticmethod
    def standing(truth: Truth, fixes_m: NDArray) -> "Period":
        """Users who stand still, and are scored at the report itself."""
        everyone = np.ones((1, len(truth)), bool)
        return Period(
            time_s=0.0,
            fixes_m=fixes_m,
            active=everyone[0],
            at_burst=None,
            at_report=truth,
            ahead_s=np.zeros(1),
            ahead=truth,
            positions_m=truth.positions_m[None],
            scored=everyone,
            blocked=~everyone,
        )

    def service(self, cell: NDArray, beam: NDArray) -> Service:
        """What each user gets from a cell's beam. Both are (users,), or (instants, users)."""
        shape = self.scored.shape
        cell, beam = (np.broadcast_to(values, shape).ravel() for values in (cell, beam))
        gain = self.ahead.received(beam[:, None], cell)[:, 0]
        snr = self.ahead.snr(gain, cell)
        capacity = self.ahead.capacity_with(beam, gain, cell)
        return Service(beam.reshape(shape), snr.reshape(shape), capacity.reshape(shape))

    @cached_property
    def perfect(self) -> Service:
        """From the best beam at every instant."""
        shape = self.scored.shape
        return self.service(self.ahead.cell.reshape(shape), self.ahead.beams.reshape(shape))

    @cached_property
    def last_best(self) -> Service:
        """From the beam that was best at the report."""
        if self.at_report is self.ahead:
            return self.perfect
        return self.service(self.at_report.cell, self.at_report.beams)
