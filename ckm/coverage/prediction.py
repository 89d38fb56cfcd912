"""Coverage prediction: the chance of hearing the base station, and an interval for the gain.

Both work for any map. Their features are what the labelled receivers around a position heard, and
the gain that the map predicts there. The chance is a logistic regression on those features, and the
interval is a conformalised quantile regression (`intervals`). Each label is described by a map and
by neighbours that do not include it. Files store the result under "outlook".

A ray tracer finds paths far too weak for any radio. So the chance of a path is multiplied by the
chance that its gain is over the radio's floor, for a Gaussian gain with that interval.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from scipy.special import expit, ndtr, ndtri

from beamsim.base import hdf5
from beamsim.base.folds import split_folds
from beamsim.base.streams import Stream
from ckm.coverage.intervals import FEWEST_LABELS, LEVEL, Interval
from ckm.coverage.places import Outdoors, as_places, fills_a_grid
from ckm.maps.interface import BaseMap, in_chunks, predict_paths
from ckm.maps.logistic import fit_logistic
from ckm.radio.accuracy import Accuracy
from ckm.radio.multipath import total_gain_db
from ckm.radio.survey import Survey, with_positions, without_rows

GAIN_FEATURES = 6

# The rest are chosen.
_FOLDS = 4
_MOST_HELD_OUT = 2000  # With this many, the share that an interval holds is known to 0.7%.
_LONG_LOG, _SECTOR_RAD = 4000, np.radians(10)  # In labels; and as seen from the base station.
# Before any data, the chance of coverage is the share of the neighbours that heard. This prior
# weighs as much as 12 labels.
COVERAGE_PRIOR, _PRIOR_WEIGHT = np.array([0.0, 1.0, 0.0, 0.0]), 3.0
_NEIGHBOURS = 16
_ALONG_DISCOUNT = 0.5  # Shadows run away from the base station, so a step that way counts half.
_DEEPEST_DB = -60.0  # Deeper shadow tells no more, and a tracer's −300 dB would swamp a mean.
_SILENCE_DB = 40.0  # It puts the share of silent neighbours on the scale of the other features.
_SAME_PLACE_M = 1e-3
# Cited: about TR 38.901's out of sight. It stands in for an unbounded interval.
_SHADOWING_DB = 8.0


@dataclass(frozen=True, eq=False, repr=False)
class Prospects:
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

    @property
    def likely(self) -> NDArray:
        """(receivers,): True where coverage is at least as likely as not."""
        return self.coverage >= 0.5


@dataclass(frozen=True, eq=False)
class NeighbourFeatures:
    """Two (receivers, features) arrays, and a first guess at the gain (receivers,)."""

    of_coverage: NDArray
    of_gain: NDArray
    centre_db: NDArray


class Neighbourhood:
    """Labelled positions (labels, 3) and their total gains, −∞ where nothing was heard.

    Gains are compared as shadowing: their excess over the 1/d² law of the strongest labels.
    """

    def __init__(self, positions_m: NDArray, gain_db: NDArray, transmitter_m: NDArray) -> None:
        self.positions_m, self.gain_db, self.transmitter_m = positions_m, gain_db, transmitter_m
        self._heard = np.isfinite(gain_db)
        self._all, self._hearing = KDTree(positions_m), KDTree(positions_m[self._heard])
        at_one_metre_db = (gain_db + self._spreading_db(positions_m))[self._heard]
        self._clear_db = np.quantile(at_one_metre_db, 0.9)
        self._shadow_db = np.maximum(at_one_metre_db - self._clear_db, _DEEPEST_DB)

    @staticmethod
    def of(survey: Survey) -> "Neighbourhood":
        return Neighbourhood(survey.positions_m, total_gain_db(survey.paths), survey.transmitter_m)

    def describe(
        self, positions_m: NDArray, predicted_db: NDArray, *, skip_nearest: bool = False
    ) -> NeighbourFeatures:
        """`predicted_db` is the map's gain. Skip the nearest to describe a label without itself."""
        index, weight = self._near(self._hearing, positions_m, 3, skip_nearest)
        shadow_db = self._shadow_db[index]
        mean_db = np.sum(weight * shadow_db, axis=1)
        spread_db = np.sqrt(np.sum(weight * (shadow_db - mean_db[:, None]) ** 2, axis=1))
        index, weight = self._near(self._all, positions_m, 2, skip_nearest)
        silent = np.sum(weight * ~self._heard[index], axis=1)
        clear_db = self._clear_db - self._spreading_db(positions_m)
        map_db = np.maximum(predicted_db - clear_db, _DEEPEST_DB)
        # A pseudo-count keeps the odds finite where all neighbours agree.
        pseudo_count = max(0.02, 1 / (len(self.gain_db) + 1))
        odds = np.log((1 - silent + pseudo_count) / (silent + pseudo_count))
        one, discord_db = np.ones(len(silent)), np.abs(map_db - mean_db)
        return NeighbourFeatures(
            np.column_stack([one, odds, mean_db / 20, map_db / 20]),
            np.column_stack([one, mean_db, spread_db, _SILENCE_DB * silent, map_db, discord_db]),
            clear_db + (mean_db + map_db) / 2,
        )

    def _near(
        self, tree: KDTree, positions_m: NDArray, power: int, skip_nearest: bool
    ) -> tuple[NDArray, NDArray]:
        """Neighbours (receivers, k) and their weights, which fall with a power of distance."""
        distance_m, index = tree.query(positions_m, range(1, min(_NEIGHBOURS + 1, tree.n) + 1))
        outward = positions_m - self.transmitter_m
        outward /= np.linalg.norm(outward, axis=1, keepdims=True).clip(_SAME_PLACE_M)
        along_m = np.einsum("rkx,rx->rk", tree.data[index] - positions_m[:, None], outward)
        squared = distance_m**2 - (1 - _ALONG_DISCOUNT**2) * along_m**2
        weight = (squared + _SAME_PLACE_M**2) ** (-power / 2)
        if skip_nearest:  # Skip it only if it is the label itself.
            weight[:, 0] *= distance_m[:, 0] > 0
        return index, weight / weight.sum(axis=1, keepdims=True)

    def _spreading_db(self, positions_m: NDArray) -> NDArray:
        distance_m = np.linalg.norm(positions_m - self.transmitter_m, axis=1)
        return 20 * np.log10(distance_m.clip(_SAME_PLACE_M))


@dataclass(frozen=True, eq=False, repr=False)
class CoverageModel:
    """The two fitted regressions, the `labels` that give their features, and the outdoor `places`.

    `logistic` holds the coefficients of the chance of a path. `noise_db` is the gain error of a
    labelled path. `floor_db` is the least total gain that a radio hears.
    """

    labels: Neighbourhood
    logistic: NDArray
    interval: Interval
    noise_db: float
    places: Outdoors | None
    floor_db: float = -np.inf

    @staticmethod
    def fit(
        survey: Survey,
        fit_copies: Callable[[Sequence[Survey]], Sequence[BaseMap]],
        places_m: ArrayLike | None = None,
        seed: int = 0,
        floor_db: float = -np.inf,
    ) -> "CoverageModel":
        """Learn from a survey that includes the receivers that heard nothing.

        `fit_copies` trains the map on each of some surveys. `places_m` (places, 3) are positions
        where receivers can be. A survey that fills a grid serves as its own places.
        """
        survey = with_positions(survey)
        labels = Neighbourhood.of(survey)
        places = _places(survey.positions_m, places_m)
        if survey.covered.sum() < FEWEST_LABELS:
            unbounded = Interval(np.zeros((GAIN_FEATURES, 2)), np.inf)
            return CoverageModel(labels, COVERAGE_PRIOR, unbounded, 0.0, places, floor_db)
        survey = _part_to_calibrate_on(survey)
        part, folds = Neighbourhood.of(survey), _held_out_sets(survey, seed)
        models = fit_copies([without_rows(survey, rows) for rows in folds])
        predicted_db = np.concatenate(
            [_predict(m, survey.positions_m[rows]) for m, rows in zip(models, folds, strict=True)]
        )
        noise_db = ((models[0].accuracy_ or Accuracy()) | survey.accuracy).gain_db or 0.0
        rows = np.concatenate(folds)
        seen = _describe_held_out(part, survey, folds, predicted_db)
        heard = survey.covered[rows]
        # Independent errors average out: a total's is σ·√Σp²/Σp, for paths of power p.
        power = survey.paths.power[rows[heard]]
        share = power / power.sum(axis=1, keepdims=True)
        interval = Interval.fit(
            seen.of_gain[heard],
            (part.gain_db[rows] - seen.centre_db)[heard],
            (predicted_db - seen.centre_db)[heard],
            noise_db * np.linalg.norm(share, axis=1),
            survey[rows[heard]].groups,
        )
        each = np.ones(len(heard))
        logistic = fit_logistic(seen.of_coverage, heard, each, COVERAGE_PRIOR, _PRIOR_WEIGHT)
        return CoverageModel(labels, logistic, interval, noise_db, places, floor_db)

    def at(self, model: BaseMap, positions_m: NDArray) -> Prospects:
        """The prospects at positions (receivers, 3), for the map trained on the whole survey."""
        parts = [vars(self._at(model, chunk)) for chunk in in_chunks(positions_m)]
        return Prospects(**{k: np.concatenate([part[k] for part in parts]) for k in parts[0]})

    def _at(self, model: BaseMap, positions_m: NDArray) -> Prospects:
        gain_db = _predict(model, positions_m)
        seen = self.labels.describe(positions_m, gain_db)
        low, high = self.interval.ends(seen.of_gain, gain_db - seen.centre_db)
        indoors = self.indoors(positions_m)
        path_chance = expit(seen.of_coverage @ self.logistic) * ~indoors
        low_db, high_db = seen.centre_db + low, seen.centre_db + high
        coverage = path_chance * _chance_over(self.floor_db, gain_db, low_db, high_db)
        return Prospects(coverage, gain_db, low_db, high_db, indoors, path_chance)

    def indoors(self, positions_m: NDArray) -> NDArray:
        if self.places is None:
            return np.zeros(len(positions_m), bool)
        return self.places.excludes(positions_m)

    def write(self, group: h5py.Group) -> None:
        arrays: dict[str, ArrayLike] = {
            "positions_m": self.labels.positions_m,
            "gain_db": self.labels.gain_db,
            "transmitter_m": self.labels.transmitter_m,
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
    def read(group: h5py.Group) -> "CoverageModel":
        stored = hdf5.read_arrays(group["fit"])
        positions_m = stored["positions_m"].reshape(len(stored["gain_db"]), 3)
        return CoverageModel(
            Neighbourhood(positions_m, stored["gain_db"], stored["transmitter_m"].reshape(3)),
            stored["logistic"].reshape(COVERAGE_PRIOR.shape),
            Interval(stored["quantiles"].reshape(GAIN_FEATURES, 2), stored["stretch"].item()),
            stored["noise_db"].item(),
            Outdoors.read(group["places"]) if "places" in group else None,
            stored["floor_db"].item() if "floor_db" in stored else -np.inf,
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


def _describe_held_out(
    labels: Neighbourhood, survey: Survey, folds: list[NDArray], predicted_db: NDArray
) -> NeighbourFeatures:
    """Describe the folds' labels without themselves, and without the other rows of their drive."""
    if survey.groups is None:
        positions_m = survey.positions_m[np.concatenate(folds)]
        return labels.describe(positions_m, predicted_db, skip_nearest=True)
    each_db = np.split(predicted_db, np.cumsum([len(rows) for rows in folds])[:-1])
    parts = [
        Neighbourhood.of(without_rows(survey, rows)).describe(survey.positions_m[rows], own_db)
        for rows, own_db in zip(folds, each_db, strict=True)
    ]
    return NeighbourFeatures(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))


def _predict(model: BaseMap, positions_m: NDArray) -> NDArray:
    return total_gain_db(predict_paths(model, positions_m))
