"""The bundled SS problem, against scikit-learn. Both stop within 0.1% of the optimum."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.utils.extmath import softmax

import beamsim
from _measure import compare, timed
from beamsim.ppi import SoftmaxLoss
from beamsim.ppi.schemes import Weights

# Both solve the same problem, with a row for every position.
with (
    patch("beamsim.training.classifiers.Pools.of", return_value=None),
    patch.object(SoftmaxLoss, "minimise", autospec=True, side_effect=SoftmaxLoss.minimise) as spy,
):
    beamsim.run("etoile", beamsim.RunConfig(schemes=("ss",)), references=False)
loss, data, _ = spy.call_args.args

# scikit-learn knows only the classes that a row names, so both get just those.
named, y = np.unique(np.append(data.y, data.pseudo), return_inverse=True)
x, n = np.vstack([data.x, data.x_unlabelled]), len(data.x)
loss, data = replace(loss, classes=len(named)), replace(data, y=y[:n], pseudo=y[None, n:])
weights = Weights.semi_supervised(n, len(x) - n)


def objective(coef: np.ndarray) -> float:
    coef = coef.astype(float)
    return log_loss(y, softmax(x @ coef)) + loss.ridge * np.sum(coef**2)


def stop_near_the_optimum(intermediate_result: optimize.OptimizeResult) -> None:
    if intermediate_result.fun <= 1.001 * optimum:
        raise StopIteration


def minimize_until_near(
    *args: object, minimize: Callable = optimize.minimize, **options: object
) -> optimize.OptimizeResult:
    return minimize(*args, **{**options, "callback": stop_near_the_optimum})


optimum = objective(replace(loss, tolerance=1e-6).minimise(data, weights).coef)
ours_s, ours = timed(lambda: loss.minimise(data, weights), 2)
peer = LogisticRegression(C=0.5 / (loss.ridge * len(x)), fit_intercept=False, tol=0, max_iter=5000)
with patch("scipy.optimize.minimize", minimize_until_near):
    warnings.simplefilter("ignore", ConvergenceWarning)  # It is stopped on purpose.
    theirs_s, _ = timed(lambda: peer.fit(x, y))
compare("Softmax solve", ours_s, f"scikit-learn, {peer.n_iter_[0]} iterations", theirs_s)
print(
    f"  {x.shape[0]:,} rows, {x.shape[1]} features, {len(named)} classes. Above the optimum: ours "
    f"{objective(ours.coef) / optimum - 1:.3%}, theirs {objective(peer.coef_.T) / optimum - 1:.3%}."
)
