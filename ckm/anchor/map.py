"""The anchor map itself. docs/anchor.md explains the method."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.accuracy import Accuracy
from ckm.anchor import doubt, visibility
from ckm.anchor.atlas import Atlas, Candidates
from ckm.anchor.exactness import is_exact
from ckm.anchor.scenarios import DOUBTED, EXACT, FINE, Detail, as_forecast
from ckm.anchor.sources import Sources
from ckm.anchor.training import fit_visibility
from ckm.drift import without_drift
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap
from ckm.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.positions import as_positions
from ckm.survey import Survey

_NO_ERRORS = Accuracy(
    position_m=0, departure_rad=0, arrival_rad=0, delay_s=0, clock_s=0, heading_rad=0
)


@dataclass(kw_only=True)
class AnchorMap(BuiltInMap):
    """Carries nearby labelled paths to the query, and learns which of them will be blocked.

    It trusts a label as far as its errors allow. It needs only departures and gains, in any unit,
    and uses delays and arrivals where there are some.

    Parameters
    ----------
    seed : int
        For drawing the routes of paths with errors. Exact labels need no draws.
    device : str
        Unused: this map runs on the CPU.

    Attributes
    ----------
    accuracy_ : Accuracy
        The labels' errors: as the survey states them, or else as estimated. None where they
        cannot be seen.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> model = AnchorMap().fit(load_site("etoile")[::200])
    >>> model.accuracy_.departure_rad
    0
    >>> len(model.predict([[20.0, 60.0, 1.5]]))
    1
    """

    def fit(self, survey: Survey) -> Self:
        """Learn from labelled receivers.

        Parameters
        ----------
        survey : Survey
            If its paths have errors, receivers that heard nothing count as evidence too.

        Returns
        -------
        AnchorMap
            This map.

        Raises
        ------
        InputError
            If no receiver has a path.
        """
        self.check(survey)
        survey, parameters = without_drift(survey)
        heard = survey[survey.covered]
        if not is_exact(heard):
            placed = survey[np.isfinite(survey.positions_m).all(axis=1)]
            parameters |= doubt.infer(placed, np.random.default_rng([self.seed, 3]))
        atlas = _index(heard, parameters)
        return self._adopt(heard, {**parameters, "visibility": fit_visibility(atlas)}, atlas)

    def fit_copies(self, surveys: Sequence[Survey]) -> list[Self]:
        return [replace(self).fit(survey) for survey in surveys]

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        return [model.parameters_ for model in self.fit_copies(surveys)]

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        return self._adopt(survey, parameters, _index(survey[survey.covered], parameters))

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths that are more likely than not, and at least the likeliest.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Multipath
            With delays and arrivals, which come from geometry alone if the labels had none. If the
            labels had errors, a path and its ground bounce are one path with their total power.
        """
        sources, positions = self._atlas.sources, self._relative(positions_m)
        found, chances = self._assess(positions, EXACT.families + self._atlas.families.shape[1])
        chance = chances.sum(axis=2)
        likely = (chance > 0.5) | (chance == chance.max(axis=1, keepdims=True))
        paths = np.where(likely[..., None], self._atlas.relatives(found.path), -1)
        kept = paths * sources.guesses + chances.argmax(axis=2, keepdims=True)
        kept = kept.reshape(len(chance), -1)
        ray = -np.sort(-kept, axis=1)[:, : (kept >= 0).sum(axis=1).max()]
        carried = sources.rays.carry(ray, positions[:, None])
        extra_s = (carried.length_m - sources.rays.length_m[ray]) / SPEED_OF_LIGHT_M_S
        turn = np.exp(-2j * np.pi * (self.survey_.carrier_hz or 0) * extra_s)
        return Multipath.from_vectors(
            np.where(ray >= 0, sources.gain[ray] * carried.scale * turn, 0),
            carried.departure,
            carried.arrival,
            delay_s=carried.length_m / SPEED_OF_LIGHT_M_S,
            interactions=None if sources.interactions is None else sources.interactions[ray],
        ).strongest()

    def forecast(self, positions_m: NDArray) -> Forecast:
        """The paths that might be there, in scenarios that show each as often as it is likely.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Forecast
            Of at most 24 paths and 47 scenarios. The first path is the line of sight.
        """
        return self._forecast(positions_m, EXACT if self._atlas.sources.guesses == 1 else DOUBTED)

    def fine_forecast(self, positions_m: NDArray) -> Forecast:
        """The same with rarer paths, which long shortlists need.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Forecast
            Of at most 40 paths and 117 scenarios.
        """
        return self._forecast(positions_m, FINE)

    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        return as_forecast(*self._assess(self._relative(positions_m), detail.families), detail)

    def _adopt(self, survey: Survey, parameters: dict[str, NDArray], atlas: Atlas) -> Self:
        self._atlas = atlas
        self._in_sight, self._indirect = parameters["visibility"].reshape(2, len(visibility.PRIOR))
        self.accuracy_ = _NO_ERRORS | survey.accuracy
        if "accuracy" in parameters:
            found = zip(fields(Accuracy), parameters["accuracy"].tolist(), strict=True)
            self.accuracy_ = Accuracy(**{f.name: x for f, x in found if not np.isnan(x)})
        return super().restore(survey, parameters)

    def _relative(self, positions_m: NDArray) -> NDArray:
        return as_positions(positions_m) - self.survey_.transmitter_m

    def _assess(self, positions_m: NDArray, count: int) -> tuple[Candidates, NDArray]:
        """The chance (receivers, candidates, guesses) that a guess is right and its ray visible."""
        atlas, sources = self._atlas, self._atlas.sources
        neighbours = atlas.neighbours(positions_m)
        found = atlas.candidates(positions_m, neighbours, count)
        features = found.evidence.reshape(len(positions_m), -1, len(visibility.PRIOR))
        score = (features @ self._indirect).reshape(found.rays.shape)
        score[:, 0] = found.evidence[:, 0] @ self._in_sight
        chance = expit(score) * (found.family >= 0)[..., None] / sources.guesses
        chance[:, 0, 0], chance[:, 0, 1:] = chance[:, 0].sum(axis=1), 0  # Its guesses are alike.
        if sources.guesses == 1:  # Where an exact label stood, there is nothing to guess.
            known = np.flatnonzero(
                (sources.positions_m[neighbours[:, 0]] == positions_m).all(axis=1)
            )
            own = atlas.families[neighbours[known, :1]]
            chance[known] = (found.family[known, :, None] == own).any(axis=-1, keepdims=True)
        return found, chance


def _index(survey: Survey, parameters: dict[str, NDArray]) -> Atlas:
    """Exact labels need no stored routes, so a map without any takes its labels as exact."""
    return Atlas(Sources.doubted(parameters) if "route" in parameters else Sources.exact(survey))
