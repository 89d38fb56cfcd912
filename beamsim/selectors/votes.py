"""From the chance that each beam is the best to the beams to try."""

import numpy as np
from numpy.typing import NDArray

from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, greedy_cover
from ckm.radio.link import Link

_TYPICAL_SNR = 100.0  # A vote tells no gain, so a miss is weighed as it would cost at 20 dB.


def serving(beams: NDArray, weight: NDArray, link: Link | None, top: int) -> NDArray:
    """(receivers, top) from votes (receivers, k), which come likeliest first.

    With a link they are picked for their expected capacity, so near misses count.
    """
    if link is None:
        return first_distinct(beams, top)
    capacity = np.log1p(_TYPICAL_SNR * link.overlap(beams[:, :, None], beams[:, None, :]))
    return fill_with_neighbours(greedy_cover(beams, capacity, weight, top), link)
