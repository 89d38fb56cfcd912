"""A map's shortlists for positions that may be off."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_count
from ckm.forecast import scenario_capacity
from ckm.link import Link
from ckm.maps import ChannelMap, forecast_of, predict_beams
from ckm.positions import as_positions
from ckm.search.particles import Particles, pool, shares
from ckm.search.position_error import Whereabouts, in_patches
from ckm.shortlist import fill_with_neighbours, first_distinct, greedy_cover

_CANDIDATES = 20  # The beams weighed for a short list, out of those that are likeliest to be best.


@dataclass(frozen=True, eq=False)
class Contenders:
    """Different `beams` (receivers, k), padded with −1, and how they fare in weighted scenarios.

    `share` (receivers, scenarios, k) is a beam's gain over the best beam's.
    """

    beams: NDArray
    share: NDArray
    weight: NDArray


def map_contenders(
    model: ChannelMap, positions_m: NDArray, link: Link, position_error_m: float, count: int
) -> Contenders:
    """Beams that point along the map's paths, then those around the likeliest: `count` in all."""
    particles = Particles.of_map(model, positions_m, link, position_error_m, fine=True)
    aims = pool(particles.aim, particles.weight, count)[0]
    beams = fill_with_neighbours(first_distinct(aims, count), link)
    received = particles.received(link, beams)
    best = np.maximum(received.max(axis=2), particles.peak).clip(1e-30)
    return Contenders(beams, received / best[..., None], particles.weight)


def shortlist_beams(
    model: ChannelMap,
    positions_m: NDArray,
    link: Link,
    top: int = 1,
    position_error_m: float = 0.0,
) -> NDArray:
    """(receivers, top): each beam is the one that most raises the expected best capacity.

    `position_error_m` is the mean of a Rayleigh error in the plane.
    """
    if position_error_m == 0:
        return predict_beams(model, positions_m, link, top)
    check_count("top", top, 1, link.size)
    positions = as_positions(positions_m)

    def choose(rows: NDArray) -> NDArray:
        where = Whereabouts.around(positions[rows], position_error_m)
        forecast = forecast_of(model, where.points_m)
        particles = Particles.of_forecast(forecast, where, link)
        aims = pool(particles.aim, particles.weight, max(_CANDIDATES, 2 * top))[0]
        # Every scenario at every place counts, since a beam is worth its weaker paths too.
        own = {k: v[where.index.ravel()] for k, v in vars(forecast).items() if v is not None}
        each = replace(forecast, **own)
        capacity = scenario_capacity(each, link, aims.repeat(where.index.shape[1], axis=0))
        capacity = capacity.reshape(len(rows), -1, aims.shape[1])
        weight = shares((shares(each.weight) * where.weight.reshape(-1, 1)).reshape(len(rows), -1))
        return fill_with_neighbours(greedy_cover(aims, capacity, weight, top), link)

    return in_patches(choose, positions)
