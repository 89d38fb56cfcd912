"""The rules that need no classifier: point at the receiver, copy the nearest label, or ask the map.

Each is made by `learn(observed, train_map)`, where `train_map()` gives the map if it is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from beamsim.measurement.observations import Observations
from beamsim.selectors.rules import Rule
from ckm.beam_search.shortlists import CandidateBeams, map_candidates, shortlist_beams
from ckm.geometry.position_error import PoseError
from ckm.maps.interface import BaseMap, predict_beams
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct
from ckm.radio.link import Link
from ckm.trained.trained_map import read_model, write_model


@dataclass(frozen=True, eq=False)
class LocationRule(Rule):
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


@dataclass(frozen=True, eq=False, repr=False)
class NearestRule(Rule):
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


@dataclass(frozen=True, eq=False)
class MapRule(Rule):
    """The map's own best beams."""

    kind: ClassVar[str] = "ckm"

    model: BaseMap
    link: Link

    @staticmethod
    def learn(observed: Observations, train_map: Callable[[], BaseMap]) -> "MapRule":
        model = train_map()
        assert observed.link is not None  # No map learns without one.
        return MapRule(model, observed.link)

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        return predict_beams(self.model, positions_m, self.link, top)

    def beams_under_error(
        self, link: Link | None, positions_m: NDArray, top: int, error: PoseError
    ) -> NDArray:
        return shortlist_beams(self.model, positions_m, self.link, top, error)

    def candidates(
        self, link: Link | None, positions_m: NDArray, error: PoseError, count: int
    ) -> CandidateBeams:
        return map_candidates(self.model, positions_m, self.link, error, count)

    def write(self, group: h5py.Group) -> None:
        write_model(group, self.model)

    @staticmethod
    def read(group: h5py.Group, link: Link) -> "MapRule":
        return MapRule(read_model(group), link)
