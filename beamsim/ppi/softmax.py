"""Softmax regression: ℓ = logsumexp(θᵀx) − θ_yᵀx + γ‖θ‖²."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from beamsim.ppi.columns import Columns
from beamsim.ppi.data import Data
from beamsim.ppi.errors import ConvergenceWarning, PPIError
from beamsim.ppi.lbfgs import Lbfgs
from beamsim.ppi.schemes import Weights
from beamsim.ppi.softmax_lambda import softmax_lambda
from beamsim.ppi.softmax_objective import Objective

_POOLED_ROWS = (1024, 4096)
_PILOT_ROWS = 4096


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
    """Labels run from 0 to `classes` − 1. The solve runs in the precision of the features.

    It stops when the decrease still expected is below `tolerance` times the objective.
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
        """Solve on pooled rows first, where `data` has pools, then on all rows."""
        columns = Columns.of(data, self.classes, predictions=bool(weights.pseudo))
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
        """Algorithm 1, from a pilot solve at λ = 1 on a sample of the unlabelled rows."""
        sample = data.thinned(_PILOT_ROWS)
        pilot = self.minimise(sample, Weights.powered(1))
        return softmax_lambda(
            sample,
            Columns(pilot.classes, self.classes),
            pilot.coef,
            self.ridge,
            ratio=len(data.x) / len(data.x_unlabelled),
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
