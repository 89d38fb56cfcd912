"""Prediction intervals by conformalised quantile regression (Romano, Patterson and Candès, 2019).

Two linear regressions give the ends of an interval. It is then widened or narrowed, in proportion
to its width, until it holds the wanted share of labels that the regressions did not see.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from beamsim.base.folds import split_folds

LEVEL = 0.9
FEWEST_LABELS = 9
"""With n labels, no interval can be shown to hold more than n/(n + 1) of new receivers."""

# Fitted by hand: the λ of `_quantile`. It gave the best interval score at 30 labels, and costs
# nothing at 300.
_SHRINKAGE_DB = 20.0
# The rest are chosen.
_FOLDS = 10
_NARROWEST_DB = 1.0
_SMOOTHING_DB = 0.4  # The pinball loss is rounded within this of its corner.


@dataclass(frozen=True, eq=False)
class Interval:
    """`coefficients` is (features, 2), for the low and the high end. Feature 0 is the constant."""

    coefficients: NDArray
    stretch: float

    @staticmethod
    def fit(
        features: NDArray,
        target_db: NDArray,
        point_db: NDArray,
        noise_db: NDArray,
        groups: NDArray | None = None,
    ) -> "Interval":
        """From features (labels, features) in dB, and targets with Gaussian errors of `noise_db`.

        Every interval includes its point prediction `point_db` (labels,).
        """
        count = len(target_db)
        unseen = np.empty((count, 2))
        for rows in split_folds(count, _FOLDS, groups):
            rest = np.delete(np.arange(count), rows)
            unseen[rows] = features[rows] @ _ends(features[rest], target_db[rest])
        # Bisect for the stretch that reaches the conformal rank. The count is smooth where labels
        # are noisy, so it need only come within half a label.
        wanted = min(np.ceil(LEVEL * (count + 1) - 1e-9), count) - 0.5
        low, high = -0.5, 100.0
        for _ in range(30):
            middle = (low + high) / 2
            held = _held(*_stretched(unseen, middle, point_db), target_db, noise_db)
            low, high = (middle, high) if held < wanted else (low, middle)
        return Interval(_ends(features, target_db), high)

    def ends(self, features: NDArray, point_db: NDArray) -> tuple[NDArray, NDArray]:
        """The low and the high end (receivers,), which are infinite if labels were too few."""
        return _stretched(features @ self.coefficients, self.stretch, point_db)


def _stretched(ends: NDArray, stretch: float, point_db: NDArray) -> tuple[NDArray, NDArray]:
    centre = ends.mean(axis=1)
    half = (0.5 + stretch) * np.maximum(ends[:, 1] - ends[:, 0], _NARROWEST_DB)
    return np.minimum(centre - half, point_db), np.maximum(centre + half, point_db)


def _held(low: NDArray, high: NDArray, target: NDArray, noise: NDArray) -> float:
    """How many of the noiseless targets lie in their intervals.

    With C(v) the count under noise of variance v, C(0) ≈ 2·C(σ²) − C(2σ²). The first is observed,
    and the second follows by adding the noise once more (Cook and Stefanski, JASA 89, 1994).
    """
    observed = np.sum((low <= target) & (target <= high))
    if not noise.all():
        return float(observed)
    return float(
        2 * observed - np.sum(ndtr((high - target) / noise) - ndtr((low - target) / noise))
    )


def _ends(features: NDArray, target: NDArray) -> NDArray:
    tail = (1 - LEVEL) / 2
    return np.column_stack([_quantile(features, target, level) for level in (tail, 1 - tail)])


def _quantile(features: NDArray, target: NDArray, level: float) -> NDArray:
    """Minimise Σ ρ(y − x·β) + λ·|slopes|²/2, where ρ(r) = |r|/2 + (level − ½)·r.

    Each step bounds |r| by a parabola that touches it at the last residual.
    """
    penalty = np.diag([0] + [_SHRINKAGE_DB] * (features.shape[1] - 1))
    beta = np.zeros(features.shape[1])
    beta[0] = np.quantile(target, level)
    tilt = (level - 0.5) * features.sum(axis=0)
    for _ in range(40):
        weighted = features.T / (2 * np.maximum(np.abs(target - features @ beta), _SMOOTHING_DB))
        beta = np.linalg.solve(weighted @ features + penalty, weighted @ target + tilt)
    return beta
