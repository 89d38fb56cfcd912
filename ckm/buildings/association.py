"""Which traced paths the labels measured, and what that says about the walls' heights.

A traced path c exists with the chance p_c, and is then detected with the chance d_c. Measured path
m is one of the traced ones, or else clutter: a path that the street map cannot explain. With ℓ_cm
the ratio of m's likelihood as c to that as clutter, the label multiplies the odds of c by

    r_c = 1 − d_c + Σ_m d_c·ℓ_cm/(1 + Σ_{c'≠c} p_c'·d_c'·ℓ_c'm).

That is belief propagation for data association (Williams and Lau, IEEE Trans. Aerospace and
Electronic Systems 50, 2014). A path exists only if all its conditions hold. So if its others hold
with the chance q, a height that meets this one is 1 + (r_c − 1)·q times as likely as one that does
not. Those messages and the model of `heights` are iterated in turn.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ckm.buildings.heights import STEPS, HeightEvidence, HeightModel

# These are chosen.
_ROUNDS, _DAMPING = 10, 0.5
_MOST_ODDS = 200.0  # No label is surer of a path, since walls are not quite as they are drawn.
_TEMPERING = 0.8  # Paths that pass the same walls share those errors, so each counts for less.


@dataclass(frozen=True, eq=False)
class CourseMatches:
    """Traced paths, and the pairs of a traced and a measured path that may be the same.

    `conditions` is as in `Courses`. `detected` (courses,) is d, and `ratio` (pairs,) is ℓ.
    """

    conditions: NDArray
    detected: NDArray
    course: NDArray
    measured: NDArray
    ratio: NDArray

    @staticmethod
    def joined(cells: "list[CourseMatches]") -> "CourseMatches":
        """Those of several cells, numbered in turn."""
        courses = np.cumsum([0, *(len(own.detected) for own in cells)])
        paths = np.cumsum([0, *(own.measured.max(initial=0) + 1 for own in cells)])
        return CourseMatches(
            conditions=np.concatenate([own.conditions for own in cells]),
            detected=np.concatenate([own.detected for own in cells]),
            course=np.concatenate([own.course + courses[k] for k, own in enumerate(cells)]),
            measured=np.concatenate([own.measured + paths[k] for k, own in enumerate(cells)]),
            ratio=np.concatenate([own.ratio for own in cells]),
        )


def propagate(
    model: HeightModel, matches: CourseMatches, buildings: NDArray, of_buildings: NDArray
) -> tuple[HeightEvidence, NDArray]:
    """The evidence on the walls, and the chance (pairs,) that each pair is one path.

    `of_buildings` is any other evidence on some `buildings`, as in `HeightEvidence`.
    """
    count, steps = len(matches.detected), len(model.heights_m)
    course = np.nonzero(matches.conditions[..., 0] >= 0)[0]
    wall, height_m, sense = matches.conditions[matches.conditions[..., 0] >= 0].T
    walls, row = np.unique(wall.astype(int), return_inverse=True)
    step = np.rint(height_m / model.step_m).astype(int).clip(1, STEPS)

    def evidence_of(message: NDArray) -> HeightEvidence:
        """Each message raises the log-likelihood on one side of its step."""
        rises = np.bincount(row * steps + step, sense * message, len(walls) * steps)
        return HeightEvidence(
            walls, rises.reshape(-1, steps).cumsum(axis=1), buildings, of_buildings
        )

    message = np.zeros(len(course))
    weight = matches.detected[matches.course] * matches.ratio
    for _ in range(_ROUNDS):
        posterior = model.posterior(evidence_of(message))
        lower = posterior.lower_of_evidence(posterior.buildings())[row, step].astype(float)
        holds = np.where(sense > 0, 1 - lower, lower).clip(1e-6, 1 - 1e-6)
        holds = holds / (holds + (1 - holds) * np.exp(message))  # Without its own message.
        exists = np.exp(np.bincount(course, np.log(holds), count))

        claim = exists[matches.course] * weight
        total = 1 + np.bincount(matches.measured, claim)[matches.measured]
        found = np.bincount(matches.course, weight / (total - claim).clip(1), count)
        odds = np.minimum(1 - matches.detected + found, _MOST_ODDS)
        fresh = _TEMPERING * np.log1p((odds[course] - 1) * exists[course] / holds)
        message += _DAMPING * (fresh - message)
    return evidence_of(message), claim / total
