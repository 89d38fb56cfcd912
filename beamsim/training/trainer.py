"""From a task and the name of a scheme or reference to a rule."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

from beamsim.ppi.schemes import META_SCHEMES, SCHEMES
from beamsim.selectors.rules import REFERENCES, Rule, rule_class
from beamsim.training.maps import map_key, whole_map
from beamsim.training.students import as_rule, fit_meta_student, fit_student
from beamsim.training.task import Task


@dataclass(frozen=True, eq=False)
class Trained:
    """`seconds` is what training would have taken alone, with no work shared."""

    rule: Rule
    lam: float | None = None
    kappa: float | None = None
    seconds: float = 0.0


def train(task: Task, name: str) -> Trained:
    """With no label there is nothing for a scheme to rectify, and the twin's map is the rule."""
    name = name if len(task.observed) or name in REFERENCES else "ckm"
    key = rule_key(task, name)
    trained = task.memo.get(key, partial(_reference if name in REFERENCES else _scheme, task, name))
    return replace(trained, seconds=task.memo.seconds(key))


def rule_key(task: Task, name: str) -> Hashable:
    """What a rule depends on, among the things that differ within one memo."""
    ckm = map_key(task.config.ckm) if task.config.uses_map(name) else None
    return "rule", name, task.observed.link, ckm


def _reference(task: Task, name: str) -> Trained:
    return Trained(rule_class(name).learn(task.observed, partial(whole_map, task)))


def _scheme(task: Task, name: str) -> Trained:
    scheme = (SCHEMES | META_SCHEMES)[name].fixing(lam=task.config.lam, kappa=task.config.kappa)
    result = (fit_meta_student if name in META_SCHEMES else fit_student)(task, scheme)
    return Trained(as_rule(task, result.model), result.lam, result.kappa)
