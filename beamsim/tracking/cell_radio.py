"""What a base station knows of its own cell, and so what trackers and handover rules are given."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from ckm.maps.interface import BaseMap, in_chunks, predict_beams
from ckm.radio.forecast import scenario_capacity
from ckm.radio.link import Link
from ckm.trained.trained_map import TrainedMap
from codebooks.beams import Beams

_CUBE_M = 4.0  # Chosen: twice the usual error of a fix.


@dataclass(frozen=True, eq=False, repr=False)
class CellRadio:
    """One cell of a simulation of tracking.

    Attributes
    ----------
    name : str
    link : Link
    wide : beams or None
        The wide beams.
    trained_map : TrainedMap, ChannelMap or None
        It is None if no tracker or rule uses one.
    transmitter_m : ndarray (3,) or None
    """

    name: str
    link: Link
    wide: Beams | None = None
    trained_map: Any = None
    transmitter_m: NDArray | None = None
    _levels_db: dict[tuple[int, ...], float] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<CellRadio {self.name}: {self.link.name}>"

    @property
    def model(self) -> BaseMap | None:
        """The map that answers."""
        held = self.trained_map
        return held.model if isinstance(held, TrainedMap) else held

    def best_beams(self, positions_m: NDArray) -> NDArray:
        """The map's beam (n,) at positions (n, 3)."""
        return predict_beams(self._needed_model, positions_m, self._alone)[:, 0]

    def expected_level_db(self, positions_m: NDArray) -> NDArray:
        """The mean level (n,) over the noise that the map expects of its beam at positions (n, 3).

        The map is asked once about each cube of 4 m, at the height of the first to enter it.
        """
        cubes = list(map(tuple, np.floor(positions_m / _CUBE_M).astype(int).tolist()))
        new = {cube: row for row, cube in enumerate(cubes) if cube not in self._levels_db}
        if new:
            places_m = _CUBE_M * (np.array(list(new)) + 0.5)
            places_m[:, 2] = positions_m[list(new.values()), 2]
            levels_db = np.concatenate([self._level_db(chunk) for chunk in in_chunks(places_m)])
            self._levels_db.update(zip(new, levels_db.tolist(), strict=True))
        return np.array([self._levels_db[cube] for cube in cubes])

    @property
    def _alone(self) -> Link:
        return Link(self.link.tx, budget_db=self.link.budget_db)

    @property
    def _needed_model(self) -> BaseMap:
        if self.model is None:
            raise InputError("`handover`: the rule asked for a map. Set its attribute uses_map.")
        return self.model

    def _level_db(self, positions_m: NDArray) -> NDArray:
        forecast = self._needed_model.forecast(positions_m)
        nats = scenario_capacity(forecast, self._alone, forecast.beams(self._alone))[..., 0]
        return 10 / np.log(10) * np.average(nats, axis=1, weights=forecast.weight + 1e-30)
