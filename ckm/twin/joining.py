"""The twin's paths and the label map's as one list, with the evidence for each."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from ckm.anchor.rays import unit
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap, forecast_of
from ckm.multipath import SPEED_OF_LIGHT_M_S
from ckm.survey import Survey
from ckm.twin.bundles import Bundles, as_measured, bundle, likeness
from ckm.twin.index import RING, TwinIndex
from ckm.twin.witnesses import Testimony, Witnesses

_TWIN_BUNDLES, _LABEL_BUNDLES = 7, 5
_NEAR = 0.1  # As a share of the range. At this distance from a label, its map counts half.
_RING_MEAN = (np.arange(3)[:, None] == RING) / np.bincount(RING)[:, None]


@dataclass(frozen=True, eq=False)
class Joined:
    """The twin's bundles, then those that only the labels' map has.

    `paths.chance` is the chance by the labels' map alone, `real` is False for spare bundles, and
    `evidence` is (receivers, bundles, features). `step` (receivers, bundles, 3) and `rise_db` lead
    from the twin's direction and gain to those of the same path in the labels' map. `own` is
    that map's forecast, and `ray` leads each of the twin's bundles.
    """

    paths: Bundles
    real: NDArray
    evidence: NDArray
    step: NDArray
    rise_db: NDArray
    own: Forecast | None
    ray: NDArray


class Joiner:
    """A twin, labels, and the map of those labels, which is None if none of them has a path."""

    def __init__(self, twin: Survey, survey: Survey, labels_map: BuiltInMap | None) -> None:
        self._index, self._map = TwinIndex.of(twin), labels_map
        self._transmitter_m, self._axis = twin.transmitter_m, survey.mirror_axis
        placed = survey[np.isfinite(survey.positions_m).all(axis=1)]
        positions = placed.positions_m - twin.transmitter_m
        self._witnesses = Witnesses(self._index, positions, placed) if len(placed) else None

    def join(self, positions_m: NDArray) -> Joined:
        positions = positions_m - self._transmitter_m
        scenarios, rays, near = self._index.around(positions)
        twin, leader, seen = bundle(scenarios, _TWIN_BUNDLES)
        ray = np.take_along_axis(rays, leader, axis=1)
        rings = _RING_MEAN @ (seen * near[..., None])
        zero = np.zeros(ray.shape, np.float32)
        said, closeness = Testimony(zero, zero, zero), zero[:, :1]
        if self._witnesses is not None:
            twin, said = self._witnesses.hear(positions, twin, ray)
            gap = self._witnesses.tree.query(positions)[0] / (_NEAR * unit(positions)[1])
            closeness = 1 / (1 + gap[:, None] ** 2)

        own = None if self._map is None else forecast_of(self._map, positions_m)
        labels = replace(twin, chance=zero) if own is None else bundle(own, _LABEL_BUNDLES)[0]
        ours, theirs = (as_measured(b.departure, self._axis) for b in (twin, labels))
        pair = _pairs(likeness(ours, theirs) * (twin.chance > 0)[..., None], twin, labels)
        backed = (pair @ labels.chance[..., None])[..., 0].clip(0, 1)
        share = pair * labels.chance[:, None] / (backed[..., None] + 0.1)
        step = share @ theirs - share.sum(axis=2)[..., None] * ours
        rise_db = (share * (labels.level_db[:, None] - twin.level_db[..., None])).sum(axis=2)
        left = labels.chance * (1 - pair.sum(axis=1))

        in_sight = self._index.in_sight[ray]
        strongest_db = twin.level_db.max(axis=1, keepdims=True)
        of_twin = [
            1,
            *rings.swapaxes(0, 1),
            in_sight,
            1 - near[:, :1],
            np.log1p(3 * said.both),
            np.log1p(3 * said.label_only),
            np.log1p(3 * said.twin_only),
            closeness,
            closeness * _odds(backed),
            backed,
        ]
        of_labels = [
            1,
            _odds(left),
            closeness,
            near[:, :1],
            ((labels.level_db - strongest_db) / 20).clip(-1, 1),
        ]
        evidence = np.zeros((len(ray), ray.shape[1] + left.shape[1], len(of_twin + of_labels)), "f")
        for column, values in enumerate(of_twin):
            evidence[:, : ray.shape[1], column] = values
        for column, values in enumerate(of_labels, len(of_twin)):
            evidence[:, ray.shape[1] :, column] = values
        steered = twin.arrival is not None and labels.arrival is not None
        paths = Bundles(
            departure=np.hstack([twin.departure, labels.departure]),
            arrival=np.hstack([twin.arrival, labels.arrival]) if steered else None,
            level_db=np.hstack([twin.level_db, labels.level_db]),
            chance=np.hstack([backed, left]),
        )
        return Joined(
            paths,
            np.hstack([twin.chance, left]) > 0,
            evidence,
            np.hstack([step, 0 * theirs]),
            np.hstack([rise_db, 0 * left]),
            own,
            ray,
        )

    def delays_s(self, positions_m: NDArray, joined: Joined) -> NDArray | None:
        """(receivers, bundles), if the twin and the labels' map both know delays."""
        if not self._index.has_delays:
            return None
        positions = (positions_m - self._transmitter_m)[:, None]
        traced_s = self._index.rays.carry(joined.ray, positions).length_m / SPEED_OF_LIGHT_M_S
        if self._map is None:
            return np.hstack([traced_s, traced_s])
        own = self._map.predict(positions_m)
        if own.delay_s is None:
            return None
        cosine = joined.paths.departure[:, traced_s.shape[1] :] @ own.departure.swapaxes(1, 2)
        nearest = np.where(own.present[:, None], cosine, -2).argmax(axis=2)
        return np.hstack([traced_s, np.take_along_axis(own.delay_s, nearest, axis=1)])


def _pairs(alike: NDArray, twin: Bundles, labels: Bundles) -> NDArray:
    """(receivers, twin's, labels'): 1 where two bundles agree in direction and gain."""
    alike = alike * (np.abs(twin.level_db[..., None] - labels.level_db[:, None]) < 15)
    best = alike.argmax(axis=1)[:, None] == np.arange(alike.shape[1])[:, None]
    return (best & (alike > 0.4)).astype(np.float32)


def _odds(chance: NDArray) -> NDArray:
    return logit(chance.clip(0.03, 0.97))
