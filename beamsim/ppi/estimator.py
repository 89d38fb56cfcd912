"""Any scheme on any data, with any teacher that has `fit` and `predict`."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.errors import PPIError
from beamsim.ppi.fitting import Validation, fit
from beamsim.ppi.folds import Teach, teach
from beamsim.ppi.loss import Loss
from beamsim.ppi.schemes import SCHEMES
from beamsim.ppi.squared import SquaredLoss


def intercept(x: NDArray) -> NDArray:
    """The single feature with which the squared loss estimates a mean.

    Parameters
    ----------
    x : ndarray, shape (rows, ...)

    Returns
    -------
    ndarray, shape (rows, 1)
        Ones.
    """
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
    """Fit a model to few labels and many unlabelled inputs, under any scheme.

    Parameters
    ----------
    scheme : str
        How true labels and pseudo-labels are weighed, such as "erm", "ppi" or "tuned-cppi".
    loss : SquaredLoss, SoftmaxLoss or NetworkLoss
        The model and what it minimises.
    teacher : object with fit(x, y) and predict(x)
        Makes the pseudo-labels from the raw inputs. It is copied for each fit. "erm" needs none.
    features : callable
        Turns inputs into what the loss sees, of shape (rows, features).
    fit_intercept : bool
        Add a constant as the last feature, which the squared loss's ridge spares. It is off by
        default, unlike in scikit-learn, so a line then passes through the origin.
    folds : int
        The K of cross-prediction.
    lam, kappa : float, optional
        Replace the λ and κ that a scheme would tune.
    bootstrap : int
        Teachers on resampled labels, from which λ is tuned. With 0 the folds' teachers serve.
    seed : int
        One seed gives one result.

    Attributes
    ----------
    model_ : object with predict(features)
        Under the squared loss, ``model_.coef`` holds the coefficients, with any intercept last.
    lambda_, kappa_ : float or None
        The values used, where the scheme has them.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> x = np.random.default_rng(0).normal(size=(5000, 1))
    >>> mean = Estimator(teacher=LinearRegression(), features=intercept)
    >>> mean.fit(x[:50], 3 + x[:50, 0], x[50:]).model_.coef.round(1)
    array([3.])
    >>> line = Estimator(teacher=LinearRegression(), fit_intercept=True)
    >>> line.fit(x[:50], 4 + x[:50, 0], x[50:]).model_.coef.round(1)
    array([1., 4.])
    """

    scheme: str = "tuned-cppi"
    loss: Loss = SquaredLoss()  # noqa: RUF009
    teacher: Any = None
    features: Callable[[NDArray], NDArray] = np.asarray
    fit_intercept: bool = False
    folds: int = 8
    lam: float | None = None
    kappa: float | None = None
    bootstrap: int = 0
    seed: int = 0

    def fit(self, x: ArrayLike, y: ArrayLike, x_unlabelled: ArrayLike) -> Self:
        """Train the teachers, tune the scheme and solve.

        Parameters
        ----------
        x : array_like, shape (n, ...)
            The labelled inputs.
        y : array_like, shape (n,) or (n, outputs)
            Their labels.
        x_unlabelled : array_like, shape (N, ...)
            Further inputs from the same population.

        Returns
        -------
        Estimator
            Itself.

        Raises
        ------
        PPIError
            If the scheme is unknown or lacks its teacher, or the shapes disagree.
        """
        if self.scheme not in SCHEMES:
            raise PPIError(f"scheme {self.scheme!r} is unknown. Choose from {', '.join(SCHEMES)}.")
        scheme = SCHEMES[self.scheme].fixing(lam=self.lam, kappa=self.kappa)
        x, y, x_unlabelled = np.asarray(x), np.asarray(y), np.asarray(x_unlabelled)
        data = Data(self._features(x), y, self._features(x_unlabelled))
        validation = None
        if scheme.design != "none":
            teacher = from_estimator(self.teacher, x, y, x_unlabelled)
            options = {"folds": self.folds, "bootstrap": self.bootstrap, "seed": self.seed}
            data = teach(data, scheme.design, teacher, **options)
            validation = Validation(teacher, partial(self._utility, data), self.seed)

        result = fit(scheme, self._loss(), data, validation)
        self.model_, self.lambda_, self.kappa_ = result.model, result.lam, result.kappa
        self._data = replace(data, bootstrap=None)
        return self

    def predict(self, x: ArrayLike) -> NDArray:
        """Apply the fitted model.

        Parameters
        ----------
        x : array_like, shape (rows, ...)
            Raw inputs.

        Returns
        -------
        ndarray, shape (rows,) or (rows, outputs)
        """
        return self.model_.predict(self._features(np.asarray(x)))

    def confidence_interval(self, level: float = 0.9) -> tuple[NDArray, NDArray]:
        """Bound each coefficient, by theorem 1.

        Parameters
        ----------
        level : float
            The chance that an interval holds its coefficient.

        Returns
        -------
        lower, upper : ndarray
            Shaped as ``model_.coef``.

        Raises
        ------
        PPIError
            Unless the loss is squared and the scheme unbiased.
        """
        loss = self._loss()
        biased = SCHEMES[self.scheme].design == "all" or self.kappa_ not in (None, 1)
        if biased or not isinstance(loss, SquaredLoss):
            raise PPIError(
                "Intervals need the squared loss and an unbiased scheme. "
                "Avoid ss, and kappa below 1."
            )
        return loss.interval(self._data, self.model_, self.lambda_ or 0.0, level)

    def _features(self, x: NDArray) -> NDArray:
        features = self.features(x)
        return np.column_stack([features, intercept(x)]) if self.fit_intercept else features

    def _loss(self) -> Loss:
        if self.fit_intercept and isinstance(self.loss, SquaredLoss):
            return replace(self.loss, spare_last=True)
        return self.loss

    def _utility(self, data: Data, model: Any, rows: NDArray) -> NDArray:
        miss = model.predict(data.x[rows]) - data.y[rows]
        return -(miss**2) if isinstance(self.loss, SquaredLoss) else miss == 0
