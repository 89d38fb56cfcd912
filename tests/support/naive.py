"""The paper's losses written out row by row, with a full parameter matrix."""

import numpy as np
import torch
from scipy.special import softmax

from beamsim.ppi.data import Data
from beamsim.ppi.folds import teach


def softmax_rows(theta, x, y):
    logits = torch.as_tensor(x) @ theta
    return logits.logsumexp(dim=1) - logits[np.arange(len(y)), y]


def squared_rows(theta, x, y):
    return (torch.as_tensor(x) @ theta - torch.as_tensor(y)) ** 2


def scheme_loss(name, rows, theta, data, lam):
    """Sections II to IV, without the ridge."""
    true = rows(theta, data.x, data.y)
    if name == "erm":
        return true.mean()
    pseudo = torch.cat([rows(theta, data.x_unlabelled, labels) for labels in data.pseudo])
    if name == "ss":
        return (true.sum() + pseudo.sum()) / (len(true) + len(pseudo))
    predicted = rows(theta, data.x, data.held_out)
    if name.startswith("tuned"):
        return true.mean() + lam * (pseudo.mean() - predicted.mean())
    return pseudo.mean() - (predicted - true).mean()


def classes_problem(design, *, n=60, big_n=400, accuracy=0.7, classes=4, folds=3, seed=0):
    """Teachers that give the true label with the chance `accuracy`, and else a random one."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n + big_n, 3))
    scores = x @ np.random.default_rng(0).normal(size=(3, classes))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)

    def teacher(sets):
        for rows in sets:
            said = np.where(rng.random(len(y)) < accuracy, y, rng.integers(classes, size=len(y)))
            yield said[rows], said[n:]

    return teach(Data(x[:n], y[:n], x[n:]), design, teacher, folds=folds, seed=seed)


def dense_lambda(data, theta, ridge):
    """Algorithm 1 at the pilot `theta`, with the whole Hessian and both covariance matrices."""
    one_hot = np.eye(theta.shape[1])

    def gradients(x, targets):
        return np.einsum("ri,rj->rij", x, softmax(x @ theta, axis=1) - targets).reshape(len(x), -1)

    hessian = 2 * ridge * np.eye(theta.size)
    for x, p in zip(data.x, softmax(data.x @ theta, axis=1), strict=True):
        hessian += np.kron(np.outer(x, x), np.diag(p) - np.outer(p, p)) / len(data.x)
    both = np.hstack([gradients(data.x, one_hot[y]) for y in (data.y, data.held_out)])
    cross = np.cov(both.T, ddof=0)[: theta.size, theta.size :]
    variance = np.cov(gradients(data.x_unlabelled, one_hot[data.pseudo].mean(axis=0)).T, ddof=0)
    inverse, ratio = np.linalg.inv(hessian), len(data.x) / len(data.x_unlabelled)
    above = np.trace(inverse @ (cross + cross.T) @ inverse)
    return above / (2 * (1 + ratio) * np.trace(inverse @ variance @ inverse))
