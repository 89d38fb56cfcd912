import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier

from beamsim.ppi import Estimator, PPIError, SoftmaxLoss, SquaredLoss, intercept
from beamsim.ppi.data import Data
from beamsim.ppi.estimator import from_estimator
from beamsim.ppi.fitting import Validation, _nested_folds, _with_whole_teacher
from beamsim.ppi.folds import held_out_sets, teach
from beamsim.ppi.schemes import PAPER_SCHEMES, SCHEMES, Weights
from naive import scheme_loss, squared_rows

# ppi-python would compile for longer than it runs.
with warnings.catch_warnings(action="ignore"), mock.patch("numba.config.DISABLE_JIT", True):
    import ppi_py

SLOPES = np.array([1.0, -0.5, 1.5])


def sample(n=100, big_n=2000, seed=0, noise=1.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n + big_n, 3))
    return x[:n], 4 + x[:n] @ SLOPES + noise * rng.normal(size=n), x[n:]


def two_features(x):
    return np.column_stack([np.ones(len(x)), x[:, :2]])


class Formula:
    """A teacher that learns nothing."""

    def __init__(self, function):
        self.predict = function

    def fit(self, x, y):
        return self


class Shrunk:
    """A quick teacher with a bias."""

    def fit(self, x, y):
        self.slopes = 0.6 * np.linalg.lstsq(x, y - y.mean())[0]

    def predict(self, x):
        return 3 + x @ self.slopes


def taught(design, features, teacher=None, **sizes):
    x, y, others = sample(**sizes)
    forest = teacher or RandomForestRegressor(5, random_state=0)
    return teach(
        Data(features(x), y, features(others)), design, from_estimator(forest, x, y, others)
    )


@pytest.mark.parametrize("name", PAPER_SCHEMES)
def test_the_closed_form_minimises_the_papers_loss(name):
    scheme = SCHEMES[name].fixing(lam=0.4)
    data = taught(scheme.design, two_features)
    model = SquaredLoss(0.1).minimise(data, scheme.weights(len(data.x), len(data.x_unlabelled)))
    theta = torch.tensor(model.coef, requires_grad=True)
    loss = scheme_loss(name, squared_rows, theta, data, 0.4) + 0.1 * theta.square().sum()
    assert torch.autograd.grad(loss, theta)[0].abs().max() < 1e-10


@pytest.mark.parametrize("lam", [0.0, 0.4, 1.0])
def test_the_mean_and_its_interval_are_ppi_pythons(lam):
    data = taught("half", intercept)
    model = SquaredLoss().minimise(data, Weights.powered(lam))
    labels = (data.y, data.held_out, data.pseudo[0])
    np.testing.assert_allclose(model.coef, ppi_py.ppi_mean_pointestimate(*labels, lam=lam))
    ours = SquaredLoss().interval(data, model, lam, 0.9)
    np.testing.assert_allclose(ours, ppi_py.ppi_mean_ci(*labels, alpha=0.1, lam=lam))


def test_lambda_for_the_mean_is_ppi_pythons():
    data = taught("half", intercept, n=2000, noise=2)
    ours = SquaredLoss().minimise(data, Weights.powered(SquaredLoss().optimal_lambda(data)))
    theirs = ppi_py.ppi_mean_pointestimate(data.y, data.held_out, data.pseudo[0])
    np.testing.assert_allclose(ours.coef, theirs, atol=2e-3)


def test_cross_prediction_is_ppi_pythons():
    data = taught("folds", intercept)
    model = SquaredLoss().minimise(data, Weights.powered(1))
    labels = (data.y, data.held_out, data.pseudo.T)
    np.testing.assert_allclose(model.coef, ppi_py.crossppi_mean_pointestimate(*labels))
    ours = np.ravel(SquaredLoss().interval(data, model, 1, 0.9))
    np.testing.assert_allclose(ours, np.ravel(ppi_py.crossppi_mean_ci(*labels, alpha=0.1)), 1e-3)


def test_least_squares_is_close_to_ppi_pythons():
    """It adds two separate fits where we solve one, so the two differ by O(1/n)."""
    data = taught("half", two_features, n=4000, big_n=8000)
    model = SquaredLoss().minimise(data, Weights.powered(1))
    theirs = ppi_py.ppi_ols_ci(
        data.x, data.y, data.held_out, data.x_unlabelled, data.pseudo[0], alpha=0.1, lam=1
    )
    np.testing.assert_allclose(SquaredLoss().interval(data, model, 1, 0.9), theirs, atol=0.01)


@pytest.mark.parametrize("scheme", ["erm", "ppi", "tuned-ppi", "cppi", "tuned-cppi"])
@pytest.mark.parametrize(("features", "truth"), [(intercept, [4]), (two_features, [4, 1, -0.5])])
def test_90_percent_intervals_cover_about_90_percent(scheme, features, truth):
    covered = []
    for seed in range(400):
        estimator = Estimator(scheme=scheme, teacher=Shrunk(), features=features, folds=5)
        low, high = estimator.fit(*sample(200, 1000, seed)).confidence_interval(0.9)
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.045)


@pytest.mark.parametrize("bootstrap", [0, 5])
def test_lambda_follows_the_teachers_worth(bootstrap):
    def tuned(teacher):
        estimator = Estimator(teacher=teacher, features=intercept, bootstrap=bootstrap)
        return estimator.fit(*sample(4000, 8000, noise=0)).lambda_

    assert tuned(Formula(lambda x: 4 + x @ SLOPES)) == pytest.approx(1 / 1.5, abs=0.05)
    assert tuned(Formula(lambda x: 3 * np.sin(1e4 * x[:, 0]))) < 0.05
    assert tuned(DummyRegressor(strategy="constant", constant=1.1)) == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_classifies_with_any_teacher(scheme):
    x, y, others = sample(noise=0.2)
    loss, teacher = SoftmaxLoss(classes=2, ridge=1e-3), KNeighborsClassifier(3)
    estimator = Estimator(scheme=scheme, loss=loss, teacher=teacher)
    predicted = estimator.fit(x, (y > 4).astype(int), others).predict(others)
    assert np.mean(predicted == (others @ SLOPES > 0)) > 0.85


def test_the_adaptive_scheme_trusts_a_good_teacher_and_not_a_wrong_one():
    def chosen(function):
        def many(x):
            return np.cos(x @ np.random.default_rng(0).normal(size=(3, 40)) / 2 + np.arange(40))

        estimator = Estimator(scheme="adaptive-cppi", teacher=Formula(function), features=many)
        estimator.loss = SquaredLoss(1e-3)
        return estimator.fit(*sample())

    good, wrong = chosen(lambda x: 4 + x @ SLOPES), chosen(lambda x: -4 - 3 * x @ SLOPES)
    assert good.lambda_ == 1
    assert good.kappa_ < 1
    assert wrong.lambda_ < 0.1
    assert wrong.kappa_ == 1


@pytest.mark.parametrize(
    ("kappa", "share"), [(1, 0), (0.5, 0.5), (0.2, 0.5), (0.02, 0.5), (0, 0.5)]
)
@pytest.mark.parametrize("members", [(), (2,)])
def test_a_teacher_with_every_label_gives_at_most_half_of_the_labels(kappa, share, members):
    x, sizes = np.zeros((3, 1)), np.full(3, 9) if members else None
    data = Data(x, np.zeros(3), x, pseudo=np.zeros((8, 3, *members)), sizes=sizes)
    ones = np.ones((3, *(8 * count for count in members)))
    mixed = _with_whole_teacher(data, lambda sets: [(np.zeros(0), ones)], kappa)
    assert mixed.pseudo.mean() == pytest.approx(share)


@pytest.mark.parametrize("transductive", [False, True])
def test_the_labels_that_judge_the_adaptive_scheme_never_train_it(transductive):
    x, y, others = (part[:40] for part in sample())

    def first_part(labels):
        teacher = from_estimator(LinearRegression(), x, labels, others)
        validation = Validation(teacher, None, transductive=transductive)
        return next(_nested_folds(Data(x, labels, others), validation))

    rows, honest = first_part(y)
    _, changed = first_part(y + 100 * np.isin(np.arange(40), rows))
    for name in ("y", "held_out", "pseudo"):
        np.testing.assert_allclose(getattr(changed, name), getattr(honest, name))
    assert np.isin(x[rows], honest.x_unlabelled).all() == transductive


@given(rows=st.integers(8, 200), folds=st.integers(2, 8), seed=st.integers(0, 99))
def test_no_teacher_predicts_a_row_that_it_saw(rows, folds, seed):
    class Remembers:
        def fit(self, x, y):
            self.seen = x[:, 0]

        def predict(self, x):
            return np.isin(x[:, 0], self.seen) + 2 * x[:, 0]

    x, others = np.arange(rows)[:, None], np.array([[-1]])
    teacher = from_estimator(Remembers(), x, x[:, 0], others)
    for design, kept in (("folds", rows), ("half", (rows + 1) // 2)):
        data = teach(Data(x, x[:, 0], others), design, teacher, folds=folds, seed=seed)
        assert len(data.x) == kept
        np.testing.assert_array_equal(data.held_out, 2 * data.y)
    assert np.ptp([len(s) for s in held_out_sets("folds", rows, folds, seed)]) <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 2}, "lambda is 2"),
        ({"lam": float("nan")}, "lambda is nan"),
        ({"scheme": "cpi"}, "unknown"),
        ({"folds": 101}, "101 folds"),
        ({"teacher": None}, "needs a teacher"),
        ({"teacher": Formula(lambda x: np.full(len(x), np.nan))}, "NaN"),
        ({"loss": SoftmaxLoss(3, 0.1)}, "whole numbers"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(PPIError, match=message):
        Estimator(**{"teacher": Shrunk(), **options}).fit(*sample())


def test_a_biased_scheme_gives_no_interval():
    with pytest.raises(PPIError, match="unbiased"):
        Estimator(scheme="ss", teacher=Shrunk()).fit(*sample()).confidence_interval()


@pytest.mark.parametrize("ridge", [0, 0.5])
def test_an_intercept_is_fitted_as_in_scikit_learn(ridge):
    x, y, others = sample()
    line = Estimator(scheme="erm", loss=SquaredLoss(ridge), fit_intercept=True)
    line.fit(x + 3, y, others + 3)
    theirs = Ridge(ridge * len(x)).fit(x + 3, y)
    np.testing.assert_allclose(line.model_.coef, [*theirs.coef_, theirs.intercept_])
    np.testing.assert_allclose(line.predict(others[:5]), theirs.predict(others[:5]))


def test_intervals_hold_the_slopes_and_the_intercept():
    x, y, others = sample()
    line = Estimator(teacher=LinearRegression(), fit_intercept=True).fit(x + 3, y, others + 3)
    low, high = line.confidence_interval(0.999)
    truth = [*SLOPES, 4 - 3 * SLOPES.sum()]
    assert (low < truth).all()
    assert (high > truth).all()
    assert (high - low)[:3].max() < 1
