"""One cell's labels beside the paths that a street map gives at their positions."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.buildings.association import CourseMatches
from ckm.buildings.footprints import Footprints
from ckm.buildings.gains import paths_of
from ckm.buildings.poses import POSE_ERRORS, Misses, Poses
from ckm.buildings.sensitivity import sensitivity
from ckm.buildings.tracing import ROOF, SPECULAR, Courses
from ckm.radio.path_measurements import (
    ARRIVAL_AZIMUTH,
    DEPARTURE_AZIMUTH,
    DEPARTURE_ELEVATION,
    GAIN_DB,
    LENGTH,
    MatchLikelihood,
    MeasuredLabels,
    by_receiver,
)
from codebooks.directions import to_angles

# These are chosen.
_GAIN_ERROR_DB, _BOUNCE_ERROR_DB, _BEND_ERROR_DB = 3.0, 2.0, 8.0  # Materials are unknown.
_BEND_ERROR_RAD = 0.02
_FLOOR_WIDTH_DB = 4.0  # About the error of a predicted gain.
_CLUTTER = 2.0  # Paths at a label that no wall explains, allowing for how paths crowd together.
# A traced path is really there with this chance, given its heights. Each turn lowers that by the
# second number, and by the third for each unit of the street map's errors.
_RELIABLE, _PER_TURN, _PER_ERROR = 0.95, 0.04, 0.25
_RESOLVED_RAD = 0.08  # Without delays, a stronger path within this angle hides another.
_FAR_RAD = 0.3  # Paths that leave further apart are not compared.
_LEAST_MATCH = 0.3  # A less likely pair moves no building.


@dataclass(frozen=True, eq=False)
class PathComparison:
    """Traced `courses`, and the pairs of one of them and a measured path of the same label.

    `miss` (5, pairs) is by how much the measurement misses the buildings as they were drawn, and
    `slope` (5, pairs, walls, 3) says how the prediction follows the poses of its `building`s.
    `audible` (courses,) is the chance that a path which was there would have been reported.
    """

    labels: MeasuredLabels
    courses: Courses
    audible: NDArray
    course: NDArray
    measured: NDArray
    miss: NDArray
    variance: NDArray
    slope: NDArray
    building: NDArray

    @staticmethod
    def of(
        labels: MeasuredLabels, courses: Courses, drawn: Footprints, poses: Poses, gain_db: float
    ) -> "PathComparison":
        """The `courses` were traced with the `poses`. `gain_db` is added to the traced gains."""
        model = labels.paths.model
        ground_m = drawn.ground_under(labels.positions_m)
        paths = paths_of(courses, ground_m[courses.receiver], labels.carrier_hz)
        # The tracer moves a label out of a wall, so each path is carried back to where it was.
        offsets_m = (labels.positions_m - labels.transmitter_m)[courses.receiver]
        there = paths.rays.carry(np.arange(len(offsets_m)), offsets_m)
        zenith, azimuth = to_angles(there.departure)
        azimuth, elevation = azimuth + labels.turn_rad, np.pi / 2 - zenith
        departure = np.stack(model.read(azimuth, elevation))
        level_db = 10 * np.log10(paths.gain**2 + paths.ground_gain**2) + gain_db
        heading = to_angles(-there.arrival)[1]
        expected = np.vstack([departure, there.length_m, heading, level_db])

        others = by_receiver(labels.paths.receiver, len(labels.positions_m))[courses.receiver]
        course, measured = np.nonzero(others >= 0)[0], others[others >= 0]
        miss = model.difference(labels.paths.values[:, measured], expected[:, course])
        apart = np.hypot(miss[DEPARTURE_AZIMUTH], miss[DEPARTURE_ELEVATION])
        audible = expit((level_db - labels.floor_db[courses.receiver]) / _FLOOR_WIDTH_DB)
        # A bend over a roof needs the straight line to be blocked, which its conditions lack.
        audible *= np.where(courses.kind == ROOF, courses.chance, 1)
        if not model.available[LENGTH]:
            audible[course[(apart < _RESOLVED_RAD) & (miss[GAIN_DB] > 2 * _GAIN_ERROR_DB)]] = 0
        near = apart < _FAR_RAD
        course, measured, miss = course[near], measured[near], miss[:, near]

        turning, lengthening, veering = sensitivity(courses[course], drawn.moved(poses.total))
        per_turn = (np.stack(model.read(azimuth + 1e-4, elevation)) - departure)[:, course] / 1e-4
        slope = np.stack([*per_turn[..., None, None] * turning, lengthening, veering, 0 * veering])
        building = drawn.building[courses.walls[course]]
        miss += np.einsum("mpwk,pwk->mp", slope, poses.total[building])

        variance, is_bent = labels.paths.variance[:, measured], courses.kind[course] != SPECULAR
        variance[GAIN_DB] += _GAIN_ERROR_DB**2 + _BOUNCE_ERROR_DB**2 * paths.walls[course]
        angles = _BEND_ERROR_RAD * np.array([1, 1, model.range_m, 10])
        variance += np.append(angles, _BEND_ERROR_DB)[:, None] ** 2 * is_bent
        return PathComparison(
            labels, courses, audible, course, measured, miss, variance, slope, building
        )

    def matches(self, offset_m: NDArray, scale: float) -> CourseMatches:
        """Under a street map with this offset and errors of this scale."""
        ratio = self._ratios(offset_m[None], scale, 0.0)[0]
        return CourseMatches(
            self.courses.conditions, self._detected(scale), self.course, self.measured, ratio
        )

    def log_likelihood(self, offsets_m: NDArray, scale: float, doubt_m: float) -> NDArray:
        """(offsets,): that of the labels, if each offset (offsets, 2) is good to `doubt_m`."""
        prior = (self.courses.chance * self._detected(0.0))[self.course]
        claims = self._ratios(offsets_m, scale, doubt_m) * prior
        return np.array([np.log1p(np.bincount(self.measured, own)).sum() for own in claims])

    def misses(self, chance: NDArray, scale: float) -> Misses:
        """Those of the pairs that are one path with a good `chance` (pairs,).

        A doubtful pair gets some of the variance of the poses, so that it cannot pin one down.
        """
        used = self.labels.paths.model.available & np.isin(
            range(5), [DEPARTURE_AZIMUTH, LENGTH, ARRIVAL_AZIMUTH]
        )
        which, pair = np.nonzero(used[:, None] & (chance > _LEAST_MATCH) & self.is_reflected)
        variance = self.variance + (1 - chance) * self._of_poses(scale)
        rows = which, pair
        return Misses(
            self.miss[rows], variance[rows] / chance[pair], self.building[pair], self.slope[rows]
        )

    def explained(self, chance: NDArray) -> tuple[float, float]:
        """How many measured reflections the walls explain, and how many there are."""
        paths = self.labels.paths
        by_walls = np.bincount(self.measured, chance * self.is_reflected, len(paths))
        straight = np.bincount(self.measured, chance * ~self.is_reflected, len(paths))
        return float(by_walls @ paths.telling), float((1 - straight) @ paths.telling)

    def likeliest(self, count: int) -> "PathComparison":
        """With only so many pairs: those that are likeliest, wherever the walls stand."""
        worth = self.courses.chance[self.course] * self._ratios(np.zeros((1, 2)), 1.0, 6.0)[0]
        kept = np.argsort(-worth, kind="stable")[:count]
        arrays = {name: getattr(self, name)[:, kept] for name in ("miss", "variance", "slope")}
        arrays |= {name: getattr(self, name)[kept] for name in ("course", "measured", "building")}
        return replace(self, **arrays)

    @property
    def is_reflected(self) -> NDArray:
        """(pairs,)."""
        return ((self.courses.kind == SPECULAR) & (self.courses.walls[:, 0] >= 0))[self.course]

    def _detected(self, scale: float) -> NDArray:
        turns = (self.courses.walls >= 0).sum(axis=1)
        doubt = _PER_TURN * turns + _PER_ERROR * scale * (turns + 0.3)
        return _RELIABLE * np.exp(-doubt) * self.audible

    def _of_poses(self, scale: float) -> NDArray:
        """(5, pairs): the variance that unknown poses add."""
        return ((self.slope * scale * POSE_ERRORS) ** 2).sum(axis=(2, 3))

    def _ratios(self, offsets_m: NDArray, scale: float, doubt_m: float) -> NDArray:
        """(offsets, pairs): the likelihood ratios against clutter."""
        common = self.slope[..., :2].sum(axis=2)
        variance = self.variance + self._of_poses(scale) + doubt_m**2 * (common**2).sum(axis=2)
        likelihood = MatchLikelihood.of(self.labels.paths.model, variance)
        ratios = [likelihood.log_ratio(self.miss - common @ own) for own in offsets_m]
        return np.exp(ratios) / _CLUTTER
