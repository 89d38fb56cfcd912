"""The twin's paths and the label map's as one list, in which each is evidence for the other."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ckm.anchor.rays import unit
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap, forecast_of
from ckm.multipath import SPEED_OF_LIGHT_M_S
from ckm.survey import Survey
from ckm.twin.bundles import Bundles, agreement, as_measured, bundle
from ckm.twin.evidence import chance_of_labels, chance_of_twins
from ckm.twin.index import TwinIndex
from ckm.twin.witnesses import Testimony, Witnesses

_TWIN_BUNDLES, _LABEL_BUNDLES = 7, 9
# Widths under a beam's, for arrays up to 64 elements across. The labels' directions are the finer.
_TWIN_WIDTH_RAD, _LABEL_WIDTH_RAD = 0.02, 0.01
_DECISIVE = 0.25
_NEAR = 0.1  # As a share of the range: about the distance to a label that halves its say.


@dataclass(frozen=True, eq=False)
class Joined:
    """The twin's bundles and then the label map's, as (receivers, bundles) arrays.

    `once` is the chance with a path that both have counted among the labels' bundles only.
    `alone` is the chance by the labels' map alone, whose forecast is `own`. `novelty` is 1, but
    falls to 0 for a spare bundle and for one of the twin's that the labels' map has too. `step`
    (receivers, bundles, 3) leads to the twin's direction. `reach` (receivers,) falls from 1 to 0
    beyond the twin's area, and `ray` leads each of its bundles.
    """

    paths: Bundles
    once: NDArray
    alone: NDArray
    novelty: NDArray
    step: NDArray
    reach: NDArray
    ray: NDArray
    own: Forecast | None = None


class Joiner:
    """A twin, labels, and the map of those labels, which is None if none of them has a path."""

    def __init__(self, twin: Survey, survey: Survey, labels_map: BuiltInMap | None) -> None:
        self._index, self._map = TwinIndex.of(twin), labels_map
        self._transmitter_m, self._axis = twin.transmitter_m, survey.mirror_axis
        placed = survey[np.isfinite(survey.positions_m).all(axis=1)]
        positions = placed.positions_m - twin.transmitter_m
        self._witnesses = None if labels_map is None else Witnesses(self._index, positions, placed)

    def join(self, positions_m: NDArray) -> Joined:
        positions = positions_m - self._transmitter_m
        scenarios, rays, near = self._index.around(positions)
        twin, leader = bundle(scenarios, _TWIN_BUNDLES, _TWIN_WIDTH_RAD)
        ray = np.take_along_axis(rays, leader, axis=1)
        reach = (2 * near.max(axis=1)).clip(0, 1)
        if self._map is None or self._witnesses is None:
            chance = twin.chance
            return Joined(twin, chance, 0 * chance, chance > 0, 0 * twin.departure, reach, ray)
        own = forecast_of(self._map, positions_m)
        labels = bundle(own, _LABEL_BUNDLES, _LABEL_WIDTH_RAD)[0]
        twin, said = self._witnesses.hear(positions, twin, ray)
        gap = self._witnesses.tree.query(positions)[0] / (_NEAR * unit(positions)[1])
        closeness = 1 / (1 + gap[:, None] ** 2)

        ours, theirs = (as_measured(b.departure, self._axis) for b in (twin, labels))
        known = agreement(ours, twin.level_db, theirs, labels.level_db).max(axis=2)
        same = agreement(theirs, labels.level_db, ours, twin.level_db)
        backing = same * twin.chance[:, None]
        support = backing.sum(axis=2).clip(0, 1)
        share = backing / (backing.sum(axis=2, keepdims=True) + 0.01)

        def of_same_path(values: NDArray) -> NDArray:
            """From the twin's bundles to the labels'."""
            return (share @ values[..., None])[..., 0]

        if self._axis is not None:  # The twin knows which side of the array a path leaves from.
            depth, side = labels.departure @ self._axis, of_same_path(twin.departure @ self._axis)
            depth = np.where(support > _DECISIVE, np.copysign(depth, side), depth)
            labels = replace(labels, departure=theirs + depth[..., None] * self._axis)
        passed_on = Testimony(*map(of_same_path, vars(said).values()))
        lead_db = labels.level_db - twin.level_db.max(axis=1, keepdims=True)
        of_twin = chance_of_twins(twin.chance, said, known, near[:, :1], closeness)
        of_labels = chance_of_labels(labels.chance, support, passed_on, lead_db, closeness)
        either = 1 - (1 - of_labels) * (1 - (same * of_twin[:, None]).max(axis=2))
        return Joined(
            paths=replace(twin.beside(labels), chance=np.hstack([of_twin, of_labels])),
            once=np.hstack([of_twin * (1 - known), either * (labels.chance > 0)]),
            alone=np.hstack([0 * known, labels.chance]),
            novelty=np.hstack([(twin.chance > 0) * (1 - known), labels.chance > 0]),
            step=np.hstack([0 * ours, share @ ours - share.sum(axis=2)[..., None] * theirs]),
            reach=reach,
            ray=ray,
            own=own,
        )

    def delays_s(self, positions_m: NDArray, joined: Joined) -> NDArray | None:
        """(receivers, bundles), if the twin and the labels' map both know delays."""
        if not self._index.has_delays:
            return None
        positions = (positions_m - self._transmitter_m)[:, None]
        traced_s = self._index.rays.carry(joined.ray, positions).length_m / SPEED_OF_LIGHT_M_S
        if self._map is None:
            return traced_s
        own = self._map.predict(positions_m)
        if own.delay_s is None:
            return None
        cosine = joined.paths.departure[:, _TWIN_BUNDLES:] @ own.departure.swapaxes(1, 2)
        nearest = np.where(own.present[:, None], cosine, -2).argmax(axis=2)
        return np.hstack([traced_s, np.take_along_axis(own.delay_s, nearest, axis=1)])
