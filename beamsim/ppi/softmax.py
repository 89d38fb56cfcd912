"""Softmax regression: ℓ = logsumexp(θᵀx) − θ_yᵀx + γ‖θ‖²."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.errors import ConvergenceWarning, PPIError
from beamsim.ppi.lbfgs import Lbfgs
from beamsim.ppi.schemes import Weights
from beamsim.ppi.softmax_lambda import softmax_lambda
from beamsim.ppi.softmax_objective import Objective

# Chosen: the rows of the coarse solves that come first, and of the pilot solve for λ.
_POOLED_ROWS = (1024, 4096)
_PILOT_ROWS = 4096
_PILOT_POOLS = 2048  # Fitted by hand: half as many would put λ a third too high.


@dataclass(frozen=True, eq=False)
class SoftmaxModel:
    """`coef` (m, C) has a column for each of `classes`, then one that all others share, if any."""

    classes: NDArray
    coef: NDArray

    def logits(self, x: NDArray) -> NDArray:
        """(rows, classes)."""
        return x @ self.coef[:, : len(self.classes)]

    def predict(self, x: NDArray) -> NDArray:
        return self.classes[self.logits(x).argmax(axis=1)]


@dataclass(frozen=True)
class SoftmaxLoss:
    """The cross-entropy of a linear classifier with a ridge, for `Estimator`.

    The solve is by L-BFGS, in the precision of the features.

    Parameters
    ----------
    classes : int
        Labels run from 0 to `classes` − 1.
    ridge : float
        γ in the penalty γ‖θ‖². It must be more than 0.
    tolerance : float
        The solve stops when the decrease still expected is below this share of the objective.
    max_iterations : int
        It also stops after this many, with a `ConvergenceWarning`.
    seed : int
        Seeds the random probes that estimate λ.
    device : str
        Where torch computes, such as "cpu" or "cuda".

    Raises
    ------
    PPIError
        If `ridge` is not positive and finite.

    Examples
    --------
    >>> from beamsim.ppi import Estimator
    >>> x = np.array([[-2.0], [-1.0], [1.0], [2.0]])
    >>> model = Estimator(scheme="erm", loss=SoftmaxLoss(classes=2, ridge=0.01))
    >>> model.fit(x, [0, 0, 1, 1], x).predict([[-3.0], [3.0]])
    array([0, 1])
    """

    classes: int
    ridge: float
    tolerance: float = 3e-4
    max_iterations: int = 1000
    seed: int = 0
    device: str = "cpu"

    def __post_init__(self) -> None:
        if not 0 < self.ridge < np.inf:
            raise PPIError(f"ridge is {self.ridge}. Give more than 0, or the loss has no minimum.")

    def minimise(
        self, data: Data, weights: Weights, start: SoftmaxModel | None = None
    ) -> SoftmaxModel:
        """Solve on pooled rows first, where `data` has pools, then on all rows.

        Parameters
        ----------
        data : Data
            The labelled and unlabelled rows, with the teachers' labels that `weights` needs.
        weights : Weights
            The weights of the true labels, the rectifier and the pseudo-labels.
        start : SoftmaxModel, optional
            A nearby solution to start from.

        Returns
        -------
        SoftmaxModel
            It has `predict(x)`, `logits(x)`, and `coef` with a column for each of its `classes`.

        Raises
        ------
        PPIError
            If a label is not one of the classes.
        """
        columns = NamedClasses.of(data, self.classes, predictions=bool(weights.pseudo))
        levels = [
            Objective(data, weights, columns, self.ridge, self.device, groups)
            for groups in (*_coarse_groups(data, weights), None)
        ]
        point = torch.zeros_like(levels[0].target)
        if start is not None:
            known = np.isin(columns.named, start.classes)
            kept = start.coef[:, np.searchsorted(start.classes, columns.named[known])]
            point[:, np.flatnonzero(known)] = levels[0].tensor(kept)
        solver = Lbfgs(point)
        for level, objective in enumerate(levels):
            cheaper = levels[max(0, level - 1)]
            converged = solver.minimise(
                objective, cheaper.curvature, self.tolerance, self.max_iterations
            )
        if not converged:
            warnings.warn(
                f"The softmax solve did not converge in {solver.evaluations} evaluations. "
                "Raise the ridge or the iteration limit.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return SoftmaxModel(columns.named, solver.point.cpu().numpy())

    def optimal_lambda(self, data: Data) -> float:
        """Algorithm 1, from a pilot solve at λ = 1 on a sample of the unlabelled rows.

        Parameters
        ----------
        data : Data
            The rows, with held-out labels and pseudo-labels.

        Returns
        -------
        float
            λ, from 0 to 1.
        """
        sample = data.thinned(_PILOT_ROWS if data.sizes is None else _PILOT_POOLS)
        pilot = self.minimise(sample, Weights.powered(1))
        return softmax_lambda(
            sample,
            NamedClasses(pilot.classes, self.classes),
            pilot.coef,
            self.ridge,
            ratio=len(data.x) / data.unlabelled_count,
            seed=self.seed,
            device=self.device,
        )


def _coarse_groups(data: Data, weights: Weights) -> list[NDArray]:
    if data.pools is None or not weights.pseudo:
        return []
    bits = int(data.pools.max()).bit_length()
    return [
        data.pools >> (bits - (rows - 1).bit_length())
        for rows in _POOLED_ROWS
        if 2 * rows <= len(data.pools)
    ]
