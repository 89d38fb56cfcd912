"""The share of the time that goes to finding beams, and so carries no data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.config.probing import Probing

# A synchronisation block has 4 symbols, and 14 symbols last 1 ms at a spacing of 15 kHz (3GPP TS
# 38.211, sections 7.4.3 and 4.3). So a block lasts this many seconds over the spacing in hertz.
_BLOCK_S_HZ = 4 / 14 * 15


@dataclass(frozen=True)
class Airtime:
    """What a cell's users pay for probes.

    A probe is sent once for each of the `receive_beams` that a user tries on it. The wide beams
    take `wide_share` of the time, which may be given for each cell.
    """

    probing: Probing
    receive_beams: int = 1
    wide_share: NDArray | float = 0.0

    def overhead(self, own: NDArray, shared: NDArray | int, active: NDArray) -> NDArray:
        """The share (users,) of each user's period, given its `own` probes and the `shared` ones.

        It also waits for the cell's other users, who each take as many as the `active` ones do on
        average.
        """
        others = (self.probing.users - 1) * own[active].sum() / max(active.sum(), 1)
        return self._share(shared + own + others)

    def of_cells(self, own: NDArray, shared: NDArray, cell: NDArray) -> NDArray:
        """The share (cells,) of each cell's period, given each user's probes and `cell`."""
        is_member = cell == np.arange(np.size(self.wide_share))[:, None]
        return self._share(is_member @ own + (is_member * shared).max(axis=1))

    def _share(self, probes: NDArray) -> NDArray:
        probe_share = self.receive_beams * self.probing.probe_us / (1000 * self.probing.period_ms)
        return np.minimum(self.wide_share + probe_share * probes, 1)


def burst_share(wide_beams: int, subcarrier_spacing_hz: float, period_ms: float) -> float:
    """The share of the time that a burst of wide beams in each period takes."""
    return wide_beams * _BLOCK_S_HZ / subcarrier_spacing_hz / (period_ms / 1000)
