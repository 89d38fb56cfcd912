"""Rules that each lack a part of the labels: to estimate quality, and to calibrate coverage."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.measuring.metrics import Estimate
from beamsim.measuring.splits import folds_of
from beamsim.selectors.coverage import calibrate
from beamsim.selectors.rules import Rule
from beamsim.selectors.shortlists import shortlist
from beamsim.training.task import Task
from beamsim.training.trainer import rule_key, train

_MOST_UNLABELLED = 4000


def cross_validate(task: Task, scheme: str, folds: int) -> dict[str, Estimate]:
    """Intervals are over the labelled receivers, each scored once by a selector that lacked it."""
    observed, parts = task.observed, []
    sets = folds_of(len(observed), observed.groups, folds, task.config.seed + 1)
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


def coverage_threshold(task: Task, scheme: str, position_error_m: float = 0.0) -> float | None:
    """Where to cut the scheme's lists for `config.coverage`, if that is asked for."""
    config, observed = task.config, task.observed
    if config.coverage is None:
        return None

    def rule_without(rows: NDArray) -> Rule:
        key = ("without", rows.tobytes(), rule_key(task, scheme))
        return task.memo.get(key, lambda: _rule_without(task, scheme, rows))

    sets = folds_of(len(observed), observed.groups, config.folds, config.seed + 2)
    return calibrate(observed, sets, rule_without, config.coverage, position_error_m, config.seed)


def _rule_without(task: Task, scheme: str, rows: NDArray) -> Rule:
    rest = task.observed[np.delete(np.arange(len(task.observed)), rows)]
    limit = min(task.config.max_unlabelled or _MOST_UNLABELLED, _MOST_UNLABELLED)
    config = replace(
        task.config, max_unlabelled=limit, folds=max(2, min(task.config.folds, len(rest)))
    )
    return train(Task(rest, task.others_m, config, progress=task.progress), scheme).rule
