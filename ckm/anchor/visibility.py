"""The chance that a family of paths reaches a position.

A path that arrived proves free space along its last leg, and a blockage shadows what lies behind
it. So evidence carries far along the ray and only a little across it. A logistic regression weighs
the evidence. It is fitted on the site itself, by leaving out one labelled receiver at a time.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

# What a step along the ray counts for, against a step across it. It is empirical: capacity hardly
# changes from 0.12 to 0.4.
ALONG_DISCOUNT = 0.25
_SHRINKAGE = 10.0  # The curvature that about 40 labels give the loss, at 1/4 each.
_FLOOR_WIDTH_DB = 4.0  # About the error of a predicted gain.

PRIOR = np.array([0.0, 0.6, -0.6, 0.2, 0.2, -0.2, -0.5, -2.0, 0.0])
"""Before any data: for and against weigh the same. In the order of `evidence`."""


def evidence(
    along: NDArray,
    across: NDArray,
    has: NDArray,
    lacks: NDArray,
    diffracted: NDArray,
    behind: NDArray,
    reach: NDArray,
) -> NDArray:
    """Features (receivers, candidates, guesses, 9).

    `along` (toward the anchor) and `across` locate each neighbour in units of the labelled spacing,
    and are (receivers, candidates, guesses, neighbours). `has` and `lacks` (receivers, candidates,
    neighbours) say how surely it has the family or lacks it. `behind` marks a position behind the
    ray's wall. `reach` is the log of the relative path length.

    A neighbour at d² = across² + (ALONG_DISCOUNT·along)² votes with 1/d³, so the nearest decide.
    The features are 1; the log of the votes for, and against; whether those that have the family
    flank the position left and right, and up and down the ray; whether those that lack it flank
    it; and the last three arguments. The small constants keep d = 0 and log 0 finite.
    """
    upstream, left = along > 0, across > 0
    distance = across**2 + (ALONG_DISCOUNT * along) ** 2 + 0.02
    vote = 1 / (distance * np.sqrt(distance))
    closeness = 1 / (distance + 0.1)

    def total(weight: NDArray, who: NDArray) -> NDArray:
        return np.einsum("rcgk,rck->rcg", weight, who)

    def flanked(who: NDArray, side: NDArray) -> NDArray:
        one = closeness * side
        return np.log1p(10 * np.minimum(total(one, who), total(closeness - one, who)))

    columns = [
        np.ones(diffracted.shape),
        np.log(total(vote, has) + 1e-3),
        np.log(total(vote, lacks) + 1e-3),
        flanked(has, left),
        flanked(has, upstream),
        flanked(lacks, left),
        diffracted,
        behind,
        reach,
    ]
    return np.stack(columns, axis=-1, dtype=np.float32)


def audible(amplitude: NDArray, floor_db: NDArray) -> NDArray:
    """(receivers, candidates, K): the chance that a path which was there would have been reported.

    `amplitude` is (receivers, candidates, guesses) and `floor_db` (receivers, K).
    """
    level_db = 20 * np.log10(amplitude.mean(axis=-1, keepdims=True))
    return expit(((level_db - floor_db[:, None]) / _FLOOR_WIDTH_DB).astype(np.float32))


def fit_coefficients(features: NDArray, seen: NDArray, weight: NDArray) -> NDArray:
    """Minimise Σ weight·log loss + _SHRINKAGE·|β − PRIOR|²/2, so that few labels do no harm."""
    features, coefficients = features.astype(float), PRIOR.copy()
    # A fixed bound on the curvature makes every step a descent, from any start.
    bound = (features.T * weight) @ features / 4 + _SHRINKAGE * np.eye(len(PRIOR))
    inverse = np.linalg.inv(bound)
    for _ in range(100):
        gradient = (weight * (expit(features @ coefficients) - seen)) @ features
        coefficients -= inverse @ (gradient + _SHRINKAGE * (coefficients - PRIOR))
    return coefficients
