"""Beams from the labels that lie nearest in some space: that of positions, or of powers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.measuring.observations import Observations
from ckm.radio.beam_lists import greedy_cover

_NEIGHBOURS = 16
_DECAYS = (1.0, 2.0, 4.0, 8.0)
_FOLDS = 5
_MOST_VALIDATED = 128  # In each fold.


@dataclass(frozen=True, eq=False)
class Lookup:
    """Labels at `points` (labels, d) vote with weights (distance² + `blur`²)^(−decay/2).

    Each beam is the one that most raises the capacity which the list would have given the voters.
    """

    observed: Observations
    points: NDArray
    blur: float
    budget_db: float

    def beams(self, asked: NDArray, top: int, decays: Iterable[float]) -> list[NDArray]:
        """For each decay, (receivers, top) beams at points (receivers, d), padded with −1."""
        ranks = range(1, min(len(self.points), max(_NEIGHBOURS, 2 * top)) + 1)
        distance, near = KDTree(self.points).query(asked, ranks)
        voters, voter = np.unique(near, return_inverse=True)
        beams, beam = np.unique(self.observed.beams[near], return_inverse=True)
        gain = self.observed[voters].received(np.tile(beams, (len(voters), 1)))
        capacity = np.log1p(10 ** (self.budget_db / 10) * gain)
        capacity = capacity[
            voter.reshape(near.shape)[:, :, None], beam.reshape(near.shape)[:, None]
        ]
        squared = distance**2 + self.blur**2 + 1e-12
        weights = ((squared[:, :1] / squared) ** (decay / 2) for decay in decays)
        return [greedy_cover(self.observed.beams[near], capacity, w, top) for w in weights]

    def validate(self, asked: NDArray, top: int) -> tuple[float, float]:
        """The best cross-validated utility, and its decay. `asked` is `points` with errors."""
        observed = self.observed
        groups = np.arange(len(observed)) if observed.groups is None else observed.groups
        fold = np.unique(groups, return_inverse=True)[1] % _FOLDS
        if not fold.any():  # Nothing can be held out, so the weights are the usual 1/d².
            return 0.0, 2.0
        total = np.zeros(len(_DECAYS))
        for index in np.unique(fold):
            held, rest = np.flatnonzero(fold == index), np.flatnonzero(fold != index)
            held = held[:: -(-len(held) // _MOST_VALIDATED)]
            others = Lookup(observed[rest], self.points[rest], self.blur, self.budget_db)
            lists = others.beams(asked[held], top, _DECAYS)
            total += [observed[held].utility(beams).sum() for beams in lists]
        return float(total.max()), _DECAYS[total.argmax()]
