"""Where receivers can be, and where they cannot, such as inside buildings."""

from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import distance_transform_edt
from scipy.spatial import KDTree

from beamsim.base import hdf5
from ckm.geometry.positions import Area, as_positions

# Chosen: a narrower gap between places is a kerb, or a gap in the sample.
_NARROWEST_BUILDING_M = 6.0
_MOST_CELLS_ACROSS = 2048


@dataclass(frozen=True, eq=False)
class Outdoors:
    """A plan of square cells, of which `empty` (x, y) marks those with no place for a receiver.

    Nothing is known beyond `area`, the hull of the places.
    """

    corner_m: NDArray
    cell_m: float
    empty: NDArray
    area: Area

    @staticmethod
    def around(positions_m: NDArray) -> "Outdoors | None":
        """From positions (places, 3) on a grid or at random. None if they are too few to tell."""
        plan = np.unique(positions_m[:, :2], axis=0)
        if len(plan) < 4:
            return None
        # Each place stands for a disc. This radius is 0.75 steps of a square grid, whose discs
        # then just overlap, and leaves about 2% of a random sample's region bare.
        second_m = KDTree(plan).query(plan, [3])[0]
        reach_m = 0.75 * np.quantile(second_m, 0.99)
        closing_m = max(reach_m, _NARROWEST_BUILDING_M / 2)
        extent_m = np.ptp(plan, axis=0) + 4 * closing_m
        cell_m = max(reach_m / 3, extent_m.max() / _MOST_CELLS_ACROSS)
        corner_m = plan.min(axis=0) - 2 * closing_m
        bare = np.ones((extent_m // cell_m).astype(int) + 1, bool)
        bare[tuple(((plan - corner_m) // cell_m).astype(int).T)] = False
        # A morphological closing: find what is far from all places, then grow it back to the discs.
        empty = distance_transform_edt(bare) * cell_m > closing_m + cell_m / 2
        if closing_m > reach_m:
            empty = distance_transform_edt(~empty) * cell_m <= closing_m - reach_m
        return Outdoors(corner_m, float(cell_m), empty, Area.around(positions_m))

    def excludes(self, positions_m: NDArray) -> NDArray:
        """(receivers,): True for a position in a gap between the places."""
        cells = (positions_m[:, :2] - self.corner_m) // self.cell_m
        x, y = cells.clip(0, np.array(self.empty.shape) - 1).astype(int).T
        return self.empty[x, y] & ~self.area.excludes(positions_m)

    def write(self, group: h5py.Group) -> None:
        arrays: dict[str, ArrayLike] = {
            "corner_m": self.corner_m,
            "cell_m": self.cell_m,
            "empty": self.empty,
        }
        hdf5.write_arrays(group, arrays)
        self.area.write(group.create_group("area"))

    @staticmethod
    def read(group: h5py.Group) -> "Outdoors":
        corner_m, cell_m, empty = (
            hdf5.read_array(group, k) for k in ("corner_m", "cell_m", "empty")
        )
        if empty.ndim != 2 or not empty.size or not cell_m.item() > 0:
            raise ValueError("its plan of places is not a grid")
        return Outdoors(
            corner_m.reshape(2), cell_m.item(), empty.astype(bool), Area.read(group["area"])
        )


def as_places(places_m: ArrayLike) -> NDArray:
    """Checked positions (places, 3), less those that a tracer left without coordinates."""
    places = np.asarray(places_m, float)
    return as_positions(places[~np.isnan(places).any(axis=1)] if places.ndim == 2 else places)


def fills_a_grid(positions_m: NDArray) -> bool:
    """Whether positions (receivers, 3) are a tracer's grid, and not a sample of one or a drive.

    On a square grid, all but those at an edge have four neighbours at one and the same distance.
    """
    plan = np.unique(positions_m[:, :2], axis=0)
    if len(plan) < 5:
        return False
    first_m, fourth_m = KDTree(plan).query(plan, [2, 5])[0].T
    return bool(np.mean(fourth_m < 1.01 * np.median(first_m)) > 0.5)
