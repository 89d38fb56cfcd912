"""The squared loss ℓ = ‖y − θᵀx‖² + γ‖θ‖², solved in closed form."""

from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.loss import optimal_lambda
from beamsim.ppi.schemes import Weights


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`coef` is (m,) for one output and (m, outputs) for several."""

    coef: NDArray

    def predict(self, x: NDArray) -> NDArray:
        return x @ self.coef


@dataclass(frozen=True)
class SquaredLoss:
    """Least squares with ridge γ. A single feature of ones estimates the mean.

    Parameters
    ----------
    ridge : float
        γ, 0 or more.
    spare_last : bool
        Leave the last coefficient out of the ridge, as an intercept should be. `Estimator` sets
        it along with ``fit_intercept``.
    """

    ridge: float = 0.0
    spare_last: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not 0 <= self.ridge < np.inf:
            raise PPIError(f"ridge is {self.ridge}. Give 0 or more.")

    def minimise(self, data: Data, weights: Weights, start: object = None) -> LinearModel:
        """Solve the normal equations of `data` under a scheme's `weights`. No `start` is needed."""
        moment = weights.true * data.x.T @ data.y / len(data.x)
        if weights.rectifier:
            moment -= weights.rectifier * data.x.T @ data.held_out_labels() / len(data.x)
        if weights.pseudo:
            unlabelled = data.x_unlabelled
            average = data.pseudo_labels().mean(axis=0)
            moment += weights.pseudo * (unlabelled.T @ average) / len(unlabelled)
        return LinearModel(self._inverse_curvature(data, weights) @ moment)

    def optimal_lambda(self, data: Data) -> float:
        """Algorithm 1, from a pilot solve at λ = 1. The Hessian comes from the labelled rows."""
        model = self.minimise(data, Weights.powered(1))
        inverse = self._inverse_curvature(data, Weights.powered(0))
        influence = _influence(data.bootstrap or data, model, inverse)
        return optimal_lambda(*influence, len(data.x) / len(data.x_unlabelled))

    def interval(
        self, data: Data, model: LinearModel, lam: float, level: float
    ) -> tuple[NDArray, NDArray]:
        """Theorem 1: θ ± z·√(diag Σ/n), with Σ = H⁻¹·(λ²·var ∇ℓᶠ·n/N + var(∇ℓ − λ∇ℓᶠ))·H⁻¹."""
        if not 0 < level < 1:
            raise PPIError(f"level is {level}. Give a value between 0 and 1, such as 0.9.")
        inverse = self._inverse_curvature(data, Weights.powered(lam))
        if lam:
            true, held_out, average = _influence(data, model, inverse)
            variance = (true - lam * held_out).var(0) / len(true)
            variance += lam**2 * average.var(0) / len(average)
        else:
            variance = _rows(data.x, data.y, model, inverse).var(0) / len(data.x)
        half = NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance).reshape(model.coef.shape)
        return model.coef - half, model.coef + half

    def _inverse_curvature(self, data: Data, weights: Weights) -> NDArray:
        """Twice the inverse Hessian of the weighted loss."""
        gram = (weights.true - weights.rectifier) * (data.x.T @ data.x) / len(data.x)
        if weights.pseudo:
            unlabelled = data.x_unlabelled
            gram += weights.pseudo * (unlabelled.T @ unlabelled) / len(unlabelled)
        penalised = np.arange(len(gram)) < len(gram) - self.spare_last
        return np.linalg.pinv(gram + self.ridge * np.diag(penalised), hermitian=True)


def _rows(x: NDArray, y: NDArray, model: LinearModel, inverse: NDArray) -> NDArray:
    """H⁻¹∇ℓ (rows, parameters), without the ridge term, which is the same in every row."""
    residual = (model.predict(x) - y).reshape(len(x), 1, -1)
    return ((x @ inverse)[:, :, None] * residual).reshape(len(x), -1)


def _influence(
    data: Data, model: LinearModel, inverse: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    return (
        _rows(data.x, data.y, model, inverse),
        _rows(data.x, data.held_out_labels(), model, inverse),
        _rows(data.x_unlabelled, data.pseudo_labels().mean(axis=0), model, inverse),
    )
