"""Users who move over a site, period by period."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from beamsim.config.tracking import TrackConfig
from beamsim.simulator.channels import PathChannels
from beamsim.simulator.period import Period
from beamsim.simulator.truth import Truth
from beamsim.tracking.blockers import Blockers
from beamsim.tracking.channel import SiteChannel
from beamsim.tracking.routes import FixErrors, Route
from beamsim_datasets.routes.trip import Trip
from ckm.radio.link import Link
from ckm.radio.multipath import Multipath

# These are chosen.
_SCORING_STEP_S, _MOST_INSTANTS = 0.04, 32
BLOCKED_DB = 6.0  # A path that loses this much counts as blocked.


def spans_s(routes: Sequence[Route], config: TrackConfig, *, shared: bool = False) -> NDArray:
    """(2, routes): when each starts and ends. Users who do not share cells all start at 0.

    Those who do keep the times of their trips, less any time in which nobody moves.
    """
    lasts_s = np.minimum([route.duration_s for route in routes], config.seconds or np.inf)
    starts_s = np.array(
        [own.times_s[0] if shared and isinstance(own, Trip) else 0.0 for own in routes]
    )
    order = np.argsort(starts_s, kind="stable")
    busy_until_s = np.maximum.accumulate((starts_s + lasts_s)[order])
    idle_s = np.append(starts_s[order[0]], (starts_s[order[1:]] - busy_until_s[:-1]).clip(0))
    starts_s[order] -= idle_s.cumsum()
    return np.array([starts_s, starts_s + lasts_s])


def period_count(routes: Sequence[Route], config: TrackConfig, *, shared: bool = False) -> int:
    return math.ceil(1000 * spans_s(routes, config, shared=shared).max() / config.period_ms - 1e-9)


def instants_of(config: TrackConfig) -> int:
    """How often a period is scored."""
    return int(np.clip(round(config.period_ms / 1000 / _SCORING_STEP_S), 1, _MOST_INSTANTS))


def scored_ahead_s(config: TrackConfig) -> NDArray:
    """(instants,): how long after a report each of them comes."""
    instants = instants_of(config)
    return config.delay_ms / 1000 + config.period_ms / 1000 * (np.arange(instants) + 0.5) / instants


@dataclass(frozen=True, eq=False)
class Mast:
    """A site's channel, the `links` of the cells that share it, and its `labelled` receivers."""

    channel: SiteChannel
    links: Mapping[str, Link]
    labelled: NDArray


def periods_on_site(
    masts: Sequence[Mast],
    routes: Sequence[Route],
    config: TrackConfig,
    seed: Sequence[int],
    *,
    scored: bool = True,
) -> Iterator[Period]:
    """Move some users at once. Nothing is scored at a labelled receiver, or unless `scored`."""
    users, period_s = len(routes), config.period_ms / 1000
    shared = sum(len(mast.links) for mast in masts) > 1
    starts_s, ends_s = spans_s(routes, config, shared=shared)
    ahead_s = scored_ahead_s(config) if scored else np.zeros(0)
    errors = FixErrors(users, config.position_error_m, np.random.default_rng([*seed, 1]))
    rngs = [np.random.default_rng([*seed, 2, user]) for user in range(users)]
    blockers = Blockers(
        rngs, config.blockers_per_s, config.blocker_db, masts[0].channel.wavelength_m
    )

    def truth(paths: list[Multipath], rows: slice) -> Truth:
        each = zip(masts, (own[rows] for own in paths), strict=True)
        return Truth(
            {
                name: PathChannels(own, link, receiver_sweeps=True)
                for mast, own in each
                for name, link in mast.links.items()
            }
        )

    last_burst = -1
    for index in range(period_count(routes, config, shared=shared)):
        time_s = index * period_s
        burst = int(index * config.period_ms / config.ssb_period_ms + 1e-9)
        burst_s = min(burst * config.ssb_period_ms / 1000, time_s)
        earlier_s = [burst_s] if burst > last_burst and burst_s < time_s - 1e-9 else []
        times_s = np.concatenate([earlier_s, [time_s], time_s + ahead_s])
        now = len(earlier_s)
        own_s = (times_s - starts_s[:, None]).clip(0)
        positions_m = np.stack([r.at(t) for r, t in zip(routes, own_s, strict=True)], axis=1)
        receivers, placed = zip(
            *(m.channel.nearest(positions_m.reshape(-1, 3)) for m in masts), strict=True
        )
        paths = [m.channel.paths(*at) for m, *at in zip(masts, receivers, placed, strict=True)]
        blocked: NDArray = np.zeros(len(paths[0]), bool)
        if config.blockers_per_s:
            paths, blocked = _behind(blockers, times_s, paths)

        is_labelled = [
            m.labelled[own] & (own >= 0) for m, own in zip(masts, receivers, strict=True)
        ]
        counts = np.any([own.counts > 0 for own in paths], axis=0) & ~np.any(is_labelled, axis=0)
        active = (starts_s <= time_s + 1e-9) & (time_s <= ends_s)
        counts = counts.reshape(-1, users) & active & (times_s[:, None] <= ends_s)
        positions_m = placed[0].reshape(-1, users, 3)
        at_report = truth(paths, slice(now * users, (now + 1) * users))
        at_burst = truth(paths, slice(users)) if earlier_s else at_report
        yield Period(
            time_s=time_s,
            fixes_m=np.where(active[:, None], positions_m[now] + errors.after(period_s), np.nan),
            true_m=positions_m[now],
            active=active,
            at_burst=at_burst if burst > last_burst else None,
            at_report=at_report,
            ahead_s=ahead_s,
            ahead=truth(paths, slice((now + 1) * users, None)),
            positions_m=positions_m[now + 1 :],
            scored=counts[now + 1 :],
            blocked=blocked.reshape(-1, users)[now + 1 :],
        )
        last_burst = burst


def _behind(
    blockers: Blockers, times_s: NDArray, paths: list[Multipath]
) -> tuple[list[Multipath], NDArray]:
    """Each mast's paths behind the same passers-by, and whether the strongest of all is blocked."""
    each = [own.arrays() for own in paths]
    shared = [name for name in each[0] if all(name in own for own in each)]
    joined = Multipath(**{name: np.hstack([own[name] for own in each]) for name in shared})
    loss_db = blockers.loss_db(times_s, joined)
    blocked = loss_db[np.arange(len(joined)), joined.power.argmax(axis=1)] >= BLOCKED_DB
    shares = np.hsplit(10 ** (-loss_db / 20), np.cumsum([own.gain.shape[1] for own in paths])[:-1])
    return [
        replace(p, gain=p.gain * share) for p, share in zip(paths, shares, strict=True)
    ], blocked
