"""Meta pseudo-labels and meta-CPPI (section V, appendix B): teachers that learn from the student.

Algorithm 2 samples a label from each teacher. By default the expectation over that draw is taken in
closed form, for student and teachers alike: the same gradients on average, with no sampling noise.

The K teachers share each mini-batch out, so that every row is labelled by one of them and studied
by one. That too leaves the expected gradients as they are, and K teachers then cost little more
than one.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear

from beamsim.base.descent import Descent
from beamsim.base.streams import Stream
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.fitting import Fit
from beamsim.ppi.neural import NetworkLoss, NetworkModel, Perceptron, cross_entropy_gradient
from beamsim.ppi.schemes import Scheme, Weights

_TEACHER_RATE = 0.1  # Chosen, as a share of the student's, since the teachers start out trained.


def fit_meta(
    scheme: Scheme,
    loss: NetworkLoss,
    data: Data,
    teachers: Sequence[NetworkModel],
    *,
    steady: bool = True,
) -> Fit:
    """Train a student jointly with copies of the trained `teachers` that predicted `data`.

    With `steady`, the teachers' labels are averaged, the student's labelled terms ramp up, and
    teacher k never studies fold k, which its rectifier rows come from. Those labels then reach it
    only through the student's feedback. Without `steady`, this is algorithm 2.
    """
    if scheme.lam is None:
        # The paper gives MCPPI the formula for a mean, whatever other schemes use (appendix B).
        scheme = scheme.fixing(lam=NetworkLoss.optimal_lambda(loss, data))
    weights = (
        scheme.weights(len(data.x), len(data.x_unlabelled))
        if scheme.rectified
        else Weights(0, 0, 1)
    )
    columns = NamedClasses.of(data, loss.classes)
    rng = np.random.default_rng([loss.seed, Stream.META_LABELS])
    student = loss.new_network(data, columns, rng)
    panel = nn.ModuleList(_widened(teacher, columns) for teacher in teachers).to(loss.device)
    learning = Descent(student, loss.learning_rate, loss.steps, loss.weight_decay)
    teaching = Descent(panel, _TEACHER_RATE * loss.learning_rate, loss.steps, loss.weight_decay)
    x, x_unlabelled = loss.tensor(data.x), loss.tensor(data.x_unlabelled)
    y = loss.tensor((columns.shares(data.y[None]) @ loss.blur(columns)).toarray())

    for step in range(loss.steps):
        rows, others = loss.draw(data, rng)
        ramp = loss.ramp_at(step, weights) if steady else 1.0
        # MCPPI, which has folds, shows labelled rows to the student. MPL does not.
        shown = rows if data.fold is not None else rows[:0]
        own = shown if data.fold is None else data.fold[shown]
        inputs = torch.cat([x[shown], x_unlabelled[others]])
        labeller = np.concatenate([own, (step + np.arange(len(others))) % len(panel)])
        studier = rng.integers(len(panel), size=len(rows))
        if steady and len(own):
            studier = (own + rng.integers(1, len(panel), size=len(rows))) % len(panel)
        logits, supervised = _consult(panel, inputs, labeller, x[rows], y[rows], studier)
        chances = logits.softmax(dim=1) if steady else sampled(logits, rng)
        before = [layer.detach().clone() for layer in student.layers]
        activations = student.activations(inputs)
        outputs = student.output(activations[-1])
        believed = outputs.detach().softmax(dim=1)

        counts = loss.is_rectified(believed)
        counts[len(shown) :] = True
        labels = weighted_labels(
            chances * counts, len(shown), weights.pseudo, ramp * weights.rectifier
        )
        targets = labels.detach().clone()
        targets[: len(shown)] += ramp * weights.true / len(rows) * y[shown]
        learning.step(outputs, cross_entropy_gradient(believed, targets))

        outputs = student(x[rows])
        error = cross_entropy_gradient(outputs.detach().softmax(dim=1), y[rows] / len(rows))
        gradient = torch.autograd.grad(outputs, list(student.layers), error)
        moves = [size * g for size, g in zip(learning.step_sizes(), gradient, strict=True)]
        teaching.step(supervised + (labels * feedback(before, moves, activations, believed)).sum())
    model = NetworkModel(columns.named, student)
    return Fit(model, scheme.lam, scheme.kappa) if scheme.rectified else Fit(model)


def _consult(
    panel: nn.ModuleList, inputs: Tensor, labeller: NDArray, x: Tensor, y: Tensor, studier: NDArray
) -> tuple[Tensor, Tensor]:
    """The logits of each input's `labeller`, and the teachers' loss on the rows that they study."""
    answers, supervised = [], inputs.new_zeros(())
    for k, teacher in enumerate(panel):
        asked, studied = np.flatnonzero(labeller == k), np.flatnonzero(studier == k)
        logits = teacher(torch.cat([inputs[asked], x[studied]]))
        answer, attempt = logits.split([len(asked), len(studied)])
        answers.append(answer)
        supervised = supervised + cross_entropy(attempt, y[studied], reduction="sum") / max(
            1, len(studied)
        )
    place = torch.as_tensor(np.argsort(np.argsort(labeller, kind="stable")), device=inputs.device)
    return torch.cat(answers).index_select(0, place), supervised


def sampled(logits: Tensor, rng: np.random.Generator) -> Tensor:
    """One-hot draws (rows, classes), with the gradient of the drawn label's log-probability."""
    log_p = logits.log_softmax(dim=1)
    uniform = log_p.new_tensor(rng.random((len(logits), 1)))
    drawn = torch.searchsorted(log_p.detach().exp().cumsum(dim=1), uniform).clamp(
        max=logits.shape[1] - 1
    )
    own = log_p.gather(1, drawn)
    return torch.zeros_like(log_p).scatter(1, drawn, (own - own.detach()).exp())


def weighted_labels(chances: Tensor, labelled: int, pseudo: float, rectifier: float) -> Tensor:
    """The signed weight (rows, classes) that the teachers put on each −log p of the student.

    `chances` (rows, classes) has the `labelled` rows first, and then the unlabelled ones.
    """
    weight = chances.new_full((len(chances), 1), pseudo / (len(chances) - labelled))
    weight[:labelled] = -rectifier / max(1, labelled)
    return weight * chances


@torch.no_grad()
def feedback(
    before: list[Tensor], moves: list[Tensor], activations: list[Tensor], believed: Tensor
) -> Tensor:
    """How much a unit of weight on each label (rows, classes) raises the student's labelled loss.

    Weighted by the teachers' labels, its gradient in their parameters is appendix B's J, with both
    terms. `moves` is the step size times the gradient of the labelled loss after the student's step
    from the layers `before`. With its sizes held fixed, the step is linear in the labels. So the
    answer is the derivative of the student's log-probabilities along `moves`. That is carried
    forward through the ReLU layers, with the `activations` and the probabilities `believed` that
    the step has already computed.
    """
    change = linear(activations[0], moves[0], moves[1])
    later = zip(activations[1:], before[2::2], moves[2::2], moves[3::2], strict=True)
    for entering, weight, weight_move, bias_move in later:
        passed = change.mul_(entering > 0)
        change = linear(entering, weight_move, bias_move).addmm_(passed, weight.T)
    return change - (believed * change).sum(dim=1, keepdim=True)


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
