"""The model of a report, which the feedback search and the trackers share.

A beam reads

    level = offset + 10·log₁₀(1 + SNR) + error.

The offset is the noise's level in the report's own unit, such as dBm, and is unknown. The search
integrates over it, with the map's gains as its guide. A tracker has many more readings, and
estimates it from the weakest.

Over that offset, a beam is taken to read the larger of two levels: `own`, from the path in
question, and `other`, from noise and all other paths. `own` has a logistic error. With densities f
and distribution functions F, the likelihood of a reading is

    f_own·F_other + F_own·f_other.

So a reading over the path's own level may come from another path, while one under it counts against
the path. Real sidelobes are not where a formula puts them, so a path may also miss a beam
altogether.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = Any
"""Arrays that broadcast, or single numbers in the trackers' compiled code."""

MOST_WIDE_BEAMS = 64
"""3GPP TS 38.331 allows no more SSB beams."""

# A report's steps (3GPP TS 38.214, section 5.2.1.4.3).
_RSRP_DBM, _DIFFERENCE_STEP_DB, _LARGEST_DIFFERENCE_DB = (-140, -44), 2, 30

LOGISTIC = 0.55
"""Derived: √3/π, the scale of a logistic distribution of unit variance."""

# These three were fitted by hand for capacity on the bundled sites.
NULL = 10 ** (-40 / 10)  # No null of a beam is taken to be deeper than this.
# In a sidelobe this far under the peak, a path gives the beam nothing with the chance MISSING.
SIDELOBE_DB, MISSING = 10.0, 0.25


@dataclass(frozen=True, eq=False)
class Report:
    """Each user's `beams` (users, k), their levels, and the standard deviations of their errors.

    A beam of −1 is no reading. A `censored` one is known only to be under its level.
    """

    beams: NDArray
    level_db: NDArray
    error_db: NDArray
    censored: NDArray

    @staticmethod
    def none(users: int) -> "Report":
        empty = np.empty((users, 0), np.float32)
        return Report(empty.astype(int), empty, empty, empty > 0)

    @staticmethod
    def of(beams: NDArray, level_db: NDArray, error_db: NDArray | float) -> "Report":
        """Plain readings. The level of a beam of −1 is not read."""
        level_db = np.where(beams < 0, 0, level_db)
        error_db = np.broadcast_to(error_db, beams.shape)
        return Report(beams, level_db, error_db, np.zeros(beams.shape, bool))

    def __getitem__(self, index: Any) -> "Report":
        return Report(*(values[index] for values in vars(self).values()))

    def silence(self, users: int) -> "Report":
        """A report of the same width from other users, who say nothing."""
        ones = np.ones((users, self.beams.shape[1]), np.float32)
        return Report(-ones.astype(int), ones, ones, ones < 0)

    @property
    def heard(self) -> NDArray:
        return (self.beams >= 0) & ~self.censored

    def joined(self, more: "Report") -> "Report":
        return Report(*map(np.hstack, zip(vars(self).values(), vars(more).values(), strict=True)))


def quantised(level_dbm: NDArray) -> NDArray:
    """Levels (users, k), the best first, as a report gives them."""
    best_dbm = level_dbm[:, :1]
    under_db = _DIFFERENCE_STEP_DB * np.floor((best_dbm - level_dbm) / _DIFFERENCE_STEP_DB)
    return np.floor(best_dbm).clip(*_RSRP_DBM) - under_db.clip(0, _LARGEST_DIFFERENCE_DB)


def level_of(snr: Values) -> Values:
    """10·log₁₀(1 + SNR)."""
    return np.float32(10 / np.log(10)) * np.log(1 + snr)


def logistic(x: Values, scale: Values) -> Values:
    """The distribution function of a logistic error."""
    return 0.5 + 0.5 * np.tanh(x * (0.5 / scale))


def reading_likelihood(
    excess_db: Values, scale: Values, missing: Values, other: Values, below_other: Values = 1.0
) -> tuple[Values, Values]:
    """The two terms of the likelihood: that the path gave the reading, and that something else did.

    `excess_db` is the reading less the path's own level, and `scale` that of its error. `missing`
    is the chance that the path misses the beam. `other` and `below_other` are f_other and F_other.
    To compare paths, only their ratio matters, so `other` may be that ratio alone.
    """
    below_own = logistic(excess_db, scale)
    by_own = (1 - missing) * below_own * (1 - below_own) * below_other / scale
    return by_own, (missing + (1 - missing) * below_own) * other
