"""The reference that asks the map."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import h5py
from numpy.typing import NDArray

from beamsim.measuring.observations import Observations
from ckm.maps.interface import BaseMap, predict_beams
from ckm.radio.link import Link
from ckm.trained.trained_map import read_model, write_model


@dataclass(frozen=True, eq=False)
class MapRule:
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

    def write(self, group: h5py.Group) -> None:
        write_model(group, self.model)

    @staticmethod
    def read(group: h5py.Group, link: Link) -> "MapRule":
        return MapRule(read_model(group), link)
