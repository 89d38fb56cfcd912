"""Adding labels to a trained anchor map, with work that follows their number.

The new labels and their nearest old ones form a small survey (`inference`). Only the new ones get
hypotheses from it. The old ones serve as their neighbours, and keep their own.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.association import SAMPLES_PER_PATH
from ckm.anchor.hypotheses import EDGE, EVEN, ODD, WALL
from ckm.anchor.inference import infer_hypotheses
from ckm.anchor.posterior import AnchorPosterior
from ckm.radio.accuracy import Accuracy
from ckm.radio.survey import Survey, without_guesses
from codebooks.directions import to_angles

_CONTEXT = 14  # Chosen: old labels for each new one.


def with_new_labels(
    before: AnchorPosterior, joined: Survey, old: int, kept: NDArray, rng: np.random.Generator
) -> AnchorPosterior:
    """The hypotheses of the `kept` rows of `joined`, given those of its first `old` rows.

    Old receivers that heard nothing are not among those rows. They stay, after all the others.
    """
    heard, accuracy = np.unique(before.receiver), before.accuracy
    added = []
    if len(new := kept[kept >= old]):
        near = _context(joined, kept[kept < old], new)
        together = without_guesses(joined[np.append(near, new)])
        local = infer_hypotheses(together, rng, settled=len(near))
        added.append(local[len(near) + np.arange(len(new))])
        if len(new) > old:  # The labels' errors are reported as the larger part shows them.
            accuracy = local.accuracy
    silent = before[np.setdiff1d(np.arange(len(before)), heard)]
    after = before[heard[kept[kept < old]]].followed_by([*added, silent])
    return replace(after, accuracy=accuracy)


def _context(joined: Survey, old: NDArray, new: NDArray) -> NDArray:
    """The old rows nearest to the new. Those that measured less would hide what the new did."""
    for name in ("has_delays", "has_arrivals"):
        if joined.tag(name)[new].all():
            old = old[joined.tag(name)[old]]
    if not len(old):
        return old
    ranks = range(1, min(_CONTEXT, len(old)) + 1)
    return old[np.unique(KDTree(joined.positions_m[old]).query(joined.positions_m[new], ranks)[1])]


def as_hypotheses(anchors: VirtualAnchors) -> AnchorPosterior:
    """Exact paths as hypotheses whose samples are all alike. They keep their clusters."""
    rays, own = anchors.rays, np.arange(1, len(anchors.cluster))
    paths = rays.carry(own, rays.receiver_m[own])
    zenith, azimuth = to_angles(paths.departure)
    strength_db = 20 * np.log10(np.abs(anchors.gain[own]) * paths.length_m)
    heading = to_angles(-paths.arrival)[1]
    rise, reach = paths.length_m * np.cos(zenith), paths.length_m * np.sin(zenith)
    odd = np.linalg.det(rays.mirror[own, :2, :2]) < 0
    kind = np.select(
        [rays.diffracted[own], anchors.one_wall[own] & odd, odd], [EDGE, WALL, ODD], EVEN
    )
    hypothesis = np.stack([azimuth, rise, reach, heading, strength_db])
    return AnchorPosterior(
        positions_m=anchors.positions_m,
        floor_db=anchors.floor_db,
        shallow=anchors.shallow,
        exact=anchors.exact,
        receiver=anchors.receiver,
        cluster=anchors.cluster[own],
        hypothesis=hypothesis[..., None].repeat(SAMPLES_PER_PATH, 2),
        kind=kind[:, None].repeat(SAMPLES_PER_PATH, 1),
        sight_db=float(strength_db.max()),
        accuracy=Accuracy(),
    )
