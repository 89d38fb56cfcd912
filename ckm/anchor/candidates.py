"""Candidate paths: those that labels, a twin or walls propose at some positions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.carrying import ANCHOR, BEND_SCALE, EDGE, EDGE_POINT, LENGTH, MIRROR, WIDTH
from ckm.geometry.rays import CarriedPaths, carried, dot, unit
from codebooks.directions import rotated

_AT_THE_MAST_M = 0.01  # Chosen: far above rounding, and nearer than any wall's image.


@dataclass(frozen=True, eq=False)
class Candidates:
    """A row for each position, and a column for each candidate. The first is the line of sight.

    A candidate has two members, which leave and are blocked together: a path, and the same with a
    ground bounce. The base station is the origin.

    Attributes
    ----------
    rays : array (receivers, candidates, 2, `carrying.WIDTH`)
    gain, interactions : array (receivers, candidates, 2)
        Each member's amplitude at its ray's own receiver, or 0 if there is none; and its code.
    support : array (receivers, candidates, features)
        What its source says for it.
    """

    rays: NDArray
    gain: NDArray
    interactions: NDArray
    support: NDArray

    @property
    def present(self) -> NDArray:
        """(receivers, candidates): False for a spare column."""
        return self.gain[..., 0] != 0

    def at(self, positions_m: NDArray, members: int = 1) -> CarriedPaths:
        """The first `members` of each at their positions, as (receivers, candidates, members)."""
        numbers = np.arange(self.gain.size).reshape(self.gain.shape)[..., :members]
        return carried(self.rays.reshape(-1, WIDTH), numbers, positions_m[:, None, None])

    def only(self, columns: NDArray) -> "Candidates":
        """Each row's own `columns` (receivers, k)."""
        rows = np.arange(len(columns))[:, None]
        return Candidates(*(values[rows, columns] for values in vars(self).values()))

    def aligned(self, turn_rad: float, gain_db: float) -> "Candidates":
        """As an array would measure them that is turned, and has another unit of power."""
        rays = self.rays
        if turn_rad:
            rays = rays.copy()
            for column in range(3):
                own = np.s_[..., MIRROR + column : EDGE_POINT : 3]
                rays[own] = rotated(rays[own], np.array(turn_rad))
        return replace(self, rays=rays, gain=self.gain * 10 ** (gain_db / 20))

    def is_behind_its_wall(self, positions_m: NDArray) -> NDArray:
        """(receivers, candidates). One wall bisects the base station and its image a.

        So a position x is behind it if 2a·x > |a|². The line of sight meets no wall. Its image is
        the base station itself, up to rounding error, which would otherwise decide this test.
        """
        anchor_m = self.rays[:, :, 0, ANCHOR:MIRROR]
        first_row = self.rays[:, :, 0, MIRROR : MIRROR + 3]
        normal = unit(anchor_m * [1, 1, 0])[0]
        is_one_wall = unit(first_row - [1, 0, 0] + 2 * normal[..., :1] * normal)[1] < 0.1
        is_one_wall &= unit(anchor_m)[1] > _AT_THE_MAST_M
        return is_one_wall & (2 * dot(anchor_m, positions_m[:, None]) > dot(anchor_m, anchor_m))

    @property
    def is_bent(self) -> NDArray:
        return self.rays[:, :, 0, BEND_SCALE] > 0

    @property
    def is_over_a_roof(self) -> NDArray:
        return self.is_bent & (np.abs(self.rays[:, :, 0, EDGE + 2]) < 0.5)

    @property
    def own_length_m(self) -> NDArray:
        """(receivers, candidates, 2): the length at which each member has its `gain`."""
        return self.rays[..., LENGTH]

    @staticmethod
    def joined(sources: "list[Candidates]", places: list[slice], width: int) -> "Candidates":
        """All in one, with each source's support in its own place among `width` features.

        They share the first one's line of sight.
        """

        def beside(arrays: list[NDArray]) -> NDArray:
            return np.hstack([arrays[0], *(values[:, 1:] for values in arrays[1:])])

        supports = [np.zeros((*own.present.shape, width), np.float32) for own in sources]
        for support, own, place in zip(supports, sources, places, strict=True):
            support[..., place], supports[0][:, 0, place] = own.support, own.support[:, 0]
        return Candidates(
            rays=beside([own.rays for own in sources]),
            gain=beside([own.gain for own in sources]),
            interactions=beside([own.interactions for own in sources]),
            support=beside(supports),
        )
