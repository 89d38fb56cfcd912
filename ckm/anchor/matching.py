"""Testing a path's routes against the paths of the labelled receivers around it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor import routes
from ckm.anchor.likelihood import Likelihood
from ckm.anchor.readings import Readings, by_receiver
from ckm.anchor.visibility import ALONG_DISCOUNT

WITNESSES = 20

# These three are empirical. Halving or doubling the last two changes capacity by under 0.003.
_SHARING = 0.7  # The chance that a receiver at the same place reports the same path.
_WIDTH = 0.12  # It halves at this share of the range across the ray.
_CLUTTER = 4.0  # Unrelated paths crowd into the same gaps, and so match this much too often.


@dataclass(frozen=True, eq=False)
class Matches:
    """For some paths, each with its routes and its witnesses.

    `evidence` (paths, routes) is the log likelihood ratio of all witnesses. `other` (paths,
    witnesses, places) numbers their paths, and `chance` (paths, witnesses, places, routes) says
    how likely each is to have come by the route.
    """

    evidence: NDArray
    other: NDArray
    chance: NDArray


class Witnesses:
    """The nearest other receivers of each receiver that has one of the paths."""

    def __init__(self, readings: Readings, positions_m: NDArray) -> None:
        self.readings, self.values = readings, readings.values.astype(np.float32)
        self._positions_m = positions_m.T.astype(np.float32)
        self._paths = by_receiver(readings.owner, len(positions_m))
        ranks = range(1, min(WITNESSES + 1, len(positions_m)) + 1)
        near = KDTree(positions_m).query(positions_m, ranks)[1]
        # Among receivers at one place, a receiver need not be its own nearest.
        last = np.argsort(near == np.arange(len(near))[:, None], axis=1, kind="stable")
        self._near = np.take_along_axis(near, last, axis=1)[:, :-1]
        self.tight = Likelihood.of(readings.gauge, readings.variance)
        # A route that is only drawn also carries the errors of its own path.
        self.loose = Likelihood.of(readings.gauge, 2 * readings.variance)

    def steps(self, paths: NDArray, count: int = WITNESSES) -> NDArray:
        """(3, paths, witnesses, 1): from each path's receiver to its witnesses."""
        owner = self.readings.owner[paths]
        places = self._positions_m
        return (places[:, self._near[owner, :count]] - places[:, owner, None])[..., None]

    def match(
        self,
        paths: NDArray,
        route: NDArray,
        kind: NDArray,
        likelihood: Likelihood,
        count: int = WITNESSES,
    ) -> Matches:
        """Test routes (5, paths, routes) on the `count` nearest witnesses.

        A witness shares the path with a chance s, and then it is one of those that it reported.
        So it multiplies a route's odds by 1 − s + s·Σ ratio/_CLUTTER.
        """
        gauge, step = self.readings.gauge, self.steps(paths, count)
        other = self._paths[self._near[self.readings.owner[paths], :count]]
        expected = routes.expected(route[:, :, None], kind[:, None], step, gauge)
        path, witness, place = np.nonzero(other >= 0)
        reported = other[path, witness, place, None]
        miss = gauge.difference(self.values[:, reported], expected[:, path, witness])
        odds = np.zeros((*other.shape, kind.shape[1]), np.float32)
        odds[path, witness, place] = np.exp(likelihood[reported].log_ratio(miss))

        heading = route[routes.HEADING][:, None]
        along = step[0] * np.cos(heading) + step[1] * np.sin(heading)
        apart = step[0] ** 2 + step[1] ** 2 - (1 - ALONG_DISCOUNT**2) * along**2
        sharing = _SHARING / (1 + apart / (_WIDTH * gauge.range_m) ** 2)
        odds *= sharing[:, :, None] / _CLUTTER
        total = 1 - sharing + odds.sum(axis=2)
        return Matches(np.log(total).sum(axis=1), other, odds / total[:, :, None])
