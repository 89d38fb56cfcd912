"""The map that joins a twin to a map of the labels. docs/twins.md explains the method."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Self

import h5py
import numpy as np
from numpy.typing import NDArray

from beamsim.base import hdf5
from ckm.drift import Drift, without_drift
from ckm.forecast import Forecast
from ckm.maps import BuiltInMap
from ckm.multipath import Multipath
from ckm.positions import as_positions
from ckm.registry import map_class
from ckm.survey import Survey
from ckm.survey_file import read_survey, write_survey
from ckm.twin.checks import check_twin
from ckm.twin.index import PATHS
from ckm.twin.joining import Joiner
from ckm.twin.mixing import as_scenarios, mix
from ckm.twin.weighing import Weights, fit_weights

_FOLDS = 4
_ENOUGH_HELD_OUT = 400
_NEGLIGIBLE = 0.05  # A part of the mixture that weighs less is not worth its time.
_WEIGHTS = "twin_weights"


@dataclass(kw_only=True, repr=False)
class TwinMap(BuiltInMap):
    """A ray-traced guess at a place, corrected and weighed by labels. It needs none.

    Parameters
    ----------
    twin : Survey
        The guess, with the labels' base station, carrier and frame, on any grid and area.
    kind : str
        The map of the labels that it is joined to: "anchor", "knn" or "mlp".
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

    def fit_copies(self, surveys: Sequence[Survey]) -> list[Self]:
        """A trained copy for each survey, which may be empty. They share the twin's index."""
        return [replace(self).fit(survey) for survey in surveys]

    def fit(self, survey: Survey) -> Self:
        """Learn from labelled receivers.

        Parameters
        ----------
        survey : Survey
            It may be empty, as `twin[:0]` is. Receivers that heard nothing count as evidence.

        Returns
        -------
        TwinMap
            This map.

        Raises
        ------
        InputError
            If the twin's base station, carrier or origin is not the survey's.
        """
        check_twin(self.twin, survey.transmitter_m, survey.carrier_hz, origin=survey.origin)
        heard = np.random.default_rng([self.seed, 14]).permutation(np.flatnonzero(survey.covered))
        folds = np.array_split(heard, _FOLDS) if len(heard) >= _FOLDS else []
        folds = [rows[:_ENOUGH_HELD_OUT] for rows in folds]
        folds = folds[: -(-_ENOUGH_HELD_OUT // len(folds[0]))] if folds else []
        rests = [survey[np.setdiff1d(np.arange(len(survey)), rows)] for rows in folds]
        whole, *parts = self._unfitted().fit_copies([survey, *rests]) if len(heard) else [None]
        trials = [
            (Joiner(self.twin, rest, part).join(survey.positions_m[rows]), survey[rows])
            for rows, rest, part in zip(folds, rests, parts, strict=True)
        ]
        return self._ready(survey, fit_weights(trials, survey) if trials else Weights(), whole)

    def restore(self, survey: Survey, parameters: dict[str, NDArray]) -> Self:
        """Get ready to predict, from the `survey_` and `parameters_` of a fitted copy."""
        rest = dict(parameters)
        weights = Weights(*rest.pop(_WEIGHTS).reshape(2).tolist())
        heard = survey[survey.covered]
        if Drift.among(rest):  # The labels' map learnt from straightened paths.
            heard = without_drift(heard)[0]
        labels_map = self._unfitted().restore(heard, rest) if len(heard) else None
        return self._ready(survey, weights, labels_map)

    def _unfitted(self) -> BuiltInMap:
        return map_class(self.kind)(seed=self.seed, device=self.device)

    def _ready(self, survey: Survey, weights: Weights, labels_map: BuiltInMap | None) -> Self:
        parameters = {_WEIGHTS: np.array(astuple(weights))}
        if labels_map is not None:
            parameters |= labels_map.parameters_
        self.labels_map_, self.trust_ = labels_map, weights.trust
        self._weights, self._joiner = weights, Joiner(self.twin, survey, labels_map)
        return super().restore(survey, parameters)

    def forecast(self, positions_m: NDArray) -> Forecast:
        """The paths that might be there, by the twin and by the labels.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Forecast
            Its scenarios that use the twin weigh `trust_`, or less beyond the twin's area.
        """
        joined = self._joiner.join(as_positions(positions_m))
        ours = as_scenarios(self._weights.apply(joined, self.survey_.mirror_axis))
        share = (self.trust_ * joined.reach).astype(np.float32)
        if joined.own is None or self.trust_ < _NEGLIGIBLE:
            return joined.own or ours
        share[share > 1 - _NEGLIGIBLE] = 1
        return ours if share.min() == 1 else mix(ours, joined.own, share[:, None])

    def predict(self, positions_m: NDArray) -> Multipath:
        """The paths that are more likely than not, and at least the likeliest.

        Parameters
        ----------
        positions_m : array (receivers, 3)

        Returns
        -------
        Multipath
            Paths that leave within about a degree are one. With a trust under a half, they are
            those of the labels' map.
        """
        positions = as_positions(positions_m)
        if self.labels_map_ is not None and self.trust_ < 0.5:
            return self.labels_map_.predict(positions)
        joined = self._joiner.join(positions)
        paths = self._weights.apply(joined, self.survey_.mirror_axis)
        share = joined.reach[:, None] if joined.own else 1
        chance = share * joined.once + (1 - share) * joined.alone
        likely = (chance > 0.5) | (chance == chance.max(axis=1, keepdims=True))
        delay_s = self._joiner.delays_s(positions, joined)
        cycles = 0 if delay_s is None else (self.twin.carrier_hz or 0) * delay_s
        gain = likely * 10 ** (paths.level_db / 20) * np.exp(-2j * np.pi * cycles)
        found = Multipath.from_vectors(gain, paths.departure, paths.arrival, delay_s=delay_s)
        return found.strongest()

    def write(self, group: h5py.Group) -> None:
        """Store all of the twin that the map uses, and the `kind`."""
        used = self.twin[self.twin.covered]
        hdf5.write_text(group, "kind", self.kind)
        write_survey(group, replace(used, paths=used.paths.strongest(PATHS)))

    @staticmethod
    def read(group: h5py.Group) -> "TwinMap":
        """The map that `write` stored, to be given its labels by `restore`."""
        return TwinMap(twin=read_survey(group), kind=hdf5.read_text(group, "kind"))
