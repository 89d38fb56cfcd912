"""λ for softmax regression, without ever forming the (mJ)² Hessian.

tr(H⁻¹·C·H⁻¹) is the mean of vᵀCv over v = H⁻¹z for random signs z (Hutchinson, 1989).
Conjugate gradients find v. A row's gradient is the rank-one x ⊗ (p − e_y), so its product with v is
cheap.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.loss import optimal_lambda
from beamsim.ppi.schemes import Weights
from beamsim.ppi.softmax_objective import Objective

# These are chosen.
_PROBE_VALUES = 200_000  # Small problems have few directions to average over, so get more probes.
_CHUNK_ROWS = 512
_RESIDUAL = 3e-2
_MAX_ITERATIONS = 200


def softmax_lambda(
    data: Data,
    columns: NamedClasses,
    coef: NDArray,
    ridge: float,
    *,
    ratio: float,
    seed: int,
    device: str,
) -> float:
    """λ at the pilot estimate `coef`. `ratio` is n/N."""
    labelled = Objective(data, Weights.powered(0), columns, ridge, device)
    theta = labelled.tensor(coef).contiguous()
    probes = int(np.clip(_PROBE_VALUES // coef.size, 4, 256))
    signs = np.random.default_rng([seed, 3]).choice([-1.0, 1.0], (probes, *coef.shape))
    # A shared column of multiplicity r has √r times its own length in the full parameter space.
    solved = _solve_hessian(labelled, theta, labelled.tensor(signs * np.sqrt(columns.multiplicity)))

    def project(x: NDArray, labels: NDArray) -> NDArray:
        parts = []
        for start in range(0, len(x), _CHUNK_ROWS):
            rows = labelled.tensor(x[start : start + _CHUNK_ROWS])
            shares = columns.shares(labels[:, start : start + _CHUNK_ROWS]).toarray()
            residual = labelled.probabilities(rows, theta) - labelled.tensor(shares)
            parts.append(((rows @ solved) * residual).sum(dim=2).T)
        return torch.cat(parts).cpu().double().numpy()

    sample = data.bootstrap or data
    held_out, pseudo = sample.held_out_labels(), sample.pseudo_labels()
    return optimal_lambda(
        project(sample.x, sample.y[None]),
        project(sample.x, held_out[None]),
        project(sample.x_unlabelled, pseudo),
        ratio,
    )


def _solve_hessian(objective: Objective, theta: Tensor, right: Tensor) -> Tensor:
    """H⁻¹·right (probes, m, C) by preconditioned conjugate gradients, all probes as one system."""
    x, p = objective.x, objective.probabilities(objective.x, theta)
    weighted = (x * objective.mass[:, None]).T

    def hessian_times(v: Tensor) -> Tensor:
        change = (x @ v).mul_(p)
        change -= p * change.sum(dim=-1, keepdim=True)
        return (weighted @ change).addcmul_(v, 2 * objective.ridge)

    inverse_diagonal = objective.curvature(theta).reciprocal_()
    solution, residual = torch.zeros_like(right), right.clone()
    direction = residual * inverse_diagonal
    energy = float((residual * direction).sum())
    goal = _RESIDUAL**2 * float(right.square().sum())
    for _ in range(_MAX_ITERATIONS):
        image = hessian_times(direction)
        step = energy / float((direction * image).sum())
        solution.add_(direction, alpha=step)
        residual.sub_(image, alpha=step)
        if float(residual.square().sum()) < goal:
            break
        scaled = residual * inverse_diagonal
        previous, energy = energy, float((residual * scaled).sum())
        direction = scaled.add_(direction, alpha=energy / previous)
    return solution
