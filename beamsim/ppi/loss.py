"""What a family of models must offer for every scheme to work with it, and the formula for λ.

The formula is the paper's estimate of the λ that minimises the asymptotic mean squared error of θ.
"""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.schemes import Weights


class Loss(Protocol):
    def minimise(self, data: Data, weights: Weights, start: Any = None) -> Any:
        """The model that minimises the weighted loss. `start` is a nearby one, or None."""

    def optimal_lambda(self, data: Data) -> float: ...


def optimal_lambda(true: NDArray, held_out: NDArray, average: NDArray, ratio: float) -> float:
    """λ = tr(H⁻¹·(C + Cᵀ)·H⁻¹) / (2·(1 + n/N)·tr(H⁻¹·V·H⁻¹)), clipped to [0, 1].

    The arguments are rows of H⁻¹∇ℓ, or the same random projections of them: at the true labels,
    at the held-out predictions of the same rows, and at the average predictor f̄ on unlabelled
    rows. C is the covariance of the first two, V the variance of the third, and `ratio` is n/N.
    """
    covariance = np.sum((true - true.mean(0)) * (held_out - held_out.mean(0))) / len(true)
    return clipped_lambda(
        covariance, average.var(0).sum(), ratio, np.sum(average**2) / len(average)
    )


def clipped_lambda(covariance: float, variance: float, ratio: float, scale: float = 1.0) -> float:
    """cov / ((1 + n/N)·var) in [0, 1]; 0 where the variance is mere rounding of `scale`."""
    if not variance > 1e-12 * scale:
        return 0.0
    return float(np.clip(covariance / ((1 + ratio) * variance), 0, 1))
