"""Adding labels to a trained anchor map, with work that follows their number.

The new labels and their nearest old ones form a small survey (`inference`). Only the new ones get
hypotheses from it. The old ones serve as their neighbours, and keep their own. An old path that the
small survey puts in a cluster with new paths lends them the number of its own cluster.

The parameters have the keys of a map's file: "owner" is each path's receiver, "family" its cluster,
and "route" its hypotheses.
"""

from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.association import SAMPLES_PER_PATH
from ckm.anchor.hypotheses import AZIMUTH, EDGE, EVEN, ODD, WALL
from ckm.anchor.index import VirtualAnchors, flags_of
from ckm.anchor.inference import infer_hypotheses
from ckm.anchor.measurements import by_receiver
from ckm.geometry.rays import wrap
from ckm.radio.accuracy import Accuracy
from ckm.radio.survey import Survey, without_guesses
from codebooks.directions import to_angles

Parameters = dict[str, NDArray]

# These are chosen.
_CONTEXT = 14  # Old labels for each new one.
_SAME_PATH_RAD = 0.04  # Two inferences of one path differ by less than this in azimuth.


def with_new_labels(
    parameters: Parameters, joined: Survey, old: int, kept: NDArray, rng: np.random.Generator
) -> Parameters:
    """The hypotheses of the `kept` rows of `joined`, given those of its first `old` rows.

    Old receivers that heard nothing are not among those rows. They stay, after all the others.
    """
    before = _shaped(parameters)
    heard = np.unique(before["owner"])
    silent = np.setdiff1d(np.arange(len(before["floor_db"])), heard)
    parts = [_of_receivers(before, heard[kept[kept < old]])]
    if len(new := kept[kept >= old]):
        near = _context(joined, kept[kept < old], new)
        together = without_guesses(joined[np.append(near, new)])
        local = infer_hypotheses(together, rng, settled=len(near))
        local["family"] = _old_numbers(
            local, _of_receivers(before, heard[near]), before["family"].max() + 1
        )
        parts.append(_of_receivers(local, len(near) + np.arange(len(new))))
        if len(new) > old:  # The labels' errors are reported as the larger part shows them.
            before["accuracy"] = local["accuracy"]
    parts.append(_of_receivers(before, silent))

    first = np.cumsum([0, *(len(part["floor_db"]) for part in parts)])
    after: Any = {name: [part[name] for part in parts] for name in parts[0]}
    after["owner"] = [owner + start for owner, start in zip(after["owner"], first, strict=False)]
    after = {name: np.concatenate(v, axis=int(name == "route")) for name, v in after.items()}
    # The clusters are numbered afresh, so that the numbers do not grow with the map's age.
    after["family"] = np.unique(np.append(0, after["family"]), return_inverse=True)[1][1:]
    return after | {name: before[name] for name in ("sight_db", "accuracy")}


def _context(joined: Survey, old: NDArray, new: NDArray) -> NDArray:
    """The old rows nearest to the new. Those that measured less would hide what the new did."""
    for name in ("has_delays", "has_arrivals"):
        if joined.tag(name)[new].all():
            old = old[joined.tag(name)[old]]
    if not len(old):
        return old
    ranks = range(1, min(_CONTEXT, len(old)) + 1)
    return old[np.unique(KDTree(joined.positions_m[old]).query(joined.positions_m[new], ranks)[1])]


def as_hypotheses(anchors: VirtualAnchors) -> Parameters:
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
    return {
        "positions_m": anchors.positions_m,
        "floor_db": anchors.floor_db,
        "exact": anchors.exact,
        "owner": anchors.receiver,
        "family": anchors.cluster[own],
        "route": np.stack([azimuth, rise, reach, heading, strength_db])[..., None].repeat(
            SAMPLES_PER_PATH, 2
        ),
        "kind": kind[:, None].repeat(SAMPLES_PER_PATH, 1),
        "sight_db": np.array(strength_db.max()),
        "accuracy": np.full(len(fields(Accuracy)), np.nan),
    }


def _shaped(parameters: Parameters) -> Parameters:
    paths = len(parameters["owner"])
    shapes = {"positions_m": (-1, 3), "route": (5, paths, -1), "kind": (paths, -1)}
    return parameters | {name: parameters[name].reshape(shape) for name, shape in shapes.items()}


def _of_receivers(parameters: Parameters, receivers: NDArray) -> Parameters:
    """The arrays of some receivers, whose numbers rise, and of their paths."""
    own = np.isin(parameters["owner"], receivers)
    return {
        "positions_m": parameters["positions_m"][receivers],
        "floor_db": parameters["floor_db"][receivers],
        **{k: flags_of(parameters, k)[receivers].astype(np.uint8) for k in ("tracked", "exact")},
        "owner": np.searchsorted(receivers, parameters["owner"][own]),
        "family": parameters["family"][own],
        "route": parameters["route"][:, own],
        "kind": parameters["kind"][own],
    }


def _old_numbers(local: Parameters, near: Parameters, first_free: int) -> NDArray:
    """(paths,): each local cluster under the number of most of its old paths, or a new one."""
    numbers = np.append(0, first_free + np.arange(local["family"].max()))
    if not len(paths := np.flatnonzero(local["owner"] < len(near["floor_db"]))):
        return numbers[local["family"]]
    others = by_receiver(near["owner"], len(near["floor_db"]))[local["owner"][paths]]
    gaps = wrap(
        local["route"][AZIMUTH, paths, None, :, None] - near["route"][AZIMUTH, others, None]
    )
    gap = np.abs(gaps).min(axis=(2, 3))
    gap[(others < 0) | (near["family"][others] == 0)] = np.inf
    same = gap.min(axis=1) < _SAME_PATH_RAD
    old = near["family"][others[np.arange(len(paths)), gap.argmin(axis=1)]]
    pairs, votes = np.unique([local["family"][paths][same], old[same]], axis=1, return_counts=True)

    cluster, number = pairs[:, np.argsort(votes, kind="stable")]
    numbers[cluster] = number  # Of several, the last has the most votes.
    numbers[0] = 0
    return numbers[local["family"]]
