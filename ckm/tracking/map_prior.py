"""What a map adds to a tracker: where a user's paths are likely to be, and how strong.

The user's fixes pass through an α-β filter (Kalata, IEEE Trans. Aerospace and Electronic Systems
20, 1984). The map is asked about a place a little further along the route, so a missing fix is
bridged too. It is asked again once that place has moved by the error of a fix. Each path of its
forecast is blurred by the errors of the map and of the position.

The map is trusted as far as it has foreseen the paths that were then measured. That trust is the
weight of a mixture of two priors, the map's and one without a map. It is learnt for each user by
online expectation maximisation (Cappé and Moulines, J. Royal Statistical Society B 71, 2009).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.compiled import compiled
from ckm.maps.interface import BaseMap
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import shares
from ckm.radio.link import Link
from ckm.tracking.arithmetic import clip, exp
from ckm.tracking.directions import SQUARE, Grid
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.state import EXPECTED, FilterState

# These are chosen.
_MOVES_M = 0.5, 2.0  # The least and the most that a user moves before the map is asked again.
_LEAST_CHANCE, _BLUR_REACH = 1e-4, 5.0  # A path is left out under this, and beyond so many blurs.
_SMOOTHING_S, _STALE_S = 0.6, 3.0  # The memory of the α-β filter, and how long a fix lasts.
_SUREST = 0.9  # No map is believed when it says that a path is certain.


@dataclass(frozen=True, eq=False)
class UserTrack:
    """Each user's smoothed position and velocity (users, 3), and the age of its last fix."""

    position_m: NDArray
    velocity_m_s: NDArray
    age_s: NDArray

    @staticmethod
    def none(users: int) -> "UserTrack":
        return UserTrack(np.zeros((users, 3)), np.zeros((users, 3)), np.full(users, np.inf))

    @property
    def known(self) -> NDArray:
        return self.age_s < _STALE_S

    def ahead_m(self, seconds: float) -> NDArray:
        """(users, 3): where each will be, or NaN if that is not known."""
        return np.where(self.known[:, None], self.position_m + seconds * self.velocity_m_s, np.nan)

    def after(self, seconds: float, fixes_m: NDArray) -> "UserTrack":
        """Move on, and take the fixes (users, 3), which are NaN where there is none."""
        position_m, age_s = self.position_m + seconds * self.velocity_m_s, self.age_s + seconds
        fixed = np.isfinite(fixes_m).all(axis=1)
        first = (fixed & (age_s >= _STALE_S))[:, None]
        miss_m = np.where(fixed[:, None], fixes_m - position_m, 0)
        since_s = age_s.clip(1e-6, _STALE_S)[:, None]
        memory = np.exp(-since_s / _SMOOTHING_S)
        velocity_m_s = self.velocity_m_s + (1 - memory) ** 2 / since_s * miss_m * [1, 1, 0]
        return UserTrack(
            position_m + np.where(first, 1, 1 - memory**2) * miss_m,
            np.where(first, 0, velocity_m_s),
            np.where(fixed, 0, age_s),
        )


def ask_map(
    state: FilterState,
    model: BaseMap,
    link: Link,
    positions_m: NDArray,
    error_m: float,
    parameters: FilterParameters,
) -> None:
    """Renew what is `expected` of the users whose positions (users, 3) are new. NaN is none."""
    user, chart = state.user, link.tx.chart
    user["is_mapped"] = np.isfinite(positions_m[:, 0])
    is_near = ((positions_m - user["asked_m"]) ** 2).sum(axis=1) < np.clip(error_m, *_MOVES_M) ** 2
    if not len(rows := np.flatnonzero(user["is_mapped"] & ~is_near)):
        return
    user["asked_m"][rows] = places_m = positions_m[rows]
    paths = Particles.of_every_path(model.forecast(places_m), link, EXPECTED)
    chance = paths.weight.clip(max=_SUREST)
    snr_db = 10 * np.log10(paths.peak + 1e-20)
    state.expected["chance"][rows], own = 0, np.s_[rows, : chance.shape[1]]
    state.expected["point"][own] = chart.coordinates(paths.departure)
    state.expected["chance"][own], state.expected["snr_db"][own] = chance, snr_db
    weight = shares(chance * 10 ** ((snr_db - snr_db.max(axis=1, keepdims=True)) / 10))
    user["map_best_db"][rows] = (weight * snr_db).sum(axis=1)
    user["blur"][rows] = parameters.map_blur
    if model.survey_ is not None:
        range_m = np.linalg.norm(places_m - model.survey_.transmitter_m, axis=1).clip(1)
        # The plane is about 2 radians wide, and a mean error is 1.25 standard deviations.
        user["blur"][rows] = np.hypot(
            parameters.map_blur, max(chart.extent) / 2.5 * error_m / range_m
        )


@compiled
def add_expected(
    count: NDArray, total_db: NDArray, expected: NDArray, blur: float, weight: float, grid: Grid
) -> None:
    """Add the expected number of paths to each square's `count`, and their SNRs to `total_db`."""
    across, up = np.empty(grid.columns), np.empty(grid.rows)
    for path in expected:
        if path.chance > _LEAST_CHANCE:
            first_column, last_column = _square_shares(across, path.point[0], blur)
            first_row, last_row = _square_shares(up, path.point[1], blur)
            for i in range(first_column, last_column):
                for j in range(first_row, last_row):
                    paths = weight * path.chance * across[i] * up[j]
                    count[i * grid.rows + j] += paths
                    total_db[i * grid.rows + j] += paths * path.snr_db


@compiled
def _square_shares(share: NDArray, mean: float, blur: float) -> tuple[int, int]:
    """Fill in each square's share of a Gaussian along one axis, over the range that is returned."""
    if len(share) == 1:
        share[0] = 1
        return 0, 1
    middle, width = mean / SQUARE + len(share) // 2, blur / SQUARE
    first = max(math.ceil(middle - _BLUR_REACH * width), 0)
    last = min(math.ceil(middle + _BLUR_REACH * width), len(share))
    for i in range(first, last):
        share[i] = exp(-(((i - middle) / width) ** 2) / 2) / (math.sqrt(2 * math.pi) * width)
    return first, last


@compiled
def drawn_toward(across: float, up: float, expected: NDArray, blur: float) -> tuple[float, float]:
    """The way from a square's middle to the mean point of the paths that lie in it."""
    total, mean_across, mean_up = 1e-20, 0.0, 0.0
    for path in expected:
        gap = path.point[0] - across, path.point[1] - up
        squared = (gap[0] ** 2 + gap[1] ** 2) / blur**2
        if squared < 2 * _BLUR_REACH**2:
            weight = path.chance * exp(-squared / 2)
            total += weight
            mean_across += weight * gap[0]
            mean_up += weight * gap[1]
    half = SQUARE / 2
    return clip(mean_across / total, -half, half), clip(mean_up / total, -half, half)
