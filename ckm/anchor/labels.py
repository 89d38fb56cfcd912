"""A map's labels, indexed by position. The base station is the origin."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.candidates import Candidates
from ckm.anchor.proposals import Proposals
from ckm.geometry.positions import spacing
from ckm.geometry.rays import as_measured, unit
from ckm.radio.thinning import spot_m, squares

NEIGHBOURS = 16
"""Chosen: the labels that are asked about a position. Twice as many add nothing."""

# These are chosen.
_SILENT = 5  # Of the neighbours, so many are places at which nothing was heard, if there are any.
_SPARSE_SPOTS = 3.0  # Half the neighbours are shallow labels that lie so many spots apart.


class LabelIndex:
    """The labels of the `anchors`, and further places `silent_m` (places, 3) that heard nothing.

    Attributes
    ----------
    facts : array (labels, 6)
        Each one's position; the power under which it may have missed a path; that of its strongest
        path, or 0; and whether it is shallow.
    measured : array (labels, k, 7)
        Each path's departure as the array measures it, arrival in plan, length and power. An
        arrival is short where it is unsure, and a power of 0 is padding.
    """

    def __init__(self, anchors: VirtualAnchors, silent_m: NDArray, axis: NDArray | None) -> None:
        self.anchors = anchors
        self._proposals = (proposals := Proposals(anchors))
        self.heard = heard = np.unique(anchors.receiver)
        self.positions_m = positions_m = np.vstack([anchors.positions_m, silent_m])
        self._silent = np.setdiff1d(np.arange(len(positions_m)), heard)
        self.range_m = float(np.median(unit(positions_m[heard])[1]))
        self.spacing_m = spacing(positions_m[heard]) or self.range_m

        rays = proposals.paths[..., None] * anchors.samples + np.arange(anchors.samples)
        own = anchors.rays.carry(rays, anchors.positions_m[:, None, None])
        power = proposals.power[rays] * own.scale**2 * (rays >= anchors.samples)
        parts = as_measured(own.departure, axis), own.arrival[..., :2], own.length_m, power
        measured = np.concatenate([p.reshape(*rays.shape, -1) for p in parts], axis=-1).mean(axis=2)
        more = (0, len(silent_m))
        self.measured = np.pad(measured, (more, (0, 0), (0, 0)))
        floor_db = np.pad(anchors.floor_db, more, constant_values=np.nanmin(anchors.floor_db))
        top = self.measured[..., -1].max(axis=1)
        shallow = np.pad(anchors.shallow, more)
        self.facts = np.column_stack([positions_m, 10 ** (floor_db / 10), top, shallow])

        self._sparse = None
        if anchors.shallow.any() and len(heard) > 2 * NEIGHBOURS:
            square = squares(positions_m[heard], _SPARSE_SPOTS * spot_m(positions_m[heard]))
            order = np.argsort(anchors.shallow[heard], kind="stable")
            one_each = heard[order[np.unique(square[order], return_index=True)[1]]]
            rows = np.union1d(one_each, heard[~anchors.shallow[heard]])
            self._sparse = KDTree(positions_m[rows]), rows
        self._trees = KDTree(positions_m[heard]), KDTree(positions_m[self._silent])

    def neighbours(self, positions_m: NDArray) -> tuple[NDArray, NDArray]:
        """The labels (receivers, k) to ask: those that heard, nearest first, and silent ones."""
        silent = _nearest(self._trees[1], self._silent, positions_m, _SILENT)
        wanted = NEIGHBOURS - silent.shape[1]
        if self._sparse is None:
            return _nearest(self._trees[0], self.heard, positions_m, wanted), silent
        # Shallow labels crowd along trips, so the nearest alone would all be of one street.
        near = _nearest(self._trees[0], self.heard, positions_m, wanted // 2)
        spread = _nearest(*self._sparse, positions_m, wanted)
        is_repeat = (spread[..., None] == near[:, None]).any(axis=2)
        order = np.argsort(is_repeat, axis=1, kind="stable")[:, : wanted - wanted // 2]
        return np.hstack([near, np.take_along_axis(spread, order, axis=1)]), silent

    def candidates(self, positions_m: NDArray, heard: NDArray, count: int) -> Candidates:
        return self._proposals.at(positions_m, heard, count)

    @property
    def silent_m(self) -> NDArray:
        return self.positions_m[self._silent]


def _nearest(tree: KDTree, rows: NDArray, positions_m: NDArray, count: int) -> NDArray:
    if not tree.n:
        return np.zeros((len(positions_m), 0), int)
    return rows[tree.query(positions_m, range(1, min(count, tree.n) + 1))[1]]
