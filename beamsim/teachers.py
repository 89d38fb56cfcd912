"""The teachers that label unlabelled positions: maps, or classifiers."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamsim.config import FitConfig
from beamsim.labelled import Labels
from beamsim.memo import Memo
from beamsim.ppi.data import Data
from beamsim.ppi.folds import held_out_sets
from beamsim.ppi.schemes import Weights
from ckm.choice import cross_validate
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

    def __call__(self, train: NDArray, held_out: NDArray) -> tuple[NDArray, NDArray]:
        positions = np.vstack([self.labels.positions_m[held_out], self.unlabelled_m])
        beams = predict_beams(self.trained(train), positions, self.labels.link)[:, 0]
        return beams[: len(held_out)], beams[len(held_out) :]

    def trained(self, rows: NDArray) -> ChannelMap:
        return self._fit(self.kind(), rows)

    def kind(self) -> "str | ChannelMap":
        """The configured map, or the one that "auto" finds best on this link."""
        if self.config.ckm != "auto":
            return self.config.ckm
        site, link = self.labels.site, self.labels.link
        folds = held_out_sets("folds", len(site), self.config.folds, self.config.seed)
        return next(iter(self.memo.get(("auto", link), lambda: cross_validate(site, link, folds, self._fit))))

    def _fit(self, kind: "str | ChannelMap", rows: NDArray) -> ChannelMap:
        """A map does not depend on the array, so its key leaves the link out."""

        def fit() -> ChannelMap:
            if isinstance(kind, str):
                model: ChannelMap = map_class(kind)(seed=self.config.seed, device=self.config.device)
            else:
                model = copy.deepcopy(kind)
            model.fit(self.labels.site[rows])
            return model

        return self.memo.get(("map", map_key(kind), rows.tobytes()), fit)


@dataclass(frozen=True, eq=False)
class ClassifierTeachers:
    """Networks of the neural student's shape, from position straight to beam."""

    data: Data
    loss: "NetworkLoss"
    key: tuple
    memo: Memo

    def __call__(self, train: NDArray, held_out: NDArray) -> tuple[NDArray, NDArray]:
        beams = self.trained(train).predict(np.vstack([self.data.x[held_out], self.data.x_unlabelled]))
        return beams[: len(held_out)], beams[len(held_out) :]

    def trained(self, rows: NDArray) -> "NetworkModel":
        def fit() -> "NetworkModel":
            loss = replace(self.loss, seed=self.loss.seed + int(rows.sum()))
            return loss.minimise(self.data.labelled_subset(rows), Weights.powered(0))

        return self.memo.get(("classifier", self.key, rows.tobytes()), fit)


def map_key(kind: "str | ChannelMap") -> str | int:
    return kind if isinstance(kind, str) else id(kind)
