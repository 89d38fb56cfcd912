"""Mean estimation and linear regression (section VI).

Y = μ + Xᵀβ + z, with X ~ N(0, I_d), β = Rσ/√2·(1, ..., 1), z ~ N(0, σ²(1 − R²)) and σ = 2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.estimator import from_estimator, intercept
from beamsim.ppi.fitting import fit
from beamsim.ppi.folds import teach
from beamsim.ppi.schemes import PAPER_SCHEMES, SCHEMES, Design
from beamsim.ppi.squared import SquaredLoss
from beamsim.studies.study import Layout, Point, Published, Study, Values

_SIGMA, _UNLABELLED, _FOLDS, _TREES = 2.0, 10_000, 5, 25


@dataclass(frozen=True)
class SyntheticStudy(Study):
    """`task` is "mean" (d = 2, μ = 4) or "regression" (d = 3, μ = 0, on the first two features)."""

    task: str
    sizes: tuple[int, ...]
    r_squared: tuple[float, ...]
    trials: int
    seed: int = 0
    published: Published | None = None

    def identity(self) -> dict[str, Any]:
        constants = {"unlabelled": _UNLABELLED, "folds": _FOLDS, "trees": _TREES}
        return {
            "task": self.task,
            "n": self.sizes,
            "r2": self.r_squared,
            "trials": self.trials,
            "seed": self.seed,
            **constants,
        }

    def layout(self) -> Layout:
        title = "Mean estimation" if self.task == "mean" else "Linear regression"
        return Layout(title, {"n": "Labelled rows n", "r2": "R²"}, {"mse": "Mean squared error"})

    def batches(self) -> list[list[Point]]:
        return [
            [
                {"n": n, "r2": r2, "scheme": s, "trial": trial}
                for n in self.sizes
                for r2 in self.r_squared
                for s in PAPER_SCHEMES
            ]
            for trial in range(self.trials)
        ]

    def worker(self) -> Callable[[Point], Values]:
        taught = cache(self._taught)

        def compute(point: Point) -> Values:
            scheme, loss = SCHEMES[point["scheme"]], SquaredLoss()
            data = taught(point["n"], point["r2"], point["trial"], scheme.design)
            result = fit(scheme, loss, data)
            truth = 4.0 if self.task == "mean" else _slope(point["r2"])
            low, high = loss.interval(data, result.model, result.lam or 0.0, 0.9)
            covered = (
                None if scheme.design == "all" else float(np.mean((low <= truth) & (truth <= high)))
            )
            return {
                "mse": float(np.sum((result.model.coef - truth) ** 2)),
                "covered_90": covered,
                "lambda": result.lam,
            }

        return compute

    def _taught(self, n: int, r2: float, trial: int, design: Design) -> Data:
        from sklearn import config_context
        from sklearn.ensemble import RandomForestRegressor

        rng = np.random.default_rng([self.seed, trial, n])
        mean = self.task == "mean"
        x = rng.normal(size=(n + _UNLABELLED, 2 if mean else 3))
        x[n:] = x[n:][np.lexsort((x[n:, 1], x[n:, 0].round(1)))]  # Trees answer faster in order.
        y = (
            4.0 * mean
            + _slope(r2) * x[:n].sum(axis=1)
            + _SIGMA * np.sqrt(1 - r2) * rng.normal(size=n)
        )
        features: NDArray = intercept(x) if mean else x[:, :2]
        forest = RandomForestRegressor(_TREES, random_state=int(rng.integers(2**31)))
        teacher = from_estimator(forest, x[:n], y, x[n:])
        data = Data(features[:n], y, features[n:])
        with config_context(assume_finite=True, skip_parameter_validation=True):
            return teach(data, design, teacher, folds=_FOLDS, seed=trial)


def _slope(r_squared: float) -> float:
    return float(np.sqrt(r_squared / 2) * _SIGMA)
