"""A map's shortlists for positions that may be off.

The expected capacity of a list is averaged over the scenarios at every place where the receiver may
be, and the list is built greedily (`ckm.radio.beam_lists`).
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_count
from ckm.geometry.position_error import EXACT_POSE, PoseError, PositionPrior, in_patches
from ckm.geometry.positions import as_positions
from ckm.maps.interface import BaseMap, predict_beams
from ckm.maps.prior import Particles
from ckm.radio.beam_lists import (
    fill_with_neighbours,
    first_distinct,
    greedy_cover,
    heaviest_beams,
    shares,
)
from ckm.radio.forecast import scenario_capacity
from ckm.radio.link import Link

_CANDIDATES = 20  # Chosen: how many of the beams that are likeliest to be best are weighed.


@dataclass(frozen=True, eq=False)
class CandidateBeams:
    """Different `beams` (receivers, k), padded with −1, and how they fare in weighted scenarios.

    `share` (receivers, scenarios, k) is a beam's gain over the best beam's.
    """

    beams: NDArray
    share: NDArray
    weight: NDArray


def map_candidates(
    model: BaseMap, positions_m: NDArray, link: Link, error: PoseError, count: int
) -> CandidateBeams:
    """Beams that point along the map's paths, then those around the likeliest: `count` in all."""
    particles = Particles.of_map(model, positions_m, link, error.position_m, fine=True)
    particles = particles.over_headings(link, error)
    aims = heaviest_beams(particles.aim, particles.weight, count)[0]
    beams = fill_with_neighbours(first_distinct(aims, count), link)
    received = particles.received(link, beams)
    best = np.maximum(received.max(axis=2), particles.peak).clip(1e-30)
    return CandidateBeams(beams, received / best[..., None], particles.weight)


def shortlist_beams(
    model: BaseMap, positions_m: NDArray, link: Link, top: int = 1, error: PoseError = EXACT_POSE
) -> NDArray:
    """(receivers, top): each beam is the one that most raises the expected best capacity."""
    turns = bool(error.heading_rad) and link.steers_receiver
    if not (error.position_m or turns):
        return predict_beams(model, positions_m, link, top)
    check_count("top", top, 1, link.size)
    positions = as_positions(positions_m)

    def choose(rows: NDArray) -> NDArray:
        where = PositionPrior.around(positions[rows], error.position_m)
        forecast = model.forecast(where.points_m)
        particles = Particles.of_forecast(forecast, where, link).over_headings(link, error)
        aims = heaviest_beams(
            particles.aim, particles.weight, max(_CANDIDATES, 2 * top) * (1 + turns)
        )[0]
        if turns:  # Each scenario at each heading would be too many, so a particle stands for one.
            capacity = np.log1p(particles.received(link, aims))
            return fill_with_neighbours(greedy_cover(aims, capacity, particles.weight, top), link)
        # Every scenario at every place counts, since a beam is worth its weaker paths too.
        own = {k: v[where.index.ravel()] for k, v in vars(forecast).items() if v is not None}
        each = replace(forecast, **own)
        capacity = scenario_capacity(each, link, aims.repeat(where.index.shape[1], axis=0))
        capacity = capacity.reshape(len(rows), -1, aims.shape[1])
        weight = shares((shares(each.weight) * where.weight.reshape(-1, 1)).reshape(len(rows), -1))
        return fill_with_neighbours(greedy_cover(aims, capacity, weight, top), link)

    return in_patches(choose, positions)
