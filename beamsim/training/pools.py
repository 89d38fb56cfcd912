"""Many unlabelled positions as a few thousand pools of neighbours.

A pool is much smaller than the features' length scale, so the loss of its positions is nearly that
of their centre, weighted by their number, against the mean of their labels. That mean needs no
label from every teacher at every position: the teachers share the positions out.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import pool_rows

_LEAST_POOLS = 4096
_POOLS_PER_FEATURE = 8
_LEAST_MEAN_SIZE = 1.5  # Below it, pooling saves too little to be worth any error.
_MOST_LABELS = 16  # Per pool, from all teachers together.


@dataclass(frozen=True, eq=False)
class Pools:
    """`rows` (N,) lists the positions pool after pool, and `sizes` (pools,) counts them.

    Pools that follow each other are neighbours, as the leaves of a k-d tree are.
    """

    rows: NDArray
    sizes: NDArray

    @staticmethod
    def of(points: NDArray, features: int) -> "Pools | None":
        """Pools of points (N, d), fine enough for that many features. None if N is small."""
        count = 1 << (max(_LEAST_POOLS, _POOLS_PER_FEATURE * features) - 1).bit_length()
        if len(points) < _LEAST_MEAN_SIZE * count:
            return None
        pool = pool_rows(points, count)
        return Pools(np.argsort(pool, kind="stable"), np.bincount(pool))

    def centres(self, points: NDArray) -> NDArray:
        """(pools, d): the mean of each pool's points."""
        return np.add.reduceat(points[self.rows], self._starts) / self.sizes[:, None]

    def members(self, teachers: int) -> NDArray:
        """(teachers, pools, members): the rows that each labels, evenly spread over each pool."""
        each = max(1, round(min(self.sizes.max(), _MOST_LABELS) / teachers))
        along = (np.arange(each * teachers) + 0.5).reshape(each, teachers).T / (each * teachers)
        within = (along[:, None, :] * self.sizes[:, None]).astype(int)
        return self.rows[self._starts[:, None] + within]

    @property
    def _starts(self) -> NDArray:
        return np.cumsum(self.sizes) - self.sizes
