"""A trained map's three sources of paths, asked together. The base station is the origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import proposals, twin_paths, wall_paths
from ckm.anchor.candidates import Candidates
from ckm.anchor.evidence import (
    PAIR_FEATURES,
    SHAPE_FEATURES,
    PathEvidence,
    claims,
    pair_features,
    shape_features,
)
from ckm.anchor.labels import LabelIndex
from ckm.buildings.estimate import Agreement
from ckm.geometry.carrying import WIDTH
from ckm.geometry.rays import as_measured
from ckm.radio.accuracy import Accuracy

_ENDS = np.cumsum([0, proposals.SUPPORT, twin_paths.SUPPORT, wall_paths.SUPPORT])
SITE_FEATURES = 17
CANDIDATE_FEATURES = int(_ENDS[-1]) + SHAPE_FEATURES

# Chosen: the candidates of each source. Noisy labels make several guesses at each path.
_OF_EXACT_LABELS, _OF_NOISY_LABELS, _OF_TWIN, _OF_WALLS = 14, 20, 9, 14
_MORE_FOR_A_SEARCH = 1.6
_CLAIMS = 8
_FAR_M = 150.0  # Chosen: the usual range, where neither a label nor a twin shows it.


@dataclass(frozen=True, eq=False)
class Aligned:
    """A twin or walls, how far the labels agree, and what puts its paths in the labels' terms."""

    paths: "twin_paths.TwinPaths | wall_paths.WallPaths"
    agreement: Agreement
    turn_rad: float = 0.0
    gain_db: float = 0.0
    error_scale: float = 0.0

    def candidates(self, positions_m: NDArray, count: int) -> Candidates:
        return self.paths.candidates(positions_m, count).aligned(self.turn_rad, self.gain_db)


@dataclass(frozen=True, eq=False)
class PathSources:
    """At least one of the three is there. `accuracy` and `axis` are those of the labels."""

    labels: LabelIndex | None
    twin: Aligned | None
    walls: Aligned | None
    accuracy: Accuracy
    axis: NDArray | None

    def evidence(
        self, positions_m: NDArray, *, more: bool = False
    ) -> tuple[Candidates, NDArray, PathEvidence]:
        """The candidates, their powers (receivers, candidates), and the evidence on them."""
        share, labels = _MORE_FOR_A_SEARCH if more else 1, self.labels
        found: dict[int, Candidates] = {}
        if labels is not None:
            heard, silent = labels.neighbours(positions_m)
            count = _OF_EXACT_LABELS if labels.anchors.samples == 1 else _OF_NOISY_LABELS
            found[0] = labels.candidates(positions_m, heard, int(share * count))
        for number, source, count in ((1, self.twin, _OF_TWIN), (2, self.walls, _OF_WALLS)):
            if source is not None:
                found[number] = source.candidates(positions_m, int(share * count))
        places = [slice(*_ENDS[number : number + 2]) for number in found]
        joined = Candidates.joined(list(found.values()), places, _ENDS[-1])

        there = joined.at(positions_m)
        own_power = (np.abs(joined.gain) ** 2).sum(axis=2)
        power, departure = own_power * there.scale[..., 0] ** 2, there.departure[:, :, 0]
        of_pairs = np.zeros((*power.shape, 0, PAIR_FEATURES), np.float32)
        if labels is not None:
            asked = np.hstack([heard, silent])
            of_pairs = pair_features(
                np.ascontiguousarray(joined.rays[:, :, 0]).reshape(-1, WIDTH),
                own_power,
                np.ascontiguousarray(positions_m),
                asked,
                labels.facts,
                labels.measured,
                np.zeros(3) if self.axis is None else np.array(self.axis, float),
                self._claims(self.walls, asked),
                self._claims(self.twin, asked),
                labels.spacing_m,
            )
        shape = shape_features(joined, there, power, positions_m, self._range_m)
        return (
            joined,
            power,
            PathEvidence(
                of_site=np.tile(self._of_site, (len(power), 1)),
                of_candidates=np.dstack([joined.support, shape]),
                of_pairs=of_pairs,
                present=joined.present.astype(np.float32),
                departure=departure.astype(np.float32),
                measured=as_measured(departure, self.axis).astype(np.float32),
            ),
        )

    def lone_chances(self, found: Candidates) -> NDArray | None:
        """Where walls are the only source, there is nothing to weigh, and they keep their chances.

        The visibility model could add only the habits of the towns that it was fitted on.
        """
        if self.labels is not None or self.twin is not None:
            return None
        return found.support[..., _ENDS[2] + wall_paths.DRAWN_CHANCE] * found.present

    def prepare(self, positions_m: NDArray) -> None:
        """Do the work that several threads would repeat if they asked at these positions."""
        if self.walls is not None:
            self.walls.candidates(positions_m[:1], 1)
        if self.labels is not None and (self.walls or self.twin):
            for source in (self.walls, self.twin):
                self._claims(source, np.hstack(self.labels.neighbours(positions_m)))

    def _claims(self, source: Aligned | None, wanted: NDArray) -> NDArray:
        """What a source expects at the labels. It is asked at each when that is first wanted."""
        assert self.labels is not None
        places_m = self.labels.positions_m
        if source is None:
            return np.zeros((len(places_m), 0, 4))
        if (table := self._claimed.get(source)) is None:
            table = self._claimed[source] = np.full((len(places_m), _CLAIMS, 4), np.nan)
        if len(rows := np.unique(wanted[np.isnan(table[wanted, 0, 0])])):
            found = source.candidates(places_m[rows], _CLAIMS)
            chance = found.support[
                ..., proposals.SHARE if source is self.twin else wall_paths.DRAWN_CHANCE
            ]
            table[rows] = claims(found, places_m[rows], chance, self.axis)
        return table

    @cached_property
    def _claimed(self) -> dict[Aligned, NDArray]:
        return {}

    @property
    def _range_m(self) -> float:
        return _FAR_M if self.labels is None else self.labels.range_m

    @cached_property
    def _of_site(self) -> NDArray:
        """(`SITE_FEATURES`,): the labels' number and quality, and how well the rest agree."""
        of_labels = [0.0] * 10
        if (labels := self.labels) is not None:
            anchors, heard = labels.anchors, labels.heard
            of_labels = [
                1.0,
                np.log(min(len(heard), 2000)) / 4,
                np.log(labels.spacing_m / labels.range_m).clip(-5, 0) / 2,
                anchors.exact[heard].mean(),
                anchors.shallow[heard].mean(),
                float(self.axis is not None),
                float(self.accuracy.delay_s is not None),
                min(20 * (self.accuracy.departure_rad or 0), 1.5),
                (len(set(anchors.receiver[anchors.cluster[1:] == 0])) + 1) / (len(heard) + 2),
                np.sqrt(len(labels.silent_m) / len(labels.positions_m)),
            ]
        of_others = [
            [0.0] * 3 if own is None else [1.0, *own.agreement.features]
            for own in (self.twin, self.walls)
        ]
        scale = self.walls.error_scale if self.walls else 0.0
        return np.array([*of_labels, *of_others[0], *of_others[1], np.sqrt(scale)], np.float32)
