"""Placing new labels: evenly, or most densely where a map expects to lose capacity.

Each point x_i of a sample of the candidates has a weight w_i. It is the same everywhere for
"spread". For "guided" it grows with the map's expected regret there, which is what perfect
knowledge of the paths would add to capacity. The new positions c minimise

    Σ_i w_i·min(|x_i − c|², |x_i − nearest measured position|²).

That is weighted k-means in which the measured positions are centres that cannot move, which no
library offers. It starts from greedy k-means++ (Arthur and Vassilvitskii, SODA 2007).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import check_choice, check_count
from beamsim.base.streams import Stream
from beamsim.config.labels import SAMPLINGS
from ckm.anchor.surroundings import Surroundings
from ckm.maps.interface import BaseMap, in_chunks
from ckm.radio.forecast import Forecast, scenario_capacity
from ckm.radio.link import Link
from ckm.radio.survey import Survey
from ckm.trained.trained_map import new_map

# Fitted by hand: w is the regret to this power. Of 1, 1.5 and 2 it did best. In the plane, k-means
# places centres with a density of √w.
_REGRET_POWER = 1.5

# The rest are chosen.
_LEAST_REGRET = 0.01  # In bit/s/Hz. A map that is sure everywhere then spreads its labels evenly.
_FEWEST_POINTS, _POINTS_PER_LABEL = 4000, 20
_FIRST_SHARE = 1 / 3  # Of the labels, which are taken before a map of them guides the rest.
_TRIALS = 6  # The draws for each centre of k-means++, which is about 2 + ln k.
_LLOYD_STEPS = 10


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
        regrets = [expected_regret(guide.forecast(chunk), link) for chunk in in_chunks(points)]
        return Demand(points, np.concatenate(regrets))

    def serve(
        self, candidates_m: NDArray, labels: int, measured_m: NDArray, rng: np.random.Generator
    ) -> NDArray:
        """Rows (labels,) that follow regret, apart from each other and from `measured_m`."""
        regret = np.zeros(len(self.positions_m)) if self.regret is None else self.regret
        weight = (regret + _LEAST_REGRET) ** _REGRET_POWER
        centres = place_centres(self.positions_m, weight, measured_m, labels, rng)
        return nearest_distinct(candidates_m, centres)


def guiding_map(
    station: Survey | None, surroundings: Surroundings, seed: int, survey: Survey | None
) -> BaseMap | None:
    """The map whose regret is followed, if there are surroundings or a measured path to make one.

    `station` has no receivers, and stands in until there is a `survey`.
    """
    survey = station if survey is None else survey
    if survey is None or not (surroundings or survey.covered.any()):
        return None
    return new_map("anchor", surroundings, seed).fit(survey)


def expected_regret(forecast: Forecast, link: Link) -> NDArray:
    """(receivers,): E[max_b C(b)] − max_b E[C(b)] over the scenarios, in bit/s/Hz."""
    beams = link.pointing_beams(forecast.departure, forecast.arrival)
    capacity = scenario_capacity(forecast, link, beams) / np.log(2)
    chance = forecast.weight / forecast.weight.sum(axis=1, keepdims=True).clip(1e-30)
    informed = (chance * capacity.max(axis=2)).sum(axis=1)
    return (informed - (chance[:, None, :] @ capacity)[:, 0].max(axis=1)).clip(0)


def choose(
    sampling: str,
    candidates_m: NDArray,
    n: int,
    measure: Callable[[NDArray], Survey],
    map_of: Callable[[Survey | None], BaseMap | None],
    link: Link,
    seed: int,
) -> NDArray:
    """The rows (n,) of candidates (receivers, 3) to label, in the order in which they were chosen.

    `measure(rows)` gives a survey of those rows, and is all that is known of the truth. It is only
    asked for chosen rows, each at most once, and never by a sampling without rounds. `map_of` gives
    the map that guides, from the survey so far.
    """
    check_choice("sampling", sampling, SAMPLINGS)
    check_count("n", n, 0, len(candidates_m))
    way = SAMPLINGS[sampling]
    rng = np.random.default_rng([seed, Stream.LABELLED_PLACES])
    if way.at_random:
        return rng.permutation(len(candidates_m))[:n]
    first = int(np.ceil(_FIRST_SHARE * n)) if way.rounds else n
    ends = np.unique(np.linspace(first, n, way.rounds + 1).round().astype(int))
    rows: NDArray = np.zeros(0, int)
    survey: Survey | None = None
    for end in ends[ends > 0]:
        if len(rows):
            fresh = measure(rows[len(survey or ()) :])
            survey = fresh if survey is None else survey.followed_by(fresh)
        guide = map_of(survey) if way.rounds else None
        free = np.delete(np.arange(len(candidates_m)), rows)
        demand = Demand.among(candidates_m[free], end - len(rows), guide, link, rng)
        batch = demand.serve(candidates_m[free], end - len(rows), candidates_m[rows], rng)
        rows = np.append(rows, free[batch])
    return rows


def place_centres(
    demand_m: NDArray, weight: NDArray, measured_m: NDArray, count: int, rng: np.random.Generator
) -> NDArray:
    """Centres (count, 3) for points (points, 3) whose `weight` (points,) is above 0."""
    served = np.full(len(demand_m), np.sum(np.ptp(demand_m, axis=0) ** 2))
    if len(measured_m):
        served = KDTree(measured_m).query(demand_m)[0] ** 2
    centres = _first_centres(demand_m, weight, served, count, rng)
    for _ in range(_LLOYD_STEPS):
        distance, owner = KDTree(centres).query(demand_m)
        pull = weight * (distance**2 < served)
        mass = np.bincount(owner, pull, count)[:, None]
        moment = np.column_stack([np.bincount(owner, pull * axis, count) for axis in demand_m.T])
        np.divide(moment, mass, out=centres, where=mass > 0)
    return centres


def nearest_distinct(candidates_m: NDArray, centres_m: NDArray) -> NDArray:
    """(centres,): each centre's nearest candidate that no earlier centre took."""
    tree = KDTree(candidates_m)
    taken = np.zeros(len(candidates_m), bool)
    rows = tree.query(centres_m)[1]
    for place, centre in enumerate(centres_m):
        reach = 1
        while taken[rows[place]]:
            reach = min(4 * reach, tree.n)
            near = tree.query(centre, reach)[1]
            rows[place] = near[taken[near].argmin()]
        taken[rows[place]] = True
    return rows


def _first_centres(
    demand_m: NDArray, weight: NDArray, served: NDArray, count: int, rng: np.random.Generator
) -> NDArray:
    """Draw points by their share of the cost, and keep the one that lowers it most."""
    points = demand_m - demand_m.mean(axis=0)
    square, rows = (points**2).sum(axis=1), []
    for _ in range(count):
        cost = np.cumsum(weight * served)
        drawn = np.searchsorted(cost, rng.random(_TRIALS) * cost[-1])
        after = (square[drawn, None] + square - 2 * points[drawn] @ points.T).clip(0, served)
        best = (after @ weight).argmin()
        served = after[best]
        rows.append(drawn[best])
    return demand_m[rows]
