"""The interface of a channel knowledge map, and asking one for paths or beams."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ckm.forecast import Forecast
from ckm.link import Link
from ckm.multipath import Multipath
from ckm.survey import Survey, as_positions
from codebooks.errors import InputError, check_count

CHUNK_POSITIONS = 1024


class ChannelMap(Protocol):
    """Anything that learns Z from a survey. It may also have `forecast(positions_m) -> Forecast`."""

    def fit(self, survey: Survey) -> Self: ...

    def predict(self, positions_m: NDArray) -> Multipath: ...


@dataclass(kw_only=True)
class BuiltInMap:
    """What the built-in maps share: their options, and how they are stored."""

    seed: int = 0
    device: str = "cpu"

    def fit(self, survey: Survey) -> Self:
        if not survey.covered.any():
            raise InputError("No labelled receiver has a path, so no map can be learnt.")
        survey = survey[survey.covered]
        return self.restore(survey, self.learn(survey))

    def learn(self, survey: Survey) -> dict[str, NDArray]:
        """The parameters that, with the survey, make the map. They are what a file stores."""
        return {}

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to predict."""
        self.survey_, self.parameters_ = survey, parameters
        return self

    def predict(self, positions_m: NDArray) -> Multipath:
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
    check_count("--top", top, 1, link.size)
    forecast = getattr(model, "forecast", lambda chunk: Forecast.certain(_predict(model, chunk)))
    return np.vstack([forecast(chunk).beams(link, top) for chunk in _chunks(positions_m)])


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
