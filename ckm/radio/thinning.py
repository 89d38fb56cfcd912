"""Keeping a survey that grows from traffic to a bounded size.

Users crowd into the same streets, so most new labels repeat old ones. Each square of a grid keeps
one label from a log: the strongest, since a weak one was probably blocked or on a worse path. The
grid coarsens until few enough are left. Labels from a survey go only if they alone are too many.
"""

import numpy as np
from numpy.typing import NDArray

from ckm.radio.survey import Survey

MOST_LABELS = 12_000
"""Chosen: at 3 m apart, they fill a cell's streets."""

# These are chosen.
_SPOT_SHARE = 1 / 60  # Of the range: about a sixth of a beamwidth of 20 elements.
_NEWER_DB = 3.0  # A newer label wins unless it is this much weaker, so a map follows changes.


def spot_m(offsets_m: NDArray) -> float:
    """The size of a square in which paths hardly change, for positions from the base station."""
    return max(1e-3, _SPOT_SHARE * float(np.median(np.linalg.norm(offsets_m, axis=1))))


def squares(positions_m: NDArray, size_m: float) -> NDArray:
    """(positions,): a number for the square of a grid in which each lies."""
    x, y = np.floor((positions_m[:, :2] - positions_m[:, :2].min(axis=0)) / size_m).astype(int).T
    return x * (y.max() + 1) + y


def thinned_rows(survey: Survey, old: int = 0) -> NDArray:
    """The rows to keep, in order. The first `old` are a map's own, and as many always fit."""
    rows = np.arange(len(survey))
    shallow = survey.is_shallow
    most = max(MOST_LABELS, old)
    merit = 10 * np.log10(survey.paths.power.max(axis=1) + 1e-300) + _NEWER_DB * (rows >= old)
    order = np.lexsort((-merit, shallow))
    exempt = rows[~shallow] if (~shallow).sum() < most else rows[:0]
    size_m = spot_m(survey.positions_m - survey.transmitter_m) / 2
    while True:
        first = np.unique(squares(survey.positions_m[order], size_m), return_index=True)[1]
        if len(kept := np.union1d(exempt, order[first])) <= most:
            return kept
        size_m *= 1.1
