"""Data association: narrowing each noisy path's hypotheses by what neighbouring receivers measured.

A true hypothesis predicts a path that nearby receivers also reported. A neighbour has the same path
with a chance s that falls with distance, and the path is then one of those that it reported. As in
probabilistic data association (Bar-Shalom and Tse, Automatica 11, 1975), each neighbour multiplies
the odds of the hypothesis by

    1 − s + s·Σ_j ratio_j/crowding,

where j runs over the neighbour's paths and ratio_j is the `MatchLikelihood` of path j.

For each path, hypotheses are drawn, resampled by these odds, refined by least squares on the paths
that match them, and resampled again.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import softmax

from ckm.anchor.hypotheses import (
    AZIMUTH,
    CONCENTRATION,
    GROUND_M,
    HEADING,
    REACH,
    RISE,
    draw_hypotheses,
    predict_measurements,
    resample,
    usual_heading,
    usual_rise,
)
from ckm.geometry.rays import ALONG_DISCOUNT, wrap
from ckm.radio.path_measurements import (
    MatchLikelihood,
    PathMeasurements,
    by_receiver,
)

# Fitted by hand: how many hypotheses are drawn, refined and kept for each path. Three times as many
# at each stage add 0.001 to the fraction of perfect capacity.
_DRAWN, _REFINED, SAMPLES_PER_PATH = 128, 12, 6

# Fitted by hand: a log's labels are so dense that half as many at the first two stages do as well.
_DRAWN_IF_DENSE, _REFINED_IF_DENSE = 64, 6

# Fitted by hand. Halving or doubling either of the last two changes that by under 0.003.
_SHARING = 0.7  # The chance s that a receiver at the same place reports the same path.
_WIDTH = 0.12  # The distance across the ray at which s halves, as a share of the range.
_CROWDING = 4.0  # Unrelated paths crowd into the same streets, and so match this much too often.

# The rest are chosen.
_FIRST_NEIGHBOURS, MATCHED_NEIGHBOURS = 10, 20  # Those that score drawn and refined hypotheses.
# Halve the log-likelihood, because each hypothesis was refined on the neighbours that score it.
_TEMPERING = 0.5
_BATCH = 64  # Paths at a time, so that the arrays stay in the processor's cache.
_NUDGE = 0.01  # The step of a finite difference in single precision, as a share of a stride.


@dataclass(frozen=True, eq=False)
class Matches:
    """How some paths' hypotheses match the paths of their neighbours.

    `evidence` (paths, hypotheses) is the log odds from all neighbours. `other` (paths, neighbours,
    places) numbers the neighbours' paths, padded with −1. `chance` (paths, neighbours, places,
    hypotheses) is the chance that each of those is the path that the hypothesis predicts.
    """

    evidence: NDArray
    other: NDArray
    chance: NDArray


class NeighbourMatcher:
    """Matches hypotheses with the paths of the nearest other receivers."""

    def __init__(self, measurements: PathMeasurements, positions_m: NDArray) -> None:
        self.measurements = measurements
        self.values = measurements.values.astype(np.float32)
        self._positions_m = positions_m.T.astype(np.float32)
        self._paths = by_receiver(measurements.receiver, len(positions_m))
        ranks = range(1, min(MATCHED_NEIGHBOURS + 1, len(positions_m)) + 1)
        near = KDTree(positions_m).query(positions_m, ranks)[1]
        # Among receivers at one place, a receiver need not be its own nearest.
        last = np.argsort(near == np.arange(len(near))[:, None], axis=1, kind="stable")
        self._near = np.take_along_axis(near, last, axis=1)[:, :-1]
        self.tight = MatchLikelihood.of(measurements.model, measurements.variance)
        # A hypothesis that is not yet refined also has the errors of its own path.
        self.loose = MatchLikelihood.of(measurements.model, 2 * measurements.variance)

    def steps(self, paths: NDArray, count: int = MATCHED_NEIGHBOURS) -> NDArray:
        """(3, paths, neighbours, 1): the steps from each path's receiver to its neighbours."""
        receiver = self.measurements.receiver[paths]
        places = self._positions_m
        return (places[:, self._near[receiver, :count]] - places[:, receiver, None])[..., None]

    def match(
        self,
        paths: NDArray,
        hypothesis: NDArray,
        kind: NDArray,
        likelihood: MatchLikelihood,
        count: int = MATCHED_NEIGHBOURS,
    ) -> Matches:
        """Score hypotheses (5, paths, hypotheses) on the `count` nearest neighbours."""
        model = self.measurements.model
        step = self.steps(paths, count)
        other = self._paths[self._near[self.measurements.receiver[paths], :count]]
        expected = predict_measurements(hypothesis[:, :, None], kind[:, None], step, model)
        path, neighbour, place = np.nonzero(other >= 0)
        reported = other[path, neighbour, place, None]
        miss = model.difference(self.values[:, reported], expected[:, path, neighbour])
        odds = np.zeros((*other.shape, kind.shape[1]), np.float32)
        odds[path, neighbour, place] = np.exp(likelihood[reported].log_ratio(miss))

        heading = hypothesis[HEADING][:, None]
        along = step[0] * np.cos(heading) + step[1] * np.sin(heading)
        apart = step[0] ** 2 + step[1] ** 2 - (1 - ALONG_DISCOUNT**2) * along**2
        sharing = _SHARING / (1 + apart / (_WIDTH * model.range_m) ** 2)
        odds *= sharing[:, :, None] / _CROWDING
        total = 1 - sharing + odds.sum(axis=2)
        return Matches(np.log(total).sum(axis=1), other, odds / total[:, :, None])


def associate(
    measurements: PathMeasurements,
    positions_m: NDArray,
    sight_db: float,
    rng: np.random.Generator,
    *,
    dense: bool = False,
    settled: int = 0,
) -> tuple[NDArray, NDArray]:
    """Hypotheses (5, paths, samples) and their kinds (paths, samples).

    The first `settled` receivers serve only as neighbours, and their paths' hypotheses are 0.
    """
    count = len(measurements)
    first = int(np.searchsorted(measurements.receiver, settled))
    hypothesis = np.zeros((5, count, SAMPLES_PER_PATH), np.float32)
    kind = np.zeros((count, SAMPLES_PER_PATH), int)
    if first == count:
        return hypothesis, kind

    matcher = NeighbourMatcher(measurements, positions_m)
    sizes = (_DRAWN_IF_DENSE, _REFINED_IF_DENSE) if dense else (_DRAWN, _REFINED)
    for start in range(first, count, _BATCH):
        paths = np.arange(start, min(start + _BATCH, count))
        hypothesis[:, paths], kind[paths] = _sample_posterior(matcher, paths, sight_db, *sizes, rng)
    return hypothesis, kind


def _sample_posterior(
    matcher: NeighbourMatcher,
    paths: NDArray,
    sight_db: float,
    drawn: int,
    refined: int,
    rng: np.random.Generator,
) -> tuple[NDArray, NDArray]:
    """The kept hypotheses and kinds of some paths."""

    def first_evidence(hypothesis: NDArray, kind: NDArray) -> NDArray:
        return matcher.match(paths, hypothesis, kind, matcher.loose, _FIRST_NEIGHBOURS).evidence

    def keep(
        hypothesis: NDArray, kind: NDArray, weight: NDArray, count: int
    ) -> tuple[NDArray, NDArray]:
        pick = resample(weight, count, rng)
        return np.take_along_axis(hypothesis, pick[None], axis=2), np.take_along_axis(
            kind, pick, axis=1
        )

    hypothesis, kind = draw_hypotheses(matcher.measurements[paths], sight_db, drawn, rng)
    hypothesis, kind = keep(
        hypothesis, kind, softmax(first_evidence(hypothesis, kind), axis=1), refined
    )
    for likelihood in (matcher.loose, matcher.tight):
        hypothesis = refine(
            matcher, paths, hypothesis, kind, matcher.match(paths, hypothesis, kind, likelihood)
        )
    matches = matcher.match(paths, hypothesis, kind, matcher.tight)
    # Subtract the evidence that the first resampling has already used.
    weight = softmax(_TEMPERING * (matches.evidence - first_evidence(hypothesis, kind)), axis=1)
    return keep(hypothesis, kind, weight, SAMPLES_PER_PATH)


def refine(
    matcher: NeighbourMatcher, paths: NDArray, hypothesis: NDArray, kind: NDArray, matches: Matches
) -> NDArray:
    """One damped Gauss-Newton step for hypotheses (5, paths, hypotheses).

    With misses m, their weights W, and derivatives J per stride, the step is (JᵀWJ + I)⁻¹·JᵀW·m
    strides. The I leaves a hypothesis as it was drawn in any direction that the measurements do not
    constrain.
    """
    one = np.ones_like(hypothesis[REACH])
    # A stride is how far each number can move while the measurements stay nearly linear in it.
    stride = np.stack(
        [0.2 * one, 0.1 * hypothesis[REACH], 0.3 * hypothesis[REACH], 0.3 * one, 10 * one]
    )
    nudges = _NUDGE * np.eye(5, 6, 1, np.float32)[..., None, None]
    tries = hypothesis[:, None] + nudges * stride[:, None]
    parts = (
        _measurement_terms(matcher, paths, tries, kind, matches),
        _prior_terms(matcher, paths, tries, kind),
    )
    miss, slope, weight = (np.concatenate(pair, axis=-1) for pair in zip(*parts, strict=True))
    slope = np.moveaxis(slope, 0, -2).astype(float) / _NUDGE
    weighted = slope * weight[..., None, :]
    curvature = weighted @ slope.swapaxes(-1, -2) + np.eye(5)
    step = np.linalg.solve(curvature, weighted @ miss[..., None])[..., 0]
    return hypothesis + stride * np.moveaxis(step, -1, 0).clip(-2, 2).astype(np.float32)


def _measurement_terms(
    matcher: NeighbourMatcher, paths: NDArray, tries: NDArray, kind: NDArray, matches: Matches
) -> list[NDArray]:
    """The misses, their finite differences and their weights, each (..., paths, hypotheses, terms).

    There is one term for each measurement of the path itself, and of its likeliest match at each
    neighbour.
    """
    model = matcher.measurements.model
    partner = np.take_along_axis(matches.other, matches.chance.argmax(axis=2), axis=2)
    partner = np.insert(partner, 0, paths[:, None], axis=1)
    trust = np.insert(matches.chance.max(axis=2), 0, 1, axis=1)
    step = np.insert(matcher.steps(paths), 0, 0, axis=2)
    expected = predict_measurements(tries[:, :, :, None], kind[:, None], step, model)
    miss = model.difference(matcher.values[:, partner], expected[:, 0])
    change = model.difference(expected[:, 1:], expected[:, :1])
    likelihood = matcher.tight[partner]
    weight = likelihood.precision * trust * likelihood.weight(miss)
    terms = (np.moveaxis(a, (0, -2), (-2, -1)) for a in (miss, change, weight))
    return [a.reshape(*a.shape[:-2], -1) for a in terms]


def _prior_terms(
    matcher: NeighbourMatcher, paths: NDArray, tries: NDArray, kind: NDArray
) -> list[NDArray]:
    """The same for the prior's two terms: the heading that the kind implies, and the rise."""
    measurements = matcher.measurements
    position_m = measurements.position_m[:, paths, None].astype(np.float32)
    turn = usual_heading(tries[AZIMUTH], tries[REACH], kind, position_m) - tries[HEADING]
    drop = usual_rise(position_m, measurements.model) - tries[RISE]
    # Student's weight with 4 degrees of freedom lets a path off a sloping surface keep its rise.
    weight = [CONCENTRATION[kind], 5 / (4 * GROUND_M**2 + drop[0] ** 2)]
    miss, change = [wrap(turn[0]), drop[0]], [wrap(turn[0] - turn[1:]), drop[0] - drop[1:]]
    return [np.stack(pair, axis=-1) for pair in (miss, change, weight)]
