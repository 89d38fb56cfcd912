"""Users who move over a site, period by period."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from beamsim.config.tracking import TrackConfig
from beamsim.simulator.channels import PathChannels
from beamsim.simulator.period import Period
from beamsim.simulator.truth import Truth
from beamsim.tracking.blockers import Blockers
from beamsim.tracking.channel import SiteChannel
from beamsim.tracking.routes import FixErrors, Route
from ckm.radio.multipath import Multipath

# These are chosen.
_SCORING_STEP_S, _MOST_INSTANTS = 0.04, 32
BLOCKED_DB = 6.0  # A path that loses this much counts as blocked.


def period_count(routes: Sequence[Route], config: TrackConfig) -> int:
    longest_s = min(max(route.duration_s for route in routes), config.seconds or math.inf)
    return math.ceil(1000 * longest_s / config.period_ms - 1e-9)


def periods_on_site(
    channel: SiteChannel,
    routes: Sequence[Route],
    labelled: NDArray,
    config: TrackConfig,
    seed: Sequence[int],
) -> Iterator[Period]:
    """Move some users at once. Nothing is scored where `labelled` (receivers,) is True."""
    users, link, period_s = len(routes), config.link(), config.period_ms / 1000
    ends_s = np.minimum([route.duration_s for route in routes], config.seconds or np.inf)
    instants = int(np.clip(round(period_s / _SCORING_STEP_S), 1, _MOST_INSTANTS))
    ahead_s = config.delay_ms / 1000 + period_s * (np.arange(instants) + 0.5) / instants
    errors = FixErrors(users, config.position_error_m, np.random.default_rng([*seed, 1]))
    rngs = [np.random.default_rng([*seed, 2, user]) for user in range(users)]
    blockers = Blockers(rngs, config.blockers_per_s, config.blocker_db, channel.wavelength_m)

    def truth(paths: Multipath) -> Truth:
        return Truth.lone(PathChannels(paths, link, receiver_sweeps=True))

    last_burst = -1
    for index in range(period_count(routes, config)):
        time_s, burst = (
            index * period_s,
            int(index * config.period_ms / config.ssb_period_ms + 1e-9),
        )
        burst_s = min(burst * config.ssb_period_ms / 1000, time_s)
        times_s = np.concatenate([[burst_s, time_s], time_s + ahead_s])
        positions_m = np.stack([route.at(times_s) for route in routes], axis=1)
        receiver, placed_m = channel.nearest(positions_m.reshape(-1, 3))
        paths = channel.paths(receiver, placed_m)
        loss_db = blockers.loss_db(times_s, paths)
        blocked = loss_db[np.arange(len(paths)), paths.power.argmax(axis=1)] >= BLOCKED_DB
        paths = replace(paths, gain=paths.gain * 10 ** (-loss_db / 20))

        scored = ((paths.counts > 0) & ~labelled[receiver]).reshape(-1, users)
        scored &= times_s[:, None] <= ends_s
        active, positions_m = time_s <= ends_s, placed_m.reshape(-1, users, 3)
        yield Period(
            time_s=time_s,
            fixes_m=np.where(active[:, None], positions_m[1] + errors.after(period_s), np.nan),
            active=active,
            at_burst=truth(paths[:users]) if burst > last_burst else None,
            at_report=truth(paths[users : 2 * users]),
            ahead_s=ahead_s,
            ahead=truth(paths[2 * users :]),
            positions_m=positions_m[2:],
            scored=scored[2:],
            blocked=blocked.reshape(-1, users)[2:],
        )
        last_burst = burst
