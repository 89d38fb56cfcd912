"""Fusion of the twin's paths with those of the labels' map, each as evidence for the other.

At a position, fusion takes four steps.

1. Ask the twin there and at places around it (`index`), and ask the labels' map.
2. Reduce each answer to a few `clusters`, each a direction with a gain and a chance.
3. Let nearby labels confirm, deny and correct the twin's clusters (`evidence`).
4. Give every cluster a new chance, sigmoid(β·features). The features say whether the other source
   has the same path, what the labels showed, and how close the nearest label is. Far from all
   labels that chance fades into the twin's own, and the clusters of the labels' map fade out.

The model is beamsim's own. Its coefficients β are fitted once, across cities (`coefficients`).
Fitting them again on a site's own labels lost capacity, so those decide only the trust (`map`).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.geometry.rays import as_measured, unit
from ckm.maps.interface import BaseMap
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.survey import Survey, with_positions
from ckm.twin.clusters import PathClusters, agreement, cluster_paths
from ckm.twin.coefficients import COEFFICIENTS, FusionTerms, label_features, twin_features
from ckm.twin.evidence import LabelMatcher, PathEvidence
from ckm.twin.index import TwinIndex

# All of these are chosen.
_CLUSTERS, _FINE_CLUSTERS = (7, 9), (12, 16)  # Of the twin, and of the labels' map.
# The radii of clusters. They are under a beamwidth for arrays of up to 64 elements across.
_TWIN_WIDTH_RAD, _LABEL_WIDTH_RAD = 0.02, 0.01
_DECISIVE = 0.25  # With this much support, the twin decides between front and back of the array.
_NEAR = 0.1  # The distance to the nearest label that halves `closeness`, as a share of the range.


@dataclass(frozen=True, eq=False)
class FusedPaths:
    """The twin's clusters followed by those of the labels' map, at some positions.

    Attributes
    ----------
    paths : PathClusters
        With their fused chances. A path that both sources have appears twice.
    chance_once : array (receivers, clusters)
        The fused chance, with such a path counted only among the clusters of the labels' map.
    chance_by_labels : array (receivers, clusters)
        The chance by the labels' map alone.
    novelty : array (receivers, clusters)
        1, but 0 for a spare cluster and for one of the twin's that the labels' map has too.
    step : array (receivers, clusters, 3)
        From the direction of the labels' map to the twin's.
    within_twin : array (receivers,)
        1 within the twin's area, falling to 0 beyond it.
    labels_forecast : Forecast or None
        What the labels' map alone answered.
    terms : FusionTerms or None
        What the chances were worked out from.
    """

    paths: PathClusters
    chance_once: NDArray
    chance_by_labels: NDArray
    novelty: NDArray
    step: NDArray
    within_twin: NDArray
    labels_forecast: Forecast | None = None
    terms: FusionTerms | None = None


class Fusion:
    """Fuses a twin with a survey and its map. The map is None if no label has a path."""

    def __init__(self, twin: Survey, survey: Survey, labels_map: BaseMap | None) -> None:
        self._index, self._map = TwinIndex.of(twin), labels_map
        self._transmitter_m, self._axis = twin.transmitter_m, survey.mirror_axis
        placed = with_positions(survey)
        positions = placed.positions_m - twin.transmitter_m
        self._matcher = None if labels_map is None else LabelMatcher(self._index, positions, placed)

    def fuse(self, positions_m: NDArray, detail: Detail = "beams") -> FusedPaths:
        """For a search, both sources give more clusters, and so rarer paths."""
        twin_count, label_count = _FINE_CLUSTERS if detail == "search" else _CLUSTERS
        positions = positions_m - self._transmitter_m
        scenarios, rays, near = self._index.around(positions, detail)
        twin, seed = cluster_paths(scenarios, twin_count, _TWIN_WIDTH_RAD)
        ray = np.take_along_axis(rays, seed, axis=1)
        within_twin = (2 * near.max(axis=1)).clip(0, 1)
        if self._map is None or self._matcher is None:
            chance = twin.chance
            return FusedPaths(twin, chance, 0 * chance, chance > 0, 0 * twin.departure, within_twin)
        labels_forecast = self._map.forecast(positions_m, detail)
        labels = cluster_paths(labels_forecast, label_count, _LABEL_WIDTH_RAD)[0]
        twin, evidence = self._matcher.correct(positions, twin, ray)
        gap = self._matcher.tree.query(positions)[0] / (_NEAR * unit(positions)[1])
        closeness = 1 / (1 + gap[:, None] ** 2)

        # Match the two sets of clusters. `known` says how far the labels' map has each of the
        # twin's, and `support` is the twin's chance of each of the labels' map's.
        twin_directions, label_directions = (
            as_measured(b.departure, self._axis) for b in (twin, labels)
        )
        known = agreement(twin_directions, twin.level_db, label_directions, labels.level_db).max(
            axis=2
        )
        same = agreement(label_directions, labels.level_db, twin_directions, twin.level_db)
        backing = same * twin.chance[:, None]
        support = backing.sum(axis=2).clip(0, 1)
        share = backing / (backing.sum(axis=2, keepdims=True) + 0.01)

        def of_same_path(values: NDArray) -> NDArray:
            """For each cluster of the labels' map, the value of the twin's matching one."""
            return (share @ values[..., None])[..., 0]

        if self._axis is not None:  # The twin knows which side of the array a path leaves from.
            depth, side = labels.departure @ self._axis, of_same_path(twin.departure @ self._axis)
            depth = np.where(support > _DECISIVE, np.copysign(depth, side), depth)
            labels = replace(labels, departure=label_directions + depth[..., None] * self._axis)
        passed_on = PathEvidence(*map(of_same_path, vars(evidence).values()))
        lead_db = labels.level_db - twin.level_db.max(axis=1, keepdims=True)
        features = (
            twin_features(twin.chance, evidence, known, near[:, :1], closeness),
            label_features(labels.chance, support, passed_on, lead_db, closeness),
        )
        terms = FusionTerms(twin.chance, labels.chance, closeness, *features)
        of_twin, of_labels = terms.chances(COEFFICIENTS)
        either = 1 - (1 - of_labels) * (1 - (same * of_twin[:, None]).max(axis=2))
        return FusedPaths(
            paths=replace(twin.beside(labels), chance=np.hstack([of_twin, of_labels])),
            chance_once=np.hstack([of_twin * (1 - known), either * (labels.chance > 0)]),
            chance_by_labels=np.hstack([0 * known, labels.chance]),
            novelty=np.hstack([(twin.chance > 0) * (1 - known), labels.chance > 0]),
            step=np.hstack(
                [
                    0 * twin_directions,
                    share @ twin_directions - share.sum(axis=2)[..., None] * label_directions,
                ]
            ),
            within_twin=within_twin,
            labels_forecast=labels_forecast,
            terms=terms,
        )

    def gaps_m(self, positions_m: NDArray) -> NDArray:
        """(receivers,): the distance to the nearest label. There must be one."""
        assert self._matcher is not None
        return self._matcher.tree.query(positions_m - self._transmitter_m)[0]
