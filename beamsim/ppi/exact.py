"""The paper's algorithm 1 for both classifiers, without the shortcuts of their usual losses.

It solves once at λ = 1 on all the rows, and puts the Hessian of the labelled loss at that solution
into the formula for λ. A network's whole Hessian is indefinite, and the paper does not say how to
invert it. So the formula is applied to the output layer, which is a softmax regression on the last
hidden layer.

That solve is the untuned scheme's own. So both losses keep their solutions in a `memo`, and a run
of CPPI, tuned CPPI and MCPPI makes it once.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from beamsim.base.memo import Memo
from beamsim.ppi.data import Data, NamedClasses
from beamsim.ppi.neural import NetworkLoss, NetworkModel
from beamsim.ppi.schemes import Weights
from beamsim.ppi.softmax import SoftmaxLoss, SoftmaxModel, softmax_lambda

# Chosen: the ridge that makes the output layer's Hessian invertible, as a share of its inputs' mean
# squared length. It is about the softmax selector's own.
_DAMPING = 2e-5
_VARIANCE_ROWS = 4096  # Chosen: the unlabelled rows over which a network's variance is taken.


@dataclass(frozen=True)
class ExactSoftmaxLoss(SoftmaxLoss):
    memo: Memo = field(default_factory=Memo, compare=False)

    def minimise(
        self, data: Data, weights: Weights, start: SoftmaxModel | None = None
    ) -> SoftmaxModel:
        return self.memo.call(SoftmaxLoss.minimise, self, data, weights, start)

    def _pilot_rows(self, data: Data) -> int:
        return len(data.x_unlabelled)


@dataclass(frozen=True)
class ExactNetworkLoss(NetworkLoss):
    memo: Memo = field(default_factory=Memo, compare=False)

    def minimise(self, data: Data, weights: Weights, start: object = None) -> NetworkModel:
        return self.memo.call(NetworkLoss.minimise, self, data, weights)

    def optimal_lambda(self, data: Data) -> float:
        pilot = self.minimise(data, Weights.powered(1))

        def at_last_layer(rows: Data) -> Data:
            x, x_unlabelled = pilot.last_hidden(rows.x), pilot.last_hidden(rows.x_unlabelled)
            bootstrap = rows.bootstrap and at_last_layer(rows.bootstrap)
            return replace(rows, x=x, x_unlabelled=x_unlabelled, bootstrap=bootstrap)

        sample = at_last_layer(data.thinned(_VARIANCE_ROWS))
        # The network has outputs only for the classes that some label names.
        weight, bias = pilot.network.arrays()[-2:]
        return softmax_lambda(
            sample,
            NamedClasses(pilot.classes, len(pilot.classes)),
            np.vstack([weight.T, bias]),
            _DAMPING * float(np.mean(np.sum(sample.x**2, axis=1))),
            ratio=len(data.x) / data.unlabelled_count,
            seed=self.seed,
            device=self.device,
        )
