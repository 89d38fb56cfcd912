"""A user's own scheme: what it may train from, and the rule that it returns."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from beamsim.base.errors import InputError, check_number
from beamsim.base.own_code import blaming
from beamsim.config.methods import OwnScheme
from beamsim.ppi.data import pool_rows
from beamsim.ppi.schemes import Weights
from beamsim.selectors.rules import Rule
from beamsim.training.classifiers import LOSSES, as_rule, inputs_of
from beamsim.training.task import Task
from beamsim.training.teachers import fold_sets, probabilities, taught, whole_map
from ckm.geometry.positions import as_positions
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import first_distinct


class TrainingSet:
    """All that a scheme of your own may learn from in one trial.

    Such a scheme is a function that takes a `TrainingSet`, and returns a selector. The selector is
    a function from positions (receivers, 3) to beams (receivers,), or to lists of beams (receivers,
    k) with the best first. Put the scheme among `RunConfig.schemes`.

    Attributes
    ----------
    positions_m : ndarray (n, 3)
        The labelled receivers, as they were measured.
    beams : ndarray (n,)
        Their best beams.
    survey : Survey or None
        Their paths, where those are known or could be fitted.
    unlabelled_m : ndarray (N, 3)
        The positions of the other receivers.
    link : Link or None
        The beams to choose from, if anything is known of them.
    seed : int
        Seed your random numbers with it, so that a trial repeats.

    Examples
    --------
    >>> import beamsim
    >>> def commonest(training):
    ...     beam = np.bincount(training.beams).argmax()
    ...     return lambda positions_m: np.full(len(positions_m), beam)
    >>> config = beamsim.RunConfig(n=50, schemes=(commonest, "nearest"))
    >>> result = beamsim.run(beamsim.load_site("etoile")[::100], config, references=False)
    >>> result["commonest"].capacity < result["nearest"].capacity
    True
    """

    def __init__(self, task: Task) -> None:
        # The scheme gets copies, because the other schemes of the trial use the same arrays.
        self._task, observed = task, task.observed
        self.positions_m, self.beams = observed.positions_m.copy(), observed.beams.copy()
        self.survey = copy.deepcopy(observed.survey)
        self.unlabelled_m = task.unlabelled_m.copy()
        self.link, self.seed = observed.link, task.options.seed

    def map(self) -> BaseMap:
        """A copy of the run's map, trained on all the labels."""
        return copy.deepcopy(whole_map(self._task))

    def held_out_beams(self) -> NDArray:
        """Each label's beam (n,), as the teacher that never saw its fold predicts it."""
        return self._task.memo.call(taught, self._task, "folds").held_out_labels().copy()

    def teacher_probabilities(self, positions_m: ArrayLike | None = None) -> sparse.csr_array:
        """The chance (positions, beams) that each beam is the best, as the fold teachers' mean.

        Parameters
        ----------
        positions_m : array (positions, 3), optional
            By default `unlabelled_m`.

        Returns
        -------
        scipy.sparse.csr_array
        """
        asked_m = self._task.unlabelled_m if positions_m is None else as_positions(positions_m)
        sets = fold_sets(self._task)
        return sum(probabilities(self._task, sets, [asked_m] * len(sets))) / len(sets)

    def held_out_probabilities(self) -> sparse.csr_array:
        """The same (n, beams) at the labels, each from the teacher that never saw its fold."""
        sets = fold_sets(self._task)
        labelled_m = self._task.observed.positions_m
        each = probabilities(self._task, sets, [labelled_m[rows] for rows in sets])
        return sparse.vstack(list(each), format="csr")[np.argsort(np.concatenate(sets))]

    def fit_labels(
        self, positions_m: ArrayLike, beams: ArrayLike, weights: ArrayLike | None = None
    ) -> Callable[[NDArray], NDArray]:
        """Train the run's classifier on labels of your own, by their weighted mean loss.

        Parameters
        ----------
        positions_m : array (rows, 3)
            For a soft label, repeat a position with each of its beams.
        beams : array (rows,)
        weights : array (rows,), optional
            None may be negative. By default all are equal.

        Returns
        -------
        callable
            A selector, which a scheme can return as it is.

        Raises
        ------
        InputError
            If the shapes differ, a beam is none of the link's, or a weight is not allowed.
        """
        task = self._task
        points_m = as_positions(positions_m)
        labels = np.asarray(beams)
        weight = np.ones(len(points_m)) if weights is None else np.asarray(weights, float)
        count = task.observed.beam_count
        if labels.shape != (len(points_m),) or not np.isin(labels, np.arange(count)).all():
            raise InputError(f"`beams`: give each position a whole number from 0 to {count - 1}.")
        if weight.shape != labels.shape or not (
            np.isfinite(weight).all() and weight.min() >= 0 < weight.max()
        ):
            raise InputError("`weights`: give each position one, from 0 on, and not 0 to all.")
        inputs = inputs_of(task, task.options.selector)
        counts = weight > 0
        x = inputs.features(inputs.embedding(points_m[counts]))
        rows: Any = {
            "x_unlabelled": x,
            "pseudo": labels[None, counts, None].astype(int),
            "pools": pool_rows(x),
        }
        data = replace(inputs.data, **rows, sizes=weight[counts] / weight[counts].mean())
        model = LOSSES[task.options.selector](task).minimise(data, Weights(0, 0, 1))
        return _Classifier(as_rule(task, model))

    def fit_selector(
        self, true: float, rectifier: float, pseudo: float
    ) -> Callable[[NDArray], NDArray]:
        """Train the run's classifier on a loss of your own weights, with the teachers of CPPI.

        The loss is true·mean ℓ(X, Y) − rectifier·mean ℓ(X, f(X)) + pseudo·mean ℓ(X̃, f(X̃)). So (1,
        0, 0) is ERM, and (1, λ, λ) is tuned CPPI.

        Parameters
        ----------
        true, rectifier, pseudo : float
            Each is at least 0, and `rectifier` is at most `true`.

        Returns
        -------
        callable
            A selector, which a scheme can return as it is.

        Raises
        ------
        InputError
            If the weights leave the loss without a minimum.
        """
        check_number("true", true, 0, positive=not pseudo)
        check_number("rectifier", rectifier, 0, true)
        check_number("pseudo", pseudo, 0)
        task = self._task
        data = task.memo.call(taught, task, "folds" if rectifier or pseudo else "none")
        model = LOSSES[task.options.selector](task).minimise(data, Weights(true, rectifier, pseudo))
        return _Classifier(as_rule(task, model))


@dataclass(frozen=True)
class _Classifier:
    """One of beamsim's rules as a plain selector."""

    rule: Rule

    def __call__(self, positions_m: NDArray) -> NDArray:
        return self.rule.beams(positions_m, 1)[:, 0]


def own_rule(task: Task, scheme: OwnScheme) -> Rule:
    with blaming(f"The scheme {scheme}", scheme.train):
        selector = scheme.train(TrainingSet(task))
    if isinstance(selector, _Classifier):
        return selector.rule  # It also knows its next best beams.
    if not callable(selector):
        raise InputError(
            f"The scheme {scheme} returned {type(selector).__name__}. Return a function from "
            "positions to beams."
        )
    observed = task.observed
    count = observed.beam_count if observed.powers is None else observed.powers.shape[1]
    return OwnRule(scheme, selector, count)


@dataclass(frozen=True, eq=False)
class OwnRule(Rule):
    """A user's selector, whose answers are checked. It cannot be stored."""

    kind: ClassVar[str] = "own"
    verbatim: ClassVar[bool] = True

    scheme: OwnScheme
    selector: Callable[[NDArray], Any]
    beam_count: int

    def beams(self, positions_m: NDArray, top: int) -> NDArray:
        what = f"The selector of the scheme {self.scheme}"
        rows = len(positions_m)
        with blaming(what, self.scheme.train):
            beams = np.asarray(self.selector(positions_m.copy()), float)
        if beams.ndim not in (1, 2) or len(beams) != rows or not beams.size:
            raise InputError(
                f"{what} returned the shape {beams.shape} for {rows} positions. Return ({rows},) "
                f"or ({rows}, k)."
            )
        wrong = ~np.isin(beams, np.arange(self.beam_count))
        if wrong.any():
            raise InputError(
                f"{what} returned the beam {beams[wrong][0]:g}. Return whole numbers from 0 to "
                f"{self.beam_count - 1}."
            )
        return first_distinct(beams.astype(int).reshape(rows, -1), top)

    def write(self, group: Any) -> NoReturn:
        raise InputError(f"The scheme {self.scheme} cannot be saved, because files hold no code.")

    @staticmethod
    def read(group: Any, link: Any) -> NoReturn:
        raise InputError("No file holds a scheme of your own.")
