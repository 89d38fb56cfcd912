"""The interface of a channel knowledge map, and asking one for paths or beams."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, check_count
from ckm.drift import Drift, without_drift
from ckm.forecast import Forecast
from ckm.link import Link
from ckm.multipath import Multipath
from ckm.positions import as_positions
from ckm.survey import Survey

CHUNK_POSITIONS = 1024
_ANSWERS = ("predict", "forecast", "fine_forecast")


class ChannelMap(Protocol):
    """Anything that learns Z from a survey. `forecast(positions_m) -> Forecast` is optional."""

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
class BuiltInMap:
    """What the built-in maps share: their options, and how they are stored."""

    seed: int = 0
    device: str = "cpu"

    def fit(self, survey: Survey) -> Self:
        """Learn from the receivers that have a path.

        Parameters
        ----------
        survey : Survey
            Their positions and paths.

        Returns
        -------
        BuiltInMap
            This map.

        Raises
        ------
        InputError
            If no receiver has a path, or the survey lacks what this map needs.
        """
        (fitted,) = self.fit_copies([survey])
        return self.restore(fitted.survey_, fitted.parameters_)

    def fit_copies(self, surveys: Sequence[Survey]) -> list[Self]:
        """A trained copy for each survey. Some maps train faster together."""
        for survey in surveys:
            self.check(survey)
        surveys, drifts = zip(*(without_drift(s[s.covered]) for s in surveys), strict=True)
        learnt = zip(surveys, self.learn(surveys), drifts, strict=True)
        return [replace(self).restore(survey, own | drift) for survey, own, drift in learnt]

    @classmethod
    def check(cls, survey: Survey) -> None:
        """Raise `InputError` if this map cannot learn from the survey."""
        if not survey.covered.any():
            raise InputError("No labelled receiver has a path, so no map can be learnt.")
        if missing := cls.lacks(survey):
            raise InputError(f"`ckm`: this site has no {missing}, which this map needs. Use auto.")

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """The parameters that, with its survey, make each map. They are what a file stores."""
        return [{} for _ in surveys]

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to predict. If the labels drift, this map's answers get that drift back."""
        self.survey_, self.parameters_ = survey, parameters
        for name in _ANSWERS:
            vars(self).pop(name, None)
        # A map that holds another one, as a twin's does, leaves the drift to it.
        if (drift := Drift.among(parameters)) and not hasattr(self, "labels_map_"):
            straight = copy(self)
            for name in filter(partial(hasattr, self), _ANSWERS):
                setattr(self, name, partial(drift.applied, getattr(straight, name)))
        return self

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths at positions (receivers, 3)."""
        raise NotImplementedError

    @staticmethod
    def lacks(survey: Survey) -> str | None:
        """What the survey would need for this map, if anything."""
        return None


def predict_paths(model: ChannelMap, positions_m: NDArray) -> Multipath:
    """Z at any number of positions, in bounded memory."""
    return Multipath.concatenate([_predict(model, chunk) for chunk in _chunks(positions_m)])


def predict_beams(model: ChannelMap, positions_m: NDArray, link: Link, top: int = 1) -> NDArray:
    """The `top` beams (receivers, top) to try at each position, by expected capacity."""
    check_count("top", top, 1, link.size)
    return np.vstack([forecast_of(model, chunk).beams(link, top) for chunk in _chunks(positions_m)])


def forecast_of(model: ChannelMap, positions_m: NDArray) -> Forecast:
    """A map's forecast. One that makes none is certain of the paths that it predicts."""
    if hasattr(model, "forecast"):
        return model.forecast(positions_m)
    return Forecast.certain(_predict(model, positions_m))


def _chunks(positions_m: NDArray) -> list[NDArray]:
    positions = as_positions(positions_m)
    return np.split(positions, range(CHUNK_POSITIONS, len(positions), CHUNK_POSITIONS))


def _predict(model: ChannelMap, positions_m: NDArray) -> Multipath:
    paths = model.predict(positions_m)
    if not isinstance(paths, Multipath) or len(paths) != len(positions_m):
        raise InputError(
            f"{type(model).__name__}.predict must return a Multipath with one row per position."
        )
    return paths
