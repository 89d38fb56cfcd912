"""Choosing λ and κ by held-out utility. This is beamsim's extension, not the paper's."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import Scheme

Utility = Callable[[Any, NDArray], NDArray]
"""Given a model and labelled rows, how well it does on each. More is better."""

_PATH = ((0.0, 1.0), (0.3, 1.0), (1.0, 0.3), (1.0, 0.1), (1.0, 0.02))
"""(λ, κ) from no trust in the teachers to nearly full trust."""

_UNLABELLED_ROWS = 2000


def adapt(scheme: Scheme, loss: Loss, data: Data, utility: Utility) -> Scheme:
    """Fix the scheme's open values at the best point of the path.

    Fold k is scored by a student that has neither its labels nor pseudo-labels from a teacher that
    saw them. Scores are smoothed along the path, since a few hundred rows are a noisy judge.
    """
    fixed = (scheme.fixing(lam=lam, kappa=kappa) for lam, kappa in _PATH)
    path = [point for point in dict.fromkeys(fixed) if point.lam or point.kappa]
    sample, folds = replace(data, bootstrap=None).thinned(_UNLABELLED_ROWS), data.folds()
    scores = np.zeros(len(path))
    for k, pseudo in enumerate(sample.pseudo_labels()):
        rest = replace(sample.labelled_subset(folds != k), pseudo=pseudo[None])
        model = None
        for i, point in reversed(list(enumerate(path))):
            model = loss.minimise(rest, point.weights(len(rest.x), len(pseudo)), model)
            scores[i] += utility(model, np.flatnonzero(folds == k)).sum()
    return path[np.convolve(np.pad(scores, 1, mode="edge"), [1, 2, 1], "valid").argmax()]
