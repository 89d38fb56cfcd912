"""The evidence on whether each candidate path reaches a position, as `visibility` takes it.

A path that arrived proves free space along its last leg, and an obstacle shadows what lies behind
it. So each candidate is carried to each nearby label, which is described by where it lies along the
ray and across it, whether it measured that path, and whether it could have. It also matters whether
the walls or the twin expect the path at that label, since only then does its absence speak against
them.

Lengths count in the path's own length or in the labels' spacing, and gains against each other. So
the features suit a room as they do a city, in any unit of power. Their constants only scale them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled, inlined
from ckm.anchor.candidates import Candidates
from ckm.geometry.carrying import Vector, carry, dot, plus, vector
from ckm.geometry.rays import ALONG_DISCOUNT, CarriedPaths, as_measured, unit

PAIR_FEATURES, SHAPE_FEATURES = 17, 10
_WIDTHS_RAD = 0.005, 0.015, 0.045  # The angles within which two paths count as alike.
_SAME_BEAM_RAD = 0.02  # Chosen: a candidate joins the group of the first that leaves so near.


@dataclass(frozen=True, eq=False)
class PathEvidence:
    """Features at some positions. Spare candidates are not `present` (receivers, candidates).

    Attributes
    ----------
    of_site : array (receivers, features)
    of_candidates : array (receivers, candidates, features)
    of_pairs : array (receivers, candidates, neighbours, `PAIR_FEATURES`)
    departure, measured : array (receivers, candidates, 3)
        Each candidate's direction, and the same as the labels' array measures it.
    """

    of_site: NDArray
    of_candidates: NDArray
    of_pairs: NDArray
    present: NDArray
    departure: NDArray
    measured: NDArray


def shape_features(
    found: Candidates, there: CarriedPaths, power: NDArray, positions_m: NDArray, range_m: float
) -> NDArray:
    """(receivers, candidates, `SHAPE_FEATURES`): what a candidate's own geometry and gain say."""
    toward, distance_m = unit(positions_m[:, None])
    departure, length_m = there.departure[:, :, 0], there.length_m[..., 0]
    aside = unit(departure - toward)[1]
    columns = [
        np.arange(power.shape[1]) == 0,
        np.log10((power / power[:, :1].clip(1e-300)).clip(1e-6, 10)) / 2,
        np.log(length_m / distance_m).clip(0, 3),
        np.log(distance_m / range_m).clip(-3, 2),
        aside / (aside + 0.05),
        aside,
        np.sqrt(np.abs(departure[..., 2])),
        found.is_bent,
        found.is_over_a_roof,
        found.is_behind_its_wall(positions_m),
    ]
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32)


def claims(
    found: Candidates, positions_m: NDArray, chance: NDArray, axis: NDArray | None
) -> NDArray:
    """(labels, candidates, 4): the departures that a source expects at labels, and how surely."""
    departure = as_measured(found.at(positions_m).departure[:, :, 0], axis)
    return np.dstack([departure, chance * found.present])


def groups_of(measured: NDArray) -> tuple[NDArray, NDArray]:
    """An order (receivers, candidates) by group, and in that order each one's group.

    Candidates of one group are mostly guesses at one path, and so exclude each other.
    """
    is_near = unit(measured[:, :, None] - measured[:, None])[1] < _SAME_BEAM_RAD
    first = is_near.argmax(axis=2)
    group = np.take_along_axis(first, first, axis=1)
    order = np.argsort(group, axis=1, kind="stable")
    return order, np.take_along_axis(group, order, axis=1)


@inlined
def _soft(x: float) -> float:
    return x / (1 + abs(x))


@inlined
def _stronger(ratio: float) -> float:
    """From −1 to 1 as a ratio of powers rises. It is 1/3 at 12 dB."""
    return 1 - 2 / (1 + np.sqrt(np.sqrt(ratio)))


@inlined
def _alike(squared: float, width: float) -> float:
    return 1 / (1 + squared / (2 * width**2)) ** 2


@inlined
def _claimed(claimed: NDArray, label: int, departure: Vector) -> float:
    total = 0.0
    for path in range(claimed.shape[1]):
        east, north = claimed[label, path, 0] - departure[0], claimed[label, path, 1] - departure[1]
        squared = east**2 + north**2 + (claimed[label, path, 2] - departure[2]) ** 2
        if squared < 0.01:
            total += claimed[label, path, 3] * _alike(squared, _WIDTHS_RAD[1])
    return min(total, 1.5)


@compiled
def pair_features(
    rays: NDArray,
    power: NDArray,
    positions_m: NDArray,
    neighbours: NDArray,
    facts: NDArray,
    measured: NDArray,
    axis: NDArray,
    by_walls: NDArray,
    by_twin: NDArray,
    spacing_m: float,
) -> NDArray:
    """(receivers, candidates, neighbours, `PAIR_FEATURES`).

    `rays` has a row for each candidate, whose `power` (receivers, candidates) is that at its own
    receiver. `facts` and `measured` are as in `LabelIndex`, and the two sources' as `claims` gives.
    """
    receivers, count = power.shape
    features = np.zeros((receivers, count, neighbours.shape[1], PAIR_FEATURES), np.float32)
    unmeasured = axis[0], axis[1], axis[2]
    for ray in range(receivers * count):
        row, column = divmod(ray, count)
        if not power[row, column]:
            continue
        position = vector(positions_m, row, 0)
        length_m, _, arrival, _ = carry(rays, ray, position)
        flat = max(np.hypot(arrival[0], arrival[1]), 1e-9)
        for rank in range(neighbours.shape[1]):
            label = neighbours[row, rank]
            east, north = facts[label, 0] - position[0], facts[label, 1] - position[1]
            along = (east * arrival[0] + north * arrival[1]) / flat
            across = (east * arrival[1] - north * arrival[0]) / flat
            there_m, departure, arriving, scale = carry(rays, ray, vector(facts, label, 0))
            departure = plus(departure, -dot(departure, unmeasured), unmeasured)
            expected = power[row, column] * scale**2

            tight, close, loose, whole, excess = 0.0, 0.0, 0.0, 0.0, 0.0
            for path in range(measured.shape[1]):
                if not measured[label, path, 6]:
                    break
                squared = 0.0
                for k in range(3):
                    squared += (measured[label, path, k] - departure[k]) ** 2
                if squared > 0.03:
                    continue
                stronger = _stronger(measured[label, path, 6] / expected)
                match = _alike(squared, _WIDTHS_RAD[2]) * (1 - stronger**2)
                if match > loose:
                    loose, excess = match, match * stronger
                tight = max(tight, _alike(squared, _WIDTHS_RAD[0]) * (1 - stronger**2))
                close = max(close, _alike(squared, _WIDTHS_RAD[1]) * (1 - stronger**2))
                turn = (measured[label, path, 3] - arriving[0]) ** 2
                turn += (measured[label, path, 4] - arriving[1]) ** 2
                longer = (measured[label, path, 5] / there_m - 1) ** 2
                whole = max(whole, _alike(squared + longer / 4 + turn / 100, _WIDTHS_RAD[1]))

            gap = across**2 + (ALONG_DISCOUNT * along) ** 2
            values = (
                np.log(gap / spacing_m**2 + 0.01) / 4,
                _soft(np.sqrt(gap) / (0.05 * length_m)),
                _soft(along / (0.15 * length_m)),
                _soft(along / (2 * spacing_m)),
                _soft(across / (0.7 * spacing_m)),
                _soft(abs(across) / (0.01 * length_m)),
                tight,
                close,
                loose,
                whole,
                2 * excess,
                _stronger(expected / facts[label, 3]),
                _stronger(expected / facts[label, 4]) if facts[label, 4] else 0.0,
                1.0 - (facts[label, 4] > 0),
                facts[label, 5],
                _claimed(by_walls, label, departure),
                _claimed(by_twin, label, departure),
            )
            for k in range(PAIR_FEATURES):
                features[row, column, rank, k] = values[k]
    return features
