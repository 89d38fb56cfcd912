"""Training a classifier under one of the schemes of `beamsim.ppi`."""

from functools import partial
from typing import Any

from numpy.typing import NDArray

from beamsim.ppi.adaptive import Validation
from beamsim.ppi.fitting import Fit, fit
from beamsim.ppi.folds import held_out_sets
from beamsim.ppi.schemes import Scheme
from beamsim.selectors.classifier import ClassifierRule
from beamsim.training.inputs import inputs_of
from beamsim.training.losses import LOSSES, network_loss
from beamsim.training.task import Task
from beamsim.training.teachers import classifier_without, predictions, taught


def fit_student(task: Task, scheme: Scheme) -> Fit:
    """The teachers are trained first, and stay as they are."""
    config, data = task.config, taught(task, scheme.design)

    def held_out_utility(model: Any, rows: NDArray) -> NDArray:
        held_out = task.observed[rows]
        return held_out.utility(as_rule(task, model).beams(held_out.positions_m, 1))

    task.progress(f"Fitting {scheme.name}", 0, 1)
    teacher = partial(predictions, task)
    validation = Validation(teacher, held_out_utility, config.seed, task.transductive)
    return fit(scheme, LOSSES[config.selector](task), data, validation)


def fit_meta_student(task: Task, scheme: Scheme) -> Fit:
    """The teachers keep learning from the student."""
    from beamsim.ppi.meta import fit_meta

    config, data = task.config, taught(task, scheme.design)
    task.progress(f"Fitting {scheme.name}", 0, 1)
    sets = held_out_sets(scheme.design, len(data.x), config.folds, config.seed)
    teachers = [classifier_without(task, rows) for rows in sets]
    return fit_meta(scheme, network_loss(task), data, teachers)


def as_rule(task: Task, model: Any) -> ClassifierRule:
    inputs = inputs_of(task, task.config.selector)
    link = task.observed.link if task.config.decision == "expected" else None
    return ClassifierRule(inputs.embedding, inputs.features, model, link)
