"""Meta pseudo-labels and meta-CPPI (section V, appendix B): teachers that learn from the student.

Algorithm 2 samples a label from each teacher. Here the expectation over that draw is taken in
closed form, for student and teachers alike: the same gradients on average, with no sampling noise.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from beamsim.base.descent import Descent
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.fitting import Fit
from beamsim.ppi.neural import NetworkLoss, NetworkModel, Perceptron
from beamsim.ppi.schemes import Scheme, Weights

_TEACHER_RATE = 0.1  # Chosen, as a share of the student's, since the teachers start out trained.


def fit_meta(
    scheme: Scheme, loss: NetworkLoss, data: Data, teachers: Sequence[NetworkModel]
) -> Fit:
    """Train a student jointly with copies of the trained `teachers` that predicted `data`.

    Teacher k's supervised term leaves out fold k, which its rectifier rows come from.
    """
    if scheme.lam is None:
        scheme = scheme.fixing(lam=loss.optimal_lambda(data))
    weights = (
        scheme.weights(len(data.x), len(data.x_unlabelled))
        if scheme.rectified
        else Weights(0, 0, 1)
    )
    columns, rng = NamedClasses.of(data, loss.classes), np.random.default_rng([loss.seed, 7])
    student = loss.new_network(data, columns, rng)
    panel = nn.ModuleList(_widened(teacher, columns) for teacher in teachers).to(loss.device)
    learning = Descent(student, loss.learning_rate, loss.steps, loss.weight_decay)
    teaching = Descent(panel, _TEACHER_RATE * loss.learning_rate, loss.steps, loss.weight_decay)
    x, x_unlabelled = loss.tensor(data.x), loss.tensor(data.x_unlabelled)
    y = loss.tensor((columns.shares(data.y[None]) @ loss.blur(columns)).toarray())
    fold = np.full(len(x), -1) if data.fold is None else data.fold
    own = torch.tensor(fold == np.arange(len(panel))[:, None], device=loss.device)

    for step in range(loss.steps):
        rows, others = loss.draw(data, rng)
        inputs, ramp = torch.cat([x[rows], x_unlabelled[others]]), loss.ramp_at(step, weights)
        logits = torch.stack([teacher(inputs) for teacher in panel])
        labels = weighted_labels(logits, own[:, rows], weights.pseudo, ramp * weights.rectifier)
        before = [layer.detach().clone() for layer in student.layers]
        outputs = student(inputs)
        supervised = cross_entropy(outputs[: len(rows)], y[rows])
        learning.step(
            ramp * weights.true * supervised - (labels.detach() * outputs.log_softmax(1)).sum()
        )

        gradient = torch.autograd.grad(
            cross_entropy(student(x[rows]), y[rows]), list(student.layers)
        )
        moves = [size * g for size, g in zip(learning.step_sizes(), gradient, strict=True)]
        errors = -(logits[:, : len(rows)].log_softmax(dim=2) * y[rows]).sum(dim=2)
        known = ~own[:, rows]
        supervised = ((errors * known).sum(1) / known.sum(1).clamp(min=1)).sum()
        teaching.step(supervised + feedback(student, before, moves, inputs, labels))
    model = NetworkModel(columns.named, student)
    return Fit(model, scheme.lam, scheme.kappa) if scheme.rectified else Fit(model)


def weighted_labels(logits: Tensor, own: Tensor, pseudo: float, rectifier: float) -> Tensor:
    """The signed weight (rows, classes) that the teachers put on each −log p of the student.

    `logits` (K, rows, classes) has the labelled batch first, then the unlabelled one. `own`
    (K, labelled rows) marks the teacher that never saw each labelled row.
    """
    chances, count = logits.softmax(dim=2), own.shape[1]
    held_out = (chances[:, :count] * own[..., None]).sum(dim=0)
    unlabelled = chances[:, count:].mean(dim=0)
    return torch.cat([-rectifier / count * held_out, pseudo / len(unlabelled) * unlabelled])


def feedback(
    student: Perceptron, before: list[Tensor], moves: list[Tensor], inputs: Tensor, labels: Tensor
) -> Tensor:
    """A number whose gradient in the teachers' parameters is appendix B's J, with both terms.

    `moves` is the step size times the gradient of the labelled loss after the student's step from
    `before`. The step is linear in `labels`, and a label's part in it meets `moves` through the
    student's Jacobian, so one forward-mode pass gives every row's and class's inner product.
    """
    names = [name for name, _ in student.named_parameters()]

    def log_p(*layers: Tensor) -> Tensor:
        outputs = torch.func.functional_call(student, dict(zip(names, layers, strict=True)), inputs)
        return outputs.log_softmax(dim=1)

    return (labels * torch.func.jvp(log_p, tuple(before), tuple(moves))[1]).sum()


def _widened(teacher: NetworkModel, columns: NamedClasses) -> Perceptron:
    """A copy with an output for every column. Classes that it never saw start out unlikely."""
    *hidden, weight, bias = teacher.network.arrays()
    wide: list[NDArray] = [
        np.zeros((len(columns.named), weight.shape[1])),
        np.full(len(columns.named), -10.0),
    ]
    known = columns.index(teacher.classes)
    wide[0][known], wide[1][known] = weight, bias
    return Perceptron([*hidden, *wide])
