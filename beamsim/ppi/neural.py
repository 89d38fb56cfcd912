"""Neural classifiers under every scheme, trained by mini-batch (the paper's section V-A).

At step t the loss is

    pseudo·ℓ̃ + κₜ·(true·ℓ − rectifier·ℓᶠ),

where the paper's κₜ ramps from 0 to 1. It is not the κ of adaptive CPPI. The unlabelled term ℓ̃ is a
mean over the K teachers, as in the convex loss. The paper sums every term over the teachers, which
is K times this loss, and so gives Adam the same steps. The networks are seeded without touching
torch's global state.

The rectifier subtracts a cross-entropy, which has no upper bound. So a network can lower the loss
without end by denying the teachers' wrong labels. `most_rectified` caps each label's part in it.

Most of the arithmetic is in the output layer, which has a column for each of hundreds of beams.
Where the processor has instructions for bfloat16, training uses them for that layer's products
(mixed precision: Micikevicius et al., ICLR 2018). Weights and predictions stay in single precision.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor, nn
from torch.nn.functional import leaky_relu_, linear

from beamsim.base.descent import Descent
from beamsim.base.streams import Stream
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.errors import PPIError
from beamsim.ppi.loss import clipped_lambda
from beamsim.ppi.schemes import RAMPS, Weights

MOST_RECTIFIED = 3.0
"""Chosen, in nats. On the bundled site, 1.5 to 5 give the same capacity."""

_CHUNK_ROWS = 4096
_WIDE_OUTPUTS = 128  # Chosen: a narrower layer gains too little from bfloat16.
_ROUNDING_SCALE = 1e3  # Chosen: a variance of the labels under 1e-9 is taken for rounding.


@cache
def _has_bfloat16() -> bool:
    # Older torch cannot tell.
    capabilities: dict[str, bool] = getattr(torch.cpu, "get_capabilities", dict)()
    allowed = torch.backends.cpu.get_cpu_capability() == "AVX512"  # ATEN_CPU_CAPABILITY lowers it.
    return allowed and bool(capabilities.get("avx512_bf16") or capabilities.get("amx_bf16"))


class Perceptron(nn.Module):
    """`layers` alternates weights (out, in) and biases (out,). A `slope` of 0 is ReLU."""

    def __init__(self, layers: Sequence[NDArray], slope: float = 0.0) -> None:
        super().__init__()
        self.layers = nn.ParameterList(torch.tensor(a, dtype=torch.float32) for a in layers)
        self.slope = slope

    @staticmethod
    def random(sizes: Sequence[int], rng: np.random.Generator, slope: float = 0.0) -> "Perceptron":
        shapes = [(fan_in, s) for fan_in, out in pairwise(sizes) for s in ((out, fan_in), (out,))]
        return Perceptron([rng.uniform(-1, 1, s) / np.sqrt(fan_in) for fan_in, s in shapes], slope)

    def forward(self, x: Tensor) -> Tensor:
        return self.output(self.activations(x)[-1])

    def activations(self, x: Tensor) -> list[Tensor]:
        """What enters each layer, from `x` itself to the last hidden layer's result."""
        layers, entering = list(self.layers), [x]
        for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            entering.append(leaky_relu_(linear(entering[-1], weight, bias), self.slope))
        return entering

    def output(self, hidden: Tensor) -> Tensor:
        """The last layer alone."""
        *_, weight, bias = self.layers
        trains_wide_layer = torch.is_grad_enabled() and len(bias) >= _WIDE_OUTPUTS
        if trains_wide_layer and hidden.is_cpu and _has_bfloat16():
            return linear(hidden.bfloat16(), weight.bfloat16()).float().add_(bias)
        return linear(hidden, weight, bias)

    def arrays(self) -> list[NDArray]:
        return [layer.detach().cpu().numpy() for layer in self.layers]


def cross_entropy_gradient(chances: Tensor, targets: Tensor) -> Tensor:
    """The gradient in z of −Σ targets·log softmax(z), where `chances` is softmax(z).

    All are (rows, classes). Automatic differentiation would pass over them three times as often.
    """
    return (chances * targets.sum(dim=1, keepdim=True)).sub_(targets)


@dataclass(kw_only=True)
class NetworkRegressor:
    """A LeakyReLU teacher for the squared loss. The default shape is section VII's."""

    hidden: tuple[int, ...] = (256, 128, 32)
    steps: int = 200
    batch: int = 64
    learning_rate: float = 3e-3
    seed: int = 0

    def fit(self, x: NDArray, y: NDArray) -> Self:
        rng = np.random.default_rng([self.seed, Stream.REGRESSION_NETWORK])
        self._centre = x.mean(axis=0)
        self._mean = y.mean(axis=0)
        self._scale = y.std(axis=0) + 1e-12
        inputs = torch.tensor(x - self._centre, dtype=torch.float32)
        targets = torch.tensor((y - self._mean) / self._scale, dtype=torch.float32).view(len(y), -1)
        self.network_ = Perceptron.random((x.shape[1], *self.hidden, targets.shape[1]), rng, 0.01)
        descent = Descent(self.network_, self.learning_rate, self.steps)
        for _ in range(self.steps):
            rows = rng.permutation(len(x))[: self.batch]
            descent.step((self.network_(inputs[rows]) - targets[rows]).square().mean())
        return self

    def predict(self, x: NDArray) -> NDArray:
        with torch.no_grad():
            outputs = self.network_(torch.tensor(x - self._centre, dtype=torch.float32)).numpy()
        return outputs.reshape(len(x), *np.shape(self._mean)) * self._scale + self._mean


@dataclass(frozen=True, eq=False)
class NetworkModel:
    """A ReLU network with one output for each of `classes`."""

    classes: NDArray
    network: Perceptron

    def logits(self, x: NDArray) -> NDArray:
        with torch.no_grad():
            inputs = torch.tensor(x, dtype=torch.float32, device=self.network.layers[0].device)
            return self.network(inputs).cpu().numpy()

    def last_hidden(self, x: NDArray) -> NDArray:
        """The inputs of the output layer, and a column of ones for its bias."""
        with torch.no_grad():
            inputs = torch.tensor(x, dtype=torch.float32, device=self.network.layers[0].device)
            hidden = self.network.activations(inputs)[-1].cpu().numpy()
        return np.pad(hidden, ((0, 0), (0, 1)), constant_values=1)

    def predict(self, x: NDArray) -> NDArray:
        chunks = np.split(x, range(_CHUNK_ROWS, len(x), _CHUNK_ROWS))
        return np.concatenate([self.classes[self.logits(chunk).argmax(axis=1)] for chunk in chunks])


@dataclass(frozen=True)
class NetworkLoss:
    """The cross-entropy of a ReLU network, for `Estimator`.

    Parameters
    ----------
    classes : int
        Labels run from 0 to `classes` − 1.
    hidden : tuple of int
        The widths of the hidden layers.
    steps : int
        Steps of AdamW.
    batch : int
        The labelled rows in each step, and also the unlabelled ones.
    learning_rate : float
        The rate rises toward this over the first tenth of the steps, then falls to 0.
    weight_decay : float
        AdamW's decay.
    ramp : {"linear", "quadratic"}
        How a scheme with a rectifier brings in its labelled terms.
    most_rectified : float
        The most nats that a class can add to the rectifier. With `math.inf`, the loss is the
        paper's. Otherwise it is biased where the network firmly denies a teacher.
    similarity : callable, optional
        Maps classes (C,) to a sparse (C, C) matrix. Each label is then spread over the classes
        like it. That is still a loss ℓ(x, y), so the schemes keep their properties.
    seed : int
        Seeds the first weights and the batches.
    device : str
        Where torch computes, such as "cpu" or "cuda".

    Raises
    ------
    PPIError
        If `ramp` is unknown.

    Examples
    --------
    >>> from beamsim.ppi import Estimator
    >>> x = np.array([[-2.0], [-1.0], [1.0], [2.0]])
    >>> model = Estimator(scheme="erm", loss=NetworkLoss(classes=2, hidden=(16,), steps=50))
    >>> model.fit(x, [0, 0, 1, 1], x).predict([[-3.0], [3.0]])
    array([0, 1])
    """

    classes: int
    hidden: tuple[int, ...] = (128, 256)
    steps: int = 500
    batch: int = 256
    learning_rate: float = 1e-2
    weight_decay: float = 0.3
    ramp: str = "linear"
    similarity: Callable[[NDArray], sparse.csr_array] | None = None
    seed: int = 0
    device: str = "cpu"
    most_rectified: float = MOST_RECTIFIED

    def __post_init__(self) -> None:
        if self.ramp not in RAMPS:
            raise PPIError(f"ramp {self.ramp!r} is unknown. Choose from {', '.join(RAMPS)}.")

    def minimise(self, data: Data, weights: Weights, start: object = None) -> NetworkModel:
        """Train a network from random weights.

        Parameters
        ----------
        data : Data
            The labelled and unlabelled rows, with the teachers' labels that `weights` needs.
        weights : Weights
            The weights of the true labels, the rectifier and the pseudo-labels.
        start : object, optional
            Other losses start from it. A network does not.

        Returns
        -------
        NetworkModel
            It has `predict(x)`, and `logits(x)` with a column for each of its `classes`.

        Raises
        ------
        PPIError
            If a label is not one of the classes.
        """
        columns = NamedClasses.of(data, self.classes, predictions=bool(weights.pseudo))
        rng = np.random.default_rng([self.seed, Stream.CLASSIFIER_NETWORK])
        network = self.new_network(data, columns, rng)
        descent = Descent(network, self.learning_rate, self.steps, self.weight_decay)
        x, x_unlabelled = self.tensor(data.x), self.tensor(data.x_unlabelled)

        blur = self.blur(columns).astype(np.float32)
        labelled = (weights.true * columns.shares(data.y[None])).astype(np.float32) @ blur
        if weights.rectifier:
            held_out = weights.rectifier * columns.shares(data.held_out_labels()[None])
            held_out = held_out.astype(np.float32) @ blur
        if weights.pseudo:
            pseudo = (weights.pseudo * columns.shares(data.pseudo_labels())).astype(np.float32)
        for step in range(self.steps):
            rows, others = self.draw(data, rng)
            inputs = x[rows]
            targets = self.tensor(labelled[rows].toarray())
            targets *= (share := self.ramp_at(step, weights) / len(rows))
            if weights.pseudo:
                inputs = torch.cat([inputs, x_unlabelled[others]])
                taught = self.tensor((pseudo[others] @ blur).toarray())
                targets = torch.cat([targets, taught.div_(len(others))])
            logits = network(inputs)
            believed = logits.detach().softmax(dim=1)
            if weights.rectifier:
                subtracted = share * self.tensor(held_out[rows].toarray())
                targets[: len(rows)] -= subtracted * self.is_rectified(believed[: len(rows)])
            descent.step(logits, cross_entropy_gradient(believed, targets))
        return NetworkModel(columns.named, network)

    def optimal_lambda(self, data: Data) -> float:
        """The paper's formula for a mean, cov(Y, f)/((1 + n/N)·var f̄), on one-hot vectors.

        Parameters
        ----------
        data : Data
            The rows, with held-out labels and pseudo-labels.

        Returns
        -------
        float
            λ, from 0 to 1.
        """
        sample = data.bootstrap or data
        columns = NamedClasses.of(data, self.classes)
        true, held_out = (columns.shares(y[None]) for y in (sample.y, sample.held_out_labels()))
        average = columns.shares(sample.pseudo_labels())
        covariance = (true * held_out).sum() / len(sample.y) - true.mean(0) @ held_out.mean(0)
        variance = (average**2).sum() / average.shape[0] - average.mean(0) @ average.mean(0)
        ratio = len(data.x) / len(data.x_unlabelled)
        return clipped_lambda(covariance, variance, ratio, _ROUNDING_SCALE)

    def blur(self, columns: NamedClasses) -> sparse.csr_array:
        """From a label's column to its target over the named classes."""
        select = sparse.eye_array(len(columns.multiplicity), len(columns.named), format="csr")
        if self.similarity is None:
            return select
        similar = self.similarity(columns.named)
        return select @ sparse.diags_array(1 / similar.sum(axis=1)) @ similar

    def is_rectified(self, believed: Tensor) -> Tensor:
        """Where the network's chances (rows, classes) leave the rectifier under its cap."""
        return believed >= math.exp(-self.most_rectified)

    def ramp_at(self, step: int, weights: Weights) -> float:
        """κₜ. Only a scheme with a rectifier ramps."""
        return ((step + 1) / self.steps) ** RAMPS[self.ramp] if weights.rectifier else 1.0

    def draw(self, data: Data, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        """The rows of one labelled and one unlabelled batch."""
        rows = rng.permutation(len(data.x))[: self.batch]
        if data.sizes is None:
            return rows, rng.integers(len(data.x_unlabelled), size=self.batch)
        return rows, rng.choice(len(data.sizes), self.batch, p=data.sizes / data.sizes.sum())

    def new_network(
        self, data: Data, columns: NamedClasses, rng: np.random.Generator
    ) -> Perceptron:
        """An untrained network from the features of `data` to the named classes."""
        sizes = (data.x.shape[1], *self.hidden, len(columns.named))
        return Perceptron.random(sizes, rng).to(self.device)

    def tensor(self, values: NDArray) -> Tensor:
        """The values in single precision, on the device."""
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)
