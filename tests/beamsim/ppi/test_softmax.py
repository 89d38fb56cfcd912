from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

from beamsim.ppi import ConvergenceWarning, SoftmaxLoss
from beamsim.ppi.data import NamedClasses, pool_rows
from beamsim.ppi.schemes import PAPER_SCHEMES, SCHEMES, Weights
from beamsim.ppi.softmax import Objective
from naive import classes_problem, dense_lambda, scheme_loss, softmax_rows

RIDGE, TOTAL = 0.01, 7  # The data names 4 of the 7 classes.


def expand(coef, total=TOTAL):
    """From named classes 0, 1, ... and one shared column, to a column for each class."""
    return coef[:, np.arange(total).clip(max=coef.shape[1] - 1)]


def naive(name, coef, data, lam):
    theta = expand(coef)
    return scheme_loss(name, softmax_rows, theta, data, lam) + RIDGE * theta.square().sum()


def weights_of(name, data, lam):
    return SCHEMES[name].fixing(lam=lam).weights(len(data.x), len(data.x_unlabelled))


@pytest.mark.parametrize("name", PAPER_SCHEMES)
@given(seed=st.integers(0, 999), lam=st.floats(0, 1))
def test_the_collapsed_loss_and_gradient_are_the_papers(name, seed, lam):
    data = classes_problem(SCHEMES[name].design, n=80, big_n=50, seed=seed)
    columns = NamedClasses(np.arange(4), TOTAL)
    coef = torch.tensor(np.random.default_rng(seed).normal(size=(3, 5)))
    value, gradient = Objective(data, weights_of(name, data, lam), columns, RIDGE)(coef)
    expected = naive(name, coef.requires_grad_(), data, lam)
    assert value == pytest.approx(expected.item(), rel=1e-10)
    np.testing.assert_allclose(gradient, torch.autograd.grad(expected, coef)[0], atol=1e-10)


@pytest.mark.parametrize("name", PAPER_SCHEMES)
def test_the_solution_is_stationary_in_the_full_parameter_space(name):
    data = classes_problem(SCHEMES[name].design)
    model = SoftmaxLoss(TOTAL, RIDGE, tolerance=1e-14).minimise(data, weights_of(name, data, 0.4))
    theta = torch.tensor(expand(model.coef), requires_grad=True)
    assert torch.autograd.grad(naive(name, theta, data, 0.4), theta)[0].abs().max() < 1e-6


def test_erm_is_logistic_regression():
    data = classes_problem("none", n=200)
    ours = SoftmaxLoss(4, RIDGE, tolerance=1e-14).minimise(data, Weights.powered(0))
    theirs = LogisticRegression(C=1 / (2 * RIDGE * 200), fit_intercept=False, tol=1e-12)
    np.testing.assert_allclose(ours.coef, theirs.fit(data.x, data.y).coef_.T, atol=1e-5)


def test_pooled_rows_change_the_start_and_not_the_answer():
    data = classes_problem("folds", big_n=9000)
    loss, weights = SoftmaxLoss(4, RIDGE, tolerance=1e-13), Weights.powered(0.7)
    pooled = loss.minimise(replace(data, pools=pool_rows(data.x_unlabelled)), weights)
    np.testing.assert_allclose(pooled.coef, loss.minimise(data, weights).coef, atol=1e-5)


def test_a_solve_that_does_not_converge_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        SoftmaxLoss(4, 1e-6, tolerance=1e-12, max_iterations=2).minimise(
            classes_problem("none"), Weights.powered(0)
        )


@pytest.mark.parametrize(("accuracy", "total"), [(0.3, 4), (0.5, TOTAL), (0.8, 40)])
def test_lambda_is_close_to_the_dense_formula(accuracy, total):
    data = classes_problem("folds", n=300, big_n=900, accuracy=accuracy)
    pilot = SoftmaxLoss(total, RIDGE, tolerance=1e-12).minimise(data, Weights.powered(1))
    expected = dense_lambda(data, expand(pilot.coef, total), RIDGE)
    assert 0.05 < expected < 0.95
    assert SoftmaxLoss(total, RIDGE).optimal_lambda(data) == pytest.approx(expected, abs=0.03)


def test_lambda_for_a_useless_and_a_perfect_teacher():
    useless, perfect = (classes_problem("folds", n=1500, big_n=3000, accuracy=a) for a in (0, 1))
    assert SoftmaxLoss(4, RIDGE).optimal_lambda(useless) < 0.1
    assert SoftmaxLoss(4, RIDGE).optimal_lambda(perfect) == pytest.approx(1 / 1.5, abs=0.07)


def test_the_powered_losses_are_unbiased_and_ss_is_not():
    coef = torch.tensor(np.random.default_rng(0).normal(size=(3, 4)))
    population = classes_problem("none", n=400_000)
    risk = float(softmax_rows(coef, population.x, population.y).mean())
    for name in PAPER_SCHEMES:
        values = []
        for seed in range(300):
            data = classes_problem(SCHEMES[name].design, accuracy=0.5, seed=seed)
            objective = Objective(
                data, weights_of(name, data, 0.4), NamedClasses(np.arange(4), 4), 0
            )
            values.append(objective(coef)[0])
        standard_errors = abs(np.mean(values) - risk) / (np.std(values) / np.sqrt(len(values)))
        assert standard_errors > 20 if name == "ss" else standard_errors < 3.5, name
