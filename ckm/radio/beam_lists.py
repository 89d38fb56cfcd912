"""Operations on lists of beams, with one row for each receiver. A −1 means no beam.

A shortlist is probed and its best beam is kept, so its value is the expected best utility, E[max
over the list]. That function is submodular, so adding the most useful beam at each step comes
within 1 − 1/e of the best list (Nemhauser, Wolsey and Fisher, Math. Programming 14, 1978).
"""

import numpy as np
from numpy.typing import NDArray

from ckm.radio.link import Link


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


def pick(values: NDArray, columns: NDArray) -> NDArray:
    """Each row's own columns (rows, k) of values (rows, columns, ...)."""
    return values[np.arange(len(values))[:, None], columns]


def heaviest_beams(beams: NDArray, weight: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Add up the weights of equal beams, and return each row's `count` heaviest with their shares.

    The heaviest comes first. A row with fewer different beams repeats its first, with no share.
    """
    order = np.argsort(beams, axis=1)
    beams, weight = pick(beams, order), pick(weight, order)
    fresh = np.ones(beams.shape, bool)
    fresh[:, 1:] = beams[:, 1:] != beams[:, :-1]
    first = np.flatnonzero(fresh)
    total = np.zeros(beams.shape)
    total.flat[first] = np.add.reduceat(weight.ravel(), first)
    heaviest = np.argsort(-total, axis=1, kind="stable")[:, :count]
    beams, total = pick(beams, heaviest), pick(total, heaviest)
    return np.where(total > 0, beams, beams[:, :1]), shares(total)


def shares(weight: NDArray) -> NDArray:
    """Each row scaled to sum to 1. A row of zeros becomes uniform."""
    weight = weight.astype(np.float32) + np.float32(1e-20)
    return weight / weight.sum(axis=1, keepdims=True)
