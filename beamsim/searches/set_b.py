"""3GPP TR 38.843, case 1: sweep a fixed set B, and predict the best beam from its powers alone.

The report leaves the set and the model open. Cross-validation on the labels picks both: narrow
beams or wide ones, and powers as they are or less their mean.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from beamsim.measuring.observations import Observations
from beamsim.searches.brief import RANKED, Brief, Searcher
from beamsim.searches.lookup import Lookup
from beamsim.searches.radio import Radio, level_db
from beamsim.searches.steering import Steering
from ckm.radio.beam_lists import first_distinct, greedy_cover
from ckm.radio.link import Link

_MOST_SAMPLED = 500


def prepare(brief: Brief) -> Searcher:
    observed, error_db, tried = brief.labels("set-b"), brief.probing.probe_error_db, []
    for (beams, link, gain), centred in product(_sets(brief, observed), (False, True)):
        clean, noisy = (
            _features(level_db(gain, brief.budget_db, error, brief.rng), centred)
            for error in (None, error_db)
        )
        lookup = Lookup(observed, clean, 0.0, brief.budget_db)
        tried.append((*lookup.validate(noisy, 1), lookup, beams, link, centred))
    _, decay, lookup, beams, link, centred = max(tried, key=lambda choice: choice[0])

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        asked = _features(radio.broadcast(beams, link), centred)
        (ranked,) = lookup.beams(asked, RANKED, [decay])
        return ranked[:, 0], ranked

    return search


def _features(levels_db: NDArray, centred: bool) -> NDArray:
    return levels_db - centred * levels_db.mean(axis=1, keepdims=True)


def _sets(brief: Brief, observed: Observations) -> Iterator[tuple[NDArray, Link | None, NDArray]]:
    """Each set's beams, their link if it is not the radio's own, and the labels' gains."""
    count = min(brief.probing.probes, brief.size)

    # The narrow beams that between them serve the labels best.
    sample = observed[np.arange(0, len(observed), -(-len(observed) // _MOST_SAMPLED))]
    candidates = np.unique(sample.beams)[None]
    gain = sample.received(candidates.repeat(len(sample), axis=0))
    capacity = np.log1p(10 ** (brief.budget_db / 10) * gain)[None]
    useful = greedy_cover(candidates, capacity, np.ones((1, len(sample))), count)
    even = ((np.arange(count) + 0.5) * brief.size / count).astype(int)[None]
    for beams in (first_distinct(np.hstack([useful, even]), count), even):
        yield beams[0], None, observed.received(beams.repeat(len(observed), axis=0))

    # Wide beams, of which the labels' paths tell the powers: those that would hear the most.
    steering = Steering.of(brief)
    if steering and observed.survey is not None:
        for elements in steering.narrowings(count)[:4]:
            wide = steering.dft(elements).link
            every = np.tile(np.arange(wide.size), (len(observed), 1))
            gain = replace(observed, link=wide, powers=None).received(every)
            heard = np.log1p(10 ** (brief.budget_db / 10) * gain).sum(axis=0)
            beams = np.argsort(-heard)[:count]
            yield beams, wide, gain[:, beams]
