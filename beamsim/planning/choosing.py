"""Choosing which receivers to label in a simulation, round by round."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_choice, check_count
from beamsim.planning.demand import Demand, guiding_map
from beamsim.planning.samplings import SAMPLINGS
from ckm.radio.link import Link
from ckm.radio.survey import Survey

_FIRST_SHARE = 1 / 3  # Of the labels, taken before a map of them guides the rest.


def choose(
    sampling: str,
    candidates_m: NDArray,
    n: int,
    measure: Callable[[NDArray], Survey],
    twin: Survey | None,
    link: Link,
    seed: int,
) -> NDArray:
    """The rows (n,) of candidates (receivers, 3) to label, in the order in which they were chosen.

    `measure(rows)` gives a survey of those rows, and is all that is known of the truth. It is only
    asked for chosen rows, each at most once, and never by a sampling without rounds.
    """
    check_choice("sampling", sampling, SAMPLINGS)
    check_count("n", n, 0, len(candidates_m))
    way, rng = SAMPLINGS[sampling], np.random.default_rng([seed, 0])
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
        guide = guiding_map(survey, twin, seed) if way.rounds else None
        free = np.delete(np.arange(len(candidates_m)), rows)
        demand = Demand.among(candidates_m[free], end - len(rows), guide, link, rng)
        batch = demand.serve(candidates_m[free], end - len(rows), candidates_m[rows], rng)
        rows = np.append(rows, free[batch])
    return rows
