"""Each family's loss, with its defaults. torch is imported only when one is asked for."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from beamsim.ppi.loss import Loss
from beamsim.training.inputs import pools_of
from beamsim.training.task import Task
from ckm.radio.link import Link

if TYPE_CHECKING:
    from beamsim.ppi.neural import NetworkLoss

# These were fitted by hand on the bundled site and the paper's. docs/schemes.md gives the rules.
_RIDGE_AT_ONE_LABEL = 3.5e-4
_POOLED_TOLERANCE = 3e-3  # A closer solve, or one three times looser, gives the same capacity.
_STEPS_AT_ONE_LABEL = 22
_WEIGHT_DECAY, _FEW_LABELS = 0.3, 500  # The decay fades as more labels pin the network down.


def softmax_loss(task: Task) -> Loss:
    from beamsim.ppi.softmax import SoftmaxLoss

    options = task.options
    ridge = options.ridge or _RIDGE_AT_ONE_LABEL / np.sqrt(len(task.observed))
    loss = SoftmaxLoss(task.observed.beam_count, ridge, seed=options.seed, device=options.device)
    return replace(loss, tolerance=_POOLED_TOLERANCE) if pools_of(task) else loss


def network_loss(task: Task) -> "NetworkLoss":
    from beamsim.ppi.neural import NetworkLoss

    options, count, link = task.options, len(task.observed), task.observed.link
    return NetworkLoss(
        task.observed.beam_count,
        steps=options.steps or round(_STEPS_AT_ONE_LABEL * np.sqrt(count)),
        weight_decay=_WEIGHT_DECAY * min(1, _FEW_LABELS / count) ** 2,
        ramp=options.ramp,
        similarity=partial(_beam_similarity, link) if link else None,
        seed=options.seed,
        device=options.device,
    )


LOSSES = {"softmax": softmax_loss, "mlp": network_loss}


def _beam_similarity(link: Link, beams: NDArray) -> sparse.csr_array:
    """The squared overlap of beams, within their main lobes."""
    blocks = (
        link.overlap(aims[:, None], beams) ** 2
        for aims in np.split(beams, range(256, len(beams), 256))
    )
    return sparse.vstack(
        [sparse.csr_array(block * (block > 0.02)) for block in blocks], format="csr"
    )
