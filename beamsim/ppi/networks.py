"""Fully connected networks, seeded without touching global state."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, linear

from beamsim.base.descent import Descent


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
        layers = list(self.layers)
        for weight, bias in zip(layers[:-2:2], layers[1:-2:2], strict=True):
            x = leaky_relu(linear(x, weight, bias), self.slope)
        return linear(x, *layers[-2:])

    def arrays(self) -> list[NDArray]:
        return [layer.detach().cpu().numpy() for layer in self.layers]


@dataclass(kw_only=True)
class NetworkRegressor:
    """A LeakyReLU teacher for the squared loss. The default shape is section VII's."""

    hidden: tuple[int, ...] = (256, 128, 32)
    steps: int = 200
    batch: int = 64
    learning_rate: float = 3e-3
    seed: int = 0

    def fit(self, x: NDArray, y: NDArray) -> Self:
        rng = np.random.default_rng([self.seed, 5])
        self._centre = x.mean(axis=0)
        self._mean, self._scale = y.mean(axis=0), y.std(axis=0) + 1e-12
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
