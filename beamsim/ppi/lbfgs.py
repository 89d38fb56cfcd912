"""L-BFGS with a diagonal preconditioner, and a memory that outlives one objective.

It follows algorithms 7.4 and 7.5 of Nocedal and Wright, Numerical Optimization (2006).

The libraries' versions have neither, and both matter here: the curvature differs by orders of
magnitude between classes, and what was learnt on pooled rows still holds on all of them.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

# These are the usual choices. The preconditioner is worked out again every fifth step.
_MEMORY = 10
_REFRESH_EVERY = 5
_SUFFICIENT_DECREASE = 1e-4


class Lbfgs:
    """Minimises convex functions, one after another, each from the last one's minimiser."""

    def __init__(self, start: Tensor) -> None:
        self.point = start
        self.evaluations = 0
        self._history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_MEMORY)

    def minimise(
        self,
        objective: Callable[[Tensor], tuple[float, Tensor]],
        curvature: Callable[[Tensor], Tensor],
        tolerance: float,
        max_iterations: int,
    ) -> bool:
        """Return whether the decrease still expected fell below tolerance·max(1, |value|)."""
        value, gradient = objective(self.point)
        self.evaluations += 1
        for iteration in range(max_iterations):
            if iteration % _REFRESH_EVERY == 0:
                inverse_diagonal = curvature(self.point).reciprocal_()
            direction = self._direction(gradient, inverse_diagonal)
            slope = _dot(gradient, direction)
            if -slope <= tolerance * max(1.0, abs(value)):
                return True
            step = 1.0
            for _ in range(30):
                point = self.point.add(direction, alpha=step)
                new_value, new_gradient = objective(point)
                self.evaluations += 1
                excess = new_value - value - step * slope
                if excess <= (_SUFFICIENT_DECREASE - 1) * step * slope:
                    break
                step *= min(0.5, max(0.1, -step * slope / (2 * excess)))
            else:
                return False
            moved, turned = point - self.point, new_gradient - gradient
            if (product := _dot(moved, turned)) > 0:
                self._history.append((moved, turned, product))
            self.point, value, gradient = point, new_value, new_gradient
        return False

    def _direction(self, gradient: Tensor, inverse_diagonal: Tensor) -> Tensor:
        """The two-loop recursion."""
        direction, amounts = -gradient, []
        for moved, turned, product in reversed(self._history):
            amounts.append(_dot(moved, direction) / product)
            direction.sub_(turned, alpha=amounts[-1])
        direction.mul_(inverse_diagonal)
        if self._history:
            _, turned, product = self._history[-1]
            direction.mul_(product / _dot(turned, turned * inverse_diagonal))
        for moved, turned, product in self._history:
            direction.add_(moved, alpha=amounts.pop() - _dot(turned, direction) / product)
        return direction


def _dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.view(-1), b.view(-1)))
