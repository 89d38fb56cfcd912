"""The rows that a scheme weighs, and the classes that their labels name."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamsim.ppi.errors import PPIError


@dataclass(frozen=True, eq=False)
class Data:
    """Features x (n, m), labels y (n, ...) and unlabelled features (N, m), with predictions.

    `pseudo` (K, N, ...) holds each teacher's labels for the unlabelled rows. `held_out` (n, ...)
    holds each labelled row's label from a teacher that never saw it, and `fold` (n,) that
    teacher's index. `bootstrap` holds the same from separate teachers, to estimate λ with.
    `pools` (N,) optionally groups similar unlabelled rows, as `pool_rows` does, to speed up solves.
    `groups` (n,) optionally numbers labelled rows that are near copies, which folds keep together.

    With `sizes` (N,), each unlabelled row stands for that many similar ones, and `pseudo`
    (K, N, members) holds labels of some of them.
    """

    x: NDArray
    y: NDArray
    x_unlabelled: NDArray
    pseudo: NDArray | None = None
    held_out: NDArray | None = None
    fold: NDArray | None = None
    bootstrap: "Data | None" = None
    pools: NDArray | None = None
    sizes: NDArray | None = None
    groups: NDArray | None = None

    def __post_init__(self) -> None:
        if self.x.ndim != 2 or self.x_unlabelled.shape[1:] != self.x.shape[1:]:
            raise PPIError(
                f"The features have shapes {self.x.shape} and {self.x_unlabelled.shape}. "
                "Give (rows, features) arrays with the same features."
            )
        if len(self.y) != len(self.x) or not len(self.x) or not len(self.x_unlabelled):
            raise PPIError(
                f"There are {len(self.x)} labelled rows, {len(self.y)} labels and "
                f"{len(self.x_unlabelled)} unlabelled rows. Give one label per labelled row, "
                "and at least one row of each kind."
            )
        for name in ("x", "y", "x_unlabelled", "pseudo", "held_out"):
            values = getattr(self, name)
            if values is not None and not np.isfinite(values.sum()):
                raise PPIError(f"{name} holds NaN or infinity. Remove those rows.")

    @property
    def unlabelled_count(self) -> int:
        """The paper's N: how many rows the unlabelled ones stand for."""
        return len(self.x_unlabelled) if self.sizes is None else round(self.sizes.sum())

    def pseudo_labels(self) -> NDArray:
        return _taught(self.pseudo)

    def held_out_labels(self) -> NDArray:
        return _taught(self.held_out)

    def labelled_subset(self, rows: NDArray) -> "Data":
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            held_out=None if self.held_out is None else self.held_out[rows],
            fold=None if self.fold is None else self.fold[rows],
            groups=None if self.groups is None else self.groups[rows],
        )

    def thinned(self, limit: int) -> "Data":
        """The same with at most `limit` unlabelled rows, spread evenly over the pools."""
        count = len(self.x_unlabelled)
        if count <= limit:
            return self
        order = np.arange(count) if self.pools is None else np.argsort(self.pools, kind="stable")
        rows = order[((np.arange(limit) + 0.5) * count / limit).astype(int)]
        return replace(
            self,
            x_unlabelled=self.x_unlabelled[rows],
            pseudo=None if self.pseudo is None else self.pseudo[:, rows],
            bootstrap=None if self.bootstrap is None else self.bootstrap.thinned(limit),
            pools=None if self.pools is None else self.pools[rows],
            sizes=None if self.sizes is None else self.sizes[rows],
        )


def _taught(values: NDArray | None) -> NDArray:
    if values is None:
        raise PPIError("This scheme needs its teachers' predictions. Call teach() with its design.")
    return values


def pool_rows(coordinates: NDArray, most: int | None = None) -> NDArray:
    """Number rows (N,) by the leaves of a k-d tree, so that `pools >> s` groups nearby rows.

    The leaves are as many as the largest power of two within N and `most`, and differ in size
    by one row at most.
    """
    pools = np.zeros(len(coordinates), np.int64)
    order = np.arange(len(coordinates))
    for _ in range(int(np.log2(min(len(coordinates), most or len(coordinates))))):
        points, group = coordinates[order], pools[order]
        sizes = np.bincount(group)
        starts = np.cumsum(sizes) - sizes
        extent = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        along_widest = points[np.arange(len(points)), extent.argmax(axis=1)[group]]
        order = order[np.lexsort((along_widest, group))]
        pools[order] = 2 * group + (np.arange(len(points)) - starts[group] >= sizes[group] // 2)
    return pools


@dataclass(frozen=True, eq=False)
class NamedClasses:
    """The `named` classes in rising order, out of `total`.

    Of thousands of beams, most are never any row's label. Each named class gets a column, and all
    others share one.
    """

    named: NDArray
    total: int

    @staticmethod
    def of(data: Data, total: int, *, predictions: bool = True) -> "NamedClasses":
        """The classes that any label in `data` names, or with `predictions` any teacher."""
        parts = [data.y, data.held_out, data.pseudo] if predictions else [data.y]
        if predictions and data.bootstrap is not None:
            parts.append(NamedClasses.of(data.bootstrap, total).named)
        named = np.unique(np.concatenate([np.ravel(part) for part in parts if part is not None]))
        if named.dtype.kind not in "iu" or named[0] < 0 or named[-1] >= total:
            raise PPIError(f"Labels and predictions must be whole numbers from 0 to {total - 1}.")
        return NamedClasses(named, total)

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
