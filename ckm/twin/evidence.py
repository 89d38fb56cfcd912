"""What nearby labels show of each of the twin's paths.

Each path of the twin is carried by geometry to the nearest labels. A label that measured a path in
that direction confirms it. A label that did not, although the twin has the path there and the radio
could have heard it, denies it. A label at the distance d counts with the weight

    w = 1/(1 + (d/reach)²),

where a step along the ray counts for less than one across it. The confirming labels also correct
the path's direction and gain, by the weighted mean Σ w·(measured − predicted)/(Σ w + prior weight).

Before that, `Alignment` takes out what all lines of sight have in common: an azimuth bias, and the
unit of the measured powers. That takes three labels in sight. With fewer, gains are compared as
they are.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.geometry.rays import ALONG_DISCOUNT, as_measured, dot, unit
from ckm.maps.azimuth_bias import AzimuthBias
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from ckm.twin.clusters import (
    DYNAMIC_DB,
    PathClusters,
    agreement,
    levels_db,
    likeness,
    moved_by,
)
from ckm.twin.index import TwinIndex, is_straight
from codebooks.directions import rotated

# All of these are chosen.
_NEIGHBOURS, _PATHS = 8, 5  # The labels that are asked, and the paths of each.
_REACH = 0.06  # The reach above, as a share of the range.
_PRIOR_WEIGHT = 0.1  # Of the twin's own direction and gain, against 1 for a label on the spot.
_FLOOR_QUANTILE, _FLOOR_WIDTH_DB = 0.02, 10.0  # Where the radio stops hearing, and how gradually.
_FEWEST_IN_SIGHT = 3
_CLEAR_QUANTILE = 0.75  # Of the gain offsets, since some labels are blocked where the twin is not.
# A measured path that is weaker or further off than this is not the line of sight.
_BLOCKED_DB, _WIDEST_RAD = 12.0, np.radians(15)
_FADING_DB = 6.0  # A ground bounce can add this much, so a smaller offset is ignored.


@dataclass(frozen=True, eq=False)
class PathEvidence:
    """The labels' evidence on each cluster, as (receivers, clusters) arrays.

    Each is log(1 + Σ w/prior weight) over the labels at which `both` the label and the twin have
    the path, at which the label alone has it, and at which the twin alone has it.
    """

    both: NDArray
    label_only: NDArray
    twin_only: NDArray


class LabelMatcher:
    """Matches the twin's paths with a survey's. Positions are relative to the base station."""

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

    def correct(
        self, positions_m: NDArray, twin: PathClusters, ray: NDArray
    ) -> tuple[PathClusters, PathEvidence]:
        """The twin's clusters as the labels correct them, and the evidence on each.

        `ray` (receivers, clusters) is the ray that represents each cluster.
        """
        label = self.tree.query(positions_m, range(1, min(_NEIGHBOURS, self.tree.n) + 1))[1]
        rays, align = self._index.rays, self._alignment
        # Carry each cluster to each label. `claimed` says whether the twin itself has it there.
        places = np.hstack([positions_m[:, None], self._positions_m[label]])
        carried = rays.carry(np.repeat(ray[:, None], places.shape[1], axis=1), places[:, :, None])
        moved = carried.departure.astype(np.float32)
        there = moved[:, 1:] + (twin.departure - moved[:, 0])[:, None]
        claimed = likeness(there, self._traced[label]).max(axis=-1)

        there = as_measured(rotated(there, self._turn_rad[label]), self._axis)
        level_db = twin.level_db + align.gain_db
        there_db = level_db[:, None] + 20 * np.log10(carried.scale[:, 1:] / carried.scale[:, :1])
        # `found` says how well the label's best matching path agrees with it.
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

        # Correct directions and gains, except of a line of sight, whose geometry is certain.
        share = confirmed / (confirmed.sum(axis=1, keepdims=True) + _PRIOR_WEIGHT)
        step = np.einsum("rkc,rkci->rci", share, self._measured[rows] - there)
        rise_db = (share * (self._level_db[rows] - there_db).clip(-10, 10)).sum(axis=1)
        in_sight = self._index.in_sight[ray]
        departure = rotated(twin.departure, align.turn_rad(positions_m))
        corrected = replace(
            twin,
            departure=moved_by(departure, step * ~in_sight[..., None], self._axis),
            level_db=level_db + rise_db * ~in_sight,
        )
        parts = (confirmed * claimed, confirmed * (1 - claimed), missed * claimed)
        return corrected, PathEvidence(
            *(np.log1p(part.sum(axis=1) / _PRIOR_WEIGHT) for part in parts)
        )


def floor_db(survey: Survey) -> float:
    """About the weakest path that the radio reports."""
    return float(np.quantile(levels_db(survey.paths.power[survey.paths.present]), _FLOOR_QUANTILE))


def above_floor(level_db: NDArray, floor: float) -> NDArray:
    """How surely a path of this gain would have been measured, from 0 to 1."""
    return ((level_db - floor) / _FLOOR_WIDTH_DB + 0.5).clip(0, 1)


@dataclass(frozen=True)
class Alignment:
    """The azimuth bias and gain offset between the twin's lines of sight and measured ones.

    They make up for a boresight that is a little off, for biased positions, and for powers in an
    unknown unit. The twin says which labels are in sight, so the bias is also found among
    buildings. The base station is the origin.
    """

    bias: AzimuthBias | None
    gain_db: float

    @staticmethod
    def fit(survey: Survey, traced: Multipath) -> "Alignment":
        """`traced` holds the twin's paths at each label, strongest first."""
        rows = is_straight(traced.departure[:, 0], survey.positions_m) & survey.covered
        if rows.sum() < _FEWEST_IN_SIGHT:
            return Alignment(None, 0.0)
        first = survey.paths[rows].strongest(1)
        bare = Multipath(abs(first.gain), first.departure_zenith_rad, first.departure_azimuth_rad)
        excess_db = levels_db(first.power[:, 0]) - levels_db(traced.power[rows, 0])
        gain_db = float(np.quantile(excess_db, _CLEAR_QUANTILE))
        miss = unit(first.departure[:, 0] - traced.departure[rows, 0])[1]
        clear = (excess_db > gain_db - _BLOCKED_DB) & (miss < _WIDEST_RAD)
        bias = AzimuthBias.fit(replace(survey[rows], paths=bare)[clear])
        return Alignment(bias, gain_db * (abs(gain_db) > _FADING_DB))

    def turn_rad(self, positions_m: NDArray) -> NDArray:
        """(receivers, 1): the angle to add to the twin's azimuths."""
        if self.bias is None:
            return np.zeros((len(positions_m), 1), np.float32)
        return self.bias.turn_rad(positions_m).astype(np.float32)
