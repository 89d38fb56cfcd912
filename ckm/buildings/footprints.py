"""A town's buildings as a street map has them: outlines, and perhaps some heights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from ckm.geometry.positions import described_point
from ckm.geometry.rays import dot, unit

REACH_M = 750.0
"""Chosen: buildings further than this from every base station, east or north, are left out."""

MOST_WALLS = 200_000
"""Chosen: that many in reach are about six times as many as San Francisco has."""

# Three standard deviations and a chance. They are chosen for outlines drawn from the air and
# heights counted in storeys, and not fitted to any map.
SHIFT_M, TURN_DEG, HEIGHT_SHARE, MISSING_SHARE = 1.5, 2.0, 0.2, 0.05
LOWEST_STRETCH = 0.2  # Four standard deviations down: no building turns inside out.

HANDSET_M = 1.5
"""Chosen: how high receivers are taken to be, where no label says. TR 38.901 has the same."""

# These are chosen.
_LOW_MAST_M, _ON_A_WALL_M, _BRACKET_M = 12.0, 3.0, 0.3  # The first stands for an unknown roof.
_GRID_RADIUS_M, _GRID_M, _STREET_M = 256.0, 4.0, 20.0  # The last is a margin around the town.

_OF_BUILDINGS = ("height_m", "height_error_m", "ground_m")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Footprints:
    """The walls of buildings in plan. `beamsim.read_buildings` gives them.

    Attributes
    ----------
    walls_m : array (walls, 2, 2)
        Each wall's start and end, with the building on its left. A ring's walls follow each other.
    building : array (walls,)
        The number of each wall's building, in rising order.
    height_m, height_error_m : array (buildings,)
        The height that the street map states, and its standard deviation. NaN is unknown.
    ground_m : array (buildings,)
        The z from which a building's height counts.
    name : str
        Which these are: the street map's file, or "site" for a site's own.
    error : float
        The scale of any errors that were simulated.
    credit : str
        Whom the street map must be credited to, if anyone.
    """

    walls_m: NDArray
    building: NDArray
    height_m: NDArray
    height_error_m: NDArray
    ground_m: NDArray
    name: str
    error: float = 0.0
    credit: str = ""

    def __len__(self) -> int:
        return len(self.height_m)

    def __repr__(self) -> str:
        return f"<Footprints: {len(self):,} buildings of {self.name}>"

    def __getitem__(self, buildings: NDArray) -> "Footprints":
        """Those for which `buildings` (buildings,) is True."""
        own = buildings[self.building]
        number = np.cumsum(buildings) - 1
        kept = {name: getattr(self, name)[buildings] for name in _OF_BUILDINGS}
        return replace(self, walls_m=self.walls_m[own], building=number[self.building[own]], **kept)

    @staticmethod
    def of_rings(buildings: Sequence[Sequence[NDArray]], name: str) -> "Footprints":
        """Buildings of unknown height on level ground.

        Parameters
        ----------
        buildings : sequence of sequences of arrays (corners, 2)
            Each building's closed rings: anticlockwise around it, and clockwise around a courtyard.
        name : str
            Which footprints these are.

        Returns
        -------
        Footprints
        """
        each = [np.vstack([np.stack([r[:-1], r[1:]], 1) for r in rings]) for rings in buildings]
        each = [walls[(walls[:, 0] != walls[:, 1]).any(axis=1)].astype(float) for walls in each]
        return Footprints(
            walls_m=np.vstack([np.zeros((0, 2, 2)), *each]),
            building=np.repeat(np.arange(len(each)), [len(walls) for walls in each]),
            height_m=np.full(len(each), np.nan),
            height_error_m=np.full(len(each), np.nan),
            ground_m=np.zeros(len(each)),
            name=name,
        )

    @cached_property
    def centres_m(self) -> NDArray:
        """(buildings, 2): the middle of the box around each."""
        first = np.searchsorted(self.building, np.arange(len(self)))
        low, high = (end.reduceat(self.walls_m[:, 0], first) for end in (np.minimum, np.maximum))
        return (low + high) / 2

    @cached_property
    def areas_m2(self) -> NDArray:
        """(buildings,), by the shoelace formula."""
        (x0, y0), (x1, y1) = np.moveaxis(self.walls_m - self.centres_m[self.building, None], 0, -1)
        return np.bincount(self.building, x0 * y1 - x1 * y0, len(self)) / 2

    @cached_property
    def following(self) -> NDArray:
        """(walls,): the next wall of the same ring."""
        count = len(self.building)
        starts = np.append(True, (self.walls_m[1:, 0] != self.walls_m[:-1, 1]).any(axis=1))
        starts[1:] |= np.diff(self.building) > 0
        first = np.maximum.accumulate(np.where(starts, np.arange(count), 0))
        return np.where(np.append(starts[1:], True), first, np.arange(count) + 1)

    def described(self) -> dict[str, Any]:
        """Which these are, as results say it."""
        counts = {"count": len(self), "stated_heights": int(np.isfinite(self.height_m).sum())}
        return {"source": self.name, "building_error": self.error, **counts}

    def rings(self) -> list[list[NDArray]]:
        """Each building's closed rings (corners, 2), as `of_rings` takes them."""
        buildings: list[list[NDArray]] = [[] for _ in range(len(self))]
        for last in np.flatnonzero(self.following <= np.arange(len(self.building))):
            walls = self.walls_m[self.following[last] : last + 1]
            buildings[self.building[last]].append(np.vstack([walls[:, 0], walls[-1:, 1]]))
        return buildings

    def ground_under(self, positions_m: NDArray) -> NDArray:
        """(positions,): the z of the ground, which is that of the nearest building."""
        if not self.ground_m.any():
            return np.zeros(len(positions_m))
        return self.ground_m[KDTree(self.centres_m).query(positions_m[:, :2])[1]]

    def around(self, positions_m: NDArray) -> NDArray:
        """(positions,): a building that each of a few positions lies in, or −1."""
        found = np.full(len(positions_m), -1)
        for row, position_m in enumerate(positions_m):
            (x0, y0), (x1, y1) = np.moveaxis(self.walls_m - position_m[:2], 0, -1)
            crosses_to_the_east = ((y0 > 0) != (y1 > 0)) & ((x0 * y1 > x1 * y0) == (y1 > y0))
            is_inside = np.bincount(self.building[crosses_to_the_east], minlength=len(self)) % 2
            found[row] = is_inside.argmax() if is_inside.any() else -1
        return found

    def moved(self, poses: NDArray) -> "Footprints":
        """With each building turned about its centre and shifted.

        `poses` (buildings, 3) holds the shifts in metres, and the turn in radians.
        """
        pose, centre_m = poses[self.building, None], self.centres_m[self.building, None]
        x, y = np.moveaxis(self.walls_m - centre_m, -1, 0)
        cos, sin = np.cos(pose[..., 2]), np.sin(pose[..., 2])
        turned_m = np.stack([cos * x - sin * y, sin * x + cos * y], axis=-1)
        return replace(self, walls_m=turned_m + centre_m + pose[..., :2])

    def moved_around(self, poses: NDArray, masts_m: NDArray) -> "Footprints":
        """`moved`, but a building that would come to cover a base station stays where it is."""
        covering = self.moved(poses).around(masts_m)
        buried = covering[covering != self.around(masts_m)]
        return self.moved(poses * ~np.isin(np.arange(len(self)), buried)[:, None])

    def with_errors(self, scale: float, rng: np.random.Generator) -> "Footprints":
        """As a rough map would have them, with `scale` times the errors of a traced twin's map."""
        sizes = scale * np.array([SHIFT_M, SHIFT_M, np.radians(TURN_DEG)])
        moved = self.moved(sizes * rng.standard_normal((len(self), 3)))
        stretch = rng.normal(1, scale * HEIGHT_SHARE, len(self)).clip(LOWEST_STRETCH)
        wrong = replace(moved, height_m=self.height_m * stretch, error=scale)
        return wrong[rng.random(len(self)) >= scale * MISSING_SHARE]

    def in_reach(self, masts_m: ArrayLike) -> "Footprints":
        """Those that can matter to base stations (masts, 3). There must be some, not too many."""
        masts = np.reshape(masts_m, (-1, 3))
        if not len(self):
            raise InputError("`buildings`: none is left. Give others, or lower `building_error`.")
        apart_m = np.abs(self.centres_m[:, None] - masts[:, :2]).max(axis=2)
        for mast_m, nearest_m in zip(masts, apart_m.min(axis=0), strict=True):
            if nearest_m > REACH_M:
                raise InputError(
                    f"`buildings`: the nearest is {nearest_m:,.0f} m from the base "
                    f"station at {described_point(mast_m)}. Check `origin` and the base station."
                )
        near = self[apart_m.min(axis=1) <= REACH_M]
        check_wall_count(len(near.building))
        return near._clear_of(masts)

    def _clear_of(self, masts_m: NDArray) -> "Footprints":
        """A low base station just inside an outline hangs on that wall, so the building moves."""
        poses = np.zeros((len(self), 3))
        for mast_m, building in zip(masts_m, self.around(masts_m), strict=True):
            roof_m = np.nan_to_num(self.height_m[building], nan=_LOW_MAST_M)
            if building < 0 or mast_m[2] - self.ground_m[building] >= roof_m:
                continue
            start_m, end_m = self.walls_m[self.building == building].swapaxes(0, 1) - mast_m[:2]
            along_m = end_m - start_m
            share = (-dot(start_m, along_m) / dot(along_m, along_m)).clip(0, 1)
            outward, depth_m = unit(start_m + share[:, None] * along_m)
            if depth_m.min() < _ON_A_WALL_M:
                poses[building, :2] = -outward[depth_m.argmin()] * (depth_m.min() + _BRACKET_M)
        return self.moved(poses) if poses.any() else self

    def outdoor_grid(self, mast_m: NDArray) -> NDArray:
        """(places, 3): where a handset can be, on a grid around a base station within the town."""
        corners_m = np.vstack([self.walls_m[:, 0], mast_m[:2]])
        steps_m = np.arange(-_GRID_RADIUS_M, _GRID_RADIUS_M + 1, _GRID_M)
        x, y = mast_m[:2, None] + steps_m
        # Each wall changes the winding number of the points west of it, on the rows that it spans.
        (x0, y0), (x1, y1) = np.moveaxis(self.walls_m, 0, -1)
        wall, row = np.nonzero((y0[:, None] > y) != (y1[:, None] > y))
        crossing = x0[wall] + (y[row] - y0[wall]) * (x1 - x0)[wall] / (y1 - y0)[wall]
        changes = np.zeros((len(y), len(x) + 1))
        np.add.at(changes, (row, np.searchsorted(x, crossing)), np.sign(y0 - y1)[wall])
        plan_m = np.stack(np.meshgrid(x, y), axis=-1)[changes.cumsum(axis=1)[:, :-1] <= 0]
        low, high = corners_m.min(axis=0) - _STREET_M, corners_m.max(axis=0) + _STREET_M
        plan_m = plan_m[((plan_m > low) & (plan_m < high)).all(axis=1)]
        return np.column_stack([plan_m, self.ground_under(plan_m) + HANDSET_M])

    def write(self, group: h5py.Group) -> None:
        """Store them in an HDF5 group."""
        group.attrs["error"] = self.error
        hdf5.write_text(group, "name", self.name)
        hdf5.write_text(group, "credit", self.credit)
        names = ("walls_m", "building", *_OF_BUILDINGS)
        hdf5.write_arrays(group, {name: getattr(self, name) for name in names})

    @staticmethod
    def read(group: h5py.Group) -> "Footprints":
        """What `write` stored."""
        stored = hdf5.read_arrays(group)
        building, count = stored["building"], len(stored["height_m"])
        numbered = np.array_equal(np.unique(building), np.arange(count))
        if (
            not numbered
            or (np.diff(building) < 0).any()
            or not np.isfinite(stored["walls_m"]).all()
        ):
            raise ValueError("its walls do not match its buildings")
        return Footprints(
            walls_m=stored["walls_m"].reshape(len(building), 2, 2),
            building=building.astype(int),
            **{name: stored[name].reshape(count) for name in _OF_BUILDINGS},
            name=hdf5.read_text(group, "name"),
            error=float(group.attrs["error"]),
            credit=hdf5.read_text(group, "credit"),
        )


def check_wall_count(walls: int) -> None:
    if walls > MOST_WALLS:
        raise InputError(
            f"`buildings`: {walls:,} walls are within {REACH_M:g} m of a base station, and the "
            f"limit is {MOST_WALLS:,}. Cut the street map to a smaller area, or simplify it."
        )
