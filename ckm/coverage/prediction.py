"""Coverage prediction: the chance of hearing the base station, and an interval for the gain.

Both work for any map. Their features are the gain that the map predicts at a position, and what an
anchor map of the same labels expects there (`ckm.anchor.visibility`): the chance of any path, and
the mean and spread of the gain over its scenarios. The chance is calibrated on the site by a
logistic regression, and the interval is a conformalised quantile regression (`intervals`). Each
label is described by maps that were trained without it. Files store the result under "outlook".

A ray tracer finds paths far too weak for any radio. So the chance of a path is multiplied by the
chance that its gain is over the radio's floor, for a Gaussian gain with that interval.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, ndtr, ndtri

from beamsim.base import hdf5
from beamsim.base.folds import split_folds
from beamsim.base.streams import Stream
from beamsim.base.tabular import Tabular
from ckm.coverage.intervals import FEWEST_LABELS, LEVEL, Interval
from ckm.coverage.places import Outdoors, as_places, fills_a_grid
from ckm.maps.interface import BaseMap, in_chunks, joined_labels
from ckm.maps.logistic import fit_logistic
from ckm.radio.accuracy import Accuracy
from ckm.radio.beam_lists import shares
from ckm.radio.multipath import Multipath, total_gain_db
from ckm.radio.survey import Survey, with_positions, without_rows

if TYPE_CHECKING:
    from ckm.anchor.map import AnchorMap

GAIN_FEATURES = 6

# The rest are chosen.
_FOLDS = 4
_MOST_HELD_OUT = 2000  # With this many, the share that an interval holds is known to 0.7%.
_LONG_LOG, _SECTOR_RAD = 4000, np.radians(10)  # In labels; and as seen from the base station.
# Before any data, the chance is the anchor map's. This prior weighs as much as 12 labels.
COVERAGE_PRIOR, _PRIOR_WEIGHT = np.array([0.0, 1.0, 0.0, 0.0]), 3.0
_DEEPEST_DB = -60.0  # Deeper shadow tells no more, and a tracer's −300 dB would swamp a mean.
_SILENCE_DB = 40.0  # It puts the chance of no path on the scale of the other features.
_SAME_PLACE_M = 1e-3
# Cited: about TR 38.901's out of sight. It stands in for an unbounded interval.
_SHADOWING_DB = 8.0


@dataclass(frozen=True, eq=False, repr=False)
class Prospects(Tabular):
    """What a receiver can expect at each of some positions.

    Attributes
    ----------
    coverage : array (receivers,)
        The chance of hearing the base station: that the best beam of the map's link is over the
        noise, and that a radio like those that gave the labels finds it. It is 0 indoors.
    gain_db : array (receivers,)
        The map's total path gain, 10·log₁₀ Σ|α|².
    gain_low_db, gain_high_db : array (receivers,)
        An interval that holds the true total for 90% of the receivers that have a path.
        It is unbounded if fewer than 9 labelled receivers did.
    indoors : array (receivers,) of bool
        True where no receiver can be, judging by the places that the map was given.
    path_chance : array (receivers,)
        The chance of any path, however weak. Every map gives it.
    """

    coverage: NDArray
    gain_db: NDArray
    gain_low_db: NDArray
    gain_high_db: NDArray
    indoors: NDArray
    path_chance: NDArray | None = None

    def __repr__(self) -> str:
        return f"<Prospects: {len(self.coverage):,} positions, {self.likely.sum():,} covered>"

    def _table(self) -> dict[str, Any]:
        return vars(self)

    @property
    def likely(self) -> NDArray:
        """(receivers,): True where coverage is at least as likely as not."""
        return self.coverage >= 0.5


@dataclass(frozen=True, eq=False)
class Features:
    """(receivers, features) of coverage and of gain, the map's `gain_db`, and a first guess at it.

    Gains are compared as shadowing: their excess over the 1/d² law of the strongest labels.
    """

    of_coverage: NDArray
    of_gain: NDArray
    gain_db: NDArray
    centre_db: NDArray

    @staticmethod
    def at(model: BaseMap, anchor: "AnchorMap", positions_m: NDArray) -> "Features":
        """`anchor` is what `anchor_beside` gives for the `model`."""
        parts = [astuple(Features._at(model, anchor, chunk)) for chunk in in_chunks(positions_m)]
        return Features(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def _at(model: BaseMap, anchor: "AnchorMap", positions_m: NDArray) -> "Features":
        labels = model.survey_
        gain_db = total_gain_db(model.predict(positions_m))
        at_one_metre_db = total_gain_db(labels.paths) + _spreading_db(labels, labels.positions_m)
        clear_db = np.quantile(at_one_metre_db, 0.9) - _spreading_db(labels, positions_m)
        map_db = np.maximum(gain_db - clear_db, _DEEPEST_DB)

        forecast, chance = anchor.outlook(positions_m)
        total = (forecast.visible @ forecast.power[..., None].astype(float))[..., 0]
        shadow_db = np.maximum(10 * np.log10(total + 1e-300) - clear_db[:, None], _DEEPEST_DB)
        weight = shares(forecast.weight)
        mean_db = (weight * shadow_db).sum(axis=1)
        spread_db = np.sqrt((weight * (shadow_db - mean_db[:, None]) ** 2).sum(axis=1))
        # So many labels cannot show that a chance is closer to 0 or 1 than this.
        doubt = max(0.002, 1 / (len(labels) + 1))
        odds = np.log((chance + doubt) / (1 - chance + doubt))
        one, discord_db = np.ones(len(odds)), np.abs(map_db - mean_db)
        return Features(
            np.column_stack([one, odds, mean_db / 20, map_db / 20]),
            np.column_stack(
                [one, mean_db, spread_db, _SILENCE_DB * (1 - chance), map_db, discord_db]
            ),
            gain_db,
            clear_db + (mean_db + map_db) / 2,
        )


def anchor_beside(model: BaseMap, silent_m: NDArray) -> "AnchorMap":
    """An anchor map of a map's labels, which knows the places (places, 3) that heard nothing."""
    from ckm.anchor.map import AnchorMap

    anchor = model if isinstance(model, AnchorMap) else AnchorMap().fit(model.labels_as_measured())
    return anchor.with_silent(silent_m)


def _spreading_db(survey: Survey, positions_m: NDArray) -> NDArray:
    distance_m = np.linalg.norm(positions_m - survey.transmitter_m, axis=1)
    return 20 * np.log10(distance_m.clip(_SAME_PLACE_M))


@dataclass(frozen=True, eq=False, repr=False)
class CoverageModel:
    """The two fitted regressions of a `model`, the places that were `silent_m`, and those outdoors.

    `logistic` holds the coefficients of the chance of a path. `noise_db` is the gain error of a
    labelled path. `floor_db` is the least total gain that a radio hears.
    """

    model: BaseMap
    silent_m: NDArray
    logistic: NDArray
    interval: Interval
    noise_db: float
    places: Outdoors | None
    floor_db: float = -np.inf

    @staticmethod
    def fit(
        model: BaseMap,
        survey: Survey,
        places_m: ArrayLike | None = None,
        seed: int = 0,
        floor_db: float = -np.inf,
    ) -> "CoverageModel":
        """Learn from the `model`'s survey, with the receivers that heard nothing.

        `places_m` (places, 3) are positions where receivers can be. A survey that fills a grid
        serves as its own places.
        """
        survey = with_positions(survey)
        silent_m = survey.positions_m[~survey.covered]
        places = _places(survey.positions_m, places_m)
        if survey.covered.sum() < FEWEST_LABELS:
            unbounded = Interval(np.zeros((GAIN_FEATURES, 2)), np.inf)
            return CoverageModel(model, silent_m, COVERAGE_PRIOR, unbounded, 0.0, places, floor_db)
        survey = _part_to_calibrate_on(survey)
        folds = _held_out_sets(survey, seed)
        rests = [without_rows(survey, rows) for rows in folds]
        models, parts = model.fit_copies(rests), []
        for own, rest, rows in zip(models, rests, folds, strict=True):
            anchor = anchor_beside(own, rest.positions_m[~rest.covered])
            parts.append(astuple(Features.at(own, anchor, survey.positions_m[rows])))
        seen = Features(*map(np.concatenate, zip(*parts, strict=True)))
        held = survey[np.concatenate(folds)]
        noise_db = ((models[0].accuracy_ or Accuracy()) | survey.accuracy).gain_db or 0.0
        heard = held.covered
        # Independent errors average out: a total's is σ·√Σp²/Σp, for paths of power p.
        power = held.paths.power[heard]
        share = power / power.sum(axis=1, keepdims=True)
        interval = Interval.fit(
            seen.of_gain[heard],
            (total_gain_db(held.paths) - seen.centre_db)[heard],
            (seen.gain_db - seen.centre_db)[heard],
            noise_db * np.linalg.norm(share, axis=1),
            held[heard].groups,
        )
        each = np.ones(len(heard))
        logistic = fit_logistic(seen.of_coverage, heard, each, COVERAGE_PRIOR, _PRIOR_WEIGHT)
        return CoverageModel(model, silent_m, logistic, interval, noise_db, places, floor_db)

    @staticmethod
    def refit(
        model: BaseMap, silent_m: NDArray, places: Outdoors | None, floor_db: float
    ) -> "CoverageModel":
        """`fit`, from the labels that a trained map has kept."""
        labels = model.labels_as_measured()
        nothing = Multipath(
            **{k: np.zeros((len(silent_m), 1), v.dtype) for k, v in labels.paths.arrays().items()}
        )
        station: Any = {"transmitter_m": labels.transmitter_m, "accuracy": labels.accuracy}
        silent = Survey(positions_m=silent_m, paths=nothing, **station)
        fitted = CoverageModel.fit(model, joined_labels(labels, silent), floor_db=floor_db)
        return replace(fitted, places=places)

    def at(self, positions_m: NDArray) -> Prospects:
        """The prospects at positions (receivers, 3)."""
        seen = Features.at(self.model, self._anchor, positions_m)
        indoors = self.indoors(positions_m)
        low, high = self.interval.ends(seen.of_gain, seen.gain_db - seen.centre_db)
        path_chance = expit(seen.of_coverage @ self.logistic) * ~indoors
        low_db, high_db = seen.centre_db + low, seen.centre_db + high
        coverage = path_chance * _chance_over(self.floor_db, seen.gain_db, low_db, high_db)
        return Prospects(coverage, seen.gain_db, low_db, high_db, indoors, path_chance)

    @cached_property
    def _anchor(self) -> "AnchorMap":
        return anchor_beside(self.model, self.silent_m)

    def indoors(self, positions_m: NDArray) -> NDArray:
        if self.places is None:
            return np.zeros(len(positions_m), bool)
        return self.places.excludes(positions_m)

    def write(self, group: h5py.Group) -> None:
        arrays: dict[str, ArrayLike] = {
            "silent_m": self.silent_m,
            "logistic": self.logistic,
            "quantiles": self.interval.coefficients,
            "stretch": self.interval.stretch,
            "noise_db": self.noise_db,
            "floor_db": self.floor_db,
        }
        hdf5.write_arrays(group.create_group("fit"), arrays)
        if self.places is not None:
            self.places.write(group.create_group("places"))

    @staticmethod
    def read(group: h5py.Group, model: BaseMap) -> "CoverageModel | Callable[[], CoverageModel]":
        """Up to format 3 the regressions had other features, so they are fitted when wanted."""
        stored = hdf5.read_arrays(group["fit"])
        places = Outdoors.read(group["places"]) if "places" in group else None
        floor_db = stored["floor_db"].item() if "floor_db" in stored else -np.inf
        if "silent_m" not in stored:
            silent_m = stored["positions_m"].reshape(-1, 3)[np.isinf(stored["gain_db"])]
            return partial(CoverageModel.refit, model, silent_m, places, floor_db)
        return CoverageModel(
            model,
            stored["silent_m"].reshape(-1, 3),
            stored["logistic"].reshape(COVERAGE_PRIOR.shape),
            Interval(stored["quantiles"].reshape(GAIN_FEATURES, 2), stored["stretch"].item()),
            stored["noise_db"].item(),
            places,
            floor_db,
        )


def _chance_over(floor_db: float, gain_db: NDArray, low_db: NDArray, high_db: NDArray) -> NDArray:
    """The chance that the gain exceeds a floor, with each end of the interval as one tail."""
    reach_db = np.where(gain_db < floor_db, high_db - gain_db, gain_db - low_db)
    sigma_db = np.where(np.isfinite(reach_db), reach_db / ndtri((1 + LEVEL) / 2), _SHADOWING_DB)
    return ndtr((gain_db - floor_db) / sigma_db.clip(1e-3))


def _places(labelled_m: NDArray, places_m: ArrayLike | None) -> Outdoors | None:
    if places_m is None:
        return Outdoors.around(labelled_m) if fills_a_grid(labelled_m) else None
    return Outdoors.around(np.vstack([as_places(places_m), labelled_m]))


def _part_to_calibrate_on(survey: Survey) -> Survey:
    """The survey, or of a long log every third sector, which is as dense and trains sooner."""
    if survey.is_shallow.sum() < _LONG_LOG:
        return survey
    x, y, _ = (survey.positions_m - survey.transmitter_m).T
    third = (np.arctan2(y, x) // _SECTOR_RAD).astype(int) % 3
    return survey[third == np.bincount(third).argmax()]


def _held_out_sets(survey: Survey, seed: int) -> list[NDArray]:
    """Rows to hold out in turn, each with its share of those that heard. One is enough if large."""
    order = np.random.default_rng([seed, Stream.CALIBRATION]).permutation(len(survey))
    order = order[np.argsort(survey.covered[order], kind="stable")]
    count = max(_FOLDS, len(order) // _MOST_HELD_OUT)
    folds = [order[rows] for rows in split_folds(len(order), count, survey[order].groups)]
    folds = [rows for rows in folds if survey.covered[rows].sum() < survey.covered.sum()]
    if sum(survey.covered[rows].sum() for rows in folds) < FEWEST_LABELS:
        return _held_out_sets(replace(survey, groups=None), seed)  # Only one drive heard anything.
    return folds[: math.ceil(count * _MOST_HELD_OUT / 2 / len(order))]
