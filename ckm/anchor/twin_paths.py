"""A digital twin as a source of candidate paths. Positions are relative to its base station.

A twin is a ray trace of a street map. It covers the whole area, but its walls are misplaced, and a
wall that is a metre off moves its shadow by several metres far behind it. So the twin is also asked
at places around a position, which spread further with range.
"""

from dataclasses import replace
from typing import ClassVar
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor import proposals
from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.candidates import Candidates
from ckm.geometry.positions import spacing
from ckm.geometry.rays import as_measured, unit
from ckm.radio.guesses import with_guesses
from ckm.radio.path_measurements import PathMeasurements
from ckm.radio.survey import Survey

TWIN_PATHS = 4
"""Chosen: the paths kept of each of the twin's receivers."""

SUPPORT, _NEARNESS = proposals.SUPPORT + 2, proposals.SUPPORT
"""Features: those of any proposal, and how near its receivers are to the position and around it."""

# Chosen: the places lie on a Fermat spiral with the density of a Gaussian, whose standard deviation
# is 4% of the range. A corner that is 2 m off and 50 m away turns its shadow by as much.
_SPREAD, _PLACES = 0.04, 13
_RADIUS = _SPREAD * np.sqrt(-2 * np.log(1 - np.arange(_PLACES) / _PLACES))
_ANGLE_RAD = np.pi * (3 - np.sqrt(5)) * np.arange(_PLACES)

# These are chosen.
_SAME_PATH_RAD, _SAME_PATH_DB = 0.04, 15.0  # A street map's walls are about 2° and 2 m off.
_OF_A_BEAM = 0.25  # Directions that were fitted to wide beams are good to this share of one.
_FEWEST_IN_SIGHT = 3
_CLEAR_QUANTILE = 0.75  # Of the gain offsets, since some labels are blocked where the twin is not.
_FADING_DB = 6.0  # A ground bounce can add this much, so a smaller offset is ignored.
_COMPARED = 12


class TwinPaths:
    """The twin's receivers that have a path, and their rays."""

    _shared: ClassVar[WeakKeyDictionary[Survey, "TwinPaths"]] = WeakKeyDictionary()

    def __init__(self, twin: Survey) -> None:
        heard = twin[twin.covered]
        offsets_m = heard.positions_m - heard.transmitter_m
        wanted = {"delay_s", "arrival_zenith_rad"}
        paths = with_guesses(
            heard.paths.strongest(TWIN_PATHS), offsets_m, {*wanted, "arrival_azimuth_rad"}
        )
        self._proposals = proposals.Proposals(
            VirtualAnchors.exact_labels(replace(heard, paths=paths))
        )
        self._tree = KDTree(offsets_m)
        self.range_m = float(np.median(unit(offsets_m)[1]))
        self._spacing_m = spacing(offsets_m[:, :2]) or self.range_m

    @classmethod
    def of(cls, twin: Survey) -> "TwinPaths":
        """The one index of a twin, which all its maps share."""
        if twin not in cls._shared:
            cls._shared[twin] = cls(twin)
        return cls._shared[twin]

    def candidates(self, positions_m: NDArray, count: int) -> Candidates:
        """Nearness is 1 at one of its receivers, and falls toward 0 where none has a path."""
        range_m = unit(positions_m)[1][:, None]
        angle = np.arctan2(positions_m[:, 1:2], positions_m[:, :1]) + _ANGLE_RAD
        step = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=-1)
        asked = positions_m[:, None] + (range_m * _RADIUS)[..., None] * step
        receiver = self._tree.query(asked)[1]
        gap_m = unit((self._tree.data[receiver] - asked)[..., :2])[1]
        near = 1 / (1 + (gap_m / (self._spacing_m + _SPREAD / 2 * range_m)) ** 2)
        found = self._proposals.at(positions_m, receiver, count)
        nearness = np.column_stack([near[:, 0], near.mean(axis=1)])[:, None].repeat(count, axis=1)
        return replace(found, support=np.dstack([found.support, nearness]))

    def compared(self, labels: Survey, turn_rad: float) -> tuple[float, float, float]:
        """The dB to add to its gains; the labels' telling paths in its area; and those it has too.

        A line of sight counts only where they disagree, since any twin has many right.
        """
        offsets_m = labels.positions_m - labels.transmitter_m
        paths = PathMeasurements.of(labels)
        found = self.candidates(offsets_m, _COMPARED).aligned(turn_rad, 0.0)
        there = found.at(offsets_m)
        level_db = 10 * np.log10(
            (np.abs(found.gain) ** 2).sum(axis=2) * there.scale[..., 0] ** 2 + 1e-300
        )
        own = labels.paths.strongest()
        measured = as_measured(own.departure, labels.mirror_axis)
        rank = np.arange(len(paths)) - np.searchsorted(paths.receiver, paths.receiver)
        traced = as_measured(there.departure[:, :, 0], labels.mirror_axis)[paths.receiver]
        within_rad = np.maximum(_SAME_PATH_RAD, _OF_A_BEAM * labels.tag("beamwidth"))[
            paths.receiver, None
        ]
        is_alike = unit(traced - measured[paths.receiver, rank, None])[1] < within_rad
        is_alike &= found.support[paths.receiver, :, proposals.SHARE] > 0
        excess_db = 10 * np.log10(own.power[paths.receiver, rank, None]) - level_db[paths.receiver]

        in_sight = paths.strongest & (found.support[paths.receiver, 0, proposals.AT_NEAREST] > 0)
        gain_db = 0.0
        if in_sight.sum() >= _FEWEST_IN_SIGHT:
            gain_db = float(np.quantile(excess_db[in_sight, 0], _CLEAR_QUANTILE))
            gain_db *= abs(gain_db) > _FADING_DB
        is_alike &= np.abs(excess_db - gain_db) < _SAME_PATH_DB
        counts = (
            paths.telling & (found.support[paths.receiver, 0, _NEARNESS] > 0.5) & ~is_alike[:, 0]
        )
        return gain_db, float(counts.sum()), float((counts & is_alike.any(axis=1)).sum())
