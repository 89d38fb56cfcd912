"""The rules that need no selector: point, copy a neighbour, or ask the map."""

from dataclasses import dataclass
from typing import ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base import hdf5
from ckm.link import Link
from ckm.maps import ChannelMap, predict_beams
from ckm.shortlist import fill_with_neighbours, first_distinct
from ckm.trained import read_model, write_model


@dataclass(frozen=True, eq=False)
class LocationRule:
    """Point at the receiver. Further probes go around that beam."""

    kind: ClassVar[str] = "location"

    transmitter_m: NDArray
    link: Link

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        offset = positions_m - self.transmitter_m
        toward = offset / np.linalg.norm(offset, axis=1, keepdims=True).clip(1e-9)
        pointed = self.link.pointing_beams(toward, -toward)[:, None]
        return fill_with_neighbours(first_distinct(pointed, top), self.link)

    def write(self, group: h5py.Group) -> None:
        hdf5.write_array(group, "transmitter_m", self.transmitter_m)

    @staticmethod
    def read(group: h5py.Group, link: Link) -> "LocationRule":
        return LocationRule(hdf5.read_array(group, "transmitter_m"), link)


@dataclass(frozen=True, eq=False)
class NearestRule:
    """The nearest labelled receiver's beam. Further probes are the next different beams."""

    kind: ClassVar[str] = "nearest"

    positions_m: NDArray
    labels: NDArray

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        ranks = range(1, min(len(self.labels), 8 * top - 7) + 1)
        return first_distinct(
            self.labels[KDTree(self.positions_m).query(positions_m, ranks)[1]], top
        )

    def write(self, group: h5py.Group) -> None:
        hdf5.write_arrays(group, vars(self))

    @staticmethod
    def read(group: h5py.Group, link: Link | None) -> "NearestRule":
        return NearestRule(**hdf5.read_arrays(group))


@dataclass(frozen=True, eq=False)
class MapRule:
    """The map's own best beams."""

    kind: ClassVar[str] = "ckm"

    model: ChannelMap
    link: Link

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        return predict_beams(self.model, positions_m, self.link, top)

    def write(self, group: h5py.Group) -> None:
        write_model(group, self.model)

    @staticmethod
    def read(group: h5py.Group, link: Link) -> "MapRule":
        return MapRule(read_model(group), link)
