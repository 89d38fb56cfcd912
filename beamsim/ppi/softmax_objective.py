"""Every scheme's softmax loss in one collapsed form.

    F(θ) = Σᵢ aᵢ·logsumexp(θᵀxᵢ) − ⟨T, θ⟩ + γ‖θ‖²

The labels enter only through the m × C matrix T, so K teachers cost the same as one. Classes that
no row names are equal at the optimum, so they share the last column, counted with multiplicity.

Pooled rows have local features, so they are taken area by area, each with only the features that
reach it: about one in seven.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.schemes import Weights

_CHUNK_LOGITS = 2_000_000
_LOWEST_LOGIT = -40.0  # Below it, probabilities turn denormal in products and slow them tenfold.
_AREA_ROWS = 128
# Chosen: rows have a length of about 1, so a smaller feature moves a logit by under a hundredth.
_FAINT = 3e-3


class _Chunk(NamedTuple):
    """Some rows, with only their `features`, or with all if that is None."""

    x: Tensor
    mass: Tensor
    features: Tensor | None = None

    def part(self, theta: Tensor) -> Tensor:
        return theta if self.features is None else theta.index_select(0, self.features)

    def add_product(self, total: Tensor, left: Tensor, right: Tensor) -> None:
        """Add leftᵀ·right to its features' rows of `total` (m, C)."""
        if self.features is None:
            total.addmm_(left.T, right)
        else:
            total.index_add_(0, self.features, left.T @ right)


class Objective:
    """F for one scheme. With `groups` (N,), unlabelled rows move to their group's mean features."""

    def __init__(
        self,
        data: Data,
        weights: Weights,
        columns: NamedClasses,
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
            shares = columns.shares(data.pseudo_labels()) * (weights.pseudo / data.unlabelled_count)
            if data.sizes is not None:
                shares = sparse.diags_array(data.sizes.astype(float)) @ shares
            blocks.append((x, shares) if groups is None else _pool(x, shares, groups))
        self.x = torch.cat([self.tensor(x) for x, _ in blocks])
        self.mass = torch.cat([self.tensor(s.sum(axis=1).clip(0)) for _, s in blocks])
        target = np.sum([s.T.astype(x.dtype) @ x for x, s in blocks], axis=0)
        self.target = self.tensor(target).T.contiguous()
        self.log_multiplicity = self.tensor(np.log(columns.multiplicity))
        self.ridge = self.tensor(ridge * columns.multiplicity)
        if data.sizes is not None and weights.pseudo:
            self._chunks = _by_area(self.x, self.mass, len(data.x))
        else:
            step = max(64, _CHUNK_LOGITS // len(self.ridge))
            self._chunks = list(map(_Chunk, self.x.split(step), self.mass.split(step)))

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
        for chunk in self._chunks:
            odds, total, peak = self._odds(chunk.x, chunk.part(theta))
            value += (chunk.mass * (total.log() + peak)).double().sum()
            chunk.add_product(gradient, chunk.x * (chunk.mass / total)[:, None], odds)
        return float(value), gradient

    def curvature(self, theta: Tensor) -> Tensor:
        """The diagonal (m, C) of the Hessian."""
        diagonal = (2 * self.ridge).repeat(len(theta), 1)
        for chunk in self._chunks:
            p = self.probabilities(chunk.x, chunk.part(theta))
            squares = chunk.x * chunk.x * chunk.mass[:, None]
            chunk.add_product(diagonal, squares, p.addcmul_(p, p, value=-1))
        return diagonal

    def _odds(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits = torch.addmm(self.log_multiplicity, x, theta)
        peak = logits.amax(dim=1)
        odds = logits.sub_(peak[:, None]).clamp_(min=_LOWEST_LOGIT).exp_()
        return odds, odds.sum(dim=1), peak


def _by_area(x: Tensor, mass: Tensor, labelled: int) -> list[_Chunk]:
    """Chunks of nearby rows. `x` has the labelled rows first, then pools in spatial order."""
    home = x[labelled:].argmax(dim=0)  # The pool at which each feature peaks.
    chunks = []
    for rows in home[x.argmax(dim=1)].argsort(stable=True).split(_AREA_ROWS):
        features = (x[rows].abs().amax(dim=0) > _FAINT).nonzero()[:, 0]
        chunks.append(_Chunk(x[rows][:, features], mass[rows], features))
    return chunks


def _pool(
    x: NDArray, shares: sparse.csr_array, groups: NDArray
) -> tuple[NDArray, sparse.csr_array]:
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(x), x.dtype), (group, np.arange(len(x)))))
    return (members @ x) / sizes[:, None].astype(x.dtype), members @ shares
