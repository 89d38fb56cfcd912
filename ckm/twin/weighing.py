"""How far to believe the twin, from labels that the joined map was not given.

A bundle's chance is a logistic regression on its evidence. The trust τ maximises

    Σᵢ log(τ·Pᵢ(joined) + (1 − τ)·Pᵢ(labels' map alone)) + m·log τ,

where Pᵢ is the likelihood of which bundles label i measured. The m imagined labels in the twin's
favour make a few real ones lean on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ckm.survey import Survey
from ckm.twin.bundles import Bundles, as_measured, turned
from ckm.twin.joining import Joined
from ckm.twin.witnesses import agreement, audible, levels_db

PRIOR = np.array([-2.5, 1.5, 1.5, 1, 0, 0, 1, 0.5, -1, 0, 0.5, 0, -1, 0.7, 0, 0, 0])
"""Coefficients before any label, in the order of the evidence."""

_FAVOUR = 2.0  # m.
_SHRINKAGE = 20.0
_SUREST = 0.98


@dataclass(frozen=True, eq=False)
class Weights:
    """`blend` is how far a path that both maps have moves to the labels' direction, and gain."""

    coefficients: NDArray
    blend: NDArray
    trust: NDArray

    @staticmethod
    def prior() -> "Weights":
        return Weights(PRIOR, np.full(2, 0.5), np.ones(1))

    def apply(self, joined: Joined, mirror_axis: NDArray | None) -> Bundles:
        paths = joined.paths
        return Bundles(
            departure=turned(paths.departure, self.blend[0] * joined.step, mirror_axis),
            arrival=paths.arrival,
            level_db=paths.level_db + self.blend[1] * joined.rise_db,
            chance=expit(joined.evidence @ self.coefficients) * joined.real,
        )


@dataclass(frozen=True, eq=False)
class Outcome:
    """(labels, bundles): whether each was `found`, its `weight`, and the step to the label's."""

    found: NDArray
    weight: NDArray
    miss: NDArray
    miss_db: NDArray

    @staticmethod
    def of(joined: Joined, held_out: Survey) -> "Outcome":
        axis = held_out.mirror_axis
        paths, measured_db = Weights.prior().apply(joined, axis), levels_db(held_out.paths.power)
        measured = as_measured(held_out.paths.departure, axis)
        found, match = agreement(
            as_measured(paths.departure, axis), paths.level_db, measured, measured_db
        )
        rows = np.arange(len(match))[:, None], match
        return Outcome(
            found=found,
            weight=joined.real * audible(paths.level_db, measured_db.max(axis=1, keepdims=True)),
            miss=measured[rows] - as_measured(joined.paths.departure, axis),
            miss_db=measured_db[rows] - joined.paths.level_db,
        )


def fit_weights(folds: Sequence[tuple[Joined, Survey]]) -> Weights:
    """Each fold pairs held-out labels with what the other labels and the twin made of them."""
    outcomes = [Outcome.of(*fold) for fold in folds]
    found, weight, miss, miss_db = (
        np.concatenate([vars(outcome)[name] for outcome in outcomes]) for name in vars(outcomes[0])
    )
    evidence, step, rise_db = (
        np.concatenate([vars(joined)[name] for joined, _ in folds])
        for name in ("evidence", "step", "rise_db")
    )
    alone = np.concatenate([joined.paths.chance for joined, _ in folds])

    def log_likelihood(chance: NDArray) -> NDArray:
        chance = chance.clip(1 - _SUREST, _SUREST)
        return (weight * (found * np.log(chance) + (1 - found) * np.log1p(-chance))).sum(axis=1)

    # The prior's coefficients are judged, since fitted ones would hide a wrong twin.
    advantage = log_likelihood(expit(evidence @ PRIOR)) - log_likelihood(alone)
    sure = weight * found
    blend = [_slope(step, miss, sure[..., None]), _slope(rise_db, miss_db, sure)]
    coefficients = fit_coefficients(
        evidence.reshape(-1, len(PRIOR)), found.ravel(), weight.ravel(), PRIOR, _SHRINKAGE
    )
    return Weights(coefficients, np.array(blend), np.array([_mixture_weight(advantage)]))


def fit_coefficients(
    features: NDArray, seen: NDArray, weight: NDArray, prior: NDArray, shrinkage: float
) -> NDArray:
    features, coefficients = features.astype(float), prior.copy()
    inverse = np.linalg.inv((features.T * weight) @ features / 4 + shrinkage * np.eye(len(prior)))
    for _ in range(100):
        gradient = (weight * (expit(features @ coefficients) - seen)) @ features
        coefficients -= inverse @ (gradient + shrinkage * (coefficients - prior))
    return coefficients


def _slope(x: NDArray, y: NDArray, weight: NDArray) -> float:
    """Weighted least squares through 0, within 0 to 1. With no data it is the prior's half."""
    return float(np.clip(((weight * x * y).sum() + 5e-7) / ((weight * x * x).sum() + 1e-6), 0, 1))


def _mixture_weight(log_ratio: NDArray) -> float:
    """τ by expectation maximisation."""
    ratio, trust = np.exp(log_ratio.clip(-30, 30)), 0.5
    for _ in range(200):
        belongs = trust * ratio / (trust * ratio + 1 - trust)
        trust = (belongs.sum() + _FAVOUR) / (len(ratio) + _FAVOUR)
    return float(trust)
