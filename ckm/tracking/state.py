"""All that the filter holds, as NumPy records, whose fields compiled code reads by name.

A pair is across and up in the plane of directions, or else the modes clear and blocked. Levels are
in the dB of the user's reports, unless they are said to be over the noise.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Record = Any
"""One element of an array of records."""

FOLLOWED, CANDIDATES, EXPECTED = 3, 24, 16
"""Chosen: the paths that are followed, of which one serves, one stands by and one is on trial; the
squares in which new ones are weighed; and the paths that are kept of a map's forecast."""

KEPT_READINGS = 9
"""Chosen: so many wide readings are used in one period, and as many narrow ones."""

NO_PATH_DB, UNBOUNDED_DB = -1e4, 300.0
CLEAR, BLOCKED = 0, 1

_PAIR = float, 2
PATH = np.dtype(
    [
        # The direction, its rate per second, and their variances and covariance.
        *((name, *_PAIR) for name in ("point", "rate")),
        *((name, *_PAIR) for name in ("point_variance", "rate_variance", "covariance")),
        # Each mode's chance, and the mean and the variance of its level, which is the signal alone.
        *((name, *_PAIR) for name in ("chance", "level_db", "level_variance")),
    ]
)
EXPECTED_PATH = np.dtype([("point", *_PAIR), ("chance", float), ("snr_db", float)])
CANDIDATE = np.dtype(
    [
        ("point", *_PAIR),
        ("chance", float),  # Of a new path there.
        ("heard", float),  # The part of that in which it explains a reading of this period.
        ("over_db", float),  # Its level over the noise.
        ("scale_db", float),  # How uncertain that is.
    ]
)
READING = np.dtype(
    [
        # As `Report` has them.
        ("beam", np.int64),
        ("reported_db", float),
        ("error_db", float),
        ("censored", bool),
        ("is_wide", bool),
        # Over the noise: the reading, and the same with the noise taken out.
        ("level_db", float),
        ("signal_db", float),
        ("scale", float),  # Of its logistic error.
        # What `evidence` calls other: for clutter alone, and with the followed paths.
        ("clutter", float),
        ("other", float),
    ],
    align=True,
)
NOISE = np.dtype([("usual_db", float), ("variance", float), ("periods", float)])
USER = np.dtype(
    [
        ("trust", float),  # In the map.
        ("map_offset_db", float),  # NaN until the map has been compared with a report.
        ("asked_m", float, 3),  # Where the map was last asked, or NaN.
        ("blur", float),  # Of the paths that it expects there, in beamwidths.
        ("map_best_db", float),  # About the SNR of the strongest of those.
        # Of this period.
        ("is_mapped", bool),
        ("is_screened", bool),
        ("is_updated", bool),
        ("is_pruned", bool),
        ("readings", np.int64),
        ("candidates", np.int64),
        ("noise_db", float),
        (
            "unreported_db",
            float,
        ),  # No wide beam that the report left out is further over the noise.
        ("loudest", np.int64),  # The strongest narrow beam, or −1.
        ("loudest_db", float),
    ],
    align=True,
)


class FilterState(NamedTuple):
    """Every array has the users along its first axis.

    Attributes
    ----------
    user : USER (users,)
    noise : NOISE (users, 2)
        Before this period's readings, and after them.
    predicted, updated, pruned : PATH (users, FOLLOWED)
        Before them, after them, and after a new path has had its chance to replace one.
    reported, readings : READING (users, 2·KEPT_READINGS)
        As they came, with −1 for no beam; and those that there are, wide ones first.
    expected : EXPECTED_PATH (users, EXPECTED)
    candidates : CANDIDATE (users, CANDIDATES + 1)
    intensity, level_db, by_map : ndarray (users, squares)
        Of new paths: their expected number, their level, and the share of them that the map adds.
    bound_db : ndarray (users, squares)
        The highest level that earlier probes leave to a new path.
    """

    user: NDArray
    noise: NDArray
    predicted: NDArray
    updated: NDArray
    pruned: NDArray
    reported: NDArray
    readings: NDArray
    expected: NDArray
    candidates: NDArray
    intensity: NDArray
    level_db: NDArray
    by_map: NDArray
    bound_db: NDArray

    @staticmethod
    def of_new(users: int, squares: int, trust: float, noise_spread_db: float) -> "FilterState":
        user, noise = np.zeros(users, USER), np.zeros((users, 2), NOISE)
        user["trust"], user["map_offset_db"], user["asked_m"] = trust, np.nan, np.nan
        noise["usual_db"], noise["variance"] = np.nan, noise_spread_db**2
        paths = np.zeros((3, users, FOLLOWED), PATH)
        paths["level_db"], paths["chance"][..., BLOCKED] = NO_PATH_DB, 1
        readings = np.zeros((2, users, 2 * KEPT_READINGS), READING)
        readings["beam"], readings["is_wide"][..., :KEPT_READINGS] = -1, True
        grids = np.zeros((4, users, squares), np.float32)
        grids[-1] = 10 * UNBOUNDED_DB
        found = (
            np.zeros((users, EXPECTED), EXPECTED_PATH),
            np.zeros((users, CANDIDATES + 1), CANDIDATE),
        )
        return FilterState(user, noise, *paths, *readings, *found, *grids)  # type: ignore[call-arg]
