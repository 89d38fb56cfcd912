"""The chance of each bundle, given what the twin, the labels and their map say of it.

Each is a logistic function of its evidence. The coefficients maximise capacity on the bundled site
and its twin, over 8 to 300 exact and swept labels. Fitting them again to a site's own labels lost
capacity, so those decide only the trust. `closeness` (receivers, 1) is 1 at a label and 0 far away.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from ckm.twin.witnesses import Testimony

_LEANING_POWER = 4  # At half closeness the twin's own word still counts a sixteenth.


def chance_of_twins(
    seen: NDArray, said: Testimony, known: NDArray, near: NDArray, closeness: NDArray
) -> NDArray:
    """For the twin's bundles (receivers, bundles).

    The twin has each at the share `seen` of the places around, the labels' map has it as far as
    `known`, and `near` (receivers, 1) is how near the twin has a receiver.
    """
    score = (
        -3.2
        + 4.1 * np.sqrt(seen)
        + 0.1 * said.both
        + 0.4 * said.label_only
        - 0.2 * said.twin_only
        - 1.2 * known
        + 1.1 * near
        - 1.7 * closeness
    )
    leaning = (1 - closeness) ** _LEANING_POWER
    return (seen > 0) * (leaning * seen + (1 - leaning) * expit(score))


def chance_of_labels(
    alone: NDArray, support: NDArray, said: Testimony, lead_db: NDArray, closeness: NDArray
) -> NDArray:
    """For the bundles (receivers, bundles) of the labels' map, whose own chance is `alone`.

    `support` is the twin's chance of the same path, `said` the testimony on that path, and
    `lead_db` the bundle's gain over the twin's strongest.
    """
    odds = logit(alone.clip(0.002, 0.998))
    backing = 3.2 - 2.9 * closeness - 0.4 * odds + 0.5 * said.both - 0.2 * said.twin_only
    score = (
        -3.2
        + 3.4 * closeness
        + (0.3 + 1.3 * closeness) * odds
        + np.sqrt(support) * backing
        - 1.7 * (lead_db / 20).clip(-1, 1)
    )
    return (alone > 0) * (1 - (1 - closeness) ** _LEANING_POWER) * expit(score)
