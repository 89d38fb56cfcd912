"""The paths that may reach a receiver, and the conditions under which each exists.

A *course* is a path in plan. There are four kinds: the straight line; a sequence of walls, whose
points of reflection follow by the image method; a bend round a vertical corner; and a bend over the
edge of the roof that most likely blocks the straight line.

A path exists if each wall that reflects it is higher than the path is there, and each wall that it
passes is lower. Those are its *conditions*. Of a building's two walls, only the one where the path
is lower counts. With independent heights, its chance is the product of theirs. The same course
gives a second path, which also meets the ground.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled, inlined, lean
from beamsim.base.threads import for_each
from ckm.buildings.footprints import Footprints
from ckm.buildings.launching import MOST_REFLECTIONS, Sequences, launch
from ckm.buildings.plan import (
    GroundPlan,
    chance_lower,
    distance_to,
    leave_square,
    outdoors,
    plan_of,
    square_at,
)

SPECULAR, CORNER, ROOF = range(3)
"""The kinds of course. The straight line is a specular one with no wall."""

# These are chosen.
_MOST_COURSES, _MOST_TRIED = 48, 600  # For each receiver: those kept, and the sequences tried.
_MOST_CONDITIONS = 20  # Those nearest to the receiver are listed, since there a path is lowest.
_WIDEST_BEND_RAD = 0.5  # A corner that bends a path further weakens it by over 40 dB at 28 GHz.
_MOST_CORNERS = 6
_CHUNK_RECEIVERS = 128


@dataclass(frozen=True, eq=False)
class Courses:
    """One row for each course, in the order of their receivers.

    Attributes
    ----------
    receiver, kind : array (courses,)
    walls : array (courses, MOST_REFLECTIONS)
        Those that reflect it, padded with −1. A bend has the wall that ends in its edge.
    points_m : array (courses, MOST_REFLECTIONS + 2, 3)
        The base station, the points at which the path turns, and then the receiver, repeated.
    chance, ground_chance : array (courses,)
        That of the path, and of the one that also meets the ground.
    conditions : array (courses, conditions, 3)
        A wall; the path's height over that wall's ground; and 1 if the wall must be higher, or −1
        if it must be lower. The wall −1 is padding. They are listed only on request.
    """

    receiver: NDArray
    kind: NDArray
    walls: NDArray
    points_m: NDArray
    chance: NDArray
    ground_chance: NDArray
    conditions: NDArray

    def __getitem__(self, rows: NDArray) -> "Courses":
        return Courses(*(values[rows] for values in vars(self).values()))

    @staticmethod
    def joined(parts: "list[Courses]") -> "Courses":
        return Courses(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


class Tracer:
    """Traces one town from one base station. Courses with a chance under `least` are left out.

    `lower` and `step_m` are as in `GroundPlan`, and `receiver_m` and `turn` as in `launch`.
    """

    def __init__(
        self,
        footprints: Footprints,
        lower: NDArray,
        step_m: float,
        mast_m: NDArray,
        receiver_m: float,
        least: float,
        turn: float = 0.5,
    ) -> None:
        self.plan = plan = plan_of(footprints, lower, step_m, mast_m)
        self._mast_m, self._least = np.array(mast_m, float), least
        self._sequences = launch(plan, self._mast_m, receiver_m, least, turn)
        self._corners = _silhouettes(plan, footprints.following, self._mast_m)

    def trace(self, positions_m: NDArray, ground_m: NDArray, *, listed: bool = False) -> Courses:
        """The courses to positions (receivers, 3) over the ground at z (receivers,).

        A position that lies just inside a building is moved out of it, since the map is wrong.
        """
        ends = np.column_stack([outdoors(self.plan, np.array(positions_m, float))[0], ground_m])
        town = self.plan, self._sequences, self._corners, self._mast_m, self._least
        work = partial(_trace, *town, ends, _MOST_CONDITIONS * listed)
        found = for_each(work, range(0, len(ends), _CHUNK_RECEIVERS))
        return Courses.joined([Courses(*arrays) for arrays in found])


def _silhouettes(plan: GroundPlan, following: NDArray, mast_m: NDArray) -> NDArray:
    """The corners that cast a shadow's edge, by azimuth.

    A row has the azimuth, x, y, the wall that ends there, and the side of the shadow: 1 is left.
    """
    to_m = plan.start_m[following] - mast_m[:2]

    def cross(a: NDArray, b: NDArray) -> NDArray:
        return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

    side = -cross(to_m, plan.along_m)
    next_side = cross(to_m, plan.along_m[following])
    is_convex = cross(plan.along_m, plan.along_m[following]) > 0
    rows = np.column_stack(
        [np.arctan2(*to_m.T[::-1]), plan.start_m[following], np.arange(len(to_m)), np.sign(side)]
    )[is_convex & (side * next_side > 0)]
    rows = np.vstack([rows + np.array([2 * np.pi * turns, 0, 0, 0, 0]) for turns in (-1, 0, 1)])
    return rows[np.argsort(rows[:, 0], kind="stable")]


@compiled
def _trace(
    plan: GroundPlan,
    sequences: Sequences,
    corners: NDArray,
    mast_m: NDArray,
    least: float,
    ends: NDArray,
    listed: int,
    start: int,
) -> tuple[NDArray, ...]:
    """The fields of `Courses` for a chunk of receivers. `ends` holds x, y, z and the ground's z."""
    room = _CHUNK_RECEIVERS * _MOST_COURSES
    receivers, kinds = np.zeros(room, np.int64), np.zeros(room, np.int64)
    walls = np.full((room, MOST_REFLECTIONS), -1)
    points_m = np.empty((room, MOST_REFLECTIONS + 2, 3))
    chances = np.zeros((room, 3))
    conditions = np.empty((room, listed, 3), np.float32)
    azimuths, count = corners[:, 0].copy(), 0
    for receiver in range(start, min(start + _CHUNK_RECEIVERS, len(ends))):
        x, y, z, ground_z = ends[receiver]
        column, row = square_at(plan, x, y)
        lit = sequences.first[column * plan.rows + row]
        tried = min(sequences.first[column * plan.rows + row + 1] - lit, _MOST_TRIED)
        azimuth = np.arctan2(y - mast_m[1], x - mast_m[0])
        corner = np.searchsorted(azimuths, azimuth - _WIDEST_BEND_RAD / 2)
        near = np.searchsorted(azimuths, azimuth + _WIDEST_BEND_RAD / 2) - corner
        sight, bends = count, 0
        # The attempts are the straight line, the roof that blocks it, the sequences and corners.
        for attempt in range(2 + tried + near):
            if count == sight + _MOST_COURSES or bends == _MOST_CORNERS:
                break
            kind, turns, points = SPECULAR, 0, points_m[count]
            if attempt == 1:
                kind, turns, wall = ROOF, 1, int(chances[sight, 2])
                if wall < 0 or chances[sight, 0] > 1 - least:
                    continue
                walls[count, 0] = wall
                _over_roof(plan, wall, points_m[sight], points)
            elif 2 <= attempt < 2 + tried:
                sequence = sequences.members[lit + attempt - 2]
                turns = _reflect(plan, sequences, sequence, x, y, points)
                if not turns:
                    continue
                walls[count] = sequences.walls[sequence]
            elif attempt:
                if chances[sight, 0] > 1 - least:
                    break
                kind, turns, edge = CORNER, 1, corners[corner + attempt - 2 - tried]
                if not _is_in_shadow(mast_m, edge, x, y):
                    continue
                walls[count, 0] = int(edge[3])
                points[1, 0] = edge[1]
                points[1, 1] = edge[2]
            points[0] = mast_m
            points[turns + 1 :, 0], points[turns + 1 :, 1], points[turns + 1 :, 2] = x, y, z
            enough = least if attempt else 0.0
            own = conditions[count]
            _follow(plan, kind, walls[count], points, turns, ground_z, enough, own, chances[count])
            if kind == ROOF:
                chances[count, 0] *= 1 - chances[sight, 0]
            if chances[count, 0] >= enough:
                receivers[count], kinds[count] = receiver, kind
                count, bends = count + 1, bends + (kind == CORNER)
            else:
                walls[count] = -1
    return (
        *(receivers[:count], kinds[:count], walls[:count], points_m[:count].copy()),
        *(chances[:count, 0].copy(), chances[:count, 1].copy(), conditions[:count].copy()),
    )


@lean
def _reflect(
    plan: GroundPlan, sequences: Sequences, sequence: int, x: float, y: float, points: NDArray
) -> int:
    """Fill in the points of reflection, from the receiver back. It gives their number, or 0."""
    turns = 0
    for order in range(MOST_REFLECTIONS - 1, -1, -1):
        wall = sequences.walls[sequence, order]
        if wall < 0:
            continue
        east = sequences.images_m[sequence, order, 0] - x
        north = sequences.images_m[sequence, order, 1] - y
        if east * plan.normal[wall, 0] + north * plan.normal[wall, 1] >= 0:
            return 0
        share = distance_to(plan, wall, x, y, east, north)
        if not 0 < share < 1:
            return 0
        x, y = x + share * east, y + share * north
        points[order + 1, 0], points[order + 1, 1] = x, y
        turns += 1
    return turns


@inlined
def _is_in_shadow(mast_m: NDArray, corner: NDArray, x: float, y: float) -> bool:
    """Whether (x, y) lies behind a row of `_silhouettes`, and not too far round it."""
    in_x, in_y = corner[1] - mast_m[0], corner[2] - mast_m[1]
    out_x, out_y = x - corner[1], y - corner[2]
    aside = corner[4] * (in_x * out_y - in_y * out_x)
    return 0 < aside < np.tan(_WIDEST_BEND_RAD) * (in_x * out_x + in_y * out_y)


@lean
def _over_roof(plan: GroundPlan, wall: int, line: NDArray, points: NDArray) -> None:
    """Find the bend on a wall that blocks the straight `line`, at its median height given that.

    It is where the path is shortest, as in `ckm.geometry.rays`, but not beyond the wall's ends.
    """
    east, north = line[1, 0] - line[0, 0], line[1, 1] - line[0, 1]
    share = distance_to(plan, wall, line[0, 0], line[0, 1], east, north)
    z = line[0, 2] + share * (line[1, 2] - line[0, 2])
    median, step = (1 + chance_lower(plan, wall, z)) / 2, 0
    while step < plan.lower.shape[1] and plan.lower[wall, step] < median:
        step += 1
    top_z = max(plan.ground_m[wall] + plan.step_m * step, z + plan.step_m / 2)
    along_x, along_y = plan.along_m[wall, 0], plan.along_m[wall, 1]
    weighted, total = 0.0, 0.0
    for end in range(2):
        to_x, to_y = line[end, 0] - plan.start_m[wall, 0], line[end, 1] - plan.start_m[wall, 1]
        out_m = to_x * plan.normal[wall, 0] + to_y * plan.normal[wall, 1]
        nearness = 1 / max(np.hypot(out_m, top_z - line[end, 2]), 1e-9)
        weighted += nearness * (to_x * along_x + to_y * along_y) / (along_x**2 + along_y**2)
        total += nearness
    share = min(max(weighted / total, 0.01), 0.99)
    points[1, 0] = plan.start_m[wall, 0] + share * along_x
    points[1, 1], points[1, 2] = plan.start_m[wall, 1] + share * along_y, top_z


@lean
def _follow(
    plan: GroundPlan,
    kind: int,
    walls: NDArray,
    points: NDArray,
    turns: int,
    ground_z: float,
    least: float,
    conditions: NDArray,
    found: NDArray,
) -> None:
    """Walk a course from the receiver back, and fill in its points' heights and its conditions.

    `found` gets the two chances, and the wall that is likeliest to block it. The walk ends early
    once the chance is under `least`.
    """
    length_m = 0.0
    for leg in range(turns + 1):
        length_m += np.hypot(
            points[leg + 1, 0] - points[leg, 0], points[leg + 1, 1] - points[leg, 1]
        )
    receiver_z, mast_z = points[turns + 1, 2], points[0, 2]
    slope = (mast_z - receiver_z) / max(length_m, 1e-9)
    ground_slope = (mast_z + receiver_z - 2 * ground_z) / max(length_m, 1e-9)
    chance, ground_chance, worst, blocker, count, walked_m = 1.0, 1.0, 1.0, -1, 0, 0.0
    for place in range(len(conditions)):
        conditions[place, 0] = -1
    for leg in range(turns, -1, -1):
        x, y, z = points[leg + 1, 0], points[leg + 1, 1], points[leg + 1, 2]
        leg_m = max(np.hypot(points[leg, 0] - x, points[leg, 1] - y), 1e-9)
        east, north = (points[leg, 0] - x) / leg_m, (points[leg, 1] - y) / leg_m
        if leg and kind != ROOF:
            points[leg, 2] = z + slope * leg_m
        rise = (points[leg, 2] - z) / leg_m
        column, row = square_at(plan, x, y)
        entered_m = 1e-3
        while column >= 0 and entered_m < leg_m and chance >= least:
            square = column * plan.rows + row
            left_m, column, row = leave_square(plan, column, row, x, y, east, north)
            for member in range(plan.first[square], plan.first[square + 1]):
                wall = plan.members[member]
                facing = east * plan.normal[wall, 0] + north * plan.normal[wall, 1]
                if (facing < 0) != (slope >= 0):
                    continue
                distance_m = distance_to(plan, wall, x, y, east, north)
                if not entered_m <= distance_m < min(left_m, leg_m - 1e-3):
                    continue
                passes = chance_lower(plan, wall, z + rise * distance_m)
                over_ground_m = abs(ground_slope * (walked_m + distance_m) - receiver_z + ground_z)
                chance *= passes
                ground_chance *= chance_lower(plan, wall, ground_z + over_ground_m)
                if passes < worst:
                    worst, blocker = passes, wall
                if count < len(conditions):
                    height_m = z + rise * distance_m - plan.ground_m[wall]
                    conditions[count] = float(wall), height_m, -1.0
                    count += 1
            entered_m = max(left_m, entered_m)
        walked_m += leg_m
        if chance < least:
            break
        if leg and kind != ROOF:
            wall = walls[leg - 1]
            over_ground_m = abs(ground_slope * walked_m - receiver_z + ground_z)
            chance *= 1 - chance_lower(plan, wall, points[leg, 2])
            ground_chance *= 1 - chance_lower(plan, wall, ground_z + over_ground_m)
            if len(conditions):
                count = min(count, len(conditions) - 1)
                conditions[count] = float(wall), points[leg, 2] - plan.ground_m[wall], 1.0
                count += 1
    found[0], found[1], found[2] = chance, ground_chance * (kind == SPECULAR), blocker
