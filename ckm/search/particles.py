"""Weighted guesses at each receiver's channel, from any map's forecast."""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ckm.forecast import Forecast
from ckm.link import Link
from ckm.maps import ChannelMap, forecast_of
from ckm.search.position_error import Whereabouts

_PATHS = 3  # A particle keeps its strongest few paths. The rest hardly change a beam's power.
_MOST = 128
_STRAYS = 384
_STRAY_PARENTS = 16
_STRAY_TURN_RAD = (0.03, 3.0)  # From a fraction of a beam to anywhere.
_STRAY_FADE_DB = 20.0


@dataclass(frozen=True, eq=False)
class Particles:
    """Arrays are (receivers, particles, ...).

    A particle has a few paths, strongest first: their `snr` (..., paths) before any array gain,
    and unit vectors `departure` and `arrival` (..., paths, 3). `aim` is the beam that points along
    the strongest, and `peak` is the SNR which that path gives it. Each receiver's weights sum to 1.
    """

    weight: NDArray
    aim: NDArray
    peak: NDArray
    snr: NDArray
    departure: NDArray
    arrival: NDArray | None

    @staticmethod
    def of_map(
        model: ChannelMap, positions_m: NDArray, link: Link, position_error_m: float
    ) -> "Particles":
        """The likeliest scenarios over the places where each receiver may be, likeliest first."""
        where = Whereabouts.around(positions_m, position_error_m)
        local = _scenarios(forecast_of(model, where.points_m), link)
        weight = (local.weight[where.index] * where.weight[..., None]).reshape(len(positions_m), -1)
        kept = np.argsort(-weight, axis=1, kind="stable")[:, :_MOST]
        point, scenario = np.divmod(kept, local.weight.shape[1])
        return local.take(pick(where.index, point), scenario, pick(weight, kept))

    def take(self, rows: NDArray, columns: NDArray, weight: NDArray) -> "Particles":
        """The particles at these indices, which broadcast to the shape of their new weights."""
        flat = rows * self.weight.shape[1] + columns
        arrays = (getattr(self, field.name) for field in fields(self)[1:])
        taken = [a if a is None else a.reshape(-1, *a.shape[2:]).take(flat, axis=0) for a in arrays]
        return Particles(_shares(weight), *taken)  # type: ignore[arg-type]

    def received(self, link: Link, beams: NDArray) -> NDArray:
        """The SNR (receivers, particles, k) of beams (receivers, k): the sum over the paths."""
        flat = (len(beams), -1, 3)
        arrival = None if self.arrival is None else self.arrival.reshape(flat)
        gain = link.array_gains(self.departure.reshape(flat), arrival, beams)
        return np.einsum("rsp,rspk->rsk", self.snr, gain.reshape(*self.snr.shape, -1))

    def with_strays(self, link: Link, share: float) -> "Particles":
        """Give `share` of the weight to lone paths that the map does not foresee.

        Each is a particle's strongest path, turned and faded. Small turns stand for a position
        that is further off than stated, and large ones for a map that is wrong.
        """
        quantile, turns, fade = _stray_pattern()
        cumulative = _shares(self.weight[:, :_STRAY_PARENTS]).cumsum(axis=1)
        parent = (cumulative[:, :-1, None] < quantile).sum(axis=1)
        rows = np.arange(len(parent))[:, None]
        strays = self.take(rows, parent, np.ones(parent.shape))
        for directions, turn in zip((strays.departure, strays.arrival), turns, strict=True):
            if directions is not None:
                turned = directions[:, :, 0] + turn
                length = np.sqrt(np.einsum("rsx,rsx->rs", turned, turned))
                directions[:, :, 0] = turned / length[..., None]
        strays.snr[..., 0] *= fade
        strays.snr[..., 1:] = 0
        arrival = None if strays.arrival is None else strays.arrival[:, :, 0]
        strays.aim[:], gain = _pointed(link, strays.departure[:, :, 0], arrival)
        strays.peak[:] = strays.snr[..., 0] * gain
        pairs = ((getattr(self, f.name), getattr(strays, f.name)) for f in fields(self)[1:])
        joined = [None if own is None else np.hstack([own, more]) for own, more in pairs]
        weight = np.hstack([(1 - share) * self.weight, share * strays.weight])
        return Particles(weight, *joined)  # type: ignore[arg-type]


def pick(values: NDArray, columns: NDArray) -> NDArray:
    """Each row's own columns (rows, k) of values (rows, columns, ...)."""
    return values[np.arange(len(values))[:, None], columns]


def pool(beams: NDArray, weight: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Each row's `count` beams of most weight in all, heaviest first, and their shares of it.

    A row that has fewer repeats its first, with no share.
    """
    order = np.argsort(beams, axis=1)
    beams, weight = pick(beams, order), pick(weight, order)
    first = np.flatnonzero(np.diff(beams, axis=1, prepend=-2))
    total = np.zeros(beams.shape)
    total.flat[first] = np.add.reduceat(weight.ravel(), first)
    heaviest = np.argsort(-total, axis=1, kind="stable")[:, :count]
    beams, total = pick(beams, heaviest), pick(total, heaviest)
    return np.where(total > 0, beams, beams[:, :1]), _shares(total)


def _scenarios(forecast: Forecast, link: Link) -> Particles:
    """One particle for each scenario. Of those that are alike, the first has all the weight."""
    arrival = forecast.arrival if link.steers_receiver else None
    snr = (10 ** (link.budget_db / 10) * forecast.power).astype(np.float32)
    aim, gain = _pointed(link, forecast.departure, arrival)
    count, paths = snr.shape
    left = forecast.visible * (snr * gain)[:, None, :]
    rows, scenarios = np.ogrid[:count, : left.shape[1]]
    path = np.empty((*left.shape[:2], min(_PATHS, paths)), int)
    share = np.empty(path.shape, np.float32)
    for place in range(path.shape[2]):
        strongest = rows, scenarios, left.argmax(axis=2)
        path[..., place] = strongest[2]
        share[..., place] = (left[strongest] > 0) * forecast.visible[strongest]
        left[strongest] = 0

    key = np.where(share > 0, path + 1, 0) @ (paths + 1) ** np.arange(path.shape[2])
    _, first, group = np.unique(
        key + rows * (paths + 1) ** _PATHS, return_index=True, return_inverse=True
    )
    weight = np.zeros(key.size)
    weight[first] = np.bincount(group.ravel(), _shares(forecast.weight).ravel())
    own = rows[..., None] * paths + path
    return Particles(
        weight=weight.reshape(key.shape),
        aim=aim.take(own[..., 0]),
        peak=(snr * gain).take(own[..., 0]) * share[..., 0],
        snr=snr.take(own) * share,
        departure=forecast.departure.reshape(-1, 3).astype(np.float32).take(own, axis=0),
        arrival=None if arrival is None else arrival.reshape(-1, 3).take(own, axis=0),
    )


def _pointed(link: Link, departure: NDArray, arrival: NDArray | None) -> tuple[NDArray, NDArray]:
    """The beams (...) that point along paths (..., 3), and their gains on them."""
    aim = link.pointing_beams(departure, arrival)
    arrival = None if arrival is None else arrival.reshape(-1, 1, 3)
    gain = link.array_gains(departure.reshape(-1, 1, 3), arrival, aim.reshape(-1, 1))
    return aim, gain.reshape(aim.shape)


def _shares(weight: NDArray) -> NDArray:
    """Each row scaled to sum to 1. A row of zeros becomes uniform."""
    weight = weight.astype(np.float32) + np.float32(1e-20)
    return weight / weight.sum(axis=1, keepdims=True)


@cache
def _stray_pattern() -> tuple[NDArray, NDArray, NDArray]:
    """One fixed draw: which parent (strays,), turns at both ends (2, strays, 3), and fades."""
    rng = np.random.default_rng(0)
    size = np.geomspace(*_STRAY_TURN_RAD, _STRAYS)[:, None]
    # Paths spread more in azimuth than in elevation.
    turns = size * rng.normal(size=(2, _STRAYS, 3)) * [1, 1, 0.4]
    fade = 10 ** (-rng.uniform(0, _STRAY_FADE_DB, _STRAYS) / 10)
    return rng.random(_STRAYS), turns.astype(np.float32), fade.astype(np.float32)
