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
    column, row = np.divmod(tx_beam, link.tx.rows)
    d_column, d_row, d_rx = _offsets(link, top)
    around = (column + d_column) % link.tx.columns * link.tx.rows + (row + d_row) % link.tx.rows
    around = around * link.rx.size + (rx_beam + d_rx) % link.rx.size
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


def _offsets(link: Link, count: int) -> tuple[NDArray, NDArray, NDArray]:
    """The `count` nearest grid steps, first those a whole number of half beamwidths away."""
    sizes = (link.tx.columns, link.tx.rows, link.rx.size)
    stride = max(1, link.tx.oversampling // 2)
    spans = [min(size, stride * count + 1) for size in sizes]
    axes = np.meshgrid(*(np.arange(span) - span // 2 for span in spans), indexing="ij")
    column, row, rx = (axis.ravel() for axis in axes)
    between = (column % stride != 0) | (row % stride != 0)
    # Paths spread more in azimuth than in elevation, so a row counts for more than a column.
    order = np.lexsort((column**2 + 2 * row**2, between, np.abs(rx)))[:count]
    return column[order], row[order], rx[order]
