"""Particles: weighted hypotheses of which path is a receiver's strongest.

A particle is one path, with its directions and SNR. The prior comes from the map. If the receiver
is at place d with chance q_d, and the forecast there has scenarios s, path p gets the weight

    Σ_d q_d · Σ_s weight_s · visible_sp·peak_p^1.5 / Σ_p' visible_sp'·peak_p'^1.5,

where peak_p is the SNR of the beam that points along p. The exponent allows for the map's errors of
gain: a path that seems 5 dB weaker is still the strongest one time in seven.

A map can also be plainly wrong. So a search adds exploration particles, which are likely paths with
a random turn and fade, as in the roughening of Gordon, Salmond and Smith (IEE Proc. F 140, 1993).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_number
from ckm.geometry.position_error import PoseError, PositionPrior
from ckm.geometry.positions import spacing
from ckm.geometry.rays import unit
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import pick, shares
from ckm.radio.forecast import Forecast
from ckm.radio.link import Link
from codebooks.directions import rotated

_MOST_PARTICLES = 128  # Fitted by hand: more add under 0.001 of perfect at a 5 m position error.
_MOST_TURNED = 256  # Chosen: the particles that are kept where the heading is uncertain too.
_SHARPNESS = 1.5  # Chosen: the exponent above.
_PARENTS = 8  # Chosen: exploration starts from this many of the heaviest particles.

# These three were fitted by hand for capacity on the bundled sites.
_MAP_ERROR_SPACINGS = 1 / 3  # The position error that is like the map's own, in label spacings.
_OWN_POSITION_WEIGHT = 0.6  # The weight of the forecast at an exact position itself.
_NEARBY_PARTICLES = 64  # How many particles the places around it add.


@dataclass(frozen=True, eq=False)
class Particles:
    """Each receiver's particles, as (receivers, particles) arrays.

    `weight` is the chance that the path is the strongest. `snr` is its SNR before any array gain,
    and `departure` and `arrival` (..., 3) are its unit vectors. `aim` is the beam that points along
    it, and `peak` is that beam's SNR.
    """

    weight: NDArray
    snr: NDArray
    departure: NDArray
    arrival: NDArray | None
    aim: NDArray
    peak: NDArray

    @staticmethod
    def of_paths(
        link: Link, weight: NDArray, snr: NDArray, departure: NDArray, arrival: NDArray | None
    ) -> "Particles":
        aim = link.pointing_beams(departure, arrival)
        each = None if arrival is None else arrival.reshape(-1, 1, 3)
        gain = link.array_gains(departure.reshape(-1, 1, 3), each, aim.reshape(-1, 1))
        return Particles(weight, snr, departure, arrival, aim, snr * gain.reshape(aim.shape))

    @staticmethod
    def of_map(
        model: BaseMap,
        positions_m: NDArray,
        link: Link,
        position_error_m: float,
        *,
        fine: bool = False,
    ) -> "Particles":
        """The likeliest particles over all places where each receiver may be, likeliest first.

        With `fine` they include the rare paths that a long search needs.
        """
        where = PositionPrior.around(positions_m, position_error_m)
        forecast = model.forecast(where.points_m, "search" if fine else "beams")
        return Particles.of_forecast(forecast, where, link)

    @staticmethod
    def of_forecast(forecast: Forecast, where: PositionPrior, link: Link) -> "Particles":
        """The same, from the forecast at `where.points_m`."""
        snr = (10 ** (link.budget_db / 10) * forecast.power).astype(np.float32)
        arrival = forecast.arrival if link.steers_receiver else None
        local = Particles.of_paths(link, snr, snr, forecast.departure.astype(np.float32), arrival)

        odds = (local.peak.astype(float) + 1e-20) ** _SHARPNESS
        visible = forecast.visible.astype(float)
        scenario = shares(forecast.weight) / (visible @ odds[..., None])[..., 0].clip(1e-100)
        chance = odds * (scenario[:, None] @ visible)[:, 0]

        weight = (chance[where.index] * where.weight[..., None]).reshape(len(where.index), -1)
        kept = np.argsort(-weight, axis=1)[:, :_MOST_PARTICLES]
        point, path = np.divmod(kept, chance.shape[1])
        return replace(local[pick(where.index, point), path], weight=shares(pick(weight, kept)))

    def __getitem__(self, index: tuple[NDArray, NDArray]) -> "Particles":
        """Those at rows and columns that broadcast."""
        flat = index[0] * self.weight.shape[1] + index[1]
        return _combine(lambda a: a.reshape(-1, *a.shape[2:]).take(flat, axis=0), self)

    def joined(self, others: "Particles") -> "Particles":
        return _combine(lambda *both: np.hstack(both), self, others)

    def over_headings(self, link: Link, error: PoseError) -> "Particles":
        """The likeliest particles over all headings that the receiver may have, likeliest first."""
        if not error.heading_rad or self.arrival is None:
            return self
        turns, chance = error.headings()
        weight = (self.weight[..., None] * chance).reshape(len(self.weight), -1)
        kept = np.argsort(-weight, axis=1)[:, :_MOST_TURNED]
        column, turn = np.divmod(kept, len(turns))
        own = self[np.arange(len(kept))[:, None], column]
        assert own.arrival is not None
        arrival = rotated(own.arrival, turns[turn]).astype(np.float32)
        return Particles.of_paths(link, shares(pick(weight, kept)), own.snr, own.departure, arrival)

    def received(self, link: Link, beams: NDArray) -> NDArray:
        """The SNR (receivers, particles, k) that each path gives beams (receivers, k)."""
        return self.snr[..., None] * link.array_gains(self.departure, self.arrival, beams)


def _combine(work: Callable[..., NDArray], *sets: Particles) -> Particles:
    columns = zip(*(vars(each).values() for each in sets), strict=True)
    made: list[Any] = [None if arrays[0] is None else work(*arrays) for arrays in columns]
    return Particles(*made)


def prior_particles(
    model: BaseMap, positions_m: NDArray, link: Link, position_error_m: float
) -> Particles:
    """What a feedback search believes before its first probe, likeliest first.

    A map misplaces the edges of shadows by a part of its labels' spacing. So even at an exact
    position, the forecasts a little way off get some weight. A larger position error already covers
    that.
    """
    check_number("position_error_m", position_error_m, 0, 1e6)
    survey = model.survey_
    reach_m = (
        0.0 if survey is None else _MAP_ERROR_SPACINGS * spacing(survey.positions_m[survey.covered])
    )
    if position_error_m >= reach_m:
        return Particles.of_map(model, positions_m, link, position_error_m)
    rows = np.arange(len(positions_m))[:, None]
    here = Particles.of_map(model, positions_m, link, 0, fine=True)
    nearby = Particles.of_map(model, positions_m, link, reach_m)
    trust = _OWN_POSITION_WEIGHT * (1 - position_error_m / reach_m)
    weight = shares(np.hstack([trust * here.weight, (1 - trust) * nearby.weight]))
    kept = np.argsort(-weight, axis=1)[:, : here.weight.shape[1] + _NEARBY_PARTICLES]
    return replace(here.joined(nearby), weight=weight)[rows, kept]


@dataclass(frozen=True)
class Exploration:
    """`count` new particles of this `weight` each, with turns and fades from these ranges.

    Small turns stand for a position that is further off than stated, and large ones for a wrong
    map.
    """

    count: int
    weight: float
    turn_rad: tuple[float, float]
    fade_db: tuple[float, float]
    seed: int = 0

    def around(self, parents: Particles, link: Link) -> Particles:
        """Draw the particles around `parents`, which come heaviest first, by their weights."""
        quantile, turns, fade = _fixed_draws(self)
        cumulative = shares(parents.weight[:, :_PARENTS]).cumsum(axis=1)
        column = (cumulative[:, :-1, None] < quantile).sum(axis=1)
        chosen = parents[np.arange(len(column))[:, None], column]
        departure = unit(chosen.departure + turns[0])[0]
        arrival = None if chosen.arrival is None else unit(chosen.arrival + turns[1])[0]
        weight = np.full_like(chosen.weight, self.weight)
        return Particles.of_paths(link, weight, chosen.snr * fade, departure, arrival)


# These three are chosen. A search starts with the first, which lie within a few beams of the map's
# paths. The second lie anywhere. The third fill the gaps around whatever the reports favour.
NEAR_EXPLORATION = Exploration(24, 1e-3, turn_rad=(0.03, 0.4), fade_db=(-10.0, 1.0))
FAR_EXPLORATION = Exploration(384, 1e-4, turn_rad=(0.05, 3.0), fade_db=(-10.0, 1.0))
LOCAL_EXPLORATION = Exploration(16, 1e-4, turn_rad=(0.02, 0.2), fade_db=(-4.0, 4.0))


@lru_cache(maxsize=128)
def _fixed_draws(exploration: Exploration) -> tuple[NDArray, NDArray, NDArray]:
    """Quantiles that pick the parents (count,), turns at both ends (2, count, 3), and fades.

    All receivers get the same draws, so that an answer does not depend on who else is searched, as
    long as all report in the same rounds.
    """
    rng, count = np.random.default_rng(exploration.seed), exploration.count
    size = np.geomspace(*exploration.turn_rad, count)[:, None]
    # Paths spread more in azimuth than in elevation.
    turns = size * rng.normal(size=(2, count, 3)) * [1, 1, 0.4]
    fade = 10 ** (rng.uniform(*exploration.fade_db, count) / 10)
    return rng.random(count), turns.astype(np.float32), fade.astype(np.float32)
