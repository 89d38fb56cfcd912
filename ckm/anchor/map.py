"""The anchor map: a channel knowledge map that is built on geometry.

A reflected path comes from a fixed mirror image of the base station, called a virtual anchor, as in
multipath-assisted positioning (Witrisal et al., IEEE Signal Processing Magazine 33, 2016). Once a
labelled path's anchor is known, geometry gives that path's direction, delay and gain at any other
position. What remains to be learnt is whether the path is blocked there.

A label is a surveyed position with the paths that were measured there. A forecast is the map's
predictive distribution, and each of its scenarios is one draw of which paths are blocked.

Fitting has three steps.

1. Find each labelled path's anchor. Exact labels give it in closed form (`ckm.radio.unfolding`).
   Noisy labels give only a posterior, represented by a few equally likely samples (`inference`).
2. Group the paths that share an anchor, at any receivers, into clusters. These are not the clusters
   of a 3GPP channel model. Cluster 0 is the line of sight.
3. Fit a logistic regression for whether a cluster is visible at a position, from which of the
   labelled receivers around it have that cluster (`visibility`).

To answer at a position x, `index` collects the clusters of the nearest labels and carries their
rays to x (`ckm.geometry.rays`). With S samples, sample s of cluster c is there with the chance

    P(c, s | x) = sigmoid(β·features(c, s, x))/S.

Clusters are taken to be independent, and the samples of one cluster exclude each other. Labels that
tried only a few beams are also asked directly (`kernel`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from beamsim.base.streams import Stream
from ckm.anchor.index import AnchorIndex, Candidates, VirtualAnchors
from ckm.anchor.inference import infer_hypotheses
from ckm.anchor.kernel import kernel_forecast
from ckm.anchor.posterior import AnchorPosterior
from ckm.anchor.updating import as_hypotheses, with_new_labels
from ckm.anchor.visibility import VISIBILITY_PRIOR, VISIBILITY_PRIOR_WEIGHT, chance_reported
from ckm.geometry.rays import unit
from ckm.maps.azimuth_bias import without_azimuth_bias
from ckm.maps.corrected import CorrectedMap
from ckm.maps.logistic import fit_logistic
from ckm.radio.accuracy import Accuracy
from ckm.radio.forecast import (
    EXACT_LATTICE,
    FINE_LATTICE,
    NOISY_LATTICE,
    Detail,
    Forecast,
    ScenarioLattice,
    in_single_precision,
    independent_scenarios,
    mix,
    with_lone_paths,
)
from ckm.radio.survey import Survey, with_positions, without_guesses
from ckm.radio.unfolding import is_exact

_NO_ERRORS = Accuracy(
    position_m=0, departure_rad=0, arrival_rad=0, delay_s=0, clock_s=0, heading_rad=0
)

_TRAINING_RECEIVERS = 3000  # Chosen: this is ample for 18 coefficients.
# Fitted by hand for 4 to 30 labels in Paris, New York and San Francisco. One of n labels says
# half as much at n^¼ times this share of the range. With none, the line of sight has this chance.
_LABEL_REACH, _SIGHT_CHANCE = 0.15, 0.7
_KNOWN_AT_GAP = (0.7, 1.3, 3.0), (1.0, 0.15, 0.01)  # Its weight, by the gap in such reaches.


@dataclass(kw_only=True)
class AnchorMap(CorrectedMap):
    """Carries nearby labelled paths to the query, and learns which of them will be blocked.

    It trusts a label as far as its errors allow. It needs only departures and gains, in any unit,
    and uses delays and arrivals where there are some. Its predictions always have both, from
    geometry alone if need be. If the labels have errors, receivers that heard nothing count as
    evidence, and a path and its ground bounce are predicted as one path with their total power.

    Parameters
    ----------
    seed : int
        For sampling the anchors of noisy paths. Exact labels need no draws.
    device : str
        Unused: this map runs on the CPU.

    Attributes
    ----------
    accuracy_ : Accuracy
        The labels' errors: as the survey states them, or else as estimated. None where they
        cannot be seen.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> model = AnchorMap().fit(load_site("etoile")[::200])
    >>> model.accuracy_.departure_rad
    0
    >>> len(model.predict([[20.0, 60.0, 1.5]]))
    1
    """

    has_findings = True

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """For each survey, the hypotheses of any noisy paths, and the weights of visibility."""
        learnt = []
        for survey in surveys:
            survey = without_guesses(survey)
            heard, posterior = survey[survey.covered], None
            if not is_exact(heard):
                rng = np.random.default_rng([self.seed, Stream.ANCHORS])
                posterior = infer_hypotheses(with_positions(survey), rng)
            index = _build_index(heard, posterior)
            trips = _trips(with_positions(survey) if posterior else heard)
            learnt.append(_stored(posterior, _fit_visibility(index, trips)))
        return learnt

    def _training_data(self, survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
        """Keep the receivers that heard nothing, since they are evidence of blockage."""
        return without_azimuth_bias(survey)

    def _relearn(self, joined: Survey, kept: NDArray) -> dict[str, NDArray]:
        """Exact labels need no inference. Otherwise only the new labels get hypotheses."""
        old, known, survey = len(self.survey_), self._posterior, joined[kept]
        rng = np.random.default_rng([self.seed, Stream.ANCHORS, old])
        if known is None:
            if len(joined) == old or (is_exact(survey) and is_exact(without_guesses(joined[old:]))):
                return self.learn([survey])[0]
            known = as_hypotheses(self._index.anchors)
        posterior = with_new_labels(known, joined, old, kept, rng)

        # The new labels refit the visibility, which moves by their share of the evidence.
        index, visibility = _build_index(survey, posterior), self._visibility
        if len(new := np.flatnonzero(kept >= old)):
            trips = _trips(survey)
            trips = (
                None
                if trips is None
                else np.pad(trips, (0, index.tree.n - len(trips)), constant_values=-1)
            )
            share = len(new) / (len(new) + min(old, _TRAINING_RECEIVERS))
            visibility = visibility + share * (_fit_visibility(index, trips, new) - visibility)
        return _stored(posterior, visibility)

    def _prepare(self) -> None:
        self.survey_ = survey = self.survey_[self.survey_.covered]
        self._posterior = posterior = AnchorPosterior.restored(self.parameters_)
        self._index = _build_index(survey, posterior)
        self._visibility = self.parameters_["visibility"].reshape(2, len(VISIBILITY_PRIOR))
        self.accuracy_ = posterior.accuracy if posterior else _NO_ERRORS | survey.accuracy

    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        index, carrier_hz = self._index, self.survey_.carrier_hz or 0.0
        lattice = EXACT_LATTICE if index.anchors.samples == 1 else NOISY_LATTICE
        if detail == "search":
            lattice = FINE_LATTICE
        elif detail == "paths":  # At a label's own position, there is room for all its paths.
            more = index.clusters.shape[1]
            lattice = replace(lattice, clusters=lattice.clusters + more, rays=lattice.rays + more)
        positions = positions_m - self.survey_.transmitter_m
        neighbours = index.neighbours(positions)
        found, chance = self._chances(positions, neighbours, lattice.clusters)
        kept, visible, weight = _scenarios(chance, lattice, detail)

        def of_kept(values: NDArray) -> NDArray:
            return values.reshape(len(positions), -1, *values.shape[3:])[kept]

        if detail == "paths":
            rays, visible = index.with_cluster_members(of_kept(found.rays), visible)
            forecast = index.anchors.forecast(rays, positions, visible, weight, carrier_hz)
        else:
            vectors = found.carried.departure, found.carried.arrival
            departure, arrival = (of_kept(own).astype(np.float32) for own in vectors)
            power = of_kept(found.amplitude).astype(np.float32) ** 2
            forecast = Forecast(power, departure, arrival, visible, weight)
        if not index.anchors.shallow.any():
            return forecast
        direct, share = kernel_forecast(index, positions, neighbours, carrier_hz)
        return mix(
            forecast, direct if detail == "paths" else in_single_precision(direct), 1 - share
        )

    def _chances(
        self, positions_m: NDArray, neighbours: NDArray, count: int
    ) -> tuple[Candidates, NDArray]:
        """The `count` candidate clusters at each position, and P(c, s | x) of their samples.

        Positions are relative to the base station. The chances are (receivers, candidates,
        samples).
        """
        index, anchors = self._index, self._index.anchors
        found = index.candidates(positions_m, neighbours, count)
        features = found.features.reshape(len(positions_m), -1, len(VISIBILITY_PRIOR))
        in_sight, indirect = self._visibility
        score = (features @ indirect).reshape(found.rays.shape)
        score[:, 0] = found.features[:, 0] @ in_sight
        chance = expit(score)
        doubted = self._far_from_labels(chance, positions_m, neighbours[:, 0])
        chance = np.where(found.unanimous[..., None], chance, doubted)
        chance *= (found.cluster >= 0)[..., None] / anchors.samples
        first_sample = np.arange(anchors.samples) == 0
        # All samples of the line of sight are the same ray, so the first takes their chances.
        chance[:, 0, 0], chance[:, 0, 1:] = chance[:, 0].sum(axis=1), 0
        if anchors.exact.any():
            # So are those of an exact label. At the very position of one, use its own paths.
            alike = anchors.exact[anchors.receiver[found.path - 1]] & (found.path > 0)
            chance[alike] = chance[alike].sum(axis=1, keepdims=True) * first_sample
            nearest = neighbours[:, 0]
            there = (anchors.positions_m[nearest] == positions_m).all(axis=1)
            known = np.flatnonzero(there & anchors.exact[nearest])
            own = index.clusters[neighbours[known, :1]]
            has = (found.cluster[known, :, None] == own).any(axis=-1, keepdims=True)
            chance[known] = has * first_sample
        return found, chance

    def _far_from_labels(self, chance: NDArray, positions_m: NDArray, nearest: NDArray) -> NDArray:
        """Chances (receivers, candidates, samples), drawn toward those of a map without labels.

        The regression measures distances in label spacings, so a few labels would speak for the
        whole site. But a path seldom outlasts a turn of the line of sight by some tens of degrees.
        The more labels there are, the better the regression itself knows how far they reach.
        """
        index, label_m = self._index, self._index.anchors.positions_m[nearest]
        reach_m = _LABEL_REACH * index.tree.n**0.25 * unit(positions_m)[1].clip(index.range_m)
        gap = unit(label_m - positions_m)[1] / reach_m.clip(1e-9)
        known = np.interp(gap, *_KNOWN_AT_GAP)[:, None, None]
        unknown = np.where(np.arange(chance.shape[1]) == 0, _SIGHT_CHANCE, 0)[:, None]
        return known * chance + (1 - known) * unknown


def _stored(posterior: AnchorPosterior | None, visibility: NDArray) -> dict[str, NDArray]:
    return (posterior.stored() if posterior else {}) | {"visibility": visibility}


def _build_index(survey: Survey, posterior: AnchorPosterior | None) -> AnchorIndex:
    """Index the labels. Exact ones need no posterior."""
    if posterior is None:
        return AnchorIndex(VirtualAnchors.exact_labels(survey))
    anchors = VirtualAnchors.from_noisy(posterior)
    if anchors.exact.any():
        exact = VirtualAnchors.exact_labels(survey[np.flatnonzero(anchors.exact)])
        anchors = anchors.with_exact_rays(exact)
    return AnchorIndex(anchors)


def _trips(survey: Survey) -> NDArray | None:
    """(receivers,): the trip of each shallow label. Any other label is a trip of its own."""
    if survey.groups is None or not survey.is_shallow.any():
        return None
    trips = np.unique(survey.groups, return_inverse=True)[1]
    return np.where(survey.is_shallow, trips, -1 - np.arange(len(survey)))


def _fit_visibility(
    index: AnchorIndex, trips: NDArray | None = None, rows: NDArray | None = None
) -> NDArray:
    """The coefficients β: one row for the line of sight, and one for all other clusters.

    Each labelled receiver, or each in `rows`, is predicted from its neighbours, with itself left
    out. So is the rest of its trip, which shares its errors and lies unusually close.
    """
    anchors, count = index.anchors, index.tree.n
    if count < 2:
        return np.stack([VISIBILITY_PRIOR] * 2)
    rows = np.arange(count) if rows is None else rows
    rows = rows[:: math.ceil(len(rows) / _TRAINING_RECEIVERS)]
    positions = anchors.positions_m[rows]
    found = index.candidates(
        positions, index.neighbours_of_labels(rows, trips), EXACT_LATTICE.clusters
    )
    seen = (found.cluster[..., None] == index.clusters[rows, None, :]).any(axis=-1)
    audible = chance_reported(found.amplitude, anchors.floor_db[rows, None])[..., 0]
    # Weak paths count for less, since one that is 40 dB under free space hardly ever decides a
    # beam. A missing path counts only as far as the receiver would have reported it.
    weight = (1 + anchors.excess_db[found.path] / 40).clip(0.1) * np.where(seen, 1, audible)
    samples = anchors.samples
    fits = [
        fit_logistic(
            found.features[group].reshape(-1, len(VISIBILITY_PRIOR)),
            seen[group].repeat(samples),
            weight[group].repeat(samples) / samples,
            VISIBILITY_PRIOR,
            VISIBILITY_PRIOR_WEIGHT,
        )
        for group in (found.cluster == 0, found.cluster > 0)
    ]
    return np.stack(fits)


def _scenarios(
    chance: NDArray, lattice: ScenarioLattice, detail: Detail
) -> tuple[tuple, NDArray, NDArray]:
    """From chances (receivers, candidates, samples): the rays to keep, `visible` and `weight`.

    A cluster's samples divide the start of the unit interval among them, in proportion to their
    chances. A scenario shows the sample on which its threshold falls, or none. Only the likeliest
    rays are kept, and the line of sight is always the first.
    """
    receivers, count, samples = chance.shape
    start = (chance.cumsum(axis=2) - chance).reshape(receivers, -1)
    chance = chance.reshape(receivers, -1)
    rays: tuple = np.s_[:, :]
    if samples == 1:
        visible, weight = independent_scenarios(chance, lattice, detail)
    else:
        rank = np.where(np.arange(count * samples) == 0, -np.inf, -chance)
        kept = np.sort(np.argsort(rank, axis=1)[:, : lattice.rays], axis=1)
        rays = np.arange(receivers)[:, None], kept
        past = lattice.thresholds(count).T[kept // samples] - start[rays][..., None]
        visible = ((past >= 0) & (past < chance[rays][..., None])).swapaxes(1, 2)
        weight = np.ones(visible.shape[:2], np.float32)
        if detail == "paths":  # Even where all are unlikely, some path is exported.
            visible, weight = with_lone_paths(visible, chance[rays], detail)
    return rays, visible, weight
