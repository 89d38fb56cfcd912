"""What a channel knowledge map must offer.

A map implements one method, `forecast`. Its beams, paths, coverage and exports all come from that.
Everything inside beamsim works with a `BaseMap`. A user's own map needs only the two methods of
`ChannelMap`, and `as_map` wraps it as one.
"""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning, check_count, warn
from beamsim.base.own_code import blaming, name_of
from ckm.geometry.positions import as_positions
from ckm.radio.accuracy import Accuracy
from ckm.radio.changes import Revision, with_lasting_groups
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath
from ckm.radio.survey import Survey
from ckm.radio.thinning import thinned_rows

if TYPE_CHECKING:
    from ckm.buildings.estimate import TownEstimate
    from ckm.buildings.footprints import Footprints

CHUNK_POSITIONS = 1024


class ChannelMap(Protocol):
    """Anything that learns Z from a survey. It may have `forecast` in place of `predict`.

    A map that draws random numbers gets the trial's seed if its `fit` takes `seed`.
    """

    def fit(self, survey: Survey) -> Self:
        """Learn from labelled receivers.

        Parameters
        ----------
        survey : Survey
            Their positions and paths.

        Returns
        -------
        ChannelMap
            This map.
        """

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths at other positions.

        Parameters
        ----------
        positions_m : array (receivers, 3)
            In the survey's frame.

        Returns
        -------
        Multipath
            One row per position.
        """


@dataclass(kw_only=True)
class BaseMap(ABC):
    """A map with the life cycle that training, searches and files rely on.

    Fitting has two steps. `learn` turns a survey into arrays, which are what a file stores.
    `restore` turns the survey and those arrays into a map that can answer. Loading a file takes the
    second step alone.

    A subclass must define `forecast`. It may also define `learn` and `lacks`, and `_prepare` and
    `_relearn` to save work.

    Parameters
    ----------
    seed : int
    device : str
        For a map that draws random numbers, and one that uses torch.

    Attributes
    ----------
    survey_ : Survey
        The labels that the map answers from.
    parameters_ : dict of str to array
        What it learnt from them.
    accuracy_ : Accuracy or None
        The labels' errors, if this map estimates them.
    twin_ : Survey or None
        The digital twin, if this map uses one.
    trust_ : float or None
        The chance that the twin is of this site, from 0 to 1.
    buildings_, town_ : Footprints and TownEstimate, or None
        The street map, if this map uses one, and what the labels showed of it.
    """

    seed: int = 0
    device: str = "cpu"

    has_findings: ClassVar[bool] = False
    """Whether fitting can set `accuracy_` or `trust_`."""

    forecasts_outage: ClassVar[bool] = False
    """Whether its scenarios allow for there being no path at all."""

    def fit(self, survey: Survey) -> Self:
        """Learn from labelled receivers.

        Parameters
        ----------
        survey : Survey
            Their positions and paths.

        Returns
        -------
        BaseMap
            This map.

        Raises
        ------
        InputError
            If no receiver has a path, or the survey lacks what this map needs.
        """
        return self.restore(*self._train([survey])[0])

    def fit_copies(self, surveys: Sequence[Survey]) -> list[Self]:
        """A trained copy for each survey. Some maps train faster together."""
        return [replace(self).restore(*trained) for trained in self._train(surveys)]

    def updated(self, more: Survey, revision: Revision | None = None) -> Self:
        """A copy of this trained map that has also learnt from more labels.

        Parameters
        ----------
        more : Survey
            Of the same base station, with gains in the same unit.
        revision : Revision, optional
            What the new labels showed of the old ones, of which some may be out of date.

        Returns
        -------
        BaseMap
            It keeps a bounded number of labels, so it may have dropped some that others repeat.
        """
        more, old = more[more.covered], len(self.survey_)
        if not len(more) and revision is None:
            return self
        own = self.labels_as_measured()
        current = np.arange(old + len(more))
        if revision is not None:
            own = replace(own, checks=revision.checks)
            current = np.delete(current, np.flatnonzero(revision.outdated))
        joined = joined_labels(own, more)
        kept = current[thinned_rows(joined[current], int((current < old).sum()))]
        if self._must_refit(joined[kept]):
            return replace(self).fit(joined[kept])
        return replace(self).restore(joined[kept], self._relearn(joined, kept))

    def labels_as_measured(self) -> Survey:
        """`survey_`, with anything that the map corrected in it put back."""
        return self.survey_

    @classmethod
    def check(cls, survey: Survey) -> None:
        """Raise `InputError` if this map cannot learn from the survey."""
        if not survey.covered.any():
            raise InputError("No labelled receiver has a path, so no map can be learnt.")
        if missing := cls.lacks(survey):
            raise InputError(f"`ckm`: this site has no {missing}, which this map needs. Use auto.")

    @staticmethod
    def lacks(survey: Survey) -> str | None:
        """What the survey would need for this map, if anything."""
        return None

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """For each survey, the arrays that a file must store beside it."""
        return [{} for _ in surveys]

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to answer, from a survey and the arrays that `learn` gave for it."""
        self.survey_, self.parameters_ = survey, parameters
        self.accuracy_: Accuracy | None = None
        self.twin_: Survey | None = None
        self.trust_: float | None = None
        self.buildings_: Footprints | None = None
        self.town_: TownEstimate | None = None
        self._prepare()
        return self

    def predict(self, positions_m: NDArray) -> Multipath:
        """The likely paths of the forecast.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Multipath
            At least one path for each position.
        """
        return self.forecast(as_positions(positions_m), "paths").likely_paths()

    @abstractmethod
    def forecast(self, positions_m: NDArray, detail: Detail = "beams") -> Forecast:
        """The paths that might be at some positions, in weighted scenarios.

        Parameters
        ----------
        positions_m : array (receivers, 3)
        detail : {"beams", "search", "paths"}
            What it is for. A long search also needs rare paths, and exports need phases and delays.
            A map may give the same for all.

        Returns
        -------
        Forecast
        """

    def _check(self, survey: Survey) -> None:
        """`check`, for a map whose options may let it do with less."""
        self.check(survey)

    def _training_data(self, survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
        """The survey to learn from, and the parameters of any correction that was made to it."""
        return survey[survey.covered], {}

    def _must_refit(self, survey: Survey) -> bool:
        """Whether an update that ends with these labels must learn from them all afresh."""
        return False

    def _relearn(self, joined: Survey, kept: NDArray) -> dict[str, NDArray]:
        """What `learn` would give for some rows of `survey_` and the new labels after it."""
        return self.learn([joined[kept]])[0]

    def _prepare(self) -> None:  # noqa: B027  Most maps need it, but not all.
        """Build whatever answering needs from `survey_` and `parameters_`."""

    def _train(self, surveys: Sequence[Survey]) -> list[tuple[Survey, dict[str, NDArray]]]:
        for survey in surveys:
            self._check(survey)
        surveys, corrections = zip(*map(self._training_data, surveys), strict=True)
        learnt = zip(surveys, self.learn(surveys), corrections, strict=True)
        return [(survey, own | correction) for survey, own, correction in learnt]


class UserMap(BaseMap):
    """A user's map as a `BaseMap`. Only this class asks which optional members it has."""

    has_findings = True

    def __init__(self, model: ChannelMap) -> None:
        self.model = model
        self.twin_ = self.trust_ = self.buildings_ = self.town_ = None
        self.survey_ = getattr(model, "survey_", None)  # type: ignore[assignment]
        self.accuracy_ = getattr(model, "accuracy_", None)

    def forecast(self, positions_m: NDArray, detail: Detail = "beams") -> Forecast:
        if not hasattr(self.model, "forecast"):
            return Forecast.certain(self._predicted(as_positions(positions_m)), detail)
        what = f"{name_of(self.model)}.forecast"
        with blaming(what, self.model):
            forecast = self.model.forecast(as_positions(positions_m))
        if not isinstance(forecast, Forecast) or len(forecast.power) != len(positions_m):
            raise InputError(f"{what} must return a Forecast with one row per position.")
        if not np.isfinite(forecast.power.sum() + forecast.departure.sum() + forecast.weight.sum()):
            raise InputError(f"{what} returned NaN or infinity. Give a power of 0 for no path.")
        return forecast

    def _predicted(self, positions_m: NDArray) -> Multipath:
        what = f"{name_of(self.model)}.predict"
        with blaming(what, self.model):
            paths = self.model.predict(positions_m)
        if not isinstance(paths, Multipath) or len(paths) != len(positions_m):
            raise InputError(f"{what} must return a Multipath with one row per position.")
        if not paths.counts.all():
            warn(
                f"{what} gave only gains of 0 or NaN at some positions, so any beam is taken there."
            )
        return paths


def joined_labels(old: Survey, new: Survey) -> Survey:
    """The labels of both, each in a group that no other update has, with the newer's errors."""
    if not len(old):
        return replace(
            new, carrier_hz=new.carrier_hz or old.carrier_hz, origin=new.origin or old.origin
        )
    if not len(new):
        return old
    return replace(
        with_lasting_groups(old).followed_by(with_lasting_groups(new)),
        accuracy=new.accuracy,
        mirror_axis=old.mirror_axis if new.mirror_axis is None else new.mirror_axis,
    )


def fit_user_map(model: ChannelMap, survey: Survey, seed: int) -> BaseMap:
    """Train a user's map in place, and refuse one that cannot predict a path where it saw some.

    The map gets the `seed` if its `fit` has that parameter, or its attribute `seed` is None.
    """
    with blaming(f"{name_of(model)}.fit", model):
        if getattr(model, "seed", 0) is None:
            model.seed = seed  # type: ignore[attr-defined]
        asks_for_seed = "seed" in inspect.signature(model.fit).parameters
        model.fit(survey, **({"seed": seed} if asks_for_seed else {}))
    trained = as_map(model)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        paths = trained.predict(in_chunks(survey.positions_m)[0])
    if not paths.counts.any():
        raise InputError(
            f"{name_of(model)}.predict returned only gains of 0 or NaN, even at its own labels. "
            "Give each path its amplitude."
        )
    return trained


def as_map(model: ChannelMap) -> BaseMap:
    """Any trained map as a `BaseMap`."""
    return model if isinstance(model, BaseMap) else UserMap(model)


def findings_of(model: BaseMap) -> dict[str, Any]:
    """The labels' "errors" as a trained map took them, and any "twin_trust" and "buildings"."""
    found: dict[str, Any] = {}
    if model.accuracy_ is not None and any(model.accuracy_.stated().values()):
        found["errors"] = model.accuracy_.stated()
    if model.trust_ is not None:
        found["twin_trust"] = model.trust_
    if model.buildings_ is not None and model.town_ is not None:
        found["buildings"] = model.buildings_.described() | model.town_.described()
    return found


def predict_paths(model: BaseMap, positions_m: NDArray) -> Multipath:
    """The paths at any number of positions, in bounded memory."""
    return Multipath.concatenate([model.predict(chunk) for chunk in in_chunks(positions_m)])


def predict_beams(model: BaseMap, positions_m: NDArray, link: Link, top: int = 1) -> NDArray:
    """The `top` beams (receivers, top) to try at each position, by expected capacity."""
    check_count("top", top, 1, link.size)
    return np.vstack([model.forecast(chunk).beams(link, top) for chunk in in_chunks(positions_m)])


def rebuilt_beams(model: BaseMap, positions_m: NDArray, link: Link) -> NDArray:
    """The paper's f(X) = g(c(X)): the best beam (receivers,) of the channel of the map's paths."""
    best = [link.best_beams(model.predict(chunk))[0] for chunk in in_chunks(positions_m)]
    return np.concatenate(best).clip(0)


def in_chunks(positions_m: NDArray) -> list[NDArray]:
    """Checked positions, in parts that a map can answer at once."""
    positions = as_positions(positions_m)
    return np.split(positions, range(CHUNK_POSITIONS, len(positions), CHUNK_POSITIONS))
