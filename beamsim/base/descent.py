"""The optimiser of every network: AdamW (Loshchilov and Hutter, ICLR 2019)."""

import torch
from torch import Tensor, nn
from torch.optim.adamw import adamw

_BETAS = 0.9, 0.99  # Chosen: training is short, so the second moment must adapt quickly.
# Chosen: with AdamW's own ε of 1e-8, a parameter that has had no gradient gets a huge step size.
_LEAST_GRADIENT = 1e-5


class Descent:
    """AdamW whose rate rises over the first tenth of `steps` and then falls to zero.

    It calls torch's functional form: the class would spend a second on importing the compiler.
    """

    def __init__(self, module: nn.Module, rate: float, steps: int, decay: float = 0.0) -> None:
        self._parameters: list[Tensor] = list(module.parameters())
        self._means = [torch.zeros_like(p) for p in self._parameters]
        self._squares = [torch.zeros_like(p) for p in self._parameters]
        self._counts = [torch.zeros((), device=p.device) for p in self._parameters]
        self._peak_rate, self._steps, self._decay, self._done = rate, steps, decay, 0

    def step(self, value: Tensor, gradient: Tensor | None = None) -> None:
        """Descend on the loss `value`, or on a loss that has this `gradient` in `value`."""
        shape = min(10 * (self._done + 1) / self._steps, 1 - self._done / self._steps)
        self._rate = self._peak_rate * shape
        gradients = [g.contiguous() for g in torch.autograd.grad(value, self._parameters, gradient)]
        with torch.no_grad():
            adamw(
                self._parameters,
                gradients,
                self._means,
                self._squares,
                [],
                self._counts,
                fused=True,
                amsgrad=False,
                beta1=_BETAS[0],
                beta2=_BETAS[1],
                lr=self._rate,
                weight_decay=self._decay,
                eps=1e-8,
                maximize=False,
            )
        self._done += 1

    def step_sizes(self) -> list[Tensor]:
        """Per parameter, how far a unit of the last gradient moves it, with all its momentum."""
        correction = 1 - _BETAS[1] ** self._done
        sizes = ((square / correction).sqrt() for square in self._squares)
        return [self._rate / (size + _LEAST_GRADIENT) for size in sizes]
