"""The classes that a data set names. With thousands of beams, most are never named."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError


@dataclass(frozen=True, eq=False)
class Columns:
    """The `named` classes, in rising order, out of `total`."""

    named: NDArray
    total: int

    @staticmethod
    def of(data: Data, total: int, *, predictions: bool = True) -> "Columns":
        """The classes that any label in `data` names, or with `predictions` any teacher."""
        parts = [data.y, data.held_out, data.pseudo] if predictions else [data.y]
        if predictions and data.bootstrap is not None:
            parts.append(Columns.of(data.bootstrap, total).named)
        named = np.unique(np.concatenate([np.ravel(part) for part in parts if part is not None]))
        if named.dtype.kind not in "iu" or named[0] < 0 or named[-1] >= total:
            raise PPIError(f"Labels and predictions must be whole numbers from 0 to {total - 1}.")
        return Columns(named, total)

    @property
    def multiplicity(self) -> NDArray:
        """(C,): how many classes each column stands for."""
        rest = self.total - len(self.named)
        return np.concatenate([np.ones(len(self.named)), [rest] if rest else []])

    def index(self, labels: NDArray) -> NDArray:
        """The column of each label."""
        found = np.searchsorted(self.named, labels)
        return np.where(self.named[found % len(self.named)] == labels, found, len(self.named))

    def shares(self, labels: NDArray) -> sparse.csr_array:
        """(rows, C): the mean one-hot vector of labels (K, rows) or (K, rows, members)."""
        count = labels.shape[1]
        votes = np.moveaxis(labels, 1, -1).reshape(-1, count)
        where = (np.tile(np.arange(count), len(votes)), self.index(votes.ravel()))
        values = np.full(votes.size, 1 / len(votes))
        return sparse.csr_array((values, where), shape=(count, len(self.multiplicity)))
