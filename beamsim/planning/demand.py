"""Where labels are wanted: everywhere alike, or most where a map expects to lose capacity."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.planning.centres import nearest_distinct, place_centres
from ckm.maps.interface import CHUNK_POSITIONS, BaseMap
from ckm.radio.forecast import Forecast, scenario_capacity
from ckm.radio.link import Link
from ckm.radio.survey import Survey
from ckm.trained.training import new_map

_FEWEST_POINTS, _POINTS_PER_LABEL = 4000, 20
# k-means gives weight w a density of √w in the plane. Of 1, 1.5 and 2, this power did best.
_REGRET_POWER = 1.5
_LEAST_REGRET = 0.01  # In bit/s/Hz. A map that is sure everywhere spreads its labels evenly.


@dataclass(frozen=True, eq=False)
class Demand:
    """A random sample (points, 3) of the candidates, and a map's `regret` there, if one guides."""

    positions_m: NDArray
    regret: NDArray | None

    @staticmethod
    def among(
        candidates_m: NDArray,
        labels: int,
        guide: BaseMap | None,
        link: Link,
        rng: np.random.Generator,
    ) -> "Demand":
        """Enough points to place this many `labels` by."""
        size = min(len(candidates_m), max(_FEWEST_POINTS, _POINTS_PER_LABEL * labels))
        points = candidates_m[rng.choice(len(candidates_m), size, replace=False)]
        if guide is None:
            return Demand(points, None)
        chunks = np.split(points, range(CHUNK_POSITIONS, size, CHUNK_POSITIONS))
        regrets = [expected_regret(guide.forecast(chunk), link) for chunk in chunks]
        return Demand(points, np.concatenate(regrets))

    def serve(
        self, candidates_m: NDArray, labels: int, measured_m: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Rows (labels,) that follow regret, apart from each other and from `measured_m`."""
        regret = np.zeros(len(self.positions_m)) if self.regret is None else self.regret
        weight = (regret + _LEAST_REGRET) ** _REGRET_POWER
        centres = place_centres(self.positions_m, weight, measured_m, labels, rng)
        return nearest_distinct(candidates_m, centres)


def guiding_map(survey: Survey | None, twin: Survey | None, seed: int) -> BaseMap | None:
    """The map whose regret is followed, if there is a twin or a measured path to make one of."""
    if survey is None and twin is not None:
        survey = twin[:0]
    if survey is None or (twin is None and not survey.covered.any()):
        return None
    return new_map("anchor", twin, seed, "cpu").fit(survey)


def expected_regret(forecast: Forecast, link: Link) -> NDArray:
    """(receivers,): E[max_b C(b)] − max_b E[C(b)] over the scenarios, in bit/s/Hz."""
    beams = link.pointing_beams(forecast.departure, forecast.arrival)
    capacity = scenario_capacity(forecast, link, beams) / np.log(2)
    chance = forecast.weight / forecast.weight.sum(axis=1, keepdims=True).clip(1e-30)
    informed = (chance * capacity.max(axis=2)).sum(axis=1)
    return (informed - (chance[:, None, :] @ capacity)[:, 0].max(axis=1)).clip(0)
