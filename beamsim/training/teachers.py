"""The teachers that label unlabelled positions: maps, or classifiers."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.folds import teach
from beamsim.ppi.schemes import Design, Weights
from beamsim.training.inputs import inputs_of, pools_of
from beamsim.training.losses import network_loss
from beamsim.training.maps import map_key, mappable, maps_without
from beamsim.training.task import Task
from ckm.maps.interface import predict_beams

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkModel


def taught(task: Task, design: Design) -> Data:
    """The task's rows, with the predictions of the teachers that a scheme's design asks for.

    A twin owes nothing to the labels, so as PPI's predictor it leaves all of them to rectify. It
    also stands in where there are too few for folds. Other teachers join it to their labels.
    """
    config, data = task.config, inputs_of(task, task.config.selector).data
    if design == "none":
        return data

    def by_folds() -> Data:
        rows = replace(data, groups=task.observed.groups) if task.teaches_with_map else data
        folds = max(2, min(config.folds, len(data.x)))  # Some labels may have heard nothing.
        options = {"folds": folds, "bootstrap": config.bootstrap, "seed": config.seed}
        return teach(rows, design, partial(predictions, task), **options)

    def by_twin() -> Data:
        ((held_out, pseudo),) = predictions(task, [np.arange(len(data.x))])
        return replace(data, held_out=held_out, pseudo=pseudo[None], fold=np.zeros_like(held_out))

    alone = design == "half" or (design == "folds" and len(data.x) < config.folds)
    alone &= config.twin is not None and task.teaches_with_map
    return task.memo.get(("taught", design, _teacher_key(task)), by_twin if alone else by_folds)


def predictions(task: Task, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
    """For each set of labelled rows, a teacher without it labels that set and the unlabelled.

    Of pooled positions, each teacher labels its share: (pools, members).
    """
    teacher = _from_maps if task.teaches_with_map else _from_classifiers
    pools, everyone = pools_of(task), np.arange(len(task.unlabelled_m))
    asked = list(pools.members(len(sets))) if pools else [everyone] * len(sets)
    task.progress("Teachers", 0, len(sets))
    for k, beams in enumerate(teacher(task, sets, asked)):
        task.progress("Teachers", k + 1, len(sets))
        yield beams[: len(sets[k])], beams[len(sets[k]) :].reshape(asked[k].shape)


def _teacher_key(task: Task) -> Hashable:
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


def _from_maps(task: Task, sets: list[NDArray], asked: list[NDArray]) -> Iterator[NDArray]:
    """f(X) = g(c(X)): the map's paths, then their best beam."""
    link = mappable(task)[1]
    for rows, others, model in zip(sets, asked, maps_without(task, sets), strict=True):
        positions = np.vstack([task.observed.positions_m[rows], task.unlabelled_m[others.ravel()]])
        yield predict_beams(model, positions, link)[:, 0]


def _from_classifiers(task: Task, sets: list[NDArray], asked: list[NDArray]) -> Iterator[NDArray]:
    data = inputs_of(task, "mlp").data
    for rows, others in zip(sets, asked, strict=True):
        x = np.vstack([data.x[rows], data.x_unlabelled[others.ravel()]])
        yield classifier_without(task, rows).predict(x)
