"""A map's prior for the feedback search and the trackers: weighted hypotheses of a user's paths.

A particle is one path, with its directions and SNR. The search asks which is the strongest. If the
receiver is at place d with chance q_d, and the forecast there has scenarios s, path p gets the
weight

    Σ_d q_d · Σ_s weight_s · visible_sp·peak_p^1.5 / Σ_p' visible_sp'·peak_p'^1.5,

where peak_p is the SNR of the beam that points along p. The exponent allows for the map's errors of
gain: a path that seems 5 dB weaker is still the strongest one time in seven.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import check_number
from ckm.geometry.position_error import PoseError, PositionPrior
from ckm.geometry.positions import spacing
from ckm.maps.interface import BaseMap
from ckm.radio.beam_lists import pick, shares
from ckm.radio.forecast import Forecast, path_chances
from ckm.radio.link import Link
from codebooks.directions import rotated

_MOST_PARTICLES = 128  # Fitted by hand: more add under 0.001 of perfect at a 5 m position error.
_MOST_TURNED = 256  # Chosen: the particles that are kept where the heading is uncertain too.
_SHARPNESS = 1.5  # Chosen: the exponent above.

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

    @staticmethod
    def of_every_path(forecast: Forecast, link: Link, count: int) -> "Particles":
        """The `count` most telling paths, each weighted by the chance that it exists at all.

        A tracker also needs those that are never the strongest, to fall back on under a blocker.
        """
        chance = path_chances(forecast)
        kept = np.argsort(-chance * np.sqrt(forecast.power), axis=1)[:, :count]
        snr = 10 ** (link.budget_db / 10) * pick(forecast.power, kept).astype(float)
        departure = pick(forecast.departure, kept).astype(np.float32)
        return Particles.of_paths(link, pick(chance, kept), snr, departure, None)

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
