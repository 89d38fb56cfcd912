"""The map that fuses a digital twin with a map of the labels.

A twin is a ray trace of a street map. It covers the whole area, but its walls are misplaced and it
misses obstacles. Labels are right, but few. This map holds two forecasts: that of the labels' map
alone, and a fused one (`fusion`) in which the twin and the labels correct each other. It answers
with the mixture

    τ·fused + (1 − τ)·labels' map alone.

The trust τ is fitted on held-out labels, as in stacking (Smyth and Wolpert, Machine Learning 36,
1999). It maximises

    Σ_i log(τ·P_i(fused) + (1 − τ)·P_i(labels' map alone)) + m·log τ,

where P_i is a pseudo-likelihood of the path clusters that label i did and did not measure, each
weighted by its gain. It counts a path that both sources have only once. The forecast keeps both
copies of such a path, which lets either direction win. The last term is a prior of m labels in the
twin's favour, so τ is 1 without labels.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Self

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from beamsim.base.folds import split_folds
from beamsim.base.streams import Stream
from ckm.geometry.positions import as_positions, spacing
from ckm.geometry.rays import as_measured, unit
from ckm.maps.azimuth_bias import AzimuthBias
from ckm.maps.interface import BaseMap, joined_labels
from ckm.maps.registry import map_class
from ckm.radio.changes import Revision
from ckm.radio.forecast import Detail, Forecast, mix
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey, read_survey, without_rows, write_survey
from ckm.twin.checks import check_twin
from ckm.twin.clusters import (
    DYNAMIC_DB,
    PathClusters,
    agreement,
    as_scenarios,
    levels_db,
    moved_by,
)
from ckm.twin.evidence import above_floor, floor_db
from ckm.twin.fusion import FusedPaths, Fusion
from ckm.twin.index import TWIN_PATHS

# Fitted by hand: the m above. A larger one lets a wrong twin mislead a map with few labels.
_FAVOUR = 1.0

# The rest are chosen.
_FOLDS, _ENOUGH_HELD_OUT = 4, 400  # Folds are used only until this many labels were held out.
_NEGLIGIBLE = 0.05  # A part of the mixture that weighs less is left out, to save its time.
# Chances are clipped to this range, so that two forecasts that are both right score the same.
_RAREST, _SUREST = 0.05, 0.85
_PULLS = np.linspace(0, 1, 11)
_WEIGHTS = "twin_weights"
# Fitted by hand: the fused part also weighs 1 − closeness^p, so that a label next door speaks for
# itself. These are p for exact labels, and for noisy ones, which the twin can still correct.
_HANDOVER, _NOISY_HANDOVER, _NOISY_PULL = 2.0, 16.0, 0.2
# Fitted by hand in Paris and San Francisco: exact labels are dense if their spacing is under this
# share of their range. Within so many spacings of one, a twin then only does harm.
_DENSE, _DENSE_SPACINGS = 0.03, 4.0
_FEWEST_DENSE = 400  # Chosen: fewer labels that lie so close cover only a small part of a site.


@dataclass(kw_only=True, repr=False)
class TwinMap(BaseMap):
    """A digital twin, corrected and weighed by labels. It also works without any.

    Parameters
    ----------
    twin : Survey
        The ray-traced site, with the labels' base station, carrier and frame, on any grid and area.
    kind : str
        The map of the labels that it is fused with: "anchor", "knn" or "mlp".
    seed : int
        Fixes the folds that decide the trust, and the map of the labels.
    device : str
        Where the "mlp" map trains.

    Attributes
    ----------
    trust_ : float
        After `fit`, the weight from 0 to 1 of the forecast that uses the twin. The rest goes to
        the map of the labels alone.
    labels_map_ : BuiltInMap or None
        That map, or None if no label has a path.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> twin = load_site("etoile")[:500]
    >>> TwinMap(twin=twin).fit(twin[:0]).trust_
    1.0
    """

    twin: Survey
    kind: str = "anchor"

    def __repr__(self) -> str:
        return f"TwinMap(twin={self.twin!r}, kind={self.kind!r})"

    has_findings = True

    @classmethod
    def check(cls, survey: Survey) -> None:
        """Any survey will do, even an empty one such as `twin[:0]`."""

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """For each survey, the parameters of the labels' map, and the weights of the fusion."""
        return [self._learn_one(survey) for survey in surveys]

    def _learn_one(self, survey: Survey) -> dict[str, NDArray]:
        check_twin(self.twin, survey.transmitter_m, survey.carrier_hz, origin=survey.origin)
        if not survey.covered.any():
            return {_WEIGHTS: np.array(astuple(FusionWeights()))}
        folds = _held_out_sets(survey, self.seed)
        rests = [without_rows(survey, rows) for rows in folds]
        folds = [rows[:: math.ceil(len(rows) / _ENOUGH_HELD_OUT)] for rows in folds]
        whole, *parts = self._new_labels_map().fit_copies([survey, *rests])
        trials = [
            (
                Fusion(self.twin, rest, part).fuse(survey.positions_m[rows]),
                survey[rows],
            )
            for rows, rest, part in zip(folds, rests, parts, strict=True)
        ]
        weights = fit_weights(trials, survey) if trials else FusionWeights()
        return {_WEIGHTS: np.array(astuple(weights))} | whole.parameters_

    def updated(self, more: Survey, revision: Revision | None = None) -> Self:
        """Update the labels' map. The new labels are held out by nature, and so refit the trust."""
        more = more[more.covered]
        if self.labels_map_ is None:
            return replace(self).fit(joined_labels(self.survey_[:0], more)) if len(more) else self
        weights = np.array(astuple(self._weights))
        if len(more):
            tried = more[:: math.ceil(len(more) / _ENOUGH_HELD_OUT)]
            fusion = Fusion(self.twin, self.survey_, self.labels_map_)
            new = fit_weights([(fusion.fuse(tried.positions_m), tried)], more)
            share = len(tried) / (len(tried) + min(len(self.survey_), _ENOUGH_HELD_OUT))
            weights += share * (np.array(astuple(new)) - weights)
        labels_map = self.labels_map_.updated(more, revision)
        own = {_WEIGHTS: weights}
        return replace(self).restore(labels_map.labels_as_measured(), labels_map.parameters_ | own)

    def _training_data(self, survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
        """The labels as they are. The labels' map and the twin each correct their own bias."""
        return survey, {}

    def _prepare(self) -> None:
        heard = self.survey_[self.survey_.covered]
        parameters = {k: v for k, v in self.parameters_.items() if not k.startswith("twin_")}
        self._weights = FusionWeights(*self.parameters_[_WEIGHTS].reshape(2).tolist())
        noisy = self._weights.pull > _NOISY_PULL
        self._handover = _NOISY_HANDOVER if noisy else _HANDOVER
        self._alone_m = 0.0 if noisy else _reach_of_dense(heard)
        if bias := AzimuthBias.from_parameters(parameters):  # The labels' map learnt without it.
            heard = bias.removed_from(heard)
        self.labels_map_ = self._new_labels_map().restore(heard, parameters) if len(heard) else None
        self._fusion = Fusion(self.twin, self.survey_, self.labels_map_)
        self.twin_, self.trust_ = self.twin, self._weights.trust
        self.accuracy_ = self.labels_map_.accuracy_ if self.labels_map_ else None

    def _new_labels_map(self) -> BaseMap:
        return map_class(self.kind)(seed=self.seed, device=self.device)

    def fused(self, positions_m: NDArray) -> FusedPaths:
        """The paths of both sources at some positions, before the trust is applied."""
        fused = self._fusion.fuse(as_positions(positions_m))
        return replace(fused, paths=self._weights.apply(fused, self.survey_.mirror_axis))

    def forecast(self, positions_m: NDArray, detail: Detail = "beams") -> Forecast:
        """The mixture. The fused part weighs τ, or less by a label or beyond the twin's area."""
        positions_m = as_positions(positions_m)
        fused = self._fusion.fuse(positions_m, detail)
        paths = self._weights.apply(fused, self.survey_.mirror_axis)
        if detail == "paths":  # A path that both sources have must not be exported twice.
            paths = replace(paths, chance=fused.chance_once)
        with_twin = as_scenarios(paths, detail, self.twin.carrier_hz or 0.0)
        share = (self._weights.trust * fused.within_twin).astype(np.float32)
        if fused.labels_forecast is None or self._weights.trust < _NEGLIGIBLE:
            return fused.labels_forecast or with_twin
        if fused.terms is not None:
            share *= 1 - fused.terms.closeness[:, 0] ** self._handover
        if self._alone_m:
            share *= self._fusion.gaps_m(positions_m) > self._alone_m
        share[share > 1 - _NEGLIGIBLE] = 1
        return (
            with_twin if share.min() == 1 else mix(with_twin, fused.labels_forecast, share[:, None])
        )

    def write(self, group: h5py.Group) -> None:
        """Store all of the twin that the map uses, and the `kind`."""
        used = self.twin[self.twin.covered]
        hdf5.write_text(group, "kind", self.kind)
        write_survey(group, replace(used, paths=used.paths.strongest(TWIN_PATHS)))

    @staticmethod
    def read(group: h5py.Group) -> "TwinMap":
        """The map that `write` stored, to be given its labels by `restore`."""
        return TwinMap(twin=read_survey(group), kind=hdf5.read_text(group, "kind"))


def _reach_of_dense(heard: Survey) -> float:
    """The distance from a label within which the labels' map answers alone. It is 0 for few."""
    if len(heard) < _FEWEST_DENSE or heard.is_shallow.any():
        return 0.0
    spacing_m, range_m = (
        spacing(heard.positions_m),
        unit(heard.positions_m - heard.transmitter_m)[1],
    )
    return _DENSE_SPACINGS * spacing_m if spacing_m < _DENSE * np.median(range_m) else 0.0


def _held_out_sets(survey: Survey, seed: int) -> list[NDArray]:
    """Rows with a path to hold out in turn. There are none if the labels are too few."""
    heard = np.flatnonzero(survey.covered)
    if len(heard) < _FOLDS:
        return []
    folds = [
        heard[f]
        for f in split_folds(len(heard), _FOLDS, survey[heard].groups, [seed, Stream.TWIN_FOLDS])
    ]
    return folds[: math.ceil(_ENOUGH_HELD_OUT / len(folds[0]))]


@dataclass(frozen=True)
class FusionWeights:
    """The two numbers that are fitted on a site's own labels.

    `trust` is τ. `pull` applies to a path that both the twin and the labels' map have. It moves the
    direction from the labels' (0) toward the twin's (1), which helps where labels are noisy.
    """

    trust: float = 1.0
    pull: float = 0.0

    def apply(self, fused: FusedPaths, mirror_axis: NDArray | None) -> PathClusters:
        departure = moved_by(fused.paths.departure, self.pull * fused.step, mirror_axis)
        return replace(fused.paths, departure=departure)


def fit_weights(folds: Sequence[tuple[FusedPaths, Survey]], survey: Survey) -> FusionWeights:
    """Fit τ and the pull. Each fold pairs held-out labels with what the other labels predicted."""

    def stacked(part: Callable[[FusedPaths], NDArray]) -> NDArray:
        return np.concatenate([part(fused) for fused, _ in folds])

    paths, axis = Multipath.concatenate([labels.paths for _, labels in folds]), survey.mirror_axis
    measured, measured_db = as_measured(paths.departure, axis), levels_db(paths.power)
    predicted = as_measured(stacked(lambda j: j.paths.departure), axis)
    predicted_db, step = stacked(lambda j: j.paths.level_db), stacked(lambda j: j.step)
    # `found` says how far the held-out label measured each cluster. A cluster counts by its gain,
    # and only as far as the radio could have heard it.
    score = agreement(predicted + step / 2, predicted_db, measured, measured_db)
    found = score.max(axis=2)
    worth = (1 + (predicted_db - measured_db.max(axis=1, keepdims=True)) / DYNAMIC_DB).clip(0, 2)
    weight = stacked(lambda j: j.novelty) * worth * above_floor(predicted_db, floor_db(survey))

    def log_likelihood(chance: NDArray) -> NDArray:
        chance = chance.clip(_RAREST, _SUREST)
        return (weight * (found * np.log(chance) + (1 - found) * np.log1p(-chance))).sum(axis=1)

    chance_by_labels = stacked(lambda j: j.chance_by_labels)
    advantage = log_likelihood(stacked(lambda j: j.chance_once)) - log_likelihood(chance_by_labels)
    # Choose the pull by the absolute error, so that exact labels give 0 despite wrong matches.
    miss = np.take_along_axis(measured, score.argmax(axis=2)[..., None], axis=1) - predicted
    costs = [
        np.vdot(weight * found * chance_by_labels, unit(miss - pull * step)[1]) for pull in _PULLS
    ]
    return FusionWeights(
        trust=_mixture_weight(advantage[stacked(lambda j: j.within_twin) == 1]),
        pull=float(_PULLS[np.argmin(costs)]),
    )


def _mixture_weight(log_ratio: NDArray) -> float:
    """τ by expectation-maximisation, from each label's log P(fused) − log P(labels' map alone)."""
    ratio, trust = np.exp(log_ratio.astype(float).clip(-30, 30)), 0.5
    for _ in range(200):
        belongs = trust * ratio / (trust * ratio + 1 - trust)
        trust = (belongs.sum() + _FAVOUR) / (len(ratio) + _FAVOUR)
    return float(trust)
