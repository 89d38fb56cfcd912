"""Every scheme's softmax loss in one collapsed form.

    F(θ) = Σᵢ aᵢ·logsumexp(θᵀxᵢ) − ⟨T, θ⟩ + γ‖θ‖²

The labels enter only through the m × C matrix T, so K teachers cost the same as one. Classes that
no row names are equal at the optimum, so they share the last column, counted with multiplicity.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from beamsim.ppi.columns import Columns
from beamsim.ppi.data import Data
from beamsim.ppi.schemes import Weights

_CHUNK_LOGITS = 2_000_000
_LOWEST_LOGIT = -40.0  # Below it, probabilities turn denormal in products and slow them tenfold.


class Objective:
    """F for one scheme. With `groups` (N,), unlabelled rows move to their group's mean features."""

    def __init__(
        self,
        data: Data,
        weights: Weights,
        columns: Columns,
        ridge: float,
        device: str = "cpu",
        groups: NDArray | None = None,
    ) -> None:
        self.dtype = torch.float32 if data.x.dtype == np.float32 else torch.float64
        self.device = device
        labelled = weights.true * columns.shares(data.y[None])
        if weights.rectifier:
            labelled = labelled - weights.rectifier * columns.shares(data.held_out_labels()[None])
        blocks = [(data.x, labelled / len(data.x))]
        if weights.pseudo:
            x = data.x_unlabelled
            shares = columns.shares(data.pseudo_labels()) * (weights.pseudo / len(x))
            blocks.append((x, shares) if groups is None else _pool(x, shares, groups))
        self.x = torch.cat([self.tensor(x) for x, _ in blocks])
        self.mass = torch.cat([self.tensor(s.sum(axis=1).clip(0)) for _, s in blocks])
        target = np.sum([s.T.astype(x.dtype) @ x for x, s in blocks], axis=0)
        self.target = self.tensor(target).T.contiguous()
        self.log_multiplicity = self.tensor(np.log(columns.multiplicity))
        self.ridge = self.tensor(ridge * columns.multiplicity)
        step = max(64, _CHUNK_LOGITS // len(self.ridge))
        self._chunks = list(zip(self.x.split(step), self.mass.split(step), strict=True))

    def tensor(self, values: NDArray) -> Tensor:
        return torch.as_tensor(values).to(self.device, self.dtype)

    def probabilities(self, x: Tensor, theta: Tensor) -> Tensor:
        """(rows, C): each column's probability, multiplicity included."""
        odds, total, _ = self._odds(x, theta)
        return odds.div_(total[:, None])

    def __call__(self, theta: Tensor) -> tuple[float, Tensor]:
        """F and its gradient (m, C)."""
        gradient = self.ridge * theta - self.target
        value = (gradient * theta).sum(dim=0).double().sum()
        gradient += self.ridge * theta
        for x, mass in self._chunks:
            odds, total, peak = self._odds(x, theta)
            value += (mass * (total.log() + peak)).double().sum()
            gradient.addmm_((x * (mass / total)[:, None]).T, odds)
        return float(value), gradient

    def curvature(self, theta: Tensor) -> Tensor:
        """The diagonal (m, C) of the Hessian."""
        diagonal = (2 * self.ridge).repeat(len(theta), 1)
        for x, mass in self._chunks:
            p = self.probabilities(x, theta)
            diagonal.addmm_((x * x * mass[:, None]).T, p.addcmul_(p, p, value=-1))
        return diagonal

    def _odds(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = torch.addmm(self.log_multiplicity, x, theta)
        peak = logits.amax(dim=1)
        odds = logits.sub_(peak[:, None]).clamp_(min=_LOWEST_LOGIT).exp_()
        return odds, odds.sum(dim=1), peak


def _pool(
    x: NDArray, shares: sparse.csr_array, groups: NDArray
) -> tuple[NDArray, sparse.csr_array]:
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(x), x.dtype), (group, np.arange(len(x)))))
    return (members @ x) / sizes[:, None].astype(x.dtype), members @ shares
