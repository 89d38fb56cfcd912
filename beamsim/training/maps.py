"""The task's maps: which kind, and copies that each leave out some labelled rows."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.measuring.splits import folds_of
from beamsim.measuring.station import NO_STATION
from beamsim.measuring.twins import twin_of
from beamsim.training.inputs import pools_of
from beamsim.training.task import Task
from ckm.choice import cross_validate, new_map
from ckm.link import Link
from ckm.maps import ChannelMap
from ckm.survey import Survey

# The fold networks that label pools need a fourteenth of the arithmetic. They only name a best
# beam, and the selector averages their errors out: on the bundled site its capacity is the same.
_LEAN_NETWORK: dict[str, Any] = {"hidden": (64, 128, 256), "max_paths": 4, "batch": 32}
# Asked directly, the network does as well with a narrow last layer. A lone teacher does not.
_NARROW_NETWORK: dict[str, Any] = {"hidden": (128, 256, 256)}


def maps_without(task: Task, sets: list[NDArray]) -> Sequence[ChannelMap]:
    """A map trained without each set of rows."""
    return _fit(task, _kind(task), sets)


def whole_map(task: Task) -> ChannelMap:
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
) -> Sequence[ChannelMap]:
    """A map does not depend on the array, so its key leaves the link out."""
    options: dict[str, Any] = {}
    if kind == "mlp" and task.config.twin is None and pools_of(task):
        options = _LEAN_NETWORK if len(sets) > 1 else {} if teaching else _NARROW_NETWORK

    def fit() -> Sequence[ChannelMap]:
        config, whole = task.config, mappable(task)[0]
        surveys = [whole[np.delete(np.arange(len(whole)), rows)] for rows in sets]
        if isinstance(kind, str):
            if silent := task.observed.silent:
                surveys = [s.followed_by(silent) if len(s) else s for s in surveys]
            fresh = new_map(kind, twin_of(config), config.seed, config.device)
            return replace(fresh, **options).fit_copies(surveys)
        models = [copy.deepcopy(kind) for _ in surveys]
        for model, survey in zip(models, surveys, strict=True):
            model.fit(survey)
        return models

    return task.memo.get(
        ("maps", map_key(kind), *options.values(), *(rows.tobytes() for rows in sets)), fit
    )
