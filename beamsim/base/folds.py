"""The one way to split rows into folds.

The rows of one drive are near copies of each other. A model that trained on some of them would look
too good on the others, so a group is never split between folds.
"""

import numpy as np
from numpy.typing import NDArray


def split_folds(
    rows: int, count: int, groups: NDArray | None = None, seed: list[int] | None = None
) -> list[NDArray]:
    """Up to `count` sorted sets of rows, each of whole `groups` (rows,) if there are several.

    With a `seed` the rows or groups are shuffled. Without one they are dealt out in turn.

    >>> [fold.tolist() for fold in split_folds(5, 4, np.array([7, 7, 8, 9, 9]))]
    [[0, 1], [2], [3, 4]]
    """
    unit = np.arange(rows)
    if groups is not None and len(np.unique(groups)) > 1:
        unit = np.unique(groups, return_inverse=True)[1]
    units = int(unit.max()) + 1
    fold = np.arange(units) % count
    if seed is not None:
        fold[np.random.default_rng(seed).permutation(units)] = np.sort(fold)
    return [np.flatnonzero(fold[unit] == k) for k in range(min(count, units))]
