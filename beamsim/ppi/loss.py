"""What a model family must offer for every scheme to work with it."""

from typing import Any, Protocol

from numpy.typing import NDArray

from beamsim.ppi.data import Data
from beamsim.ppi.schemes import Weights


class Model(Protocol):
    def predict(self, x: NDArray) -> NDArray: ...


class Loss(Protocol):
    def minimise(self, data: Data, weights: Weights, start: Any = None) -> Any:
        """The model that minimises the weighted loss. `start` is a nearby one, or None."""

    def optimal_lambda(self, data: Data) -> float: ...
