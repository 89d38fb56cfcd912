"""What a map adds to a tracker: where a user's paths are likely to be, and how strong.

The user's fixes pass through an α-β filter (Kalata, IEEE Trans. Aerospace and Electronic Systems
20, 1984). The map is asked about a place a little further along the route, so a missing fix is
bridged too. Each path of its forecast is blurred by the errors of the map and of the position.

The map is trusted as far as it has foreseen the paths that were then measured. That trust is the
weight of a mixture of two priors, the map's and one without a map. It is learnt for each user by
online expectation maximisation (Cappé and Moulines, J. Royal Statistical Society B 71, 2009).
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.maps.interface import BaseMap
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import shares
from ckm.radio.link import Link
from ckm.tracking.directions import SQUARE, Plane, squared_gaps
from ckm.tracking.parameters import FilterParameters

# These are chosen.
_KEPT = 16  # Paths of a forecast.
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


@dataclass(frozen=True, eq=False)
class ExpectedPaths:
    """A map's paths for each user: their `point` (users, n, 2), `chance` and `level_db` (users, n).

    Levels are over the noise, by the link's budget. `blur` (users, 1) is in beamwidths.
    """

    point: NDArray
    chance: NDArray
    level_db: NDArray
    blur: NDArray

    @staticmethod
    def of(
        model: BaseMap,
        plane: Plane,
        parameters: FilterParameters,
        budget_db: float,
        motion: UserTrack,
        ahead_s: float,
        error_m: float,
    ) -> "ExpectedPaths | None":
        """None if no user's position is known. A user without one gets chances of 0."""
        if not motion.known.any():
            return None
        positions_m = motion.position_m + ahead_s * motion.velocity_m_s
        positions_m[~motion.known] = positions_m[motion.known][0]
        link = Link(plane.narrow.beams, budget_db=budget_db)
        paths = Particles.of_every_path(model.forecast(positions_m), link, _KEPT)
        point = plane.chart.coordinates(paths.departure)
        level_db = (10 * np.log10(paths.peak + 1e-20)).astype(np.float32)
        chance = paths.weight.clip(max=_SUREST) * motion.known[:, None]
        blur = np.full(len(point), parameters.map_blur)
        if model.survey_ is not None:
            range_m = np.linalg.norm(positions_m - model.survey_.transmitter_m, axis=1)
            # The plane is about 2 radians wide, and a mean error is 1.25 standard deviations.
            blur = np.hypot(blur, max(plane.chart.extent) / 2.5 * error_m / range_m.clip(1))
        return ExpectedPaths(point, chance, level_db, blur[:, None].astype(np.float32))

    @property
    def best_db(self) -> NDArray:
        """(users,): about the level of the strongest path."""
        weight = shares(self.chance * 10 ** ((self.level_db - self.level_db.max(1)[:, None]) / 10))
        return (weight * self.level_db).sum(axis=1)

    def on_grid(self, plane: Plane) -> tuple[NDArray, NDArray]:
        """(users, squares): the expected number of paths in each square, and their mean level."""
        across, up = (
            self._square_shares(axis - self.point[..., k, None])
            if len(axis) > 1
            else np.ones_like(self.point[..., :1])
            for k, axis in enumerate((plane.grid.across, plane.grid.up))
        )
        across = (across * self.chance[..., None]).swapaxes(1, 2)
        count = (across @ up).reshape(len(up), -1)
        level_db = (across @ (up * self.level_db[..., None])).reshape(count.shape)
        return count, level_db / (count + np.float32(1e-20))

    def drawn_toward(self, points: NDArray) -> NDArray:
        """The mean point (users, k, 2) of the paths that lie in the squares at `points`."""
        gap = squared_gaps(points, self.point)
        weight = np.exp((-gap / (2 * self.blur[..., None] ** 2)).clip(-30)) * self.chance[:, None]
        mean = weight @ self.point / (weight.sum(axis=2, keepdims=True) + np.float32(1e-20))
        return points + (mean - points).clip(-SQUARE / 2, SQUARE / 2)

    def _square_shares(self, gap: NDArray) -> NDArray:
        """Each square's share of a Gaussian along one axis, from its distance to the mean."""
        blur = self.blur[..., None]
        return np.exp((-((gap / blur) ** 2) / 2).clip(-20)) * (
            SQUARE / math.sqrt(2 * math.pi) / blur
        )
