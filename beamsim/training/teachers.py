"""The teachers that label unlabelled positions: maps, or classifiers."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamsim.config import FitConfig
from beamsim.measuring.truth import Labels
from beamsim.ppi.data import Data
from beamsim.ppi.folds import held_out_sets
from beamsim.ppi.schemes import Weights
from beamsim.training.memo import Memo
from ckm.choice import cross_validate
from ckm.link import Link
from ckm.maps import ChannelMap, predict_beams
from ckm.registry import map_class

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkLoss, NetworkModel


@dataclass(frozen=True, eq=False)
class MapTeachers:
    """f(X) = g(c(X)): a map trained on some labelled rows, then its best beam."""

    labels: Labels
    unlabelled_m: NDArray
    config: FitConfig
    memo: Memo

    def __call__(self, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
        for held_out, model in zip(sets, self.trained(sets), strict=True):
            positions = np.vstack([self.labels.positions_m[held_out], self.unlabelled_m])
            beams = predict_beams(model, positions, self.labels.link)[:, 0]
            yield beams[: len(held_out)], beams[len(held_out) :]

    def trained(self, sets: list[NDArray]) -> Sequence[ChannelMap]:
        """A map trained without each set of rows."""
        return self._fit(self.kind(), sets)

    def kind(self) -> "str | ChannelMap":
        """The configured map, or the one that "auto" finds best on this link."""
        if self.config.ckm != "auto":
            return self.config.ckm
        site, link = self.labels.site, self.labels.link
        folds = held_out_sets("folds", len(site), self.config.folds, self.config.seed)
        fit = partial(self._fit, sets=folds)
        ranking = self.memo.get(("auto", link), lambda: cross_validate(site, link, folds, fit))
        return next(iter(ranking))

    def _fit(self, kind: "str | ChannelMap", sets: list[NDArray]) -> Sequence[ChannelMap]:
        """A map does not depend on the array, so its key leaves the link out."""

        def fit() -> Sequence[ChannelMap]:
            site, config = self.labels.site, self.config
            surveys = [site[np.delete(np.arange(len(site)), rows)] for rows in sets]
            if isinstance(kind, str):
                return map_class(kind)(seed=config.seed, device=config.device).fit_copies(surveys)
            models = [copy.deepcopy(kind) for _ in surveys]
            for model, survey in zip(models, surveys, strict=True):
                model.fit(survey)
            return models

        return self.memo.get(("maps", map_key(kind), *(rows.tobytes() for rows in sets)), fit)


@dataclass(frozen=True, eq=False)
class ClassifierTeachers:
    """Networks of the neural student's shape, from position straight to beam."""

    data: Data
    loss: "NetworkLoss"
    link: Link | None
    memo: Memo

    def __call__(self, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
        for held_out in sets:
            model = self.trained(held_out)
            beams = model.predict(np.vstack([self.data.x[held_out], self.data.x_unlabelled]))
            yield beams[: len(held_out)], beams[len(held_out) :]

    def trained(self, held_out: NDArray) -> "NetworkModel":
        def fit() -> "NetworkModel":
            loss = replace(self.loss, seed=self.loss.seed + 1 + int(held_out.sum()))
            rest = np.delete(np.arange(len(self.data.x)), held_out)
            return loss.minimise(self.data.labelled_subset(rest), Weights.powered(0))

        return self.memo.get(("classifier", self.link, held_out.tobytes()), fit)


def map_key(kind: "str | ChannelMap") -> str | int:
    return kind if isinstance(kind, str) else id(kind)
