"""One trial of `track`: the loop over periods, and the trackers that run side by side in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memo import Memo
from beamsim.base.streams import Stream
from beamsim.config.methods import LAST_BEST, PERFECT, REFERENCES, tracker_of
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.metrics import Estimate
from beamsim.measurement.splits import trial_seed
from beamsim.simulator.airtime import Airtime, burst_share
from beamsim.simulator.period import Choice, Service
from beamsim.simulator.tally import Tally
from beamsim.tracking.contenders import Contender, Driver
from beamsim.tracking.groups import Group, Scene
from beamsim.tracking.log import LogBook
from beamsim.tracking.procedure import Air, Reception
from beamsim.tracking.records import LearningCurve, Recorder
from ckm.trained.trained_map import TrainedMap


class TrackTrial:
    """The trial with this `index`, in which base stations with these `names` serve the same users.

    `periods` is the loop. `run` steps it with the config's trackers, whose names are the default.

    Attributes
    ----------
    group : Group
        The users who are now moving.
    recorder : Recorder
    curve : LearningCurve
    learnt : TrainedMap or None
        The map as traffic has left it, if it learns.
    """

    def __init__(
        self, scene: Scene, config: TrackConfig, index: int, names: Sequence[str] = ()
    ) -> None:
        self._scene, self._config, self._names = scene, config, names or config.tracker_names
        self._seed, (routes, steps) = trial_seed(config.seed, index), scene.size(config)
        config.check_size(steps)
        self._tallies = {name: Tally(routes) for name in (*self._names, *REFERENCES)}
        self.recorder, self.curve = Recorder(steps), LearningCurve(steps, routes)
        self.learnt: TrainedMap | None = None

    def periods(self, memo: Memo) -> Iterator[dict[str, Air]]:
        """Each period's `Air` by name. Every one must be served before the next period."""
        for group in self._scene.groups(self._config, self._seed, memo):
            self._follow(group)
            reception = None
            for number, period in enumerate(group.periods):
                seed = [self._seed, Stream.REPORTS, group.routes[0], number]
                reception = Reception(period, group, self._config, seed, reception)
                services: dict[str, Service] = {}
                serve = partial(self._serve, reception, services)
                yield {name: Air(reception, partial(serve, name)) for name in self._names}
                if len(services) < len(self._names):
                    raise InputError("A period ended without beams. Call `serve` once in each.")

                free = Choice.for_free(period.at_report.cell, period.at_report.beams)
                for name, service in ((LAST_BEST, period.last_best), (PERFECT, period.perfect)):
                    services[name] = service
                    self._tallies[name].add(period, free, service)
                self.recorder.add(period, group.routes, services)
                self.curve.add(period, services)

    def run(
        self,
        memo: Memo,
        count: Callable[[int], None] = lambda users: None,
        log: LogBook | None = None,
    ) -> dict[str, dict[str, Estimate | None]]:
        """Each tracker's metrics. `count` is told after each period how many users it had.

        The `log` gets the reports of the last tracker that has any.
        """
        contenders: dict[str, Contender] = {}
        for airs in self.periods(memo):
            if (first := next(iter(airs.values()))).time_s == 0:
                self._keep_learnt(contenders)
                contenders = self._contenders(log)
            for name, air in airs.items():
                air.serve(contenders[name](air))
            count(int(np.isfinite(first.fixes_m[:, 0]).sum()))
        self._keep_learnt(contenders)
        return self.estimates()

    def estimates(self) -> dict[str, dict[str, Estimate | None]]:
        """The metrics so far, by name."""
        if not self._tallies[PERFECT].instants:
            raise InputError(
                "No instant was scored: the routes are too short, or no path reaches them, or all "
                "their receivers are labelled. Raise `seconds`, or give other `routes` or labels."
            )
        return {name: tally.estimates() for name, tally in self._tallies.items()}

    def _follow(self, group: Group) -> None:
        self.group, config = group, self._config
        wide_share = burst_share(
            group.wide_beams, config.subcarrier_spacing_hz, config.ssb_period_ms
        )
        airtime = Airtime(config, group.link.rx.size, wide_share)
        for name, tally in self._tallies.items():
            tally.follow(group.routes, Airtime(config) if name in REFERENCES else airtime)

    def _serve(
        self, reception: Reception, services: dict[str, Service], name: str, choice: Choice
    ) -> NDArray:
        period, in_sync = reception.period, reception.in_sync
        service = period.service(choice.cell, choice.beam)
        services[name] = service = replace(service, capacity=service.capacity * in_sync)
        rate = self._tallies[name].add(period, choice, service, in_sync)
        instants = period.scored.sum(axis=0)
        return (rate * period.scored).sum(axis=0) / np.where(instants, instants, np.nan)

    def _contenders(self, log: LogBook | None) -> dict[str, Contender]:
        contenders, group = {}, self.group
        for name, kind in zip(self._names, self._config.trackers, strict=True):
            learnt = self.learnt if name == "map" else None
            own = replace(group, trained_map=learnt or group.trained_map)
            contenders[name] = resolve_name(tracker_of(kind).tracker)(kind, own, self._config)
        if log:
            log.follow(group.routes)
            [own for own in contenders.values() if isinstance(own, Driver)][-1].log = log
        return contenders

    def _keep_learnt(self, contenders: dict[str, Any]) -> None:
        if self._config.learn and contenders:
            trained = contenders["map"].tracker.trained_map
            self.learnt = trained if isinstance(trained, TrainedMap) else self.learnt
