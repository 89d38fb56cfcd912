"""The features that predict whether a path cluster reaches a position.

A path that arrived proves free space along its last leg, and an obstacle shadows what lies behind
it. So a neighbour's evidence reaches far along the ray and only a little way across it. A neighbour
at the distance d, with

    d² = across² + (ALONG_DISCOUNT·along)²,

votes for or against the cluster with the weight 1/d³. A logistic regression, which `map` fits on
the site's own labels, turns the votes and a few other features into a chance.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.geometry.rays import ALONG_DISCOUNT

_FLOOR_WIDTH_DB = 4.0  # Chosen: about the error of a predicted gain.

VISIBILITY_PRIOR = np.array([0.0, 0.6, -0.6, 0.2, 0.2, -0.2, -0.5, -2.0, 0.0])
"""Chosen: the coefficients before any data, in which votes for and against weigh the same."""

VISIBILITY_PRIOR_WEIGHT = 10.0
"""Chosen: the prior weighs as much as 40 labels, each of which adds a curvature of 1/4."""


def visibility_features(
    along: NDArray,
    across: NDArray,
    has: NDArray,
    lacks: NDArray,
    diffracted: NDArray,
    behind: NDArray,
    reach: NDArray,
) -> NDArray:
    """Features (receivers, candidates, samples, 9).

    `along` (toward the anchor) and `across` locate each neighbour in label spacings, and are
    (receivers, candidates, samples, neighbours). `has` and `lacks` (receivers, candidates,
    neighbours) say how surely it has the cluster or lacks it. The features are:

    - a constant;
    - the log of the votes for the cluster, and of those against it;
    - whether neighbours that have it lie both left and right, and both up and down the ray;
    - whether neighbours that lack it lie both left and right;
    - `diffracted`, and `behind`, which marks a position behind the ray's own wall;
    - `reach`, the log of the path's length over the median range.

    The constants are chosen. They keep 1/d and log 0 finite, and scale the features alike.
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


def chance_reported(amplitude: NDArray, floor_db: NDArray) -> NDArray:
    """(receivers, candidates, K): the chance that a path which was there would have been reported.

    `amplitude` is (receivers, candidates, samples) and `floor_db` (receivers, K).
    """
    level_db = 20 * np.log10(amplitude.mean(axis=-1, keepdims=True))
    return expit(((level_db - floor_db[:, None]) / _FLOOR_WIDTH_DB).astype(np.float32))
