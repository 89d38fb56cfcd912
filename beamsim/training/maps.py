"""The task's maps: which kind, and copies that each leave out some labelled rows."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.measuring.splits import folds_of
from beamsim.measuring.station import NO_STATION
from beamsim.measuring.twins import twin_of
from beamsim.training.inputs import pools_of
from beamsim.training.task import Task
from ckm.maps.interface import BaseMap, ChannelMap, as_map
from ckm.radio.link import Link
from ckm.radio.survey import Survey
from ckm.trained.training import cross_validate, new_map


def maps_without(task: Task, sets: list[NDArray]) -> Sequence[BaseMap]:
    """A map trained without each set of rows."""
    return _fit(task, _kind(task), sets)


def whole_map(task: Task) -> BaseMap:
    return _fit(task, _kind(task), [np.arange(0)], teaching=False)[0]


def map_key(kind: "str | ChannelMap") -> Hashable:
    return kind if isinstance(kind, str) else id(kind)


def mappable(task: Task) -> tuple[Survey, Link]:
    survey, link = task.observed.survey, task.observed.link
    if survey is None or link is None:
        raise InputError(NO_STATION)
    return survey, link


def _kind(task: Task) -> "str | ChannelMap":
    """The configured map, or the one that "auto" finds best on this link."""
    config, (survey, link) = task.config, mappable(task)
    if config.ckm != "auto" or (config.twin is not None and len(survey) < config.folds):
        return config.ckm
    folds = folds_of(len(survey), task.observed.groups, config.folds, config.seed)
    ranking = task.memo.get(
        ("auto", link), lambda: cross_validate(survey, link, folds, lambda k: _fit(task, k, folds))
    )
    return next(iter(ranking))


def _fit(
    task: Task, kind: "str | ChannelMap", sets: list[NDArray], *, teaching: bool = True
) -> Sequence[BaseMap]:
    """A map does not depend on the array, so its key leaves the link out."""
    role: Any = None
    if kind == "mlp" and task.config.twin is None and pools_of(task):
        role = "fold teacher" if len(sets) > 1 else "lone teacher" if teaching else "rule"

    def fit() -> Sequence[BaseMap]:
        config, whole = task.config, mappable(task)[0]
        surveys = [whole[np.delete(np.arange(len(whole)), rows)] for rows in sets]
        if isinstance(kind, str):
            if silent := task.observed.silent:
                surveys = [s.followed_by(silent) if len(s) else s for s in surveys]
            fresh = new_map(kind, twin_of(config), config.seed, config.device)
            return (fresh.lightened(role) if role else fresh).fit_copies(surveys)
        models = [copy.deepcopy(kind) for _ in surveys]
        for model, survey in zip(models, surveys, strict=True):
            model.fit(survey)
        return [as_map(model) for model in models]

    return task.memo.get(("maps", map_key(kind), role, *(rows.tobytes() for rows in sets)), fit)
