"""Descend a tree of beams, each level half as wide as the one before along one axis."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.searches.brief import RANKED, Brief, Searcher
from beamsim.searches.radio import Radio
from beamsim.searches.steering import Steering
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, pick

_ROOT_BEAMS = 32  # Shared by all users. Of 8 to 64, this left the most rate for 1 and 8 together.
# In the child's beamwidths. The three overlap, and reach past their parent, to mend a near miss.
_CHILDREN = np.array([0, -0.75, 0.75])


def prepare(brief: Brief) -> Searcher:
    steering = Steering.of(brief)
    if steering is None:
        raise InputError(
            "hierarchical forms wide beams of its own, which measured sweeps and a file of beams "
            "do not have. Choose exhaustive, or a site with a built-in `codebook`."
        )
    levels = steering.narrowings(_ROOT_BEAMS)
    root = steering.dft(levels[0])

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        heard = radio.broadcast(np.arange(root.link.size), root.link)
        heading = root.headings(heard.argmax(axis=1))
        for parent, child in pairwise(levels):
            step = (child != parent) * steering.dft(child).beamwidths
            children = heading[:, None] + _CHILDREN[:, None] * step
            best = steering.probe(radio, child, children).argmax(axis=1)
            heading = pick(children, best[:, None])[:, 0]
        beam = steering.refine(radio, heading)
        return beam, fill_with_neighbours(first_distinct(beam[:, None], RANKED), steering.link)

    return search
