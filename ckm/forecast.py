"""From a map's uncertain paths to beams.

A phase cannot be predicted across metres, so a beam's gain is the sum of the powers that it
collects. What is uncertain is which paths exist: beams are chosen for expected capacity.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link
from ckm.multipath import Multipath
from ckm.shortlist import fill_with_neighbours, greedy_cover


@dataclass(frozen=True, eq=False)
class Forecast:
    """Candidate paths, and weighted scenarios that say which of them exist.

    `power` is (receivers, paths), `departure` and `arrival` are unit vectors (receivers, paths, 3),
    `visible` is (receivers, scenarios, paths) and `weight` is (receivers, scenarios).
    """

    power: NDArray
    departure: NDArray
    arrival: NDArray | None
    visible: NDArray
    weight: NDArray

    @staticmethod
    def certain(paths: Multipath) -> "Forecast":
        """One scenario in which every path exists."""
        arrival = paths.arrival
        return Forecast(
            power=paths.power.astype(np.float32),
            departure=paths.departure.astype(np.float32),
            arrival=None if arrival is None else arrival.astype(np.float32),
            visible=paths.present[:, None, :],
            weight=np.ones((len(paths), 1), np.float32),
        )

    def beams(self, link: Link, top: int = 1) -> NDArray:
        """(receivers, top): each beam is the one that most raises the expected best capacity."""
        candidates = link.pointing_beams(self.departure, self.arrival)
        snr = np.float32(10 ** (link.budget_db / 10)) * self.power[..., None]
        received = snr * link.array_gains(self.departure, self.arrival, candidates)
        capacity = np.log1p(self.visible.astype(np.float32) @ received)
        return fill_with_neighbours(greedy_cover(candidates, capacity, self.weight, top), link)
