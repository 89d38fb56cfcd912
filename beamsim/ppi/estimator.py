"""Any scheme on any data, with any teacher that has `fit` and `predict`."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.ppi.adaptive import Validation
from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.fitting import fit
from beamsim.ppi.folds import Teach, teach
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import SCHEMES
from beamsim.ppi.squared import SquaredLoss


def intercept(x: NDArray) -> NDArray:
    """The single feature with which the squared loss estimates a mean."""
    return np.ones((len(x), 1))


def from_estimator(teacher: Any, x: NDArray, y: NDArray, x_unlabelled: NDArray) -> Teach:
    """Teach with a fresh copy of an object that has `fit(x, y)` and `predict(x)`."""
    if not (hasattr(teacher, "fit") and hasattr(teacher, "predict")):
        raise PPIError("This scheme needs a teacher with fit(x, y) and predict(x). Give one.")

    def train_and_predict(sets: list[NDArray]) -> Iterator[tuple[NDArray, NDArray]]:
        for held_out in sets:
            model = copy.deepcopy(teacher)
            model.fit(np.delete(x, held_out, axis=0), np.delete(y, held_out, axis=0))
            labels = np.asarray(model.predict(np.concatenate([x[held_out], x_unlabelled])))
            labels = labels.reshape(-1, *y.shape[1:])
            yield labels[: len(held_out)], labels[len(held_out) :]

    return train_and_predict


@dataclass(kw_only=True)
class Estimator:
    """Teachers see the raw inputs, and the loss sees `features(inputs)`.

    `lam` and `kappa` replace the values that a scheme would tune. After `fit` there are `model_`,
    `lambda_` and `kappa_`.

    >>> from sklearn.linear_model import LinearRegression
    >>> x = np.random.default_rng(0).normal(size=(5000, 1))
    >>> mean = Estimator(teacher=LinearRegression(), features=intercept)
    >>> mean.fit(x[:50], 3 + x[:50, 0], x[50:]).model_.coef.round(1)
    array([3.])
    """

    scheme: str = "tuned-cppi"
    loss: Loss = SquaredLoss()  # noqa: RUF009
    teacher: Any = None
    features: Callable[[NDArray], NDArray] = np.asarray
    folds: int = 8
    lam: float | None = None
    kappa: float | None = None
    bootstrap: int = 0
    seed: int = 0

    def fit(self, x: ArrayLike, y: ArrayLike, x_unlabelled: ArrayLike) -> Self:
        if self.scheme not in SCHEMES:
            raise PPIError(f"scheme {self.scheme!r} is unknown. Choose from {', '.join(SCHEMES)}.")
        scheme = SCHEMES[self.scheme].fixing(lam=self.lam, kappa=self.kappa)
        x, y, x_unlabelled = np.asarray(x), np.asarray(y), np.asarray(x_unlabelled)
        data = Data(self.features(x), y, self.features(x_unlabelled))
        validation = None
        if scheme.design != "none":
            teacher = from_estimator(self.teacher, x, y, x_unlabelled)
            options = {"folds": self.folds, "bootstrap": self.bootstrap, "seed": self.seed}
            data = teach(data, scheme.design, teacher, **options)
            validation = Validation(teacher, partial(self._utility, data), self.seed)

        result = fit(scheme, self.loss, data, validation)
        self.model_, self.lambda_, self.kappa_ = result.model, result.lam, result.kappa
        self._data = replace(data, bootstrap=None)
        return self

    def predict(self, x: ArrayLike) -> NDArray:
        return self.model_.predict(self.features(np.asarray(x)))

    def confidence_interval(self, level: float = 0.9) -> tuple[NDArray, NDArray]:
        """Lower and upper bounds of each coefficient, from theorem 1."""
        biased = SCHEMES[self.scheme].design == "all" or self.kappa_ not in (None, 1)
        if biased or not isinstance(self.loss, SquaredLoss):
            raise PPIError(
                "Intervals need the squared loss and an unbiased scheme. "
                "Avoid ss, and kappa below 1."
            )
        return self.loss.interval(self._data, self.model_, self.lambda_ or 0.0, level)

    def _utility(self, data: Data, model: Any, rows: NDArray) -> NDArray:
        miss = model.predict(data.x[rows]) - data.y[rows]
        return -(miss**2) if isinstance(self.loss, SquaredLoss) else miss == 0
