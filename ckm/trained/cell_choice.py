"""Choosing the cell that should serve each position.

A cell is worth the capacity that it is expected to give. The anchor map's forecast holds the chance
that no path arrives, so it says that by itself. Any other map always predicts a path, so its cell
is worth nothing where the nearest label heard nothing. A method without a map has no paths to
weigh, and takes the mean capacity of the nearest labels.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.surroundings import surroundings_of
from ckm.maps.interface import BaseMap, in_chunks
from ckm.radio.forecast import scenario_capacity
from ckm.radio.link import Link

# These are chosen.
_NEIGHBOURS, _NEAREST_M = 6, 1.0  # Labels weigh as 1/distance³, and none counts as nearer.
_SURVEYED_SHARE = 0.95  # This share of a cell's own labels must count as within its survey.
_UNREACHED = 1e-3  # It ranks the cells where none reaches.


@dataclass(frozen=True, eq=False)
class CellEvidence:
    """What is known of one cell: its labels' places (labels, 3) and capacities, and perhaps a map.

    A label that heard nothing has the capacity 0. With a `model`, only that fact is used.
    """

    positions_m: NDArray
    capacity: NDArray
    model: BaseMap | None = None
    link: Link | None = None

    @staticmethod
    def of_map(model: BaseMap, link: Link, silent_m: NDArray) -> "CellEvidence":
        """`silent_m` (labels, 3) are the places at which nothing was heard."""
        survey = model.survey_
        heard_m = np.vstack(
            [survey.positions_m, surroundings_of(model).places_m(survey.transmitter_m)]
        )
        heard = np.repeat([1.0, 0.0], [len(heard_m), len(silent_m)])
        return CellEvidence(np.vstack([heard_m, silent_m]), heard, model, link)


def best_cells(cells: Sequence[CellEvidence], positions_m: NDArray) -> NDArray:
    """(receivers,): the index of the cell that is worth most at each position."""
    labelled_m = np.vstack([cell.positions_m for cell in cells])
    return np.argmax([_worth(cell, labelled_m, positions_m) for cell in cells], axis=0)


def nearest_masts(masts_m: Sequence[NDArray], positions_m: NDArray) -> NDArray:
    """(receivers,): the index of the nearest base station."""
    return KDTree(np.array(masts_m)).query(positions_m)[1]


def from_own_cells(
    cell: NDArray, answer: Callable[[int, NDArray], Mapping[str, NDArray]]
) -> dict[str, NDArray]:
    """Each receiver's rows of the arrays that `answer(index, rows)` gives for its `cell`.

    An array that some cell lacks is left out.
    """
    parts = [answer(int(index), np.flatnonzero(cell == index)) for index in np.unique(cell)]
    back = np.argsort(np.argsort(cell, kind="stable"))
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts])[back] for name in shared}


def _worth(cell: CellEvidence, labelled_m: NDArray, positions_m: NDArray) -> NDArray:
    beyond_m = _beyond_survey(cell.positions_m, labelled_m)
    tree = KDTree(np.vstack([cell.positions_m, beyond_m]))
    distance_m, near = tree.query(positions_m, range(1, min(_NEIGHBOURS, tree.n) + 1))
    capacity = np.append(cell.capacity, np.zeros(len(beyond_m)))[near]
    if cell.model is None or cell.link is None:
        return np.average(capacity, axis=1, weights=distance_m.clip(_NEAREST_M) ** -3)
    is_surveyed = near[:, 0] < len(cell.capacity)
    reaches = is_surveyed if cell.model.forecasts_outage else capacity[:, 0] > 0
    expected = [_expected(cell.model, cell.link, chunk) for chunk in in_chunks(positions_m)]
    return np.where(reaches, 1, _UNREACHED) * np.concatenate(expected)


def _beyond_survey(own_m: NDArray, labelled_m: NDArray) -> NDArray:
    """The labelled places far from a cell's own, which count as places that it does not reach.

    A log has no row for a cell that was not heard, so only the other cells' rows can say so.
    """
    tree, rank = KDTree(own_m), min(_NEIGHBOURS + 1, len(own_m))
    reach_m = np.quantile(tree.query(own_m, [rank])[0], _SURVEYED_SHARE)
    return labelled_m[tree.query(labelled_m)[0] > reach_m]


def _expected(model: BaseMap, link: Link, positions_m: NDArray) -> NDArray:
    """The expected capacity (receivers,) of the map's beam, in nats."""
    forecast = model.forecast(positions_m)
    capacity = scenario_capacity(forecast, link, forecast.beams(link))[..., 0]
    return (forecast.weight * capacity).sum(axis=1) / forecast.weight.sum(axis=1).clip(1e-30)
