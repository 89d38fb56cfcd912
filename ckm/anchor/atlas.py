"""The labelled paths, indexed to answer: which might reach here, and on what evidence?"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor import visibility
from ckm.anchor.rays import Carried, dot, unit
from ckm.anchor.unfolding import Observed, unfold
from ckm.multipath import SPEED_OF_LIGHT_M_S, Interaction, Multipath
from ckm.positions import spacing
from ckm.survey import Survey

NEIGHBOURS = 16


@dataclass(frozen=True, eq=False)
class Candidates:
    """(receivers, candidates) arrays, one column per family, line of sight first.

    `family` is −2 in a spare column. `ray` is the labelled path that stands for the family.
    """

    family: NDArray
    ray: NDArray
    carried: Carried
    evidence: NDArray


class Atlas:
    """Positions here are relative to the base station.

    Ray 0 is a line of sight that stands in where no labelled receiver has one.
    """

    def __init__(self, survey: Survey) -> None:
        paths = survey.paths.strongest()
        self.positions_m = survey.positions_m - survey.transmitter_m
        self.tree = KDTree(self.positions_m)
        self.range_m = float(np.median(unit(self.positions_m)[1]))
        self.spacing_m = spacing(self.positions_m) or self.range_m

        owner = np.nonzero(paths.present)[0]
        observed = _observe(paths, self.positions_m[owner], self.range_m)
        unfolded = unfold(observed)
        self.rays, self.family = unfolded.rays, unfolded.family
        at_one_metre = np.abs(paths.gain[paths.present]) * observed.length_m[1:]
        carrier = survey.carrier_hz
        free_space = SPEED_OF_LIGHT_M_S / (4 * np.pi * carrier) if carrier else at_one_metre.max()
        self.gain = np.append(free_space / self.range_m, paths.gain[paths.present])
        self.excess_db = 20 * np.log10(np.append(free_space, at_one_metre) / at_one_metre.max())
        codes = paths.interactions
        self.interactions = None if codes is None else np.append(0, codes[paths.present])

        ray = np.zeros(paths.gain.shape, int)
        ray[paths.present] = 1 + np.arange(len(owner))
        family = np.where(paths.present, self.family[ray], -1)
        self._owner, self._all_rays, self._all_families = np.append(0, owner), ray, family
        self.families, self._leaders = _distinct(family, ray, family.shape[1])
        self.families = self.families[:, : (self.families >= 0).sum(axis=1).max()].astype(np.int32)
        in_sight, column = np.nonzero(self.families == 0)
        self._sight_rays = self._leaders[in_sight, column] if len(in_sight) else np.zeros(1, int)
        self._sight_tree = KDTree(self.rays.receiver_m[self._sight_rays])

        self._heading = unit(observed.arrival[:, :2])[0].astype(np.float32)
        # A single mirror lies halfway between the base station and its image.
        self._wall = np.where(
            ((observed.reflections == 1) & ~self.rays.diffracted & (self.family > 0))[:, None],
            2 * self.rays.anchor_m / unit(self.rays.anchor_m)[1][:, None] ** 2,
            0,
        )

    def neighbours(self, positions_m: NDArray, *, skip_nearest: bool = False) -> NDArray:
        ranks = range(1 + skip_nearest, min(NEIGHBOURS + skip_nearest, self.tree.n) + 1)
        return self.tree.query(positions_m, ranks)[1]

    def candidates(self, positions_m: NDArray, neighbours: NDArray, count: int) -> Candidates:
        """The `count` most promising families of the neighbours (receivers, K)."""
        offset = (self.positions_m[neighbours, :2] - positions_m[:, None, :2]) / self.spacing_m
        offset = offset.astype(np.float32)
        family, ray = self._shortlist(neighbours, offset, count - 1)
        family = np.column_stack([np.zeros(len(family), np.int32), family])
        ray = np.column_stack([self._sight_rays[self._sight_tree.query(positions_m)[1]], ray])
        carried = self.rays.carry(ray, positions_m[:, None])

        heading = unit(carried.arrival[..., :2])[0].astype(np.float32)
        sees = np.zeros((*family.shape, neighbours.shape[1]), bool)
        for column in self.families.T:
            sees |= family[..., None] == column[neighbours][:, None, :]
        evidence = visibility.evidence(
            along=heading @ offset.swapaxes(1, 2),
            across=(heading[..., ::-1] * np.array([1, -1], np.float32)) @ offset.swapaxes(1, 2),
            sees=sees,
            diffracted=self.rays.diffracted[ray],
            behind=dot(self._wall[ray], positions_m[:, None]) > 1,
            reach=np.log(carried.length_m / self.range_m),
        )
        return Candidates(family, ray, carried, evidence)

    def relatives(self, ray: NDArray) -> NDArray:
        """(..., members): the rays of the same family at the same receiver, padded with −1."""
        owner = self._owner[ray]
        same = (self._all_families[owner] == self.family[ray][..., None]) & (ray > 0)[..., None]
        members = -np.sort(-np.where(same, self._all_rays[owner], -1), axis=-1)
        members[ray == 0, 0] = 0
        return members[..., : (members >= 0).sum(axis=-1).max()]

    def _shortlist(
        self, neighbours: NDArray, offset: NDArray, count: int
    ) -> tuple[NDArray, NDArray]:
        """Prefer strong paths that passed close by."""
        width = min(count, self.families.shape[1])
        family, ray = self.families[:, :width][neighbours], self._leaders[:, :width][neighbours]
        along = (self._heading[ray] @ offset[..., None])[..., 0]
        miss = dot(offset, offset)[..., None] - (1 - visibility.ALONG_DISCOUNT**2) * along**2
        cost = np.log(np.sqrt(miss.clip(0)) + 0.3) - self.excess_db[ray] / 40
        family = np.where(family > 0, family, -1).reshape(len(family), -1)
        order = np.argsort(np.where(family > 0, cost.reshape(family.shape), np.inf), axis=1)
        family, ray = (np.take_along_axis(a.reshape(order.shape), order, 1) for a in (family, ray))
        family, ray = _distinct(family, ray, count)
        return np.where(family > 0, family, -2), ray


def _distinct(family: NDArray, ray: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """In each row, the first `count` different families, padded with −1, and their first rays."""
    width = family.shape[1]
    keys = np.sort(family.astype(np.int64) * width + np.arange(width), axis=1)
    fresh = (np.diff(keys // width, axis=1, prepend=-1) != 0) & (keys >= 0)
    places = np.sort(np.where(fresh, keys % width, width), axis=1)[:, :count]
    family, ray = (np.take_along_axis(a, places % width, axis=1) for a in (family, ray))
    return np.where(places < width, family, -1), ray


def _observe(paths: Multipath, receivers_m: NDArray, range_m: float) -> Observed:
    present, arrival = paths.present, paths.arrival
    assert arrival is not None and paths.delay_s is not None
    east = np.array([1.0, 0.0, 0.0])
    return Observed(
        receiver_m=np.vstack([range_m * east, receivers_m]),
        length_m=np.append(range_m, SPEED_OF_LIGHT_M_S * paths.delay_s[present]).clip(1e-6),
        departure=np.vstack([east, paths.departure[present]]),
        arrival=np.vstack([-east, arrival[present]]),
        reflections=np.append(0, paths.interaction_counts(Interaction.REFLECTION)[present]),
        diffractions=np.append(0, paths.interaction_counts(Interaction.DIFFRACTION)[present]),
    )
