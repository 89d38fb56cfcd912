"""A plan for the next batch of real measurements."""

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError, check_choice, check_count
from beamsim.base.streams import Stream
from beamsim.base.tabular import Tabular
from beamsim.config import LinkConfig
from beamsim.config.labels import SAMPLINGS
from beamsim.planning.placement import Demand, guiding_map
from ckm.anchor.surroundings import Surroundings
from ckm.buildings.footprints import HANDSET_M, Footprints
from ckm.geometry.positions import Positions, with_height
from ckm.maps.interface import findings_of
from ckm.radio.link import LinkLike, as_link
from ckm.radio.survey import Survey
from ckm.twin.checks import check_twin, warn_of_distrust

_SAME_SPOT_M = 0.01
_Place = Callable[[Positions], NDArray]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan(Tabular):
    """Where to measure next.

    Attributes
    ----------
    rows : array (n,)
        The chosen rows of `candidates_m`. Any first few of them are spread over the area too.
    candidates_m : array (candidates, 3)
        The positions that were chosen among.
    measured_m : array (measured, 3)
        The earlier measurements.
    sampling : str
        "random", "spread" or "guided".
    probability : float or None
        The chance that each unmeasured candidate had of being chosen, where it is known.
    demand : Demand or None
        The sample of candidates that placed the rows, with the map's expected regret if guided.
    transmitter_m : array (3,) or None
        The base station, if known.
    twin_trust : float or None
        How far the guiding map trusted its twin, from 0 to 1.
    buildings : mapping or None
        Which footprints it used, as a map's findings say it.
    """

    rows: NDArray
    candidates_m: NDArray
    measured_m: NDArray
    sampling: str
    probability: float | None
    demand: Demand | None
    transmitter_m: NDArray | None
    twin_trust: float | None
    buildings: Mapping[str, Any] | None = None

    def __repr__(self) -> str:
        return f"<Plan: {len(self.rows):,} of {len(self.candidates_m):,}, {self.sampling}>"

    def _table(self) -> dict[str, NDArray]:
        x_m, y_m, z_m = self.positions_m.T
        stop = 1 + np.arange(len(self.rows))
        return {"stop": stop, "x_m": x_m, "y_m": y_m, "z_m": z_m, "row": self.rows}

    @property
    def positions_m(self) -> NDArray:
        """(n, 3): the chosen positions."""
        return self.candidates_m[self.rows]

    @property
    def caveat(self) -> str | None:
        """That the PPI rectifier is biased on these labels, unless they are random."""
        return SAMPLINGS[self.sampling].caveat


def plan(
    candidates_m: Positions | None,
    n: int,
    *,
    labelled: Survey | Positions | None = None,
    twin: Survey | None = None,
    buildings: Footprints | None = None,
    link: LinkLike | None = None,
    sampling: str | None = None,
    seed: int = 0,
) -> Plan:
    """Choose the next positions to measure.

    Parameters
    ----------
    candidates_m : array (candidates, 2 or 3), or None
        Where measuring is possible, also as named columns. None means the twin's receivers that
        have a path, or else a grid between the buildings.
    n : int
        How many to choose. None repeats another, or a measured one.
    labelled : Survey or array (measured, 2 or 3), optional
        Earlier measurements, or only their positions. The plan keeps away from them.
    twin : Survey, optional
        A ray-traced guess at the place.
    buildings : Footprints, optional
        A street map. It needs the base station of a twin or of `labelled`, which may be empty.
    link : Link or LinkConfig, optional
        The beams whose capacity `guided` is to raise. By default 20x10.
    sampling : {"random", "spread", "guided"}, optional
        "spread" covers the candidates evenly. "guided" is denser where a map expects to lose
        capacity, and is the default if there are buildings, a twin or paths to make that map of.
    seed : int
        One seed gives one plan.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If there are too few candidates, the twin does not match, or nothing can guide.

    Examples
    --------
    >>> street_m = [[x, 0] for x in range(99)]
    >>> plan(street_m, 1).positions_m.tolist()
    [[49.0, 0.0, 0.0]]
    """
    check_count("seed", seed, 0)
    link = as_link(link or LinkConfig())
    survey = labelled if isinstance(labelled, Survey) else None
    known = [s for s in (survey, twin) if s is not None and s.covered.any()]
    station = survey if twin is None else twin
    surroundings = Surroundings(twin, buildings)
    if buildings is not None and station is None:
        raise InputError(
            "`buildings` need a base station. Give `labelled` as a survey, or a `twin`."
        )
    sampling = sampling or ("guided" if known or surroundings else "spread")
    check_choice("sampling", sampling, SAMPLINGS)
    way = SAMPLINGS[sampling]
    if twin is not None:
        check_twin(twin)
    if way.rounds and not (known or surroundings):
        raise InputError(
            "`sampling`: guided follows a map, which needs `buildings`, a `twin`, or `labelled` "
            'data with paths or known beams. Give one, or start with `sampling="spread"`.'
        )

    height_m = known[0].height_m if known else HANDSET_M * bool(surroundings)
    origin = next((s.origin for s in (survey, twin) if s is not None and s.origin), None)
    place = partial(with_height, height_m=height_m, origin=origin)
    if candidates_m is not None:
        candidates = place(candidates_m)
    elif surroundings and station is not None:
        candidates = surroundings.places_m(station.transmitter_m)
    else:
        raise InputError("There is nothing to choose among. Give `candidates_m`, or a `twin`.")
    measured = _measured(labelled, place)
    if twin is not None:
        check_twin(twin, positions_m=candidates)
    if twin is not None and survey is not None:
        check_twin(twin, survey.transmitter_m, survey.carrier_hz, origin=survey.origin)
    free = _unmeasured(candidates, measured, distinct=not way.at_random)
    check_count("n", n)
    if n > len(free):
        raise InputError(
            f"`n`: {n:,} is more than the {len(free):,} different candidates that are not measured "
            "yet. Lower it, or add candidates."
        )

    rng = np.random.default_rng([seed, Stream.LABELLED_PLACES])
    demand = None
    guide = None
    if way.rounds and station is not None:
        guide = guiding_map(station[:0], surroundings, seed, survey)
    if guide is not None:
        warn_of_distrust(guide)
    if way.at_random:
        rows = rng.permutation(len(free))[:n]
    else:
        demand = Demand.among(candidates[free], n, guide, link, rng)
        rows = demand.serve(candidates[free], n, measured, rng)
    return Plan(
        rows=free[rows],
        candidates_m=candidates,
        measured_m=measured,
        sampling=sampling,
        probability=n / len(free) if way.at_random else None,
        demand=demand,
        transmitter_m=None if station is None else station.transmitter_m,
        twin_trust=guide.trust_ if guide else None,
        buildings=findings_of(guide).get("buildings") if guide else None,
    )


def _measured(labelled: Survey | Positions | None, place: _Place) -> NDArray:
    if isinstance(labelled, Survey):
        return labelled.positions_m[np.isfinite(labelled.positions_m).all(axis=1)]
    if labelled is None or (isinstance(labelled, Sized) and not len(labelled)):
        return np.zeros((0, 3))
    return place(labelled)


def _unmeasured(candidates_m: NDArray, measured_m: NDArray, *, distinct: bool) -> NDArray:
    rows: NDArray = np.arange(len(candidates_m))
    if distinct:
        rows = np.sort(np.unique(candidates_m, axis=0, return_index=True)[1])
    if len(measured_m):
        rows = rows[KDTree(measured_m).query(candidates_m[rows])[0] > _SAME_SPOT_M]
    return rows
