"""What nearby labels say of each of the twin's paths.

The path is carried to each label. If the label measured a path in that direction, it confirms the
path, and their difference corrects it. If not, and the twin claims the path there, it denies it.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.rays import dot, unit
from ckm.anchor.visibility import ALONG_DISCOUNT
from ckm.survey import Survey
from ckm.twin.alignment import Alignment, swung
from ckm.twin.bundles import (
    DYNAMIC_DB,
    Bundles,
    agreement,
    as_measured,
    levels_db,
    likeness,
    turned,
)
from ckm.twin.index import TwinIndex

_NEIGHBOURS, _PATHS = 8, 5
_REACH = 0.06  # Across the ray, as a share of the range. A label further off counts under half.
_FLOOR_QUANTILE, _FLOOR_WIDTH_DB = 0.02, 10.0
_DOUBT = 0.1  # The weight of the twin's own direction and gain, against 1 for a label on the spot.


@dataclass(frozen=True, eq=False)
class Testimony:
    """(receivers, bundles): log(1 + weight/doubt) of the labels, by who has the path there."""

    both: NDArray
    label_only: NDArray
    twin_only: NDArray


class Witnesses:
    """The labels of a survey, beside the twin. Positions are relative to the base station."""

    def __init__(self, index: TwinIndex, positions_m: NDArray, survey: Survey) -> None:
        self._index, self._axis, self._positions_m = index, survey.mirror_axis, positions_m
        self.tree = KDTree(positions_m)
        paths = survey.paths.strongest(_PATHS)
        self._level_db = levels_db(paths.power)
        self._floor_db = floor_db(survey)
        self._measured = as_measured(paths.departure, self._axis).astype(np.float32)

        traced = index.at(positions_m)
        self._traced = (traced.departure * traced.present[..., None]).astype(np.float32)
        centred = replace(survey, positions_m=positions_m, transmitter_m=np.zeros(3))
        self._alignment = Alignment.fit(centred, traced)
        self._turn_rad = self._alignment.turn_rad(positions_m)

    def hear(self, positions_m: NDArray, twin: Bundles, ray: NDArray) -> tuple[Bundles, Testimony]:
        """Correct the twin's bundles, whose leading rays are `ray`, and weigh the evidence."""
        label = self.tree.query(positions_m, range(1, min(_NEIGHBOURS, self.tree.n) + 1))[1]
        rays, align = self._index.rays, self._alignment
        places = np.hstack([positions_m[:, None], self._positions_m[label]])
        carried = rays.carry(np.repeat(ray[:, None], places.shape[1], axis=1), places[:, :, None])
        moved = carried.departure.astype(np.float32)
        there = moved[:, 1:] + (twin.departure - moved[:, 0])[:, None]
        claimed = likeness(there, self._traced[label]).max(axis=-1)

        there = as_measured(swung(there, self._turn_rad[label]), self._axis)
        level_db = twin.level_db + align.gain_db
        there_db = level_db[:, None] + 20 * np.log10(carried.scale[:, 1:] / carried.scale[:, :1])
        score = agreement(there, there_db, self._measured[label], self._level_db[label])
        rows = label[..., None], score.argmax(axis=-1)
        found = np.take_along_axis(score, rows[1][..., None], axis=-1)[..., 0]

        offset = places[:, 1:, :2] - places[:, :1, :2]
        along = offset @ unit(carried.arrival[:, 0, :, :2])[0].swapaxes(1, 2)
        square = dot(offset, offset)[..., None] - (1 - ALONG_DISCOUNT**2) * along**2
        weight = 1 / (1 + square / (_REACH * unit(positions_m)[1][:, None, None]) ** 2)
        confirmed = weight * found
        audible = (1 + (there_db - self._level_db[label][..., :1]) / DYNAMIC_DB).clip(0, 1)
        missed = weight * (1 - found) * audible * above_floor(there_db, self._floor_db)

        share = confirmed / (confirmed.sum(axis=1, keepdims=True) + _DOUBT)
        step = np.einsum("rkc,rkci->rci", share, self._measured[rows] - there)
        rise_db = (share * (self._level_db[rows] - there_db).clip(-10, 10)).sum(axis=1)
        in_sight = self._index.in_sight[ray]
        departure = swung(twin.departure, align.turn_rad(positions_m))
        corrected = replace(
            twin,
            departure=turned(departure, step * ~in_sight[..., None], self._axis),
            level_db=level_db + rise_db * ~in_sight,
        )
        parts = (confirmed * claimed, confirmed * (1 - claimed), missed * claimed)
        return corrected, Testimony(*(np.log1p(part.sum(axis=1) / _DOUBT) for part in parts))


def floor_db(survey: Survey) -> float:
    """About the weakest path that the radio reports."""
    return float(np.quantile(levels_db(survey.paths.power[survey.paths.present]), _FLOOR_QUANTILE))


def above_floor(level_db: NDArray, floor: float) -> NDArray:
    """How surely a path of this gain would have been measured, from 0 to 1."""
    return ((level_db - floor) / _FLOOR_WIDTH_DB + 0.5).clip(0, 1)
