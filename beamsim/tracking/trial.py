"""One trial: the trackers run side by side on the same users, and are scored."""

from collections.abc import Callable
from typing import Any

import numpy as np

from beamsim.alignment.standard import StandardTracker
from beamsim.base.errors import InputError
from beamsim.base.memo import Memo
from beamsim.config.tracking import LAST_BEST, PERFECT, REFERENCES, TrackConfig
from beamsim.measurement.metrics import Estimate
from beamsim.measurement.splits import trial_seed
from beamsim.tracking.groups import Group, Scene
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import (
    Air,
    Choice,
    Contender,
    Driver,
    FullSweep,
    OwnTracker,
    last_best,
)
from beamsim.tracking.scores import LearningCurve, Recorder, Tally
from ckm.tracking.tracker import Tracker
from ckm.trained.trained_map import TrainedMap

# A synchronisation block has 4 symbols, and 14 symbols last 1 ms at a spacing of 15 kHz (3GPP TS
# 38.211, sections 7.4.3 and 4.3). So a block lasts this many seconds over the spacing in hertz.
_BLOCK_S_HZ = 4 / 14 * 15


class TrackTrial:
    """The trial with this `index`. Its `log` gets the reports of the last tracker that has any.

    Attributes
    ----------
    recorder : Recorder
    curve : LearningCurve
    wide_beams : int
    learnt : TrainedMap or None
        The map as traffic has left it, if it learns.
    """

    def __init__(
        self, scene: Scene, config: TrackConfig, index: int, log: LogBook | None = None
    ) -> None:
        self._scene, self._config, self._log = scene, config, log
        self._seed, (routes, steps) = trial_seed(config.seed, index), scene.size(config)
        config.check_size(steps)
        names = (*config.tracker_names, *REFERENCES)
        self._tallies = {name: Tally(routes, config.period_ms / 1000) for name in names}
        self.recorder, self.curve, self.wide_beams = (
            Recorder(steps),
            LearningCurve(steps, routes),
            0,
        )
        self.learnt: TrainedMap | None = None
        self._learning: Tracker | None = None

    def run(
        self, memo: Memo, count: Callable[[int], None] = lambda users: None
    ) -> dict[str, dict[str, Estimate | None]]:
        """Each tracker's metrics. `count` is told after each period how many users it had."""
        config = self._config
        logged = next((name for name in config.tracker_names[::-1] if name != "exhaustive"), None)
        for group in self._scene.groups(config, self._seed, memo):
            self.wide_beams = group.wide.size if group.wide else 0
            for tally in self._tallies.values():
                tally.follow(group.routes)
            if self._log:
                self._log.follow(group.routes)
            contenders = {
                name: self._contender(kind, group, self._log if name == logged else None)
                for name, kind in zip(config.tracker_names, config.trackers, strict=True)
            }
            air, measured = None, self._scene.measured
            for number, period in enumerate(group.periods):
                seed = [self._seed, 43, group.routes[0], number]
                air = Air(period, group.wide, config, seed, measured=measured, before=air)
                choices = {name: choose(air) for name, choose in contenders.items()}
                self._score(air, group, choices | {LAST_BEST: last_best(air)})
                count(int(period.active.sum()))
            if self._learning is not None and isinstance(
                new := self._learning.trained_map, TrainedMap
            ):
                self.learnt = new
        if not self._tallies[PERFECT].instants:
            raise InputError(
                "No instant was scored: the routes are too short, or no path reaches them, or all "
                "their receivers are labelled. Raise `seconds`, or give other `routes` or labels."
            )
        return {name: tally.estimates() for name, tally in self._tallies.items()}

    def _contender(self, kind: Any, group: Group, log: LogBook | None) -> Contender:
        if kind == "exhaustive":
            return FullSweep(group.link, any_beam=not self._scene.measured)
        options: dict[str, Any] = {
            "users": len(group.routes),
            "ssb": group.wide or "none",
            "position_error_m": self._config.position_error_m,
            "probe_error_db": group.probe_error_db,
        }
        if (power := self._config.ssb_power) != TrackConfig.ssb_power:
            options["ssb_power"] = power  # A tracker of your own need not know this option.
        tracker: Any
        if kind == "standard":
            tracker = StandardTracker(group.link.tx, group.wide, len(group.routes), power)
        elif kind == "map" and self._config.learn:
            options |= {"learn": True, "transmitter_m": group.transmitter_m}
            tracker = Tracker(group.link, self.learnt or group.trained_map, **options)
            self._learning = tracker
        elif kind in ("filter", "map"):
            tracker = Tracker(group.link, group.trained_map if kind == "map" else None, **options)
        else:
            tracker = OwnTracker(kind, group.link, group.trained_map, **options)
        return Driver(tracker, group.link.tx.size, self._config.probes, log)

    def _score(self, air: Air, group: Group, choices: dict[str, Choice]) -> None:
        period = air.period
        shape = period.scored.shape
        beam = {name: np.broadcast_to(choice.beam, shape) for name, choice in choices.items()}
        received = period.ahead.snr(np.stack(list(beam.values()), -1).reshape(-1, len(beam)))
        snr = dict(zip(beam, received.T.reshape(-1, *shape), strict=True))
        beam[PERFECT], snr[PERFECT] = (values.reshape(shape) for values in period.ahead.best())
        capacity = {
            name: period.ahead.capacity(beam[name].ravel(), snr[name].ravel()).reshape(shape)
            for name in beam
        }
        for name in self._config.tracker_names:
            capacity[name] = capacity[name] * air.in_sync
        for name, tally in self._tallies.items():
            choice, is_reference = choices.get(name, choices[LAST_BEST]), name in REFERENCES
            own, shared = choice.own_probes, choice.shared_probes
            wide_beams = 0 if is_reference else self.wide_beams
            tally.add(
                period,
                beam=beam[name],
                snr=snr[name],
                best_snr=snr[PERFECT],
                in_sync=air.in_sync | is_reference,
                capacities=(capacity[name], capacity[LAST_BEST], capacity[PERFECT]),
                probes=own + shared,
                overhead=overhead(self._config, wide_beams, own, shared, group.link.rx.size),
            )
        self.recorder.add(period, group.routes, beam, snr)
        self.curve.add(period, capacity)


def overhead(
    config: TrackConfig, wide_beams: int, own: Any, shared: int, receive_beams: int
) -> Any:
    """The share of the time that goes to wide beams, and to the probes of all the users.

    Each user has its `own` probes, and the `shared` ones serve all. A probe is sent once for each
    of a user's receive beams.
    """
    wide = wide_beams * _BLOCK_S_HZ / config.subcarrier_spacing_hz / (config.ssb_period_ms / 1000)
    symbols = (shared + config.users * own) * receive_beams
    return wide + symbols * config.probe_us / (1000 * config.period_ms)
