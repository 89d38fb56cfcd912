"""Fitting one scheme: tune what it leaves open, then minimise its loss.

The paper tunes λ by a formula (`loss`). Adaptive CPPI is beamsim's extension. Its loss is
λ·(unlabelled term) + κ·(labelled term − λ·rectifier term), which with κ under 1 is biased but has
less variance. A few pairs (λ, κ) are compared by nested cross-validation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.folds import Teach, held_out_sets
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import Scheme

_PATH = ((0.0, 1.0), (0.3, 1.0), (1.0, 0.3), (1.0, 0.1), (1.0, 0.02))
"""Chosen: pairs (λ, κ) from no trust in the teachers to nearly full trust."""

_PARTS, _UNLABELLED_ROWS = 5, 2000  # Chosen: the folds, and the unlabelled rows of each fit.


@dataclass(frozen=True)
class Validation:
    """`utility` says how well a model does on each of some labelled rows. More is better.

    `transductive` says that the model will be judged on the unlabelled rows themselves.
    """

    teacher: Teach
    utility: Callable[[Any, NDArray], NDArray]
    seed: int = 0
    transductive: bool = False


def adapt(scheme: Scheme, loss: Loss, data: Data, validation: Validation) -> Scheme:
    """Fix the scheme's open values at the best point of the path.

    Scores are smoothed along the path, since a few hundred rows are a noisy judge.
    """
    fixed = (scheme.fixing(lam=lam, kappa=kappa) for lam, kappa in _PATH)
    path = [point for point in dict.fromkeys(fixed) if point.lam or point.kappa]
    scores = np.zeros(len(path))
    for rows, rest in _nested_folds(data, validation):
        model = None
        for i, point in reversed(list(enumerate(path))):
            model = loss.minimise(rest, point.weights(len(rest.x), len(rest.x_unlabelled)), model)
            scores[i] += validation.utility(model, rows).sum()
    return path[np.convolve(np.pad(scores, 1, mode="edge"), [1, 2, 1], "valid").argmax()]


def _nested_folds(data: Data, validation: Validation) -> Iterator[tuple[NDArray, Data]]:
    """Each part of the labels, and cross-predicted data to which that part's labels gave nothing.

    One teacher per pair of parts serves both. Reusing the K fold teachers would not do: those that
    saw the scored part repeat its labels nearby, and the rectifier then subtracts the right answer.
    """
    parts = held_out_sets("folds", len(data.x), _PARTS, validation.seed, data.groups)
    pairs = list(combinations(range(_PARTS), 2))
    sets = [np.concatenate([parts[a], parts[b]]) for a, b in pairs]
    held_out, pseudo = {}, {}
    for (a, b), (labels, unlabelled) in zip(pairs, validation.teacher(sets), strict=True):
        held_out[b, a], held_out[a, b] = np.split(labels, [len(parts[a])])
        pseudo[a, b] = pseudo[b, a] = unlabelled
    for k, rows in enumerate(parts):
        others = [j for j in range(_PARTS) if j != k]
        rest = replace(
            data.labelled_subset(np.concatenate([parts[j] for j in others])),
            held_out=np.concatenate([held_out[k, j] for j in others]),
            pseudo=np.stack([pseudo[k, j] for j in others]),
            bootstrap=None,
        )
        few = rest.sizes is None and len(rest.x_unlabelled) <= _UNLABELLED_ROWS
        if validation.transductive and few:
            # Among few unlabelled rows, it matters much that the scored ones are there.
            guesses = np.stack([held_out[j, k] for j in others])
            rest = replace(
                rest,
                x_unlabelled=np.vstack([rest.x_unlabelled, data.x[rows]]),
                pseudo=np.concatenate([rest.pseudo_labels(), guesses], axis=1),
                pools=None,
            )
        yield rows, rest.thinned(_UNLABELLED_ROWS)


@dataclass(frozen=True, eq=False)
class Fit:
    """`lam` and `kappa` are None for a scheme without a rectifier."""

    model: Any
    lam: float | None = None
    kappa: float | None = None


def fit(scheme: Scheme, loss: Loss, data: Data, validation: Validation | None = None) -> Fit:
    """`data` has the predictions of the scheme's design. An adaptive scheme needs `validation`."""
    if scheme.adaptive and None in (scheme.lam, scheme.kappa):
        if validation is None:
            raise PPIError(f"{scheme.name} chooses by held-out utility. Give it a Validation.")
        scheme = adapt(scheme, loss, data, validation)
    elif scheme.lam is None:
        scheme = scheme.fixing(lam=loss.optimal_lambda(data))
    model = loss.minimise(data, scheme.weights(len(data.x), data.unlabelled_count))
    return Fit(model, scheme.lam, scheme.kappa) if scheme.rectified else Fit(model)
