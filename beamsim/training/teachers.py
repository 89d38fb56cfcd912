"""The teachers that label unlabelled positions: maps, or classifiers."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.schemes import Weights
from beamsim.training.inputs import inputs_of
from beamsim.training.losses import network_loss
from beamsim.training.maps import map_key, mappable, maps_without
from beamsim.training.task import Task
from ckm.maps import predict_beams

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkModel


def predictions(task: Task, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
    """For each set of labelled rows, a teacher without it labels that set and the unlabelled."""
    teacher = _from_maps if task.teaches_with_map else _from_classifiers
    task.progress("Teachers", 0, len(sets))
    for done, (rows, beams) in enumerate(zip(sets, teacher(task, sets), strict=True), 1):
        task.progress("Teachers", done, len(sets))
        yield beams[: len(rows)], beams[len(rows) :]


def teacher_key(task: Task) -> Hashable:
    """What the predictions depend on, among the things that differ within one memo."""
    return task.observed.link, map_key(task.config.ckm) if task.teaches_with_map else None


def classifier_without(task: Task, rows: NDArray) -> "NetworkModel":
    """A network of the neural student's shape, from position straight to beam."""

    def fit() -> "NetworkModel":
        loss, data = network_loss(task), inputs_of(task, "mlp").data
        loss = replace(loss, seed=loss.seed + 1 + int(rows.sum()))
        rest = np.delete(np.arange(len(data.x)), rows)
        return loss.minimise(data.labelled_subset(rest), Weights.powered(0))

    return task.memo.get(("classifier", task.observed.link, rows.tobytes()), fit)


def _from_maps(task: Task, sets: list[NDArray]) -> Iterator[NDArray]:
    """f(X) = g(c(X)): the map's paths, then their best beam."""
    link = mappable(task)[1]
    for rows, model in zip(sets, maps_without(task, sets), strict=True):
        positions = np.vstack([task.observed.positions_m[rows], task.unlabelled_m])
        yield predict_beams(model, positions, link)[:, 0]


def _from_classifiers(task: Task, sets: list[NDArray]) -> Iterator[NDArray]:
    data = inputs_of(task, "mlp").data
    for rows in sets:
        yield classifier_without(task, rows).predict(np.vstack([data.x[rows], data.x_unlabelled]))
