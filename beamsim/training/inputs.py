"""A classifier's inputs. Every scheme gets the same."""

from dataclasses import dataclass, replace

import numpy as np

from beamsim.base.memory import check_memory
from beamsim.ppi.data import Data, pool_rows
from beamsim.selectors.features import (
    Embedding,
    RbfFeatures,
    ScaledFeatures,
    cluster_centres,
    quick_cluster_centres,
    resolution_m,
)
from beamsim.training.pools import Pools
from beamsim.training.task import Task


@dataclass(frozen=True, eq=False)
class Inputs:
    """The way from a position to features, and the task's rows under it."""

    embedding: Embedding
    features: RbfFeatures | ScaledFeatures
    data: Data


def inputs_of(task: Task, family: str) -> Inputs:
    """For the family "softmax" or "mlp"."""
    observed, config, embedding = task.observed, task.config, _embedding(task)
    points = embedding(observed.positions_m)
    finest = resolution_m(points, observed.beams)

    def build() -> tuple[RbfFeatures | ScaledFeatures, Data]:
        width, pools = _width(task), pools_of(task) if family == "softmax" else None
        _check_fits(task, width, len(pools.sizes if pools else task.unlabelled_m))
        others = embedding(task.unlabelled_m)
        others = pools.centres(others) if pools else others
        features: RbfFeatures | ScaledFeatures
        if family == "softmax":
            cluster = quick_cluster_centres if pools else cluster_centres
            landmarks = cluster(np.vstack([points, others]), width, config.seed)
            features = RbfFeatures.fit(landmarks, finest, config.length_scale_m)
        else:
            features = ScaledFeatures.fit(points)
        data = Data(features(points), observed.beams, features(others))
        if pools:
            return features, replace(data, pools=np.arange(len(others)), sizes=pools.sizes)
        return features, replace(data, pools=pool_rows(others))

    features, data = task.memo.get(("features", family, finest), build)
    return Inputs(embedding, features, replace(data, y=observed.beams))


def pools_of(task: Task) -> Pools | None:
    """The pools that stand for the unlabelled positions, if they are many.

    A network draws mini-batches, whose cost does not grow with the rows, so it has no pools.
    """
    if task.config.selector != "softmax":
        return None
    return task.memo.get(
        "pools", lambda: Pools.of(_embedding(task)(task.unlabelled_m), _width(task))
    )


def _embedding(task: Task) -> Embedding:
    return Embedding.of(task.observed.positions_m, task.observed.transmitter_m)


def _width(task: Task) -> int:
    """How many features a softmax selector has."""
    width = task.config.features or int(np.clip(len(task.observed) // 2, 400, 1000))
    return min(width, len(task.observed) + len(task.unlabelled_m))


def _check_fits(task: Task, features: int, unlabelled: int) -> None:
    """Features are held twice, the solver keeps about 35 copies of θ, and λ a few label rows."""
    labelled = len(task.observed)
    rows, teachers = labelled + unlabelled, task.config.folds + task.config.bootstrap
    columns = min(task.observed.beam_count, rows)
    needed = 4 * (2 * rows * features + 35 * features * columns + 10 * labelled * columns)
    needed += 40 * features**2 + 50 * teachers * unlabelled
    check_memory(needed, "Lower `max_unlabelled`, `features`, `n` or the number of beams")
