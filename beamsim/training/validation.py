"""Rules that each lack a part of the labels, to estimate quality and to calibrate the hit rate."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from beamsim.base.folds import split_folds
from beamsim.measurement.metrics import Estimate
from beamsim.selectors.hit_rate import calibrate
from beamsim.selectors.rules import Rule, shortlist
from beamsim.training.task import Task
from beamsim.training.trainer import train
from ckm.geometry.position_error import EXACT_POSE, PoseError

_MOST_UNLABELLED = 4000  # Chosen: these rules are many, so each trains on fewer positions.


def estimate_quality(task: Task, scheme: str, folds: int) -> dict[str, Estimate]:
    """Cross-validated metrics. Each label is scored once, by a rule that was trained without it."""
    observed, parts = task.observed, []
    sets = split_folds(len(observed), folds, observed.groups, [task.options.seed + 1, 1])
    for done, rows in enumerate(sets):
        task.progress("Cross-validating", done, len(sets))
        rule, held = _rule_without(task, scheme, rows), observed[rows]
        parts.append(held.score(shortlist(rule, observed.link, held.positions_m, 1)))
    scores = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if "capacity" in scores:
        # A ratio of means, linearised so that its interval allows for the denominator too.
        perfect = observed.score(observed.beams[:, None])["capacity"][np.concatenate(sets)]
        ratio = scores["capacity"].mean() / perfect.mean()
        scores["fraction_of_perfect"] = (
            ratio + (scores["capacity"] - ratio * perfect) / perfect.mean()
        )
    return {name: Estimate.of(values) for name, values in scores.items()}


def hit_rate_threshold(task: Task, scheme: str, error: PoseError = EXACT_POSE) -> float | None:
    """Where to cut the scheme's lists for `options.coverage`, if that is asked for."""
    options, observed = task.options, task.observed
    if options.coverage is None:
        return None

    rule_without = partial(task.memo.call, _rule_without, task.for_method(scheme), scheme)

    sets = split_folds(len(observed), options.folds, observed.groups, [options.seed + 2, 1])
    return calibrate(observed, sets, rule_without, options.coverage, error, options.seed)


def _rule_without(task: Task, scheme: str, rows: NDArray) -> Rule:
    rest = task.observed[np.delete(np.arange(len(task.observed)), rows)]
    limit = min(task.options.max_unlabelled or _MOST_UNLABELLED, _MOST_UNLABELLED)
    options = replace(
        task.options, max_unlabelled=limit, folds=max(2, min(task.options.folds, len(rest)))
    )
    return train(
        Task(rest, task.others_m, options, task.surroundings, progress=task.progress), scheme
    ).rule
