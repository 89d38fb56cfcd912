"""Adding labels to a trained anchor map, with work that follows their number.

The new labels and their nearest old ones form a small survey (`inference`). Only the new ones get
hypotheses from it. The old ones serve as their neighbours, and keep their own. An old path that the
small survey puts in a cluster with new paths lends them the number of its own cluster.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.association import SAMPLES_PER_PATH
from ckm.anchor.hypotheses import AZIMUTH, EDGE, EVEN, ODD, WALL
from ckm.anchor.index import VirtualAnchors
from ckm.anchor.inference import infer_hypotheses
from ckm.anchor.measurements import by_receiver
from ckm.anchor.posterior import AnchorPosterior
from ckm.geometry.rays import wrap
from ckm.radio.accuracy import Accuracy
from ckm.radio.survey import Survey, without_guesses
from codebooks.directions import to_angles

# These are chosen.
_CONTEXT = 14  # Old labels for each new one.
_SAME_PATH_RAD = 0.04  # Two inferences of one path differ by less than this in azimuth.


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
        cluster = _old_numbers(local, before[heard[near]], before.cluster.max() + 1)
        added.append(replace(local, cluster=cluster)[len(near) + np.arange(len(new))])
        if len(new) > old:  # The labels' errors are reported as the larger part shows them.
            accuracy = local.accuracy
    silent = before[np.setdiff1d(np.arange(len(before)), heard)]
    after = before[heard[kept[kept < old]]].followed_by([*added, silent])
    # The clusters are numbered afresh, so that the numbers do not grow with the map's age.
    cluster = np.unique(np.append(0, after.cluster), return_inverse=True)[1][1:]
    return replace(after, cluster=cluster, accuracy=accuracy)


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


def _old_numbers(local: AnchorPosterior, near: AnchorPosterior, first_free: int) -> NDArray:
    """(paths,): each local cluster under the number of most of its old paths, or a new one."""
    numbers = np.append(0, first_free + np.arange(local.cluster.max()))
    if not len(paths := np.flatnonzero(local.receiver < len(near))):
        return numbers[local.cluster]
    others = by_receiver(near.receiver, len(near))[local.receiver[paths]]
    gaps = wrap(
        local.hypothesis[AZIMUTH, paths, None, :, None] - near.hypothesis[AZIMUTH, others, None]
    )
    gap = np.abs(gaps).min(axis=(2, 3))
    gap[(others < 0) | (near.cluster[others] == 0)] = np.inf
    same = gap.min(axis=1) < _SAME_PATH_RAD
    old = near.cluster[others[np.arange(len(paths)), gap.argmin(axis=1)]]
    pairs, votes = np.unique([local.cluster[paths][same], old[same]], axis=1, return_counts=True)

    cluster, number = pairs[:, np.argsort(votes, kind="stable")]
    numbers[cluster] = number  # Of several, the last has the most votes.
    numbers[0] = 0
    return numbers[local.cluster]
