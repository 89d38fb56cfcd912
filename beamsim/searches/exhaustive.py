"""Sweep every critically sampled beam for all users at once, then refine around the best."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from beamsim.searches.brief import RANKED, Brief, Searcher
from beamsim.searches.radio import Radio
from beamsim.searches.steering import Steering, between
from ckm.search.particles import pick

_PEAKS = 6


def prepare(brief: Brief) -> Searcher:
    steering = Steering.of(brief)
    if steering is None or steering.tx.oversampling == steering.rx.oversampling == 1:
        return partial(_sweep_all, brief.size)
    coarse = steering.dft(steering.elements)
    sides = np.diag(steering.beamwidths)

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        levels = radio.broadcast(np.arange(coarse.link.size), coarse.link)
        peaks = np.argsort(-levels, axis=1)[:, :_PEAKS]
        heading, peak_db = coarse.headings(peaks), pick(levels, peaks)
        # A path between two beams loses up to 3.9 dB on each axis. Its stronger neighbour tells
        # where it lies, and so what it would give to a beam that pointed at it.
        restored_db, moved = peak_db.copy(), heading.copy()
        for side in sides[steering.elements > 1]:
            below, above = (pick(levels, coarse.nearest(heading + s)) for s in (-side, side))
            offset = between(peak_db, np.maximum(below, above)).clip(max=0.5)
            moved += (offset * np.sign(above - below))[..., None] * side
            restored_db -= 20 * np.log10(np.sinc(offset))
        best = pick(moved, restored_db.argmax(axis=1)[:, None])[:, 0]
        return steering.refine(radio, best, brief.probing.probe_error_db is None)

    return search


def _sweep_all(size: int, positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
    ranked = np.argsort(-radio.broadcast(np.arange(size)), axis=1, kind="stable")[:, :RANKED]
    return ranked[:, 0], ranked
