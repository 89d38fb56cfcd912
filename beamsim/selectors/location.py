"""The reference that points at the receiver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from beamsim.measuring.observations import Observations
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct
from ckm.radio.link import Link


@dataclass(frozen=True, eq=False)
class LocationRule:
    """Point at the receiver. Further probes go around that beam."""

    kind: ClassVar[str] = "location"

    transmitter_m: NDArray
    link: Link

    @staticmethod
    def learn(observed: Observations, train_map: Callable[[], BaseMap]) -> "LocationRule":
        if observed.transmitter_m is None or observed.link is None:
            raise InputError("`base_station`: location needs it. Give X,Y,Z or LAT,LON[,Z].")
        return LocationRule(observed.transmitter_m, observed.link)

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
