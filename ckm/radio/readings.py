"""The model of a reading, which the feedback search and the trackers share.

A level is 10·log₁₀(1 + SNR), which is proportional to capacity. A beam is taken to read the larger
of two levels: `own`, from the path in question, and `other`, from noise and all other paths. `own`
has a logistic error. With densities f and distribution functions F, the likelihood of a reading is

    f_own·F_other + F_own·f_other.

So a reading over the path's own level may come from another path, while one under it counts against
the path. Real sidelobes are not where a formula puts them, so a path may also miss a beam
altogether.
"""

import numpy as np
from numpy.typing import NDArray

MOST_WIDE_BEAMS = 64
"""3GPP TS 38.331 allows no more SSB beams."""

LOGISTIC = 0.55
"""Derived: √3/π, the scale of a logistic distribution of unit variance."""

# These three were fitted by hand for capacity on the bundled sites.
NULL = 10 ** (-40 / 10)  # No null of a beam is taken to be deeper than this.
# In a sidelobe this far under the peak, a path gives the beam nothing with the chance MISSING.
SIDELOBE_DB, MISSING = 10.0, 0.25


def level_of(snr: NDArray) -> NDArray:
    """10·log₁₀(1 + SNR)."""
    return np.float32(10 / np.log(10)) * np.log(1 + snr)


def logistic(x: NDArray, scale: float | NDArray) -> NDArray:
    """The distribution function of a logistic error."""
    return 0.5 + 0.5 * np.tanh(x * (0.5 / scale))


def reading_likelihood(
    excess_db: NDArray,
    scale: float | NDArray,
    missing: NDArray,
    other: NDArray,
    below_other: NDArray | float = 1.0,
) -> tuple[NDArray, NDArray]:
    """The two terms of the likelihood: that the path gave the reading, and that something else did.

    `excess_db` is the reading less the path's own level, and `scale` that of its error. `missing`
    is the chance that the path misses the beam. `other` and `below_other` are f_other and F_other.
    To compare paths, only their ratio matters, so `other` may be that ratio alone.
    """
    below_own = logistic(excess_db, scale)
    by_own = (1 - missing) * below_own * (1 - below_own) * below_other / scale
    return by_own, (missing + (1 - missing) * below_own) * other
