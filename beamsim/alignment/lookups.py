"""The conventional searches that look beams up among the labels: fingerprinting and set B.

Both take the beams of the nearest labels, by position or by measured powers. A label at the
distance d votes with the weight (d² + blur²)^(−decay/2), and cross-validation picks the decay.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.alignment.interface import (
    RANKED,
    Radio,
    SearchContext,
    Searcher,
    keep_strongest,
    level_db,
)
from beamsim.alignment.sweeping import Steering
from beamsim.base.folds import split_folds
from beamsim.measurement.observations import Observations
from beamsim.measurement.observe import with_random_headings
from ckm.geometry.position_error import displace
from ckm.radio.beam_lists import fill_with_neighbours, first_distinct, greedy_cover
from ckm.radio.link import Link, capacity_nats

# These are chosen.
_NEIGHBOURS = 16
_DECAYS = (1.0, 2.0, 4.0, 8.0)
_FOLDS, _MOST_VALIDATED = 5, 128  # The second is for each fold.
_MOST_SAMPLED = 500
_TURNED_COPIES = 8


@dataclass(frozen=True, eq=False)
class Lookup:
    """Labels at `points` (labels, d).

    Each beam of a list is the one that most raises the capacity which the list would have given the
    voters. Each measured place may stand in the labels as several `copies`.
    """

    observed: Observations
    points: NDArray
    blur: float
    budget_db: float
    copies: int = 1

    def beams(self, asked: NDArray, top: int, decays: Iterable[float]) -> list[NDArray]:
        """For each decay, (receivers, top) beams at points (receivers, d), padded with −1."""
        ranks = range(1, min(len(self.points), self.copies * max(_NEIGHBOURS, 2 * top)) + 1)
        distance, near = KDTree(self.points).query(asked, ranks)
        voters, voter = np.unique(near, return_inverse=True)
        beams, beam = np.unique(self.observed.beams[near], return_inverse=True)
        gain = self.observed[voters].received(np.tile(beams, (len(voters), 1)))
        capacity = capacity_nats(gain, self.budget_db)
        capacity = capacity[
            voter.reshape(near.shape)[:, :, None], beam.reshape(near.shape)[:, None]
        ]
        squared = distance**2 + self.blur**2 + 1e-12
        weights = ((squared[:, :1] / squared) ** (decay / 2) for decay in decays)
        return [greedy_cover(self.observed.beams[near], capacity, w, top) for w in weights]

    def validate(self, asked: NDArray, top: int) -> tuple[float, float]:
        """The best cross-validated utility, and its decay. `asked` is `points` with errors."""
        observed = self.observed
        folds = split_folds(len(observed), _FOLDS, observed.groups)
        if len(folds) < 2:  # Nothing can be held out, so the weights are the usual 1/d².
            return 0.0, 2.0
        total = np.zeros(len(_DECAYS))
        for held in folds:
            rest = np.delete(np.arange(len(observed)), held)
            held = held[:: math.ceil(len(held) / _MOST_VALIDATED)]
            others = replace(self, observed=observed[rest], points=self.points[rest])
            lists = others.beams(asked[held], top, _DECAYS)
            total += [observed[held].utility(beams).sum() for beams in lists]
        return float(total.max()), _DECAYS[total.argmax()]


def fingerprint(context: SearchContext) -> Searcher:
    """Inverse multipath fingerprinting: probe the beams that served nearby labels.

    Va et al. (IEEE Trans. Vehicular Technology 67, 2018) rank beams within fixed bins of position,
    each with many labels. Here labels are few, so the nearest labels take the place of a bin.
    """
    observed, copies = _under_heading_errors(context, "fingerprint")
    probes, error_m = context.probing.probes, context.probing.position_error_m
    lookup = Lookup(observed, observed.positions_m, error_m, context.budget_db, copies)
    decay = lookup.validate(displace(observed.positions_m, error_m, context.rng), probes)[1]

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        (beams,) = lookup.beams(positions_m, probes, [decay])
        if context.link:
            beams = fill_with_neighbours(beams, context.link)
        return keep_strongest(beams, radio)

    return search


def set_b(context: SearchContext) -> Searcher:
    """Sweep a fixed set B, and predict the best beam from its powers (3GPP TR 38.843, case 1).

    The report leaves the set and the model open. Cross-validation on the labels picks both: narrow
    beams or wide ones, and powers as they are or less their mean.
    """
    observed, tried = _under_heading_errors(context, "set-b")[0], []
    own_db, common_db = context.probing.errors_db
    for (beams, link, gain), centred in product(_sets(context, observed), (False, True)):
        exact_db, read_db = (
            level_db(gain, context.budget_db, error, context.rng) for error in (None, own_db)
        )
        if common_db:
            read_db += context.rng.normal(0, common_db, (len(gain), 1))
        clean, noisy = _features(exact_db, centred), _features(read_db, centred)
        lookup = Lookup(observed, clean, 0.0, context.budget_db)
        tried.append((*lookup.validate(noisy, 1), lookup, beams, link, centred))
    _, decay, lookup, beams, link, centred = max(tried, key=lambda choice: choice[0])

    def search(positions_m: NDArray, radio: Radio) -> tuple[NDArray, NDArray]:
        asked = _features(radio.broadcast(beams, link), centred)
        (ranked,) = lookup.beams(asked, RANKED, [decay])
        return ranked[:, 0], ranked

    return search


def _under_heading_errors(context: SearchContext, search: str) -> tuple[Observations, int]:
    """The labels, and how many copies of each they hold. Each copy has a heading of its own."""
    observed = context.labels(search)
    error_rad = context.probing.heading_error_rad
    if not (error_rad and observed.link and observed.link.steers_receiver):
        return observed, 1
    rows = np.arange(len(observed)).repeat(_TURNED_COPIES)
    copies = observed[rows]
    if copies.groups is None:
        copies = replace(copies, groups=rows)
    return with_random_headings(copies, error_rad, context.rng), _TURNED_COPIES


def _features(levels_db: NDArray, centred: bool) -> NDArray:
    return levels_db - centred * levels_db.mean(axis=1, keepdims=True)


def _sets(
    context: SearchContext, observed: Observations
) -> Iterator[tuple[NDArray, Link | None, NDArray]]:
    """Each set's beams, their link if it is not the radio's own, and the labels' gains."""
    count = min(context.probing.probes, context.size)

    # The narrow beams that between them serve the labels best.
    sample = observed[np.arange(0, len(observed), math.ceil(len(observed) / _MOST_SAMPLED))]
    candidates = np.unique(sample.beams)[None]
    gain = sample.received(candidates.repeat(len(sample), axis=0))
    capacity = capacity_nats(gain, context.budget_db)[None]
    useful = greedy_cover(candidates, capacity, np.ones((1, len(sample))), count)
    even = ((np.arange(count) + 0.5) * context.size / count).astype(int)[None]
    for beams in (first_distinct(np.hstack([useful, even]), count), even):
        yield beams[0], None, observed.received(beams.repeat(len(observed), axis=0))

    # Wide beams, of which the labels' paths tell the powers: those that would hear the most.
    steering = Steering.of(context.link if context.any_beam else None)
    if steering and observed.survey is not None:
        for elements in steering.narrowings(count)[:4]:
            wide = steering.dft(elements).link
            every = np.tile(np.arange(wide.size), (len(observed), 1))
            gain = replace(observed, link=wide, powers=None).received(every)
            heard = capacity_nats(gain, context.budget_db).sum(axis=0)
            beams = np.argsort(-heard)[:count]
            yield beams, wide, gain[:, beams]
