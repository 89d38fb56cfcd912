"""The anchor map itself. docs/maps.md explains the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.anchor import visibility
from ckm.anchor.atlas import Atlas, Candidates
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap
from ckm.multipath import SPEED_OF_LIGHT_M_S, Multipath
from ckm.positions import as_positions
from ckm.survey import Survey

_CANDIDATES = 9
_SCENARIOS = 23  # A prime, so that every stride visits every threshold.
_TRAINING_RECEIVERS = 3000


@dataclass(kw_only=True)
class AnchorMap(BuiltInMap):
    """Carries nearby labelled paths to the query, and learns which of them will be blocked."""

    @staticmethod
    def lacks(survey: Survey) -> str | None:
        paths = survey.paths
        needs = {"delays": paths.delay_s, "arrival angles": paths.arrival_zenith_rad}
        return " and ".join(name for name, values in needs.items() if values is None) or None

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        return [{"visibility": self._fit_visibility(survey)} for survey in surveys]

    @staticmethod
    def _fit_visibility(survey: Survey) -> NDArray:
        """One row of coefficients for line of sight, and one for all other families."""
        if len(survey) < 2:
            return np.stack([visibility.PRIOR] * 2)
        atlas = Atlas(survey)
        rows = np.arange(0, len(survey), -(-len(survey) // _TRAINING_RECEIVERS))
        positions = atlas.positions_m[rows]
        found = atlas.candidates(
            positions, atlas.neighbours(positions, skip_nearest=True), _CANDIDATES
        )
        seen = (found.family[..., None] == atlas.families[rows, None, :]).any(axis=-1)
        # A path 40 dB under free space hardly ever decides a beam.
        weight = (1 + atlas.excess_db[found.ray] / 40).clip(0.1)
        groups = (found.family == 0, found.family > 0)
        fits = [visibility.fit_coefficients(found.evidence[g], seen[g], weight[g]) for g in groups]
        return np.stack(fits)

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        self._atlas = Atlas(survey)
        self._in_sight, self._indirect = parameters["visibility"].reshape(2, len(visibility.PRIOR))
        return super().restore(survey, parameters)

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths that are more likely than not, and at least the likeliest."""
        atlas, positions = self._atlas, as_positions(positions_m) - self.survey_.transmitter_m
        found, chance = self._assess(positions, _CANDIDATES + atlas.families.shape[1])
        likely = (chance > 0.5) | (chance == chance.max(axis=1, keepdims=True))
        kept = np.where(likely[..., None], atlas.relatives(found.ray), -1).reshape(len(chance), -1)
        ray = -np.sort(-kept, axis=1)[:, : (kept >= 0).sum(axis=1).max()]
        carried = atlas.rays.carry(ray, positions[:, None])
        extra_s = (carried.length_m - atlas.rays.length_m[ray]) / SPEED_OF_LIGHT_M_S
        turn = np.exp(-2j * np.pi * (self.survey_.carrier_hz or 0) * extra_s)
        return Multipath.from_vectors(
            np.where(ray >= 0, atlas.gain[ray] * carried.scale * turn, 0),
            carried.departure,
            carried.arrival,
            delay_s=carried.length_m / SPEED_OF_LIGHT_M_S,
            interactions=None if atlas.interactions is None else atlas.interactions[ray],
        ).strongest()

    def forecast(self, positions_m: NDArray) -> Forecast:
        """Families appear independently. Each also has a scenario of its own, to rank rare ones."""
        positions = as_positions(positions_m) - self.survey_.transmitter_m
        found, chance = self._assess(positions, _CANDIDATES)
        count, carried = chance.shape[1], found.carried
        alone = np.broadcast_to(np.eye(count, dtype=bool), (len(chance), count, count))
        return Forecast(
            power=(np.abs(self._atlas.gain[found.ray]) * carried.scale).astype(np.float32) ** 2,
            departure=carried.departure.astype(np.float32),
            arrival=carried.arrival.astype(np.float32),
            visible=np.hstack([chance[:, None, :] > _thresholds(count), alone]),
            weight=np.hstack([np.ones((len(chance), _SCENARIOS)), chance]).astype(np.float32),
        )

    def _assess(self, positions_m: NDArray, count: int) -> tuple[Candidates, NDArray]:
        atlas = self._atlas
        neighbours = atlas.neighbours(positions_m)
        found = atlas.candidates(positions_m, neighbours, count)
        score = found.evidence @ self._indirect
        score[:, 0] = found.evidence[:, 0] @ self._in_sight
        chance = expit(score) * (found.family >= 0)
        # Where a labelled receiver stood, there is nothing to guess.
        known = np.flatnonzero((atlas.positions_m[neighbours[:, 0]] == positions_m).all(axis=1))
        own = atlas.families[neighbours[known, :1]]
        chance[known] = (found.family[known, :, None] == own).any(axis=-1)
        return found, chance


@cache
def _thresholds(count: int) -> NDArray:
    """(scenarios, count): a lattice in the unit cube, which stands in for random draws."""
    strides = 5 ** np.arange(count) % _SCENARIOS
    lattice = (np.arange(_SCENARIOS)[:, None] * strides + np.arange(count)) % _SCENARIOS
    return (lattice + 0.5) / _SCENARIOS
