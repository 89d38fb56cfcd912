"""The teachers that label unlabelled positions: maps, or classifiers.

A map teaches by f(X) = g(c(X)), in the paper's terms: it predicts the paths c(X) at a position, and
g takes their best beam. Each teacher is trained without one set of labelled rows, which it then
predicts for the rectifier.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from beamsim.base.errors import InputError
from beamsim.measurement.observations import NO_STATION
from beamsim.ppi.data import Data
from beamsim.ppi.folds import held_out_sets, teach
from beamsim.ppi.schemes import Design, Weights
from beamsim.training.classifiers import has_many_positions, inputs_of, network_loss, pools_of
from beamsim.training.task import Task
from ckm.maps.interface import (
    BaseMap,
    ChannelMap,
    fit_user_map,
    in_chunks,
    predict_beams,
    rebuilt_beams,
)
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import shares
from ckm.radio.link import Link
from ckm.radio.survey import Survey, without_rows
from ckm.trained.trained_map import new_map
from ckm.trained.training import comparison_folds, fit_without, rank_maps

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkModel
    from ckm.maps.mlp import NetworkRole

_LEAST_CHANCE = 1e-3  # Chosen: a beam with less than this share of the best one's is left out.


def whole_map(task: Task) -> BaseMap:
    """The map that is trained on all labels."""
    return _maps_without(task, _kind(task), [np.arange(0)], "rule")[0]


def _kind(task: Task) -> str | ChannelMap:
    """The configured map, or the one that "auto" finds best on this link."""
    return task.memo.call(_best_kind, task) if task.options.ckm == "auto" else task.options.ckm


def _best_kind(task: Task) -> str:
    (heard, link) = mappable(task)
    unheard = task.observed.silent
    options = task.options
    folds = comparison_folds(heard, options.folds, options.seed)
    ranked = rank_maps(heard, unheard, folds, link, options.seed, options.device, task.memo)
    return next(iter(ranked), "auto")


def _maps_without(
    task: Task, kind: str | ChannelMap, sets: list[NDArray], role: "NetworkRole"
) -> Sequence[BaseMap]:
    """A map trained without each set of rows. It is not given the link, so all arrays share it."""
    labels, options = mappable(task)[0], task.options
    if not isinstance(kind, str):
        return task.memo.call(_fit_user_maps, kind, labels, sets, options.seed)
    fresh: Any = new_map(kind, task.surroundings, options.seed, options.device)
    if kind == "mlp":
        if options.departures.narrow_teachers and has_many_positions(task):
            fresh = fresh.lightened(role)
        if role != "rule" and not options.departures.teach_by_power:
            fresh = fresh.with_phases()
    return task.memo.call(fit_without, type(fresh), vars(fresh), labels, task.observed.silent, sets)


def _fit_user_maps(
    untrained: ChannelMap, labels: Survey, sets: list[NDArray], seed: int
) -> list[BaseMap]:
    surveys = (without_rows(labels, rows) for rows in sets)
    return [fit_user_map(copy.deepcopy(untrained), survey, seed) for survey in surveys]


def mappable(task: Task) -> tuple[Survey, Link]:
    survey, link = task.observed.survey, task.observed.link
    if survey is None or link is None:
        raise InputError(NO_STATION)
    return survey, link


def taught(task: Task, design: Design) -> Data:
    """The task's rows, with the predictions of the teachers that a scheme's design asks for."""
    options, data = task.options, inputs_of(task, task.options.selector).data
    if design == "none":
        return data
    # A twin or a street map owes nothing to the labels, so as PPI's one predictor it leaves all of
    # them for the rectifier. It also stands in where there are too few labels for folds.
    alone = design == "half" or (design == "folds" and len(data.x) < options.folds)
    if alone and task.surroundings and task.teaches_with_map:
        ((held_out, pseudo),) = predictions(task, [np.arange(len(data.x))])
        return replace(data, held_out=held_out, pseudo=pseudo[None], fold=np.zeros_like(held_out))
    rows = replace(data, groups=task.observed.groups)
    folds = max(2, min(options.folds, len(data.x)))  # Some labels may have heard nothing.
    teacher = partial(predictions, task)
    return teach(rows, design, teacher, folds=folds, bootstrap=options.bootstrap, seed=options.seed)


def predictions(task: Task, sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
    """For each set of labelled rows, a teacher without it labels that set and the unlabelled.

    Of pooled positions, each teacher labels its share: (pools, members).
    """
    teacher = _from_maps if task.teaches_with_map else _from_classifiers
    pools = pools_of(task)
    everyone = np.arange(len(task.unlabelled_m))
    asked = list(pools.members(len(sets))) if pools else [everyone] * len(sets)
    task.progress("Teachers", 0, len(sets))
    for k, beams in enumerate(teacher(task, sets, asked)):
        task.progress("Teachers", k + 1, len(sets))
        yield beams[: len(sets[k])], beams[len(sets[k]) :].reshape(asked[k].shape)


def fold_sets(task: Task) -> list[NDArray]:
    """The labelled rows that each of CPPI's teachers never sees."""
    labels, options = len(task.observed), task.options
    folds = max(2, min(options.folds, labels))
    return held_out_sets("folds", labels, folds, options.seed, task.observed.groups)


def probabilities(
    task: Task, sets: list[NDArray], asked_m: list[NDArray]
) -> Iterator[sparse.csr_array]:
    """For each set of rows, how likely a teacher without it finds each beam at some positions.

    A map's is the chance that the path along that beam is the strongest.
    """
    maps = _maps_without(task, _kind(task), sets, "fold teacher") if task.teaches_with_map else []
    for number, (rows, positions_m) in enumerate(zip(sets, asked_m, strict=True)):
        parts = []
        for chunk_m in in_chunks(positions_m):
            if task.teaches_with_map:
                paths = Particles.of_map(maps[number], chunk_m, mappable(task)[1], 0)
                beams, chance = paths.aim, paths.weight
            else:
                inputs = inputs_of(task, "mlp")
                network = task.memo.call(classifier_without, task, rows)
                chance = softmax(network.logits(inputs.features(inputs.embedding(chunk_m))), axis=1)
                beams = np.broadcast_to(network.classes, chance.shape)
            kept = chance > _LEAST_CHANCE * chance.max(axis=1, keepdims=True)
            entries = shares(chance * kept)[kept], (np.nonzero(kept)[0], beams[kept])
            parts.append(sparse.csr_array(entries, (len(chunk_m), task.observed.beam_count)))
        yield sparse.vstack(parts, format="csr")


def classifier_without(task: Task, rows: NDArray) -> "NetworkModel":
    """A network of the neural student's shape, from position straight to beam."""
    loss, data = network_loss(task), inputs_of(task, "mlp").data
    loss = replace(loss, seed=loss.seed + 1 + int(rows.sum()))
    rest = np.delete(np.arange(len(data.x)), rows)
    return loss.minimise(data.labelled_subset(rest), Weights.powered(0))


def _from_maps(task: Task, sets: list[NDArray], asked: list[NDArray]) -> Iterator[NDArray]:
    link = mappable(task)[1]
    role: NetworkRole = "fold teacher" if len(sets) > 1 else "lone teacher"
    models = _maps_without(task, _kind(task), sets, role)
    for rows, others, model in zip(sets, asked, models, strict=True):
        positions = np.vstack([task.observed.positions_m[rows], task.unlabelled_m[others.ravel()]])
        if task.options.departures.teach_by_power:
            yield predict_beams(model, positions, link)[:, 0]
        else:
            yield rebuilt_beams(model, positions, link)


def _from_classifiers(task: Task, sets: list[NDArray], asked: list[NDArray]) -> Iterator[NDArray]:
    data = inputs_of(task, "mlp").data
    for rows, others in zip(sets, asked, strict=True):
        x = np.vstack([data.x[rows], data.x_unlabelled[others.ravel()]])
        yield task.memo.call(classifier_without, task, rows).predict(x)
