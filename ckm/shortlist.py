"""Shortlists: a few beams to probe, of which the best is kept."""

import numpy as np
from numpy.typing import NDArray

from ckm.link import Link


def greedy_cover(candidates: NDArray, utility: NDArray, weight: NDArray, top: int) -> NDArray:
    """Pick (receivers, top) of candidates (receivers, C) to raise the expected best utility.

    `utility` is (receivers, scenarios, C) and `weight` (receivers, scenarios). A place that no
    candidate would improve holds −1.
    """
    everyone = np.arange(len(candidates))
    chosen = np.full((len(candidates), top), -1)
    for place in range(top):
        rise = (weight[:, None, :] @ utility)[:, 0]
        pick = rise.argmax(axis=1)
        useful = (rise[everyone, pick] > 0) | (place == 0)
        chosen[useful, place] = candidates[everyone, pick][useful]
        if place + 1 < top:
            utility = np.maximum(utility - utility[everyone, :, pick][..., None], 0)
    return chosen


def fill_with_neighbours(beams: NDArray, link: Link) -> NDArray:
    """Replace each −1 and each repeat in beams (receivers, top) by a beam around the first."""
    top = beams.shape[1]
    if top == 1:
        return beams
    tx_beam, rx_beam = np.divmod(beams[:, :1], link.rx.size)
    tx_around = link.tx.around(tx_beam[:, 0], top)
    span = min(link.rx.size, top + 1)
    rank, turn = np.divmod(np.arange(tx_around.shape[1] * span), span)
    turn -= span // 2
    order = np.argsort(np.abs(turn), kind="stable")[:top]  # The receiver's beam changes last.
    around = tx_around[:, rank[order]] * link.rx.size + (rx_beam + turn[order]) % link.rx.size
    return first_distinct(np.hstack([beams, around]), top)


def first_distinct(beams: NDArray, top: int) -> NDArray:
    """The first `top` different beams of each row, padded with −1. A −1 is no beam."""
    order = np.argsort(beams, axis=1, kind="stable")
    ranked = np.take_along_axis(beams, order, axis=1)
    repeat = np.empty(beams.shape, bool)
    np.put_along_axis(repeat, order, np.diff(ranked, axis=1, prepend=-1) == 0, axis=1)
    kept = np.argsort(repeat, axis=1, kind="stable")[:, :top]
    result = np.take_along_axis(np.where(repeat, -1, beams), kept, axis=1)
    return np.pad(result, ((0, 0), (0, top - result.shape[1])), constant_values=-1)
