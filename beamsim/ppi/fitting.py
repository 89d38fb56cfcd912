"""Fitting one scheme: tune what it leaves open, then minimise its loss.

The paper tunes λ by a formula (`loss`). Adaptive CPPI is beamsim's extension. Its loss is
λ·(unlabelled term) + κ·(labelled term − λ·rectifier term), which with κ under 1 is biased but has
less variance. It blends tuned CPPI, which has κ = 1, with semi-supervised learning, which has κ
near 0. Nested cross-validation compares those two, and a paired t statistic sets the blend.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.folds import Teach, held_out_sets, teach
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import Scheme

_BLENDS = ((-2.5, 0.5, 0.5), (-1.0, 0.5, 0.2), (0.0, 1.0, 0.2), (2.5, 1.0, 0.02))
"""From each t statistic on, a λ and a κ. Below the first, the scheme is tuned CPPI.

They were chosen by trial on four ray-traced sites. They lean toward the teachers, because those of
the cross-validation have only 60% of the labels, and so seem worse than they are.
"""

_MOST_WHOLE_SHARE = 0.5  # Chosen by trial on the same sites, among 0, 0.5, 0.8 and 1.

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
    """Fix the scheme's open values, by how clearly trusting the teachers beats tuned CPPI.

    A few hundred rows are a noisy judge. They can rank the two ends, but not the blends between.
    """
    blends = [scheme.fixing(lam=lam, kappa=kappa) for _, lam, kappa in _BLENDS]
    lam = loss.optimal_lambda(data) if scheme.lam is None else None
    cautious = scheme.fixing(lam=lam, kappa=1.0)
    if not (cautious.lam or cautious.kappa):  # With both at 0, its loss has no term left.
        return blends[-1]
    advantage = np.zeros(len(data.x))
    for rows, rest in _nested_folds(data, validation):
        counts = len(rest.x), len(rest.x_unlabelled)
        trusting = loss.minimise(rest, blends[-1].weights(*counts))
        tuned = loss.minimise(rest, cautious.weights(*counts), trusting)
        advantage[rows] += validation.utility(trusting, rows)
        advantage[rows] -= validation.utility(tuned, rows)
    t = advantage.mean() / max(advantage.std() / np.sqrt(len(advantage)), 1e-30)
    return [cautious, *blends][sum(t >= least for least, _, _ in _BLENDS)]


def _with_whole_teacher(data: Data, teacher: Teach, kappa: float) -> Data:
    """Let a teacher that saw every label give a share of the unlabelled rows' labels.

    The rectifier corrects the share κ, which must come from the fold teachers. Each of those is
    weaker than the whole teacher, but their random errors average out, and the cross-validation
    judged such an average. So they always give at least half.
    """
    if kappa == 1:
        return data
    folds, whole = data.pseudo_labels(), teach(data, "all", teacher).pseudo_labels()
    if data.sizes is not None:
        # The labels are (teachers, pools, members). Count each member as a teacher of its own.
        folds, whole = (np.moveaxis(v, 2, 1).reshape(-1, v.shape[1], 1) for v in (folds, whole))
    share = min(1 - kappa, _MOST_WHOLE_SHARE)
    copies = round(share / (1 - share) * len(folds) / len(whole))
    return replace(data, pseudo=np.concatenate([folds, *[whole] * copies]))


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
    if scheme.adaptive and validation is not None and scheme.lam and scheme.kappa is not None:
        data = _with_whole_teacher(data, validation.teacher, scheme.kappa)
    if scheme.lam is None:
        scheme = scheme.fixing(lam=loss.optimal_lambda(data))
    model = loss.minimise(data, scheme.weights(len(data.x), data.unlabelled_count))
    return Fit(model, scheme.lam, scheme.kappa) if scheme.rectified else Fit(model)
