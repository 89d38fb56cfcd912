"""The base of the built-in maps, which learn from labels without their azimuth bias."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from numpy.typing import NDArray

from ckm.geometry.positions import as_positions
from ckm.maps.azimuth_bias import AzimuthBias, without_azimuth_bias
from ckm.maps.interface import BaseMap
from ckm.radio.forecast import Detail, Forecast
from ckm.radio.survey import Survey


@dataclass(kw_only=True)
class CorrectedMap(BaseMap):
    """A map that never sees an azimuth bias. A subclass defines `_forecast`.

    The bias is taken out of the labels before `learn`, and is put back into each forecast.
    """

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to answer, from a survey and the arrays that `learn` gave for it."""
        self._bias = AzimuthBias.from_parameters(parameters)
        return super().restore(survey, parameters)

    def forecast(self, positions_m: NDArray, detail: Detail = "beams") -> Forecast:
        """The paths that might be at positions (receivers, 3), as `BaseMap.forecast` describes."""
        positions = as_positions(positions_m)
        forecast = self._forecast(positions, detail)
        return self._bias.added_to_forecast(forecast, positions) if self._bias else forecast

    def labels_as_measured(self) -> Survey:
        """`survey_` with any azimuth bias put back."""
        if self._bias is None:
            return self.survey_
        paths = self._bias.added_to_paths(self.survey_.paths, self.survey_.positions_m)
        return replace(self.survey_, paths=paths)

    @abstractmethod
    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        """The forecast at checked positions, without the bias."""

    def _training_data(self, survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
        return without_azimuth_bias(survey[survey.covered])

    def _must_refit(self, survey: Survey) -> bool:
        """A bias turns every label, and new ones may show another.

        Only open sites have one. Nearly all their paths are lines of sight, which take little work.
        """
        return bool(self._bias or AzimuthBias.fit(survey))
