"""Weighted guesses at each receiver's best path, from any map's forecast."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ckm.forecast import Forecast
from ckm.link import Link
from ckm.maps import ChannelMap, forecast_of
from ckm.search.position_error import Whereabouts

_MOST = 128  # More add under 0.001 to capacity at 5 m of position error.
_SHARPNESS = 1.5


@dataclass(frozen=True, eq=False)
class Particles:
    """Each says "this path is the strongest", with chance `weight`. All are (receivers, particles).

    `snr` is the path's before any array gain, and `departure` and `arrival` (..., 3) are its unit
    vectors. `aim` is the beam that points along it, to which it gives the SNR `peak`.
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
        model: ChannelMap,
        positions_m: NDArray,
        link: Link,
        position_error_m: float,
        *,
        fine: bool = False,
    ) -> "Particles":
        """The likeliest over all the places where each receiver may be, likeliest first.

        `fine` asks for rarer paths too, from a map that has a `fine_forecast`.
        """
        where = Whereabouts.around(positions_m, position_error_m)
        if fine and hasattr(model, "fine_forecast"):
            return Particles.of_forecast(model.fine_forecast(where.points_m), where, link)
        return Particles.of_forecast(forecast_of(model, where.points_m), where, link)

    @staticmethod
    def of_forecast(forecast: Forecast, where: Whereabouts, link: Link) -> "Particles":
        """The same, from the forecast at `where.points_m`."""
        snr = (10 ** (link.budget_db / 10) * forecast.power).astype(np.float32)
        arrival = forecast.arrival if link.steers_receiver else None
        local = Particles.of_paths(link, snr, snr, forecast.departure.astype(np.float32), arrival)
        # A map's gains are some dB off, so within a scenario a path is the strongest with a chance
        # in proportion to peak^1.5: one that seems 5 dB weaker still wins one time in seven.
        odds = (local.peak.astype(float) + 1e-20) ** _SHARPNESS
        visible = forecast.visible.astype(float)
        scenario = shares(forecast.weight) / (visible @ odds[..., None])[..., 0].clip(1e-100)
        chance = odds * (scenario[:, None] @ visible)[:, 0]

        weight = (chance[where.index] * where.weight[..., None]).reshape(len(where.index), -1)
        kept = np.argsort(-weight, axis=1)[:, :_MOST]
        point, path = np.divmod(kept, chance.shape[1])
        return replace(local[pick(where.index, point), path], weight=shares(pick(weight, kept)))

    def __getitem__(self, index: tuple[NDArray, NDArray]) -> "Particles":
        """Those at rows and columns that broadcast."""
        flat = index[0] * self.weight.shape[1] + index[1]
        return _combine(lambda a: a.reshape(-1, *a.shape[2:]).take(flat, axis=0), self)

    def joined(self, others: "Particles") -> "Particles":
        return _combine(lambda *both: np.hstack(both), self, others)

    def received(self, link: Link, beams: NDArray) -> NDArray:
        """The SNR (receivers, particles, k) that each path gives beams (receivers, k)."""
        return self.snr[..., None] * link.array_gains(self.departure, self.arrival, beams)


def pick(values: NDArray, columns: NDArray) -> NDArray:
    """Each row's own columns (rows, k) of values (rows, columns, ...)."""
    return values[np.arange(len(values))[:, None], columns]


def pool(beams: NDArray, weight: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Each row's `count` beams of most weight in all, heaviest first, and their shares of it.

    A row that has fewer repeats its first, with no share.
    """
    order = np.argsort(beams, axis=1)
    beams, weight = pick(beams, order), pick(weight, order)
    fresh = np.ones(beams.shape, bool)
    fresh[:, 1:] = beams[:, 1:] != beams[:, :-1]
    first = np.flatnonzero(fresh)
    total = np.zeros(beams.shape)
    total.flat[first] = np.add.reduceat(weight.ravel(), first)
    heaviest = np.argsort(-total, axis=1, kind="stable")[:, :count]
    beams, total = pick(beams, heaviest), pick(total, heaviest)
    return np.where(total > 0, beams, beams[:, :1]), shares(total)


def shares(weight: NDArray) -> NDArray:
    """Each row scaled to sum to 1. A row of zeros becomes uniform."""
    weight = weight.astype(np.float32) + np.float32(1e-20)
    return weight / weight.sum(axis=1, keepdims=True)


def _combine(work: Callable[..., NDArray], *sets: Particles) -> Particles:
    columns = zip(*(vars(each).values() for each in sets), strict=True)
    made: list[Any] = [None if arrays[0] is None else work(*arrays) for arrays in columns]
    return Particles(*made)
