"""The task's maps: which kind, and copies that each leave out some labelled rows."""

import copy
from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.ppi.folds import held_out_sets
from beamsim.training.task import Task
from ckm.choice import cross_validate
from ckm.link import Link
from ckm.maps import ChannelMap
from ckm.registry import map_class
from ckm.survey import Survey


def maps_without(task: Task, sets: list[NDArray]) -> Sequence[ChannelMap]:
    """A map trained without each set of rows."""
    return _fit(task, _kind(task), sets)


def whole_map(task: Task) -> ChannelMap:
    return maps_without(task, [np.arange(0)])[0]


def map_key(kind: "str | ChannelMap") -> Hashable:
    return kind if isinstance(kind, str) else id(kind)


def mappable(task: Task) -> tuple[Survey, Link]:
    survey, link = task.observed.survey, task.observed.link
    if survey is None or link is None:
        raise InputError("A map needs a site with paths, not measured sweeps. Choose another.")
    return survey, link


def _kind(task: Task) -> "str | ChannelMap":
    """The configured map, or the one that "auto" finds best on this link."""
    config, (survey, link) = task.config, mappable(task)
    if config.ckm != "auto":
        return config.ckm
    folds = held_out_sets("folds", len(survey), config.folds, config.seed)
    ranking = task.memo.get(
        ("auto", link), lambda: cross_validate(survey, link, folds, lambda k: _fit(task, k, folds))
    )
    return next(iter(ranking))


def _fit(task: Task, kind: "str | ChannelMap", sets: list[NDArray]) -> Sequence[ChannelMap]:
    """A map does not depend on the array, so its key leaves the link out."""

    def fit() -> Sequence[ChannelMap]:
        config, whole = task.config, mappable(task)[0]
        surveys = [whole[np.delete(np.arange(len(whole)), rows)] for rows in sets]
        if isinstance(kind, str):
            return map_class(kind)(seed=config.seed, device=config.device).fit_copies(surveys)
        models = [copy.deepcopy(kind) for _ in surveys]
        for model, survey in zip(models, surveys, strict=True):
            model.fit(survey)
        return models

    return task.memo.get(("maps", map_key(kind), *(rows.tobytes() for rows in sets)), fit)
