"""The k-nearest-neighbour map, with inverse distance weighting.

Each quantity of a path at x is Σ w_k·value_k over the k nearest labelled receivers, with w_k ∝ 1/|x
− x_k|² (Shepard, 1968). It is the usual baseline for channel knowledge maps (Zeng and Xu, IEEE
Wireless Communications 28, 2021).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.maps.corrected import CorrectedMap
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.multipath import Multipath

_FORECAST_PATHS = 4  # Chosen: weaker paths seldom decide a beam.
# Chosen: gain counts in a match just enough to tell a path from its ground bounce, which leaves in
# nearly the same direction.
_GAIN_WEIGHT = 0.05


@dataclass(kw_only=True)
class KnnMap(CorrectedMap):
    """Averages each path of the nearest labelled receiver with its match at the next nearest.

    Weights fall with the square of distance. Paths match by departure direction and gain, not by
    rank, which swaps between neighbours. The phase is the nearest receiver's.

    Parameters
    ----------
    seed : int
    device : str
        Unused: this map draws nothing, and runs on the CPU.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> len(KnnMap().fit(load_site("etoile")[::200]).predict([[20.0, 60.0, 1.5]]))
    1
    """

    neighbours = 5

    def _prepare(self) -> None:
        self._tree = KDTree(self.survey_.positions_m)
        self._paths = self.survey_.paths.strongest()

    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        """The interpolated paths weigh a half, and the neighbours' own share the rest."""
        index, weight = self._neighbours(positions_m)
        paths = self._paths if detail == "paths" else self._paths.strongest(_FORECAST_PATHS)
        parts = [self._interpolate(paths, index, weight), *(paths[column] for column in index.T)]
        side_by_side = {
            name: np.hstack([part.arrays()[name] for part in parts]) for name in paths.arrays()
        }
        own = np.repeat(np.eye(len(parts), dtype=bool), paths.gain.shape[1], axis=1)
        every = Forecast.certain(Multipath(**side_by_side), detail)
        weights = np.column_stack([np.ones(len(index)), weight]).astype(np.float32)
        return replace(every, visible=own & every.visible, weight=weights)

    def _neighbours(self, positions_m: NDArray) -> tuple[NDArray, NDArray]:
        ranks = range(1, min(self.neighbours, self._tree.n) + 1)
        distance, index = self._tree.query(positions_m, ranks)
        weight = 1 / (distance**2 + 1e-18)
        return index, weight / weight.sum(axis=1, keepdims=True)

    def _interpolate(self, paths: Multipath, index: NDArray, weight: NDArray) -> Multipath:
        departure, present, arrival = paths.departure, paths.present, paths.arrival
        # Match each path of the nearest receiver with the most similar one at each neighbour.
        likeness = departure[index[:, :1]] @ departure[index].swapaxes(-1, -2)
        level = np.log(np.where(present, np.abs(paths.gain), 1))
        contrast = level[index[:, :1]][..., None] - level[index][:, :, None, :]
        score = likeness - _GAIN_WEIGHT * contrast**2
        match = np.where(present[index][:, :, None, :], score, -np.inf).argmax(axis=-1)
        likeness = np.take_along_axis(likeness, match[..., None], axis=-1)[..., 0]
        match[:, 0] = np.arange(present.shape[1])
        # Reject a match whose direction differs by over 1.5 times the turn of the line of sight.
        offset = self.survey_.positions_m[index] - self.survey_.transmitter_m
        apart = np.linalg.norm(offset - offset[:, :1], axis=-1)
        turn = 1.5 * apart / np.linalg.norm(offset, axis=-1).clip(1e-9)
        same = likeness >= np.cos(turn.clip(max=np.pi))[..., None]
        same[:, 0] = True
        share = weight[..., None] * same
        share /= share.sum(axis=1, keepdims=True)

        def mean(values: NDArray) -> NDArray:
            return np.einsum("rkp,rkp...->rp...", share, values[index[..., None], match])

        nearest = paths[index[:, 0]]
        magnitude = np.exp(mean(level))
        return Multipath.from_vectors(
            nearest.present * magnitude * np.exp(1j * np.angle(nearest.gain)),
            mean(departure),
            None if arrival is None else mean(arrival),
            delay_s=None if paths.delay_s is None else mean(paths.delay_s),
            interactions=nearest.interactions,
        )
