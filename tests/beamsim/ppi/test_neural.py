from itertools import product

import numpy as np
import pytest
import torch
from torch.nn.functional import cross_entropy

from beamsim.base.descent import Descent
from beamsim.ppi import NetworkLoss
from beamsim.ppi.data import Data
from beamsim.ppi.meta import feedback, sampled, weighted_labels
from beamsim.ppi.neural import Perceptron
from beamsim.ppi.schemes import PAPER_SCHEMES, SCHEMES, Weights
from naive import classes_problem, scheme_loss


def network(seed, sizes=(2, 5, 4, 3)):
    return Perceptron.random(sizes, np.random.default_rng(seed)).double()


def rows_of(model, x, y):
    return cross_entropy(model(torch.tensor(x).float()), torch.tensor(y), reduction="none")


@pytest.mark.parametrize("name", PAPER_SCHEMES)
def test_the_last_steps_gradient_is_that_of_the_papers_loss(name, monkeypatch):
    """With whole batches and a student that stands still."""
    scheme, steps = SCHEMES[name].fixing(lam=0.4), []
    data = classes_problem(scheme.design)
    whole = np.arange(len(data.x)), np.arange(len(data.x_unlabelled))
    monkeypatch.setattr(NetworkLoss, "draw", lambda *_: whole)
    monkeypatch.setattr(Descent, "step", lambda _, *step: steps.append(step))
    model = NetworkLoss(4, steps=3).minimise(data, scheme.weights(*map(len, whole)))
    layers, (logits, gradient) = list(model.network.layers), steps[-1]
    expected = torch.autograd.grad(scheme_loss(name, rows_of, model.network, data, 0.4), layers)
    torch.testing.assert_close(torch.autograd.grad(logits, layers, gradient), expected)


@pytest.mark.parametrize(("ramp", "halfway"), [("linear", 0.5), ("quadratic", 0.25)])
def test_the_ramp_acts_on_rectified_schemes(ramp, halfway):
    loss = NetworkLoss(4, steps=10, ramp=ramp)
    assert [loss.ramp_at(step, Weights.powered(1)) for step in (4, 9)] == [halfway, 1]
    assert loss.ramp_at(4, Weights.powered(0)) == 1


def test_lambda_for_a_useless_and_a_perfect_teacher():
    useless, perfect = (classes_problem("folds", n=1500, big_n=3000, accuracy=a) for a in (0, 1))
    assert NetworkLoss(4).optimal_lambda(useless) < 0.1
    assert NetworkLoss(4).optimal_lambda(perfect) == pytest.approx(1 / 1.5, abs=0.03)


def teacher_gradients(rate, pseudo, rectifier):
    """Ours and the exact one, for two teachers, two labelled rows and one unlabelled row.

    Each teacher draws a label for the row of its own fold, and one for a copy of the unlabelled.
    """
    student, teachers = network(0), [network(1), network(2)]
    inputs = torch.tensor(np.random.default_rng(3).normal(size=(3, 2)))
    inputs, y = inputs[[0, 1, 2, 2]], torch.tensor([2, 0])
    parameters = [layer for teacher in teachers for layer in teacher.layers]
    logits = torch.stack([teacher(inputs) for teacher in teachers])

    def stepped(labels):
        outputs = student(inputs)
        loss = cross_entropy(outputs[:2], y) - (labels * outputs.log_softmax(1)).sum()
        moved, steps = network(0), torch.autograd.grad(loss, list(student.layers))
        for layer, step in zip(moved.layers, steps, strict=True):
            layer.data -= rate * step
        return moved

    expected, p, one_hot = 0, logits.softmax(dim=2), torch.eye(3).double()
    for a, b, c, d in product(range(3), repeat=4):
        unlabelled = pseudo / 2 * one_hot[[c, d]]
        labels = torch.vstack([-rectifier / 2 * one_hot[[a, b]], unlabelled])
        after = cross_entropy(stepped(labels)(inputs[:2]), y).item()
        expected = expected + p[0, 0, a] * p[1, 1, b] * p[0, 2, c] * p[1, 2, d] * after

    labels = weighted_labels(p[[0, 1, 0, 1], range(4)], 2, pseudo, rectifier)
    moved = stepped(labels.detach())
    gradient = torch.autograd.grad(cross_entropy(moved(inputs[:2]), y), list(moved.layers))
    before = [layer.detach() for layer in student.layers]
    seen = student.activations(inputs), student(inputs).softmax(dim=1)
    ours = (labels * feedback(before, [rate * g for g in gradient], *seen)).sum()
    return (
        torch.cat([g.ravel() for g in torch.autograd.grad(value, parameters, retain_graph=True)])
        for value in (ours, expected)
    )


def test_drawn_labels_have_the_mean_and_the_mean_gradient_of_the_chances():
    logits, worth = torch.tensor([0.3, -1.0, 1.2], requires_grad=True), torch.tensor([1, -2, 0.5])
    drawn = sampled(logits.expand(40_000, 3), np.random.default_rng(0))
    assert drawn.unique().tolist() == [0, 1]
    means = drawn.mean(dim=0), logits.softmax(dim=0)
    torch.testing.assert_close(*means, atol=0.01, rtol=0)
    gradients = (torch.autograd.grad(mean @ worth, logits)[0] for mean in means)
    torch.testing.assert_close(*gradients, atol=0.015, rtol=0)


@pytest.mark.parametrize(("pseudo", "rectifier"), [(1, 0), (0, 1), (0.7, 0.4)])
def test_the_feedback_gradient_is_that_of_the_expected_one_step_loss(pseudo, rectifier):
    """Appendix B is of first order in the step, so the gap shrinks with it."""
    for rate in (1e-2, 1e-4):
        ours, exact = teacher_gradients(rate, pseudo, rectifier)
        assert (ours - exact).norm() < 5 * rate * exact.norm()


def test_a_bounded_rectifier_does_not_drive_a_wrong_label_down_without_end():
    x, y = np.linspace(-1, 1, 40)[:, None], np.zeros(40, int)
    data = Data(x, y, x + 5, pseudo=y[None], held_out=y + 1)

    def nats_of_the_wrong_label(**bound):
        loss = NetworkLoss(classes=2, hidden=(16,), steps=200, **bound)
        logits = loss.minimise(data, Weights.powered(1)).logits(x)
        return np.median(logits[:, 0] - logits[:, 1])

    assert 1.5 * nats_of_the_wrong_label() < nats_of_the_wrong_label(most_rectified=np.inf)
