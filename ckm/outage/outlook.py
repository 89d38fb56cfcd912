"""The chance of coverage and an interval for the gain, for any map. docs/exports.md explains them.

Both are regressions on what the labelled receivers around a position heard and on what the map
predicts there. They are fitted on labels that neither the map nor the neighbourhood includes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit

from beamsim.base import hdf5
from ckm.accuracy import Accuracy
from ckm.maps import CHUNK_POSITIONS, ChannelMap, predict_paths
from ckm.outage.intervals import FEWEST_LABELS, Interval
from ckm.outage.neighbourhood import COVERAGE_PRIOR, GAIN_FEATURES, Neighbourhood, total_gain_db
from ckm.outage.places import Outdoors, as_places, fills_a_grid
from ckm.survey import Survey

_FOLDS = 4
_MOST_HELD_OUT = 2000  # The share that an interval holds is then known to 0.7%.
_SHRINKAGE = 3.0  # Of the logistic regression toward its prior: the weight of about 12 labels.


@dataclass(frozen=True, eq=False, repr=False)
class Prospects:
    """What a receiver can expect at each of some positions.

    Attributes
    ----------
    coverage : array (receivers,)
        The chance of hearing the base station, with a radio like those that gave the labels.
        It is 0 indoors.
    gain_db : array (receivers,)
        The map's total path gain, 10·log₁₀ Σ|α|².
    gain_low_db, gain_high_db : array (receivers,)
        An interval that holds the true total for 90% of the receivers that hear the base station.
        It is unbounded if fewer than 9 labelled receivers did.
    indoors : array (receivers,) of bool
        True where no receiver can be, judging by the places that the map was given.
    """

    coverage: NDArray
    gain_db: NDArray
    gain_low_db: NDArray
    gain_high_db: NDArray
    indoors: NDArray

    def __repr__(self) -> str:
        return f"<Prospects: {len(self.coverage):,} positions, {self.likely.sum():,} covered>"

    @property
    def likely(self) -> NDArray:
        """(receivers,): True where coverage is at least as likely as not."""
        return self.coverage >= 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Outlook:
    """`logistic` weighs the features of coverage. `noise_db` is a labelled path's gain error."""

    labels: Neighbourhood
    logistic: NDArray
    interval: Interval
    noise_db: float
    places: Outdoors | None

    @staticmethod
    def fit(
        survey: Survey,
        fit_copies: Callable[[Sequence[Survey]], Sequence[ChannelMap]],
        places_m: ArrayLike | None = None,
        seed: int = 0,
    ) -> "Outlook":
        """Learn from a survey that includes the receivers that heard nothing.

        `fit_copies` trains the map on each of some surveys. `places_m` (places, 3) are positions
        where receivers can be. A survey that fills a grid serves as its own places.
        """
        survey = survey[np.isfinite(survey.positions_m).all(axis=1)]
        labels = Neighbourhood(
            survey.positions_m, total_gain_db(survey.paths), survey.transmitter_m
        )
        places = _places(survey.positions_m, places_m)
        if survey.covered.sum() < FEWEST_LABELS:
            unbounded = Interval(np.zeros((GAIN_FEATURES, 2)), np.inf)
            return Outlook(labels, COVERAGE_PRIOR, unbounded, 0.0, places)
        folds = _folds(survey.covered, seed)
        models = fit_copies([survey[np.setdiff1d(range(len(survey)), rows)] for rows in folds])
        predicted_db = np.concatenate(
            [_predict(m, survey.positions_m[rows]) for m, rows in zip(models, folds, strict=True)]
        )
        of_labels = getattr(models[0], "labels_map_", models[0])
        noise_db = (getattr(of_labels, "accuracy_", Accuracy()) | survey.accuracy).gain_db or 0.0
        rows = np.concatenate(folds)
        seen = labels.describe(survey.positions_m[rows], predicted_db, skip_nearest=True)
        heard = survey.covered[rows]
        # Independent errors average out: a total's is σ·√Σp²/Σp, for paths of power p.
        power = survey.paths.power[rows[heard]]
        share = power / power.sum(axis=1, keepdims=True)
        interval = Interval.fit(
            seen.of_gain[heard],
            (labels.gain_db[rows] - seen.centre_db)[heard],
            (predicted_db - seen.centre_db)[heard],
            noise_db * np.linalg.norm(share, axis=1),
        )
        return Outlook(labels, _logistic(seen.of_coverage, heard), interval, noise_db, places)

    def at(self, model: ChannelMap, positions_m: NDArray) -> Prospects:
        """The prospects at positions (receivers, 3), for the map trained on the whole survey."""
        chunks = np.split(positions_m, range(CHUNK_POSITIONS, len(positions_m), CHUNK_POSITIONS))
        parts = [vars(self._at(model, chunk)) for chunk in chunks]
        return Prospects(**{k: np.concatenate([part[k] for part in parts]) for k in parts[0]})

    def _at(self, model: ChannelMap, positions_m: NDArray) -> Prospects:
        gain_db = _predict(model, positions_m)
        seen = self.labels.describe(positions_m, gain_db)
        low, high = self.interval.ends(seen.of_gain, gain_db - seen.centre_db)
        indoors = self.indoors(positions_m)
        coverage = expit(seen.of_coverage @ self.logistic) * ~indoors
        return Prospects(coverage, gain_db, seen.centre_db + low, seen.centre_db + high, indoors)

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
        }
        hdf5.write_arrays(group.create_group("fit"), arrays)
        if self.places is not None:
            self.places.write(group.create_group("places"))

    @staticmethod
    def read(group: h5py.Group) -> "Outlook":
        stored = hdf5.read_arrays(group["fit"])
        positions_m = stored["positions_m"].reshape(len(stored["gain_db"]), 3)
        return Outlook(
            Neighbourhood(positions_m, stored["gain_db"], stored["transmitter_m"].reshape(3)),
            stored["logistic"].reshape(COVERAGE_PRIOR.shape),
            Interval(stored["quantiles"].reshape(GAIN_FEATURES, 2), stored["stretch"].item()),
            stored["noise_db"].item(),
            Outdoors.read(group["places"]) if "places" in group else None,
        )


def _places(labelled_m: NDArray, places_m: ArrayLike | None) -> Outdoors | None:
    if places_m is None:
        return Outdoors.around(labelled_m) if fills_a_grid(labelled_m) else None
    return Outdoors.around(np.vstack([as_places(places_m), labelled_m]))


def _folds(heard: NDArray, seed: int) -> list[NDArray]:
    """Rows to hold out in turn, each with its share of those that heard. One is enough if large."""
    order = np.random.default_rng([seed, 2]).permutation(len(heard))
    order = order[np.argsort(heard[order], kind="stable")]
    count = max(_FOLDS, len(order) // _MOST_HELD_OUT)
    return [order[k::count] for k in range(count) if k * len(order) < count * _MOST_HELD_OUT / 2]


def _predict(model: ChannelMap, positions_m: NDArray) -> NDArray:
    return total_gain_db(predict_paths(model, positions_m))


def _logistic(features: NDArray, heard: NDArray) -> NDArray:
    """Minimise log loss + λ·|β − prior|²/2, by steps under a fixed bound on the curvature."""
    beta = COVERAGE_PRIOR.copy()
    inverse = np.linalg.inv(features.T @ features / 4 + _SHRINKAGE * np.eye(len(beta)))
    for _ in range(200):
        slope = (expit(features @ beta) - heard) @ features
        beta -= inverse @ (slope + _SHRINKAGE * (beta - COVERAGE_PRIOR))
    return beta
