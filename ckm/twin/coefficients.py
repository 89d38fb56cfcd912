"""The fused chance of a path cluster: its features, and their coefficients β.

A cluster's chance is sigmoid(β·features). Far from all labels, a cluster of the twin's fades into
the twin's own chance instead, and one of the labels' map fades out. The weight of that fading is
(1 − closeness)^p, where `closeness` is 1 at a label and 0 far from all.

The coefficients are one array: those of the twin's clusters, those of the labels' map's, and p.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ckm.twin.evidence import PathEvidence

_OF_TWIN = 8

COEFFICIENTS = np.concatenate(
    [
        [-3.16, 4.13, 0.33, 0.44, -0.52, -0.75, 0.96, -2.19],
        [-3.8, 4.23, 0.25, 1.07, 2.59, -3.39, -0.08, 0.43, -0.29, -1.25],
        [2.21],
    ]
)
"""Fitted for capacity by benchmarks/fit_fusion.py, on two masts in Paris and one in San Francisco.

Each had its own draw of the street map's errors.
"""


@dataclass(frozen=True, eq=False)
class FusionTerms:
    """Each source's own chances (receivers, clusters), and its features (…, features)."""

    by_twin: NDArray
    by_labels: NDArray
    closeness: NDArray
    of_twin: NDArray
    of_labels: NDArray

    def chances(self, coefficients: NDArray) -> tuple[NDArray, NDArray]:
        """The fused chances of the twin's clusters, and of those of the labels' map."""
        leaning = (1 - self.closeness) ** float(coefficients[-1])
        twin = expit(self.of_twin @ coefficients[:_OF_TWIN])
        labels = expit(self.of_labels @ coefficients[_OF_TWIN:-1])
        return (
            (self.by_twin > 0) * (leaning * self.by_twin + (1 - leaning) * twin),
            (self.by_labels > 0) * (1 - leaning) * labels,
        )


def twin_features(
    seen: NDArray, evidence: PathEvidence, known: NDArray, near: NDArray, closeness: NDArray
) -> NDArray:
    """(receivers, clusters, 8).

    `seen` is the share of the places around at which the twin has the cluster, and `known` says how
    far the labels' map has it too. `near` (receivers, 1) is 1 where the twin has a receiver at the
    position.
    """
    shown = evidence.both, evidence.label_only, evidence.twin_only
    return np.stack(np.broadcast_arrays(1, np.sqrt(seen), *shown, known, near, closeness), axis=-1)


def label_features(
    chance: NDArray, support: NDArray, evidence: PathEvidence, lead_db: NDArray, closeness: NDArray
) -> NDArray:
    """(receivers, clusters, 10).

    `chance` is the labels' map's own. `support` is the twin's chance of the same path, and
    `evidence` is what labels showed of that path of the twin's. `lead_db` is the cluster's gain
    over the twin's strongest.
    """
    odds, backed = logit(chance.clip(0.002, 0.998)), np.sqrt(support)
    alone = 1, closeness, odds, closeness * odds
    with_twin = (backed * term for term in (1, closeness, odds, evidence.both, evidence.twin_only))
    return np.stack(np.broadcast_arrays(*alone, *with_twin, (lead_db / 20).clip(-1, 1)), axis=-1)
