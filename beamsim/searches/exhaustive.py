"""Sweep every critically sampled beam for all users at once, then refine around the best."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from beamsim.searches.brief import RANKED, Brief, Searcher, keep_strongest
from beamsim.searches.radio import Radio
from beamsim.searches.steering import Steering, between
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, pick

_CONSIDERED = 12  # Enough for three paths, which may each light four beams.
_PEAKS = 3


def prepare(brief: Brief) -> Searcher:
    steering = Steering.of(brief)
    if steering is None or steering.link.size <= steering.elements.prod():
        return partial(_sweep_all, brief.size)
    coarse = steering.dft(steering.elements)

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        levels = radio.broadcast(np.arange(coarse.link.size), coarse.link)
        headings = _peaks(coarse, levels).swapaxes(0, 1)
        beams = [steering.refine(radio, headings[0])]
        # Paths that share a beam mislead the refinement by a little, which noise would hide.
        if brief.probing.probe_error_db is None:
            beams += map(steering.best, [*headings, coarse.headings(levels.argmax(axis=1))])
        kept, listed = keep_strongest(first_distinct(np.column_stack(beams), RANKED), radio)
        return kept, fill_with_neighbours(listed, steering.link)

    return search


def _peaks(coarse: Steering, levels: NDArray) -> NDArray:
    """The headings (receivers, peaks, 4) of the strongest paths in a sweep (receivers, beams).

    A path between two beams loses up to 3.9 dB on each axis. The stronger neighbour of its peak
    tells where it lies, and so what it would give to a beam that pointed at it.
    """
    beams = np.argsort(-levels, axis=1)[:, :_CONSIDERED]
    heading, peak_db = coarse.headings(beams), pick(levels, beams)
    restored_db, moved = peak_db.copy(), heading.copy()
    for axis in np.flatnonzero(coarse.elements > 1):
        side, elements = np.eye(4)[axis] * coarse.beamwidths, coarse.elements[axis]
        below, above = (pick(levels, coarse.nearest(heading + s)) for s in (-side, side))
        offset = between(peak_db, np.maximum(below, above), elements).clip(max=0.5)
        moved += (offset * np.sign(above - below))[..., None] * side
        restored_db -= 20 * np.log10(np.sinc(offset) / np.sinc(offset / elements))
        restored_db[peak_db < np.maximum(below, above)] = -np.inf  # It is another peak's flank.
    return pick(moved, np.argsort(-restored_db, axis=1)[:, :_PEAKS])


def _sweep_all(size: int, positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
    ranked = np.argsort(-radio.broadcast(np.arange(size)), axis=1, kind="stable")[:, :RANKED]
    return ranked[:, 0], ranked
