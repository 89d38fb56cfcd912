"""One trial of the paper's preset against the paper's equations, written out densely.

The paper leaves the folds, the landmarks and the training of a map open, so those are shared.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.linalg import fractional_matrix_power
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

import dense
from beamsim import RunConfig
from beamsim.evaluation.trial import Trial
from beamsim.ppi import NetworkLoss, SoftmaxLoss
from beamsim.ppi.folds import held_out_sets
from beamsim.ppi.schemes import PAPER_SCHEMES, SCHEMES
from beamsim.simulator.truth import truth_of
from beamsim.training import teachers
from naive import dense_lambda, scheme_loss, softmax_rows

pytestmark = pytest.mark.slow
RIDGE, SCALE_M, ARRAY = 1e-3, 70.0, (3, 2)
CONFIG = RunConfig(
    preset="paper", antennas="3x2", n=90, folds=3, features=10, ridge=RIDGE, length_scale_m=SCALE_M
)
BEAMS = dense.codebook(*ARRAY)


def gains(paths):
    return dense.gains(dense.channels(paths, ARRAY), BEAMS, np.ones((1, 1)))


@pytest.fixture(scope="module")
def trial(town):
    truth = truth_of(town[::2], CONFIG)
    return truth, Trial(truth, CONFIG, 0)


def solve(name, data, lam):
    def objective(values):
        theta = torch.tensor(values.reshape(-1, len(BEAMS)), requires_grad=True)
        loss = scheme_loss(name, softmax_rows, theta, data, lam) + RIDGE * theta.square().sum()
        return loss.item(), torch.autograd.grad(loss, theta)[0].numpy().ravel()

    start = np.zeros(data.x.shape[1] * len(BEAMS))
    return minimize(objective, start, jac=True, method="L-BFGS-B").x.reshape(-1, len(BEAMS))


@pytest.mark.parametrize("name", PAPER_SCHEMES)
def test_a_trial_agrees_with_the_papers_equations(name, trial):
    truth, trial = trial
    outcome, task = trial.run(name), trial.tasks[""]
    labelled, others = truth.site[trial.split.labelled], truth.site[trial.split.unlabelled]

    landmarks = outcome.rule.features.landmarks + labelled.positions_m.mean(axis=0)

    def kernel(points):
        return np.exp(-cdist(points, landmarks, "sqeuclidean") / (2 * SCALE_M**2))

    whitening = fractional_matrix_power(kernel(landmarks), -0.5)
    x, y = kernel(labelled.positions_m) @ whitening, gains(labelled.paths).argmax(axis=1)
    data = SimpleNamespace(x=x, y=y, x_unlabelled=kernel(others.positions_m) @ whitening)
    if sets := held_out_sets(SCHEMES[name].design, len(x), CONFIG.folds, task.options.seed):
        role = "fold teacher" if len(sets) > 1 else "lone teacher"
        maps = teachers._maps_without(task, "mlp", sets, role)
        assert maps[0].hidden == (128, 256, 1024)
        assert np.angle(maps[0].predict(others.positions_m).gain).any()

        def f(model, positions_m):
            return gains(model.predict(positions_m)).argmax(axis=1)

        data.pseudo = np.stack([f(model, others.positions_m) for model in maps])
        if name != "ss":
            data.x, data.y = x[np.concatenate(sets)], y[np.concatenate(sets)]
            held_out = (f(m, labelled.positions_m[r]) for m, r in zip(maps, sets, strict=True))
            data.held_out = np.concatenate(list(held_out))

    theta = solve(name, data, 1)
    if name.startswith("tuned"):
        lam = np.clip(dense_lambda(data, theta, RIDGE), 0, 1)
        assert outcome.values["lambda"] == pytest.approx(lam, abs=0.03)
        theta = solve(name, data, outcome.values["lambda"])
    # Two beams can be equally likely, so the chosen one's logit is compared, and not its number.
    logits, rows = data.x_unlabelled @ theta, np.arange(len(others))
    assert np.mean(logits.max(axis=1) - logits[rows, outcome.chosen] < 0.02) > 0.98
    snr = gains(others.paths)[rows, outcome.chosen] * 10 ** (114 / 10)
    assert outcome.values["capacity"] == pytest.approx(np.log2(1 + snr).mean(), rel=1e-4)


@pytest.mark.parametrize(("selector", "loss"), [("softmax", SoftmaxLoss), ("mlp", NetworkLoss)])
def test_the_tuned_scheme_reuses_the_solve_at_lambda_one(selector, loss, trial, monkeypatch):
    network = {"features": None, "ridge": None, "length_scale_m": None, "steps": 20}
    config = replace(CONFIG, selector=selector, **(network if selector == "mlp" else {}))
    solved, minimise = [], loss.minimise
    alone = Trial(trial[0], config, 0).run("tuned-cppi")
    shared = Trial(trial[0], config, 0)

    def counting(self, data, weights, start=None):
        solved.append(weights.pseudo)
        return minimise(self, data, weights, start)

    counting.__qualname__ = "counting"  # The memo takes no closures.
    monkeypatch.setattr(loss, "minimise", counting)
    shared.run("cppi")
    after = shared.run("tuned-cppi")
    assert solved.count(1) == 1
    assert after.values["lambda"] == alone.values["lambda"] < 1
    np.testing.assert_array_equal(after.chosen, alone.chosen)
