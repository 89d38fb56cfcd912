"""Finding the sequences of walls that may reflect a path, and the squares that each one lights.

Walls are vertical, so a path's course in plan depends on no height. Along it, a path of length L
falls in a straight line from the mast at z₀ to the receiver at z₁:

    z(s) = z₀ + (z₁ − z₀)·s/L.

Rays are launched in plan, as in vertical-plane launching (Liang and Bertoni, IEEE Trans. Antennas
and Propagation 46, 1998). At a wall, a ray both reflects and passes over. It does not know its L
yet, so it carries a chance for each band of lengths: the product of P(wall is higher than z) over
its reflections, and of P(wall is lower) over the walls by which it leaves a roof. It ends when no
length that it can still have is likely.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from beamsim.base.threads import for_each
from ckm.buildings.plan import (
    MOST_HITS,
    GroundPlan,
    chance_lower,
    distance_to,
    leave_square,
    square_at,
)

MOST_REFLECTIONS = 4
"""Chosen: at walls. The fourth gives the best path for about 1% of a city's capacity."""

# These are chosen.
_RAYS = 1024  # They are 1.5 m apart after 250 m. Twice as many add under 0.001 of capacity.
_BANDS_M = np.append(0, np.geomspace(15, 1200, 28))  # The limits of the bands of lengths.
_BOUNCE = 0.6  # A path counts for this much less with each reflection, since it is weaker.
_MOST_RAYS = 15_000  # Of one order. Beyond that only the likeliest go on, which bounds the work.
_CHUNK_RAYS = 2000


class Sequences(NamedTuple):
    """`walls` (sequences, MOST_REFLECTIONS) is padded with −1.

    `images_m` (sequences, MOST_REFLECTIONS, 2) holds the base station's image after each of them.
    Square k is lit by `members[first[k]:first[k + 1]]`, the likeliest first.
    """

    walls: NDArray
    images_m: NDArray
    first: NDArray
    members: NDArray


def launch(
    plan: GroundPlan, mast_m: NDArray, receiver_m: float, least: float, turn: float = 0.5
) -> Sequences:
    """The sequences with a chance of over `least`, for receivers so high above the ground.

    The rays are turned by the share `turn` of the angle between them.
    """
    angle = (np.arange(_RAYS) + turn) * 2 * np.pi / _RAYS
    rays = np.column_stack([np.tile([*mast_m[:2], 0], (_RAYS, 1)), np.cos(angle), np.sin(angle)])
    chance: NDArray = np.ones((_RAYS, len(_BANDS_M) - 1), np.float32)
    sequence: NDArray = np.zeros(_RAYS, int)
    walls: NDArray = np.full((1, MOST_REFLECTIONS), -1)
    images_m = np.tile(mast_m[:2].astype(float), (1, MOST_REFLECTIONS, 1))
    lit = []
    for order in range(MOST_REFLECTIONS + 1):
        settings = float(mast_m[2]), float(receiver_m), least, order < MOST_REFLECTIONS
        # A chunk holds whole sequences, so that none lights a square twice.
        starts = np.unique(np.searchsorted(sequence, sequence[::_CHUNK_RAYS]))
        spans = list(zip(starts, [*starts[1:], len(rays)], strict=True))
        marched = for_each(partial(_march, plan, rays, chance, sequence, *settings), spans)
        marks, reflected, chance = (np.concatenate(part) for part in zip(*marched, strict=True))
        if order:
            lit.append(marks)
        if not len(reflected):
            break
        kept = np.argsort(-chance.max(axis=1), kind="stable")[:_MOST_RAYS]
        key = reflected[kept, 0].astype(int) * len(plan.start_m) + reflected[kept, 1].astype(int)
        kept = kept[np.argsort(key, kind="stable")]
        keys, sequence = np.unique(np.sort(key), return_inverse=True)
        rays = reflected[kept, 2:].copy()
        chance = chance[kept]
        sequence = sequence + len(walls)

        parent, wall = np.divmod(keys, len(plan.start_m))
        longer, further_m = walls[parent], images_m[parent]
        source_m, normal = further_m[:, max(order - 1, 0)], plan.normal[wall]
        ahead_m = ((source_m - plan.start_m[wall]) * normal).sum(axis=1, keepdims=True)
        longer[:, order], further_m[:, order] = wall, source_m - 2 * ahead_m * normal
        walls, images_m = np.vstack([walls, longer]), np.vstack([images_m, further_m])

    square, member, likelihood = np.vstack([np.zeros((0, 3)), *lit]).T
    by_square = np.argsort(square - likelihood / 2, kind="stable")
    first = np.searchsorted(square[by_square], np.arange(plan.columns * plan.rows + 1))
    return Sequences(walls, images_m, first, member[by_square].astype(np.int32))


@compiled
def _march(
    plan: GroundPlan,
    rays: NDArray,
    chances: NDArray,
    sequence: NDArray,
    mast_z: float,
    receiver_m: float,
    least: float,
    reflects: bool,
    span: tuple[int, int],
) -> tuple[NDArray, NDArray, NDArray]:
    """Follow some rays, each a row of x, y, the length so far, and a direction.

    It gives rows of a square, the sequence that lights it and its chance; rows of a sequence, a
    wall and the ray that it reflects; and those rays' chances.
    """
    marks, reflected, passed_on = [0.0][:0], [0.0][:0], [np.float32(0)][:0]
    lit_by = np.full(plan.columns * plan.rows, -1)
    mark_of = np.zeros(plan.columns * plan.rows, np.int64)
    hits_m, hit_walls = np.zeros(MOST_HITS), np.zeros(MOST_HITS, np.int64)
    bands = len(_BANDS_M) - 1
    chance, bounced = np.zeros(bands, np.float32), np.zeros(bands, np.float32)
    for ray in range(span[0], span[1]):
        x, y, before_m, east, north = rays[ray]
        chance[:] = chances[ray]
        column, row = square_at(plan, x, y)
        entered_m, band, last = 0.0, 0, bands
        while column >= 0:
            while band < last and _BANDS_M[band + 1] < before_m + entered_m:
                band += 1
            while last > band and chance[last - 1] < least:
                last -= 1
            if band == last:
                break
            square = column * plan.rows + row
            left_m, column, row = leave_square(plan, column, row, x, y, east, north)
            here = max(chance[band], chance[min(band + 1, last - 1)])
            if here >= least and lit_by[square] == sequence[ray]:
                marks[mark_of[square]] = max(marks[mark_of[square]], here)
            elif here >= least:
                marks.extend((float(square), float(sequence[ray]), np.float64(here)))
                lit_by[square] = sequence[ray]
                mark_of[square] = len(marks) - 1

            count = 0  # The walls that the ray meets in this square, sorted by insertion.
            for member in range(plan.first[square], plan.first[square + 1]):
                distance_m = distance_to(plan, plan.members[member], x, y, east, north)
                if entered_m <= distance_m < left_m and count < MOST_HITS:
                    place = count
                    while place and hits_m[place - 1] > distance_m:
                        hits_m[place], hit_walls[place] = hits_m[place - 1], hit_walls[place - 1]
                        place -= 1
                    hits_m[place], hit_walls[place] = distance_m, plan.members[member]
                    count += 1
            entered_m = max(left_m, 0.0)

            for hit in range(count):
                wall, length_m = hit_walls[hit], before_m + hits_m[hit]
                facing = east * plan.normal[wall, 0] + north * plan.normal[wall, 1]
                fall_m = plan.ground_m[wall] + receiver_m - mast_z
                if facing > 0:  # Of each band, the length that keeps the path highest.
                    for k in range(band, last):
                        z_m = mast_z + fall_m * min(length_m / _BANDS_M[k + 1], 1.0)
                        chance[k] *= chance_lower(plan, wall, z_m)
                elif reflects:  # And here the one that keeps it lowest.
                    bounced[:] = 0
                    for k in range(band, last):
                        z_m = mast_z + fall_m * length_m / max(_BANDS_M[k], length_m)
                        bounced[k] = _BOUNCE * chance[k] * (1 - chance_lower(plan, wall, z_m))
                    if bounced.max() >= least:
                        reflected.extend((float(sequence[ray]), float(wall)))
                        reflected.extend(
                            (x + hits_m[hit] * east, y + hits_m[hit] * north, length_m)
                        )
                        reflected.append(east - 2 * facing * plan.normal[wall, 0])
                        reflected.append(north - 2 * facing * plan.normal[wall, 1])
                        passed_on.extend(bounced)
    return (
        np.array(marks).reshape(-1, 3),
        np.array(reflected).reshape(-1, 7),
        np.array(passed_on).reshape(-1, bands),
    )
