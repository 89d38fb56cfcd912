"""Softmax regression under every scheme, with the loss ℓ = logsumexp(θᵀx) − θ_yᵀx + γ‖θ‖².

Every scheme's weighted sum of such losses collapses to one form:

    F(θ) = Σᵢ aᵢ·logsumexp(θᵀxᵢ) − ⟨T, θ⟩ + γ‖θ‖².

The labels enter only through the m × C matrix T, so K teachers cost the same as one. Classes that
no row names are equal at the optimum, so they share the last column, counted with multiplicity.
Pooled rows have local features, so they are taken area by area, each with only the features that
reach it.

λ needs tr(H⁻¹·C·H⁻¹) for the Hessian H, which is never formed. The trace is the mean of vᵀCv over v
= H⁻¹z for random signs z (Hutchinson, 1989), and conjugate gradients find v. A row's gradient is
the rank-one x ⊗ (p − e_y), so its product with v is cheap.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from beamsim.base.streams import Stream
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.errors import ConvergenceWarning, PPIError
from beamsim.ppi.lbfgs import Lbfgs
from beamsim.ppi.loss import optimal_lambda
from beamsim.ppi.schemes import Weights

# Chosen: the rows of the coarse solves that come first, and of the pilot solve for λ.
_POOLED_ROWS = (1024, 4096)
_PILOT_ROWS = 4096
_PILOT_POOLS = 2048  # Fitted by hand: half as many would put λ a third too high.

_CHUNK_LOGITS = 2_000_000

_LOWEST_LOGIT = -40.0  # Below it, probabilities turn denormal in products and slow them tenfold.

_AREA_ROWS = 128

# Chosen: rows have a length of about 1, so a smaller feature moves a logit by under a hundredth.
_FAINT = 3e-3

# These are chosen.
_PROBE_VALUES = 200_000  # Small problems have few directions to average over, so get more probes.

_CHUNK_ROWS = 512

_RESIDUAL = 3e-2

_MAX_ITERATIONS = 200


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
        sample = data.thinned(self._pilot_rows(data))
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

    def _pilot_rows(self, data: Data) -> int:
        return _PILOT_ROWS if data.sizes is None else _PILOT_POOLS


def _coarse_groups(data: Data, weights: Weights) -> list[NDArray]:
    if data.pools is None or not weights.pseudo:
        return []
    bits = int(data.pools.max()).bit_length()
    return [
        data.pools >> (bits - (rows - 1).bit_length())
        for rows in _POOLED_ROWS
        if 2 * rows <= len(data.pools)
    ]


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
        features = _reaching(x[rows])
        chunks.append(_Chunk(x[rows][:, features], mass[rows], features))
    return chunks


def _reaching(rows: Tensor) -> Tensor:
    """The features that are more than faint at any of these rows."""
    return (rows.abs().amax(dim=0) > _FAINT).nonzero()[:, 0]


def _pool(
    x: NDArray, shares: sparse.csr_array, groups: NDArray
) -> tuple[NDArray, sparse.csr_array]:
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    members = sparse.csr_array((np.ones(len(x), x.dtype), (group, np.arange(len(x)))))
    return (members @ x) / sizes[:, None].astype(x.dtype), members @ shares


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
    signs = np.random.default_rng([seed, Stream.HESSIAN_PROBES]).choice(
        [-1.0, 1.0], (probes, *coef.shape)
    )
    # A shared column of multiplicity r has √r times its own length in the full parameter space.
    solved = _solve_hessian(labelled, theta, labelled.tensor(signs * np.sqrt(columns.multiplicity)))

    def project(x: NDArray, labels: NDArray) -> NDArray:
        # Pooled rows come in spatial order, so few features reach one chunk of very many.
        local = data.sizes is not None and len(x) > _PILOT_ROWS
        parts = []
        for start in range(0, len(x), _CHUNK_ROWS):
            rows = labelled.tensor(x[start : start + _CHUNK_ROWS])
            shares = columns.shares(labels[:, start : start + _CHUNK_ROWS]).toarray()
            features = _reaching(rows) if local else slice(None)
            rows = rows[:, features]
            residual = labelled.probabilities(rows, theta[features]) - labelled.tensor(shares)
            parts.append(((rows @ solved[:, features]) * residual).sum(dim=2).T)
        return torch.cat(parts).cpu().double().numpy()

    sample = data.bootstrap or data
    held_out = sample.held_out_labels()
    pseudo = sample.pseudo_labels()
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
