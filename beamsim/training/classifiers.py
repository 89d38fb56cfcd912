"""A classifier's inputs and its loss, which are the same for every scheme.

Many unlabelled positions are replaced by a few thousand pools of neighbours. A pool is much smaller
than the features' length scale. So the loss of its positions is nearly that of their centre against
the mean of their labels, weighted by their number. That mean needs no label from every teacher at
every position, so the teachers share the positions out. Under the paper's preset each position is a
pool of its own, and gets every teacher's label.

torch is imported only when a loss is asked for.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamsim.base.memory import check_memory
from beamsim.ppi.data import Data, pool_rows
from beamsim.ppi.loss import Loss
from beamsim.selectors.classifier import ClassifierRule
from beamsim.selectors.features import (
    Embedding,
    RbfFeatures,
    ScaledFeatures,
    cluster_centres,
    resolution_m,
)
from beamsim.training.task import Task
from ckm.radio.link import Link

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkLoss


# These are chosen.
_LEAST_POOLS = 4096
_POOLS_PER_FEATURE = 8
_LEAST_MEAN_SIZE = 1.5  # Below it, pooling saves too little to be worth any error.
_MOST_LABELS = 16  # Per pool, from all teachers together.

# These were fitted by hand on the bundled site and the paper's. docs/schemes.md gives the rules.
_RIDGE_AT_ONE_LABEL = 3.5e-4

_POOLED_TOLERANCE = 3e-3  # A closer solve, or one three times looser, gives the same capacity.

_STEPS_AT_ONE_LABEL = 22

_WEIGHT_DECAY, _FEW_LABELS = 0.3, 500  # The decay fades as more labels pin the network down.


@dataclass(frozen=True, eq=False)
class Pools:
    """`rows` (N,) lists the positions pool after pool, and `sizes` (pools,) counts them.

    Pools that follow each other are neighbours, as the leaves of a k-d tree are.
    """

    rows: NDArray
    sizes: NDArray

    @staticmethod
    def of(points: NDArray, features: int, merge: bool = True) -> "Pools | None":
        """Pools of points (N, d), fine enough for that many features. None if N is small.

        Without `merge`, the points are only put in order, each in a pool of its own.
        """
        count = 1 << (max(_LEAST_POOLS, _POOLS_PER_FEATURE * features) - 1).bit_length()
        if len(points) < _LEAST_MEAN_SIZE * count:
            return None
        pool = pool_rows(points, count if merge else None)
        sizes = np.bincount(pool) if merge else np.ones(len(points), int)
        return Pools(np.argsort(pool, kind="stable"), sizes)

    def centres(self, points: NDArray) -> NDArray:
        """(pools, d): the mean of each pool's points."""
        return np.add.reduceat(points[self.rows], self._starts) / self.sizes[:, None]

    def members(self, teachers: int) -> NDArray:
        """(teachers, pools, members): the rows that each labels, evenly spread over each pool."""
        each = max(1, round(min(self.sizes.max(), _MOST_LABELS) / teachers))
        along = (np.arange(each * teachers) + 0.5).reshape(each, teachers).T / (each * teachers)
        within = (along[:, None, :] * self.sizes[:, None]).astype(int)
        return self.rows[self._starts[:, None] + within]

    @property
    def _starts(self) -> NDArray:
        return np.cumsum(self.sizes) - self.sizes


@dataclass(frozen=True, eq=False)
class Inputs:
    """The way from a position to features, and the task's rows under it."""

    embedding: Embedding
    features: RbfFeatures | ScaledFeatures
    data: Data


def inputs_of(task: Task, family: str) -> Inputs:
    """The inputs of a classifier of the family "softmax" or "mlp"."""
    observed = task.observed
    options = task.options
    embedding = _embedding(task)
    width = _width(task)
    pools = pools_of(task) if family == "softmax" else None
    _check_fits(task, width, len(pools.sizes if pools else task.unlabelled_m))
    points, kernel = embedding(observed.positions_m), None
    if family == "softmax":
        finest_m = resolution_m(points, observed.beams)
        kernel = _Kernel(width, finest_m, options.length_scale_m, options.seed)
    features, data = task.memo.call(_features, embedding, points, task.unlabelled_m, pools, kernel)
    return Inputs(embedding, features, replace(data, y=observed.beams))


def as_rule(task: Task, model: Any) -> ClassifierRule:
    """A trained classifier as a rule from position to beams."""
    inputs = inputs_of(task, task.options.selector)
    link = task.observed.link if task.options.applied_decision == "expected" else None
    return ClassifierRule(inputs.embedding, inputs.features, model, link)


def pools_of(task: Task) -> Pools | None:
    """The pools that stand for the unlabelled positions, if they are many.

    A network draws mini-batches, whose cost does not grow with the rows, so it has no pools.
    """
    if task.options.selector != "softmax":
        return None
    merge = task.options.departures.pool_positions
    return task.memo.call(_pools, _embedding(task), task.unlabelled_m, _width(task), merge)


def has_many_positions(task: Task) -> bool:
    """Whether the unlabelled positions are so many that cheaper teachers will do."""
    return pools_of(task) is not None


class _Kernel(NamedTuple):
    width: int
    finest_m: float
    length_scale_m: float | None
    seed: int


def _pools(embedding: Embedding, unlabelled_m: NDArray, width: int, merge: bool) -> Pools | None:
    return Pools.of(embedding(unlabelled_m), width, merge)


def _features(
    embedding: Embedding,
    points: NDArray,
    unlabelled_m: NDArray,
    pools: Pools | None,
    kernel: _Kernel | None,
) -> tuple[RbfFeatures | ScaledFeatures, Data]:
    """The features and the rows. They have no labels yet, so that other arrays can share them."""
    others = pools.centres(embedding(unlabelled_m)) if pools else embedding(unlabelled_m)
    features: RbfFeatures | ScaledFeatures
    if kernel:
        landmarks = cluster_centres(np.vstack([points, others]), kernel.width, kernel.seed)
        features = RbfFeatures.fit(landmarks, kernel.finest_m, kernel.length_scale_m)
    else:
        features = ScaledFeatures.fit(points)
    data = Data(features(points), np.zeros(len(points), int), features(others))
    if pools:
        return features, replace(data, pools=np.arange(len(others)), sizes=pools.sizes)
    return features, replace(data, pools=pool_rows(others))


def _embedding(task: Task) -> Embedding:
    sees_direction = task.options.departures.direction_features
    return Embedding.of(
        task.observed.positions_m, task.observed.transmitter_m if sees_direction else None
    )


def _width(task: Task) -> int:
    """How many features a softmax selector has."""
    width = task.options.features or int(np.clip(len(task.observed) // 2, 400, 1000))
    return min(width, len(task.observed) + len(task.unlabelled_m))


def _check_fits(task: Task, features: int, unlabelled: int) -> None:
    """Features are held twice, the solver keeps about 35 copies of θ, and λ a few label rows."""
    labelled = len(task.observed)
    rows, teachers = labelled + unlabelled, task.options.folds + task.options.bootstrap
    columns = min(task.observed.beam_count, rows)
    needed = 4 * (2 * rows * features + 35 * features * columns + 10 * labelled * columns)
    needed += 40 * features**2 + 50 * teachers * unlabelled
    check_memory(needed, "Lower `max_unlabelled`, `features`, `n` or the number of beams")


def softmax_loss(task: Task) -> Loss:
    from beamsim.ppi.exact import ExactSoftmaxLoss
    from beamsim.ppi.softmax import SoftmaxLoss

    options = task.options
    exact = partial(ExactSoftmaxLoss, memo=task.memo)
    kind = SoftmaxLoss if options.departures.pool_positions else exact
    ridge = options.ridge or _RIDGE_AT_ONE_LABEL / np.sqrt(len(task.observed))
    loss = kind(task.observed.beam_count, ridge, seed=options.seed, device=options.device)
    return replace(loss, tolerance=_POOLED_TOLERANCE) if pools_of(task) else loss


def network_loss(task: Task) -> "NetworkLoss":
    from beamsim.ppi.exact import ExactNetworkLoss
    from beamsim.ppi.neural import MOST_RECTIFIED, NetworkLoss

    options, count = task.options, len(task.observed)
    link = task.observed.link if options.departures.spread_labels else None
    exact = partial(ExactNetworkLoss, memo=task.memo)
    kind = NetworkLoss if options.departures.lambda_of_a_mean else exact
    return kind(
        task.observed.beam_count,
        steps=options.steps or round(_STEPS_AT_ONE_LABEL * np.sqrt(count)),
        weight_decay=_WEIGHT_DECAY * min(1, _FEW_LABELS / count) ** 2,
        ramp=options.ramp,
        most_rectified=MOST_RECTIFIED if options.departures.bounded_rectifier else np.inf,
        similarity=partial(_beam_similarity, link) if link else None,
        seed=options.seed,
        device=options.device,
    )


LOSSES = {"softmax": softmax_loss, "mlp": network_loss}


def _beam_similarity(link: Link, beams: NDArray) -> sparse.csr_array:
    """The squared overlap of beams, within their main lobes."""
    blocks = (
        link.overlap(aims[:, None], beams) ** 2
        for aims in np.split(beams, range(256, len(beams), 256))
    )
    return sparse.vstack(
        [sparse.csr_array(block * (block > 0.02)) for block in blocks], format="csr"
    )
