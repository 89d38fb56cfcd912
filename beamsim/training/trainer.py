"""From a task and the name of a scheme or reference to a trained rule."""

from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

from numpy.typing import NDArray

from beamsim.config.labels import NOT_RANDOM
from beamsim.config.methods import MAP_ALONE, METHODS, PPI_SCHEMES, OwnScheme, method_of
from beamsim.ppi.data import Data
from beamsim.ppi.fitting import Fit, Validation, fit
from beamsim.ppi.folds import held_out_sets
from beamsim.ppi.schemes import META_SCHEMES, Scheme
from beamsim.selectors.rules import Rule
from beamsim.training.classifiers import LOSSES, as_rule, network_loss
from beamsim.training.own_scheme import own_rule
from beamsim.training.task import Task
from beamsim.training.teachers import classifier_without, predictions, taught, whole_map
from ckm.maps.interface import findings_of
from ckm.maps.registry import MAPS, map_class
from ckm.twin.checks import warn_of_distrust


@dataclass(frozen=True, eq=False)
class Trained:
    """`seconds` is what training would have taken alone, with no work shared."""

    rule: Rule
    lam: float | None = None
    kappa: float | None = None
    seconds: float = 0.0


def train(task: Task, name: str) -> Trained:
    """With no label there is nothing for a scheme to rectify, and the map is the rule."""
    name = trained_as(name, len(task.observed))
    step: Any = {"reference": _reference, "scheme": _scheme, "own": _own}[method_of(name).kind]
    trained, seconds = task.memo.timed(step, task.for_method(name), name)
    return replace(trained, seconds=seconds)


def trained_as(name: str, labels: int) -> str:
    """The method that stands for `name` with this many labels."""
    return name if labels or method_of(name).kind == "reference" else MAP_ALONE


def _reference(task: Task, name: str) -> Trained:
    rule_class = resolve_name(METHODS[name].source)
    return Trained(rule_class.learn(task.observed, partial(whole_map, task)))


def _own(task: Task, scheme: OwnScheme) -> Trained:
    return Trained(own_rule(task, scheme))


def _scheme(task: Task, name: str) -> Trained:
    scheme = PPI_SCHEMES[name].fixing(lam=task.options.lam, kappa=task.options.kappa)
    data = task.memo.call(taught, task, scheme.design)
    task.progress(f"Fitting {name}", 0, 1)
    result = (_fit_meta_student if name in META_SCHEMES else _fit_student)(task, scheme, data)
    return Trained(as_rule(task, result.model), result.lam, result.kappa)


def _fit_student(task: Task, scheme: Scheme, data: Data) -> Fit:
    """Fit a classifier whose teachers stay as they are."""

    def held_out_utility(model: Any, rows: NDArray) -> NDArray:
        held_out = task.observed[rows]
        return held_out.utility(as_rule(task, model).beams(held_out.positions_m, 1))

    teacher = partial(predictions, task)
    validation = Validation(teacher, held_out_utility, task.options.seed, task.transductive)
    return fit(scheme, LOSSES[task.options.selector](task), data, validation)


def _fit_meta_student(task: Task, scheme: Scheme, data: Data) -> Fit:
    """Fit a network whose teachers keep learning from it."""
    from beamsim.ppi.meta import fit_meta

    options = task.options
    sets = held_out_sets(scheme.design, len(data.x), options.folds, options.seed, data.groups)
    teachers = [task.memo.call(classifier_without, task, rows) for rows in sets]
    steady = options.departures.steady_meta
    return fit_meta(scheme, network_loss(task), data, teachers, steady=steady)


def findings(task: Task, scheme: str) -> dict[str, Any]:
    """What the scheme's map found out about the labels, and the bearing if that was fitted."""
    observed, ckm, found = task.observed, task.options.ckm, {}
    # A map that is known to have no findings is not trained just to be asked for them.
    has_none = ckm in list(MAPS) and not map_class(str(ckm)).has_findings
    if task.options.uses_map(scheme) and observed.survey is not None and not has_none:
        found = findings_of(model := whole_map(task))
        warn_of_distrust(model)
    if observed.from_traffic:
        found["caveat"] = NOT_RANDOM
    if observed.fitted_bearing_rad is not None:
        found["bearing_rad"] = observed.fitted_bearing_rad
    return found
