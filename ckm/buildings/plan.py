"""A town as compiled code sees it: walls on a grid of squares, each with a distribution of height.

A straight leg visits the squares along it in order, and is tested only against their walls
(Amanatides and Woo, Eurographics 1987). So its cost follows its length, and not the town's size.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled, inlined, lean
from ckm.buildings.footprints import Footprints

SQUARE_M = 8.0
"""Chosen: a square then holds a few walls. The size changes speed alone."""

MOST_HITS = 64
"""Of one leg in one square. Any more are passed over."""

_MARGIN_M = 120.0  # Chosen: the grid goes this far beyond the outermost wall and the base station.
_TOUCH_M = 1e-4  # A leg that starts or ends on a wall does not cross it.
# Chosen: a position that the map has indoors is sought outdoors, up to 6 m away.
_WAYS_OUT_M, _DIRECTIONS_OUT = np.array([0.7, 1.5, 2.5, 4.0, 6.0]), 12


class GroundPlan(NamedTuple):
    """Walls run from `start_m` to `start_m + along_m`, and their `normal` points outdoors.

    Square (i, j) has the number i·rows + j, and holds the walls `members[first[k]:first[k + 1]]`.
    `lower[w, i]` is the chance that wall w rises less than i·step_m over its `ground_m`.
    """

    start_m: NDArray
    along_m: NDArray
    normal: NDArray
    ground_m: NDArray
    lower: NDArray
    step_m: float
    west_m: float
    south_m: float
    columns: int
    rows: int
    first: NDArray
    members: NDArray


def plan_of(footprints: Footprints, lower: NDArray, step_m: float, mast_m: NDArray) -> GroundPlan:
    """Lay a grid over the walls and the base station."""
    start_m, end_m = (np.ascontiguousarray(footprints.walls_m[:, end]) for end in (0, 1))
    along_m = end_m - start_m
    normal = along_m[:, ::-1] * [1, -1] / np.linalg.norm(along_m, axis=1, keepdims=True)
    corners_m = np.vstack([start_m, mast_m[:2]])
    corner_m = corners_m.min(axis=0) - _MARGIN_M
    columns, rows = ((corners_m.max(axis=0) + _MARGIN_M - corner_m) // SQUARE_M + 1).astype(int)

    # A wall is listed in every square of the box around it, and on a border in both.
    low = ((np.minimum(start_m, end_m) - _TOUCH_M - corner_m) // SQUARE_M).astype(int)
    high = ((np.maximum(start_m, end_m) + _TOUCH_M - corner_m) // SQUARE_M).astype(int)
    width, depth = (high - low + 1).T
    wall = np.repeat(np.arange(len(start_m)), width * depth)
    east, north = np.divmod(np.arange(len(wall)) - np.searchsorted(wall, wall), depth[wall])
    square = (low[wall, 0] + east) * rows + low[wall, 1] + north
    order = np.argsort(square, kind="stable")
    return GroundPlan(
        start_m=start_m,
        along_m=along_m,
        normal=np.ascontiguousarray(normal),
        ground_m=footprints.ground_m[footprints.building],
        lower=np.ascontiguousarray(lower, np.float32),
        step_m=float(step_m),
        west_m=float(corner_m[0]),
        south_m=float(corner_m[1]),
        columns=int(columns),
        rows=int(rows),
        first=np.searchsorted(square[order], np.arange(columns * rows + 1)),
        members=wall[order],
    )


@inlined
def chance_lower(plan: GroundPlan, wall: int, z_m: float) -> float:
    """The chance that a wall's top is under `z_m`."""
    place = min(max((z_m - plan.ground_m[wall]) / plan.step_m, 0.0), plan.lower.shape[1] - 1.001)
    step = int(place)
    below = plan.lower[wall, step]
    return below + (place - step) * (plan.lower[wall, step + 1] - below)


@inlined
def square_at(plan: GroundPlan, x: float, y: float) -> tuple[int, int]:
    """The column and the row of the nearest square."""
    column = int(min(max((x - plan.west_m) / SQUARE_M, 0.0), plan.columns - 1.0))
    return column, int(min(max((y - plan.south_m) / SQUARE_M, 0.0), plan.rows - 1.0))


@inlined
def leave_square(
    plan: GroundPlan, column: int, row: int, x: float, y: float, east: float, north: float
) -> tuple[float, int, int]:
    """How far from (x, y) a ray along (east, north) leaves a square, and the square it enters.

    The column is −1 if it leaves the grid.
    """
    across = (plan.west_m + (column + (east > 0)) * SQUARE_M - x) / east if east else np.inf
    up = (plan.south_m + (row + (north > 0)) * SQUARE_M - y) / north if north else np.inf
    if across < up:
        column += 1 if east > 0 else -1
    else:
        row += 1 if north > 0 else -1
    is_inside = 0 <= column < plan.columns and 0 <= row < plan.rows
    return min(across, up), column if is_inside else -1, row


@inlined
def distance_to(
    plan: GroundPlan, wall: int, x: float, y: float, east: float, north: float
) -> float:
    """How far from (x, y) a ray along (east, north) meets a wall, or −1."""
    along_x, along_y = plan.along_m[wall, 0], plan.along_m[wall, 1]
    to_x, to_y = plan.start_m[wall, 0] - x, plan.start_m[wall, 1] - y
    slant, share = east * along_y - north * along_x, to_x * north - to_y * east
    if not (0 <= share < slant or slant < share <= 0):
        return -1.0
    distance = (to_x * along_y - to_y * along_x) / slant
    return distance if distance > _TOUCH_M else -1.0


@lean
def is_indoors(plan: GroundPlan, x: float, y: float) -> bool:
    """Whether a ray to the east leaves more buildings than it enters."""
    column, row = square_at(plan, x, y)
    winding, entered = 0, 0.0
    while column >= 0:
        square = column * plan.rows + row
        left, column, row = leave_square(plan, column, row, x, y, 1.0, 0.0)
        for member in range(plan.first[square], plan.first[square + 1]):
            wall = plan.members[member]
            if entered <= distance_to(plan, wall, x, y, 1.0, 0.0) < left:
                winding += 1 if plan.normal[wall, 0] > 0 else -1
        entered = max(left, 0.0)
    return winding > 0


@compiled
def outdoors(plan: GroundPlan, positions_m: NDArray) -> tuple[NDArray, NDArray]:
    """Positions (receivers, 3) moved out of the walls nearby, and which are too deep for that."""
    moved_m = positions_m.copy()
    is_deep = np.zeros(len(positions_m), np.bool_)
    for receiver in range(len(positions_m)):
        x, y = positions_m[receiver, 0], positions_m[receiver, 1]
        is_deep[receiver] = is_indoors(plan, x, y)
        for attempt in range(len(_WAYS_OUT_M) * _DIRECTIONS_OUT):
            if not is_deep[receiver]:
                break
            way_m, angle = _WAYS_OUT_M[attempt // _DIRECTIONS_OUT], attempt * 2 * np.pi
            east = np.cos(angle / _DIRECTIONS_OUT)
            north = np.sin(angle / _DIRECTIONS_OUT)
            if not is_indoors(plan, x + way_m * east, y + way_m * north):
                moved_m[receiver, 0], moved_m[receiver, 1] = x + way_m * east, y + way_m * north
                is_deep[receiver] = False
    return moved_m, is_deep
