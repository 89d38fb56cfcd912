"""Where a user may have a path that the tracker does not follow yet.

Such paths are a Poisson process on the grid of directions: the undetected targets of a Poisson
multi-Bernoulli filter (Williams, IEEE Trans. Aerospace and Electronic Systems 51, 2015). Their
birth intensity is their expected number in each square. It comes from the map, if there is one.
Otherwise paths are expected near the horizon, and at the height of the user's best path. A square
that was probed in vain keeps an upper bound on its level, which rises again with time.

A quick score picks the most promising squares. Only those candidates are weighed in full.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.radio.beam_lists import pick
from ckm.radio.readings import logistic
from ckm.tracking.directions import Plane
from ckm.tracking.evidence import Evidence, LevelPrior
from ckm.tracking.map_prior import ExpectedPaths
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.paths import over_noise_db

# These are chosen.
_CANDIDATES = 24

_USUAL_ELEVATION_RAD = -0.15  # Users are mostly a little under a mast's horizon.
_CLUSTER = 0.8  # Candidates within this many beamwidths are guesses at one path.
# The quick score takes no level to be further than this over its prior mean, or over the bound of
# earlier probes. A lead over the path in use counts up to the last.
_OVER_MEAN_DB, _OVER_BOUND_DB, _LARGEST_LEAD_DB = 12, 10, 5
_FITTING_DENSITY = 0.3  # Per dB, of a reading from a path that fits it.


@dataclass(frozen=True, eq=False)
class BirthPrior:
    """For each user and square: the birth `intensity`, a new path's level, and its upper bound.

    `by_map` is the share of the intensity that the map adds. Levels are in the dB of the reports.
    """

    intensity: NDArray
    level_db: NDArray
    upper_bound_db: NDArray
    by_map: NDArray
    expected: ExpectedPaths | None


def usual_directions(
    plane: Plane, best: NDArray, sure: NDArray, parameters: FilterParameters
) -> NDArray:
    """(users, squares): the prior without a map, given best points (users, 2) and chances."""
    off = np.abs(plane.elevation_rad - _USUAL_ELEVATION_RAD) / parameters.elevation_spread_rad
    anywhere = ((np.exp(-(off**2) / 2) + parameters.any_elevation) * plane.real).astype(np.float32)
    anywhere /= anywhere.sum()
    # Walls keep a path's slope, so a user's paths leave at much the same height.
    row = 1 / (1 + ((plane.grid.up - best[:, 1:]) / 0.5) ** 2) ** 2
    row *= (parameters.same_height * sure / row.sum(axis=1) / len(plane.grid.across))[:, None]
    # A path that ends often gives way to one by the next wall or corner.
    column = 1 / (1 + ((plane.grid.across - best[:, :1]) / parameters.nearby) ** 2)
    column = 1 + parameters.near_best * column / column.mean(axis=1, keepdims=True)
    same_height = (column[:, :, None] * row[:, None]).reshape(len(best), -1)
    return anywhere * (1 - parameters.same_height * sure[:, None]) + same_height * plane.real


@dataclass(frozen=True, eq=False)
class Births:
    """Each user's `point` (users, n, 2), the `chance` of a new path there, and its `level_db`.

    `heard` is the part of the chance in which the path explains a reading of this period. Levels
    are over the noise, and `scale_db` says how uncertain they are.
    """

    point: NDArray
    chance: NDArray
    heard: NDArray
    level_db: NDArray
    scale_db: NDArray

    @staticmethod
    def at(
        points: NDArray, area: NDArray, prior: BirthPrior, evidence: Evidence, other: NDArray
    ) -> "Births":
        """Weigh new paths at points (users, n, 2), which stand for an `area` (n,) of squares each.

        `other` holds the paths that are followed.
        """
        parameters = evidence.parameters
        squares, noise_db = evidence.plane.grid.squares(points), evidence.noise_db[:, None]
        count, by_map = area * pick(prior.intensity, squares), pick(prior.by_map, squares)
        scale_db = parameters.birth_scale_db + by_map * (
            parameters.map_scale_db - parameters.birth_scale_db
        )
        mean_db = over_noise_db(pick(prior.level_db, squares), evidence.noise_db)
        level = LevelPrior(count[None], mean_db[None], scale_db[None])
        found = evidence.weigh(evidence.shares(points, points), points, level, other)
        upper_bound_db = pick(prior.upper_bound_db, squares) - noise_db
        # A path can appear at any time, so a strong reading may overrule the bound.
        heard = found.heard[0] * (
            logistic(upper_bound_db - found.heard_db[0], 2.0) + np.float32(parameters.overruling)
        )
        unheard = found.unheard[0] * logistic(upper_bound_db - found.unheard_db[0], 3.0)
        # The candidates compete to explain the same readings. So whatever the readings have added
        # to their prior counts is scaled to a total of less than one path.
        heard /= 1 + (heard - count).clip(0).sum(axis=1, keepdims=True)
        chance = heard + unheard + np.float32(1e-20)
        level_db = (heard * found.heard_db[0] + unheard * found.unheard_db[0]) / chance
        return Births(points, chance, heard, level_db, 1 + (scale_db - 1) * unheard / chance / 2)

    def likeliest(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The point and its variance (users, 1, 2), and the level and chance, of a heard path."""
        lead = pick(self.point, self.heard.argmax(axis=1)[:, None])
        weight = self.heard * (((self.point - lead) ** 2).sum(axis=2) < _CLUSTER**2)
        chance = weight.sum(axis=1, keepdims=True)
        weight = (weight / (chance + np.float32(1e-30)))[:, None]
        shift = weight @ (self.point - lead)
        variance = (weight @ (self.point - lead) ** 2 - shift**2).clip(0)
        return lead + shift, variance, (weight[:, 0] * self.level_db).sum(1)[:, None], chance


def screened_points(
    prior: BirthPrior, evidence: Evidence, other: NDArray, in_use_db: NDArray
) -> NDArray:
    """(users, n, 2): where a path could beat `in_use_db` (users,), or explain a wide reading.

    A square's score is the log of its birth intensity, plus a term for each of those two.
    """
    parameters = evidence.parameters
    plane, noise_db, wide = evidence.plane, evidence.noise_db[:, None], evidence.wide.beams.T
    mean_db, score = prior.level_db - noise_db, np.log(prior.intensity + np.float32(1e-12))
    allowed_db = np.minimum(evidence.unreported_db, mean_db + _OVER_MEAN_DB)
    if len(wide):
        signal_db = evidence.signal_db[: len(wide)]
        by_reported_db = (signal_db - plane.least_wide_share_db[wide]).min(axis=0)
        allowed_db = np.minimum(allowed_db, by_reported_db)
        # A path that gives the best wide reading also fits any other that implies the same level.
        implied_db = signal_db - plane.wide_share_db[wide]
        fit = (
            1 - np.abs(implied_db - np.minimum(allowed_db, implied_db[0])) / parameters.gate_db
        ).clip(0)
        by_noise = (1 - logistic(evidence.level_db, evidence.scale)) / evidence.scale
        surprise = np.log1p(_FITTING_DENSITY / (other + by_noise)) * evidence.used
        score += (surprise[: len(wide)] * fit).sum(axis=0)
    by_probes_db = prior.upper_bound_db - noise_db + _OVER_BOUND_DB
    likely_db = np.minimum(
        np.minimum(allowed_db, by_probes_db), mean_db + parameters.screening_margin_db
    )
    score += (likely_db - in_use_db[:, None]).clip(
        max=_LARGEST_LEAD_DB
    ) / parameters.screening_scale_db

    count = min(_CANDIDATES, score.shape[1])
    squares = np.argpartition(-score, count - 1, axis=1)[:, :count]
    points = plane.points[squares]
    if prior.expected is None:
        return points
    by_map = pick(prior.by_map, squares)[..., None]
    return points + by_map * (prior.expected.drawn_toward(points) - points)
