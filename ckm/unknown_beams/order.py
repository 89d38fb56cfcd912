"""The order in which a line's beams lie, whatever their numbers.

Beams that lie side by side are strong in the same sweeps. So their order is the shortest tour
through all beams, with the distance between two measured over the sweeps.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist, squareform

from ckm.unknown_beams.shapes import Shapes

_HEARD = 0.3  # The amplitude that a beam must reach in some sweep, as a share of that sweep's peak.
_BEARING_WEIGHT = 0.4  # Keeps the tour in step with the receivers where the sweeps leave it open.
_LEAST_HEARD_SHARE = 0.8  # With more beams missing, ranks say little of angles.
_MOST_BEAMS = 512  # The search grows with the cube.


def rank_beams(shapes: Shapes) -> NDArray | None:
    """Each beam's rank (beams,) along the line, NaN if unknown, or None if there is no telling."""
    amplitudes, size = shapes.amplitudes, shapes.amplitudes.shape[1]
    heard = np.flatnonzero(amplitudes.max(axis=0) > _HEARD)
    if not max(4, _LEAST_HEARD_SHARE * size) <= len(heard) <= _MOST_BEAMS:
        return None
    columns = (amplitudes[:, heard] * shapes.weights[:, None]).T
    served = columns**6 / (columns**6).sum(axis=1, keepdims=True) @ shapes.azimuth_rad
    unlike = squareform(pdist(columns / np.linalg.norm(columns, axis=1, keepdims=True)))
    apart = _BEARING_WEIGHT * (served[:, None] - served) / max(served.std(), 1e-9)
    distance = np.hypot(unlike / max(np.median(unlike), 1e-9), apart)
    tour = _shortened(distance, np.argsort(served))
    ranks = np.full(size, np.nan)
    ranks[heard[tour]] = np.arange(len(tour))
    return ranks


def _shortened(distance: NDArray, tour: NDArray) -> NDArray:
    """2-opt: reverse the stretch that saves most, until none saves any. Both ends are free."""
    distance, tour = np.pad(distance, (0, 1)), np.r_[len(tour), tour, len(tour)]
    while True:
        a, b = tour[:-1], tour[1:]
        steps = distance[a, b]
        saved = np.triu(steps[:, None] + steps - distance[np.ix_(a, a)] - distance[np.ix_(b, b)], 1)
        i, j = np.unravel_index(saved.argmax(), saved.shape)
        if saved[i, j] < 1e-9:
            return tour[1:-1]
        tour[i + 1 : j + 1] = tour[j:i:-1].copy()
