"""Logistic regression with a Gaussian prior on its coefficients.

It minimises Σ weight·log loss + prior_weight·|β − prior|²/2. Each step is Newton's, with the fixed
bound XᵀWX/4 in place of the Hessian, so it descends from any start (Böhning and Lindsay, Ann. Inst.
Statist. Math. 40, 1988). scikit-learn's regression can only shrink toward zero.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit


def fit_logistic(
    features: NDArray, outcome: NDArray, weight: NDArray, prior: NDArray, prior_weight: float
) -> NDArray:
    """The coefficients (features,) for rows (rows, features) with boolean outcomes (rows,)."""
    features, coefficients = features.astype(float), prior.copy()
    bound = (features.T * weight) @ features / 4 + prior_weight * np.eye(len(prior))
    inverse = np.linalg.inv(bound)
    for _ in range(100):
        gradient = (weight * (expit(features @ coefficients) - outcome)) @ features
        coefficients -= inverse @ (gradient + prior_weight * (coefficients - prior))
    return coefficients
