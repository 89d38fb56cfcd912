"""The labelled paths, indexed to answer: which might reach here, and on what evidence?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor import visibility
from ckm.anchor.rays import Carried, dot, unit
from ckm.anchor.readings import by_receiver
from ckm.anchor.sources import Sources
from ckm.positions import spacing

NEIGHBOURS = 16  # Votes fall with the cube of distance, so further ones would not be heard.


@dataclass(frozen=True, eq=False)
class Candidates:
    """One column per family, line of sight first.

    `family` (receivers, candidates) is −2 in a spare column, and `path` is the labelled path that
    stands for the family. Its `rays` (receivers, candidates, guesses) are `carried` to the
    receiver, where they have an `amplitude` and the `evidence` for being visible.
    """

    family: NDArray
    path: NDArray
    rays: NDArray
    carried: Carried
    amplitude: NDArray
    evidence: NDArray


class Atlas:
    """Positions here are relative to the base station."""

    def __init__(self, sources: Sources) -> None:
        self.sources, self.tree = sources, KDTree(sources.positions_m)
        heard_m = sources.positions_m[np.unique(sources.owner)]
        self.range_m = float(np.median(unit(heard_m)[1]))
        self.spacing_m = spacing(sources.positions_m) or self.range_m

        self._paths = 1 + by_receiver(sources.owner, self.tree.n)
        self._all_families = np.where(self._paths > 0, sources.family[self._paths], -1)
        families, self._leaders = _distinct(self._all_families, self._paths, self._paths.shape[1])
        self.families = families[:, : (families >= 0).sum(axis=1).max()].astype(np.int32)
        in_sight, column = np.nonzero(self.families == 0)
        self._sight_paths = self._leaders[in_sight, column] if len(in_sight) else np.zeros(1, int)
        self._sight_tree = KDTree(sources.rays.receiver_m[self._sight_paths * sources.guesses])

        self._heading = sources.heading.astype(np.float32)
        # A single mirror bisects the base station and its image a: x is behind it if 2a·x > |a|².
        anchor_m = sources.rays.anchor_m
        self._wall = 2 * anchor_m / unit(anchor_m)[1][:, None] ** 2 * sources.one_wall[:, None]

    def neighbours(self, positions_m: NDArray, *, skip_nearest: bool = False) -> NDArray:
        ranks = range(1 + skip_nearest, min(NEIGHBOURS + skip_nearest, self.tree.n) + 1)
        return self.tree.query(positions_m, ranks)[1]

    def candidates(self, positions_m: NDArray, neighbours: NDArray, count: int) -> Candidates:
        """The `count` most promising families of the neighbours (receivers, K)."""
        sources, places = self.sources, positions_m[:, None, None]
        offset = (sources.positions_m[neighbours, :2] - positions_m[:, None, :2]) / self.spacing_m
        offset = offset.astype(np.float32)
        family, path = self._shortlist(neighbours, offset, count - 1)
        family = np.column_stack([np.zeros(len(family), np.int32), family])
        path = np.column_stack([self._sight_paths[self._sight_tree.query(positions_m)[1]], path])
        rays = path[..., None] * sources.guesses + np.arange(sources.guesses)
        carried = sources.rays.carry(rays, places)
        amplitude = np.abs(sources.gain[rays]) * carried.scale

        sees = np.zeros((*family.shape, neighbours.shape[1]), bool)
        for column in self.families.T:
            sees |= family[..., None] == column[neighbours][:, None, :]
        lacks = (~sees).astype(np.float32)
        if np.isfinite(sources.floor_db[0]):
            lacks *= visibility.audible(amplitude, sources.floor_db[neighbours])
        heading = unit(carried.arrival[..., :2])[0].astype(np.float32).reshape(len(rays), -1, 2)
        sideways = heading[..., ::-1] * np.array([1, -1], np.float32)
        evidence = visibility.evidence(
            along=(heading @ offset.swapaxes(1, 2)).reshape(*rays.shape, -1),
            across=(sideways @ offset.swapaxes(1, 2)).reshape(*rays.shape, -1),
            has=sees.astype(np.float32),
            lacks=lacks,
            diffracted=sources.rays.diffracted[rays],
            behind=dot(self._wall[rays], places) > 1,
            reach=np.log(carried.length_m / self.range_m),
        )
        return Candidates(family, path, rays, carried, amplitude, evidence)

    def relatives(self, path: NDArray) -> NDArray:
        """(..., members): the paths of the same family at the same receiver, padded with −1."""
        owner = self.sources.owner[path - 1]
        same = self._all_families[owner] == self.sources.family[path][..., None]
        members = -np.sort(-np.where(same & (path > 0)[..., None], self._paths[owner], -1), axis=-1)
        members[path == 0, 0] = 0
        return members[..., : (members >= 0).sum(axis=-1).max()]

    def _shortlist(
        self, neighbours: NDArray, offset: NDArray, count: int
    ) -> tuple[NDArray, NDArray]:
        """Prefer strong paths that passed close by.

        The cost is log(miss + 0.3) − excess/40 dB, for a miss in spacings as `visibility` counts
        it. So a path 28 dB weaker must pass twice as close, and within 0.3 closeness stops paying.
        """
        width = min(count, self.families.shape[1])
        family, path = self.families[:, :width][neighbours], self._leaders[:, :width][neighbours]
        along = (self._heading[path] @ offset[..., None])[..., 0]
        miss = dot(offset, offset)[..., None] - (1 - visibility.ALONG_DISCOUNT**2) * along**2
        cost = np.log(np.sqrt(miss.clip(0)) + 0.3) - self.sources.excess_db[path] / 40
        family = np.where(family > 0, family, -1).reshape(len(family), -1)
        order = np.argsort(np.where(family > 0, cost.reshape(family.shape), np.inf), axis=1)
        family, path = (
            np.take_along_axis(a.reshape(order.shape), order, 1) for a in (family, path)
        )
        family, path = _distinct(family, path, count)
        return np.where(family > 0, family, -2), path


def _distinct(family: NDArray, path: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """In each row, the first `count` different families, padded with −1, and their first paths."""
    width = family.shape[1]
    keys = np.sort(family.astype(np.int64) * width + np.arange(width), axis=1)
    fresh = (np.diff(keys // width, axis=1, prepend=-1) != 0) & (keys >= 0)
    places = np.sort(np.where(fresh, keys % width, width), axis=1)[:, :count]
    family, path = (np.take_along_axis(a, places % width, axis=1) for a in (family, path))
    return np.where(places < width, family, -1), path
