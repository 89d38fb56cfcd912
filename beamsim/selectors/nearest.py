"""The reference that copies the nearest label."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import h5py
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base import hdf5
from beamsim.measuring.observations import Observations
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import first_distinct
from ckm.radio.link import Link


@dataclass(frozen=True, eq=False, repr=False)
class NearestRule:
    """The nearest labelled receiver's beam. Further probes are the next different beams."""

    kind: ClassVar[str] = "nearest"

    positions_m: NDArray
    labels: NDArray

    @staticmethod
    def learn(observed: Observations, train_map: Callable[[], BaseMap]) -> "NearestRule":
        return NearestRule(observed.positions_m, observed.beams)

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        ranks = range(1, min(len(self.labels), 8 * top - 7) + 1)
        return first_distinct(
            self.labels[KDTree(self.positions_m).query(positions_m, ranks)[1]], top
        )

    def votes(self, positions_m: NDArray, count: int) -> tuple[NDArray, NDArray]:
        """The beams of up to `count` nearest labels, with chances that fall as 1/distance³."""
        ranks = range(1, min(len(self.labels), count) + 1)
        distance, near = KDTree(self.positions_m).query(positions_m, ranks)
        weight = 1 / (distance**3 + 1e-18)
        return self.labels[near], weight / weight.sum(axis=1, keepdims=True)

    def write(self, group: h5py.Group) -> None:
        hdf5.write_arrays(group, vars(self))

    @staticmethod
    def read(group: h5py.Group, link: Link | None) -> "NearestRule":
        return NearestRule(**hdf5.read_arrays(group))
