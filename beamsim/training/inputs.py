"""A classifier's inputs. Every scheme gets the same."""

from dataclasses import dataclass, replace

import numpy as np

from beamsim.base.memory import check_memory
from beamsim.ppi.data import Data, pool_rows
from beamsim.selectors.features import Embedding, RbfFeatures, ScaledFeatures, resolution_m
from beamsim.training.task import Task


@dataclass(frozen=True, eq=False)
class Inputs:
    """The way from a position to features, and the task's rows under it."""

    embedding: Embedding
    features: RbfFeatures | ScaledFeatures
    data: Data


def inputs_of(task: Task, family: str) -> Inputs:
    """For the family "softmax" or "mlp"."""
    observed, config = task.observed, task.config
    embedding = Embedding.of(observed.positions_m, observed.transmitter_m)
    points = embedding(observed.positions_m)
    finest = resolution_m(points, observed.beams)

    def build() -> tuple[RbfFeatures | ScaledFeatures, Data]:
        width = config.features or int(np.clip(len(observed) // 2, 400, 1000))
        width = min(width, len(observed) + len(task.unlabelled_m))
        _check_fits(task, width)
        others = embedding(task.unlabelled_m)
        features: RbfFeatures | ScaledFeatures = (
            RbfFeatures.fit(
                np.vstack([points, others]), width, finest, config.length_scale_m, config.seed
            )
            if family == "softmax"
            else ScaledFeatures.fit(points)
        )
        data = Data(features(points), observed.beams, features(others), pools=pool_rows(others))
        return features, data

    features, data = task.memo.get(("features", family, finest), build)
    return Inputs(embedding, features, replace(data, y=observed.beams))


def _check_fits(task: Task, features: int) -> None:
    """Features are held twice, the solver keeps about 35 copies of θ, and λ a few label rows."""
    labelled, unlabelled = len(task.observed), len(task.unlabelled_m)
    rows, teachers = labelled + unlabelled, task.config.folds + task.config.bootstrap
    columns = min(task.observed.beam_count, rows)
    needed = 4 * (2 * rows * features + 35 * features * columns + 10 * labelled * columns)
    needed += 40 * features**2 + 50 * teachers * unlabelled
    check_memory(needed, "Lower `max_unlabelled`, `features`, `n` or the number of beams")
