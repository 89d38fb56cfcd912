"""5G NR's handover procedure, radio link failure and recovery, for many users at once.

A rule asks for a handover. After the preparation the command is sent, and the user is not served
until the execution is over.

- A link is *out of sync* once its SINR is under −8 dB over 200 ms, and until it is over −6 dB over
  100 ms. After 1 s of that (the timer T310), the radio link fails.
- A handover fails if the link is out of sync when the command is sent, or if the target is at the
  end of the execution.
- A user whose link or handover has failed has no cell for a while, and then joins the strongest.
- A *ping-pong* is a return to the last cell within 1 s.

The values are those of 3GPP TR 36.839 and TS 38.133, as HandoverLab transcribes them. Time passes
in equal steps, and an event takes effect at the start of the first step that is not before it.
"""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

OUT_OF_SYNC_DB, OUT_OF_SYNC_S = -8.0, 0.2
IN_SYNC_DB, IN_SYNC_S = -6.0, 0.1
T310_S = PING_PONG_S = 1.0
RECOVERY_S = 0.2  # Chosen: to find a cell, gain access to it, and set the connection up again.

SAME_TIME_S = 1e-9
_UNKNOWN_SINR = 1e9  # It stands for the time before a link began, so that no window is cut short.


@dataclass(frozen=True, eq=False)
class LinkEvents:
    """What happened to each user (users,) at the start of a step, or (steps, users) of several."""

    handover: NDArray
    handover_failure: NDArray
    link_failure: NDArray
    ping_pong: NDArray
    access: NDArray  # It begins to be served by a cell, after a handover or a failure.

    @staticmethod
    def stacked(steps: "list[LinkEvents]") -> "LinkEvents":
        return LinkEvents(*(np.array([vars(s)[f.name] for s in steps]) for f in fields(LinkEvents)))

    @property
    def failure(self) -> NDArray:
        return self.handover_failure | self.link_failure


class Mobility:
    """Each user's link. In every step call `begin`, then `monitor`, and then perhaps `request`.

    Attributes
    ----------
    cell : ndarray (users,)
        The serving cell, or during an execution the target. It is −1 for none.
    resume_s : ndarray (users,)
        The user is not served before this time.
    """

    def __init__(
        self, cell: NDArray, step_s: float, preparation_s: float, interruption_s: float
    ) -> None:
        users, self._step_s = len(cell), step_s
        self._preparation_s, self._interruption_s = preparation_s, interruption_s
        self.cell, self.resume_s = cell.copy(), np.zeros(users)
        self._target, self._source, self._last_cell = np.full((3, users), -1)
        self._command_s, self._expiry_s = np.full((2, users), np.inf)
        self._last_handover_s = np.full(users, -np.inf)
        ages = np.arange(math.ceil(OUT_OF_SYNC_S / step_s - SAME_TIME_S))
        self._sinr: NDArray = np.full((len(ages), users), _UNKNOWN_SINR)  # The newest first.
        windows = (np.clip(span_s / step_s - ages, 0, 1) for span_s in (OUT_OF_SYNC_S, IN_SYNC_S))
        self._out_window, self._in_window = (window / window.sum() for window in windows)

    @property
    def is_connected(self) -> NDArray:
        """(users,): whether it has a cell, and is not in the middle of an execution."""
        return (self.cell >= 0) & (self._source < 0)

    def restart(self, users: NDArray, cell: NDArray) -> None:
        """Give some users a `cell`, or −1, and no past."""
        self.cell[users], self.resume_s[users], self._sinr[:, users] = cell, 0, _UNKNOWN_SINR
        self._source[users] = self._last_cell[users] = -1
        self._command_s[users] = self._expiry_s[users] = np.inf

    def begin(self, time_s: float, access_sinr: NDArray, strongest: NDArray) -> LinkEvents:
        """Start a step. `access_sinr` (users, cells) is what each cell's best wide beam would give.

        `strongest` (users,) is the cell that each user measures best.
        """
        now_s, users = time_s + SAME_TIME_S, np.arange(len(self.cell))
        can_access = access_sinr >= 10 ** (OUT_OF_SYNC_DB / 10)
        link_failure = self._expiry_s <= now_s
        commanded = (self._command_s <= now_s) & ~link_failure
        unheard_command = commanded & np.isfinite(self._expiry_s)
        executes = commanded & ~unheard_command
        self._source[executes], self.cell[executes] = self.cell[executes], self._target[executes]
        self.resume_s[executes] = time_s + self._interruption_s

        arrives = (self._source >= 0) & (self.resume_s < time_s + self._step_s - SAME_TIME_S)
        handover = arrives & can_access[users, self.cell]
        ping_pong = handover & (self.cell == self._last_cell)
        ping_pong &= self.resume_s - self._last_handover_s < PING_PONG_S - SAME_TIME_S
        self._last_cell[handover] = self._source[handover]
        self._last_handover_s[handover], self._source[arrives] = self.resume_s[handover], -1

        handover_failure = unheard_command | (arrives & ~handover)
        failed = handover_failure | link_failure
        self.cell[failed] = self._last_cell[failed] = -1
        self.resume_s[failed] = time_s + RECOVERY_S
        recovers = (self.cell < 0) & (self.resume_s <= now_s) & can_access[users, strongest]
        self.cell[recovers] = strongest[recovers]

        ended = executes | failed
        self._command_s[ended] = self._expiry_s[ended] = np.inf
        self._sinr[:, handover | recovers] = _UNKNOWN_SINR
        return LinkEvents(handover, handover_failure, link_failure, ping_pong, handover | recovers)

    def monitor(self, time_s: float, sinr: NDArray) -> None:
        """Take each link's linear SINR (users,) in the step that ends at `time_s`."""
        self._sinr = np.vstack([sinr, self._sinr[:-1]])
        is_out = self._out_window @ self._sinr < 10 ** (OUT_OF_SYNC_DB / 10)
        is_in = self._in_window @ self._sinr > 10 ** (IN_SYNC_DB / 10)
        self._expiry_s[is_out & np.isinf(self._expiry_s)] = time_s + T310_S
        self._expiry_s[is_in | ~self.is_connected] = np.inf

    def request(self, time_s: float, target: NDArray) -> None:
        """Prepare handovers to cells (users,). A −1 is none, and one that is under way goes on."""
        new = (target >= 0) & (target != self.cell) & self.is_connected & np.isinf(self._command_s)
        self._target[new], self._command_s[new] = target[new], time_s + self._preparation_s
