"""One trial of `track`: the loop over periods, and the trackers that run side by side in it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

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
from beamsim.tracking.network import CellNetwork, SharedCells, Steps
from beamsim.tracking.procedure import Air, Reception, Serving
from beamsim.tracking.records import LearningCurve, Recorder
from ckm.trained.trained_map import TrainedMap


class Entrant(NamedTuple):
    """A tracker and, in a network, a handover rule, both by name."""

    tracker: str
    handover: str | None = None

    @property
    def name(self) -> str:
        return self.tracker if self.handover is None else f"{self.tracker}/{self.handover}"


class TrackTrial:
    """The trial with this `index`, in which each of the `trackers` serves the same users.

    `periods` is the loop. `run` steps it with the config's trackers, whose names are the default.
    In a network, each of them runs under each handover rule.

    Attributes
    ----------
    entrants : dict of str to Entrant
        Those, and then the references, by their names.
    tallies : dict of str to Tally
    group : Group
        The users who are now moving.
    recorder : Recorder
    curve : LearningCurve
    learnt : dict of str to TrainedMap
        Each cell's map as traffic has left it, if it learns.
    """

    def __init__(
        self, scene: Scene, config: TrackConfig, index: int, trackers: Sequence[str] = ()
    ) -> None:
        self._scene, self._config = scene, config
        self._seed = trial_seed(config.seed, index)
        (routes, steps) = scene.size(config)
        config.check_size(steps)
        rules = list(config.rules) if scene.is_network else [None]
        entrants = [
            Entrant(name, rule) for name in trackers or config.tracker_names for rule in rules
        ]
        self._names = [own.name for own in entrants]
        self.entrants = {own.name: own for own in (*entrants, *map(Entrant, REFERENCES))}
        self.tallies = {name: Tally(routes, config.bandwidth_hz) for name in self.entrants}
        self.recorder = Recorder(steps)
        self.curve = LearningCurve(steps, routes)
        self.learnt: dict[str, TrainedMap] = {}

    def periods(self, memo: Memo, **how: bool) -> Iterator[dict[str, Air]]:
        """Each period's `Air` by name. Every one must be served before the next period.

        `how` is as for `Scene.groups`. If nothing is `scored`, nothing is to be served.
        """
        for group in self._scene.groups(self._config, self._seed, memo, **how):
            self._follow(group)
            for number, period in enumerate(group.periods):
                steps = Steps(
                    period, group.cells, self._config, self._seed_of(Stream.CELL_REPORTS, number)
                )
                self._listen(steps, self._seed_of(Stream.REPORTS, number))
                if not how.get("scored", True):
                    yield {name: self._air(name, steps, {}) for name in self._names}
                    continue
                services = self._references(steps)
                yield {name: self._air(name, steps, services) for name in self._names}
                if len(services) < len(self.entrants):
                    raise InputError("A period ended without beams. Call `serve` once in each.")

                free = Choice.for_free(*np.zeros((2, len(group.routes)), int))
                bounds = _bounds(services)
                for name in REFERENCES:
                    self.tallies[name].add(period, free, services[name], references=bounds)
                in_order = {name: services[name] for name in self.entrants}
                self.recorder.add(period, group.routes, in_order)
                self.curve.add(period, in_order)

    def run(
        self,
        memo: Memo,
        count: Callable[[int], None] = lambda users: None,
        log: LogBook | None = None,
    ) -> dict[str, dict[str, Estimate | None]]:
        """Each entrant's metrics. `count` is told after each period how many users it had.

        The `log` gets the reports of the last one that has any.
        """
        contenders: dict[str, Contender] = {}
        for airs in self.periods(memo):
            if (first := next(iter(airs.values()))).time_s == 0:
                self._keep_learnt(contenders)
                contenders = self.contenders(log)
            for name, air in airs.items():
                air.serve(contenders[name](air))
            count(int(np.isfinite(first.fixes_m[:, 0]).sum()))
        self._keep_learnt(contenders)
        return self.estimates()

    def estimates(self) -> dict[str, dict[str, Estimate | None]]:
        """The metrics so far, by name."""
        if not self.tallies[PERFECT].instants:
            raise InputError(
                "No instant was scored: the routes are too short, or no path reaches them, or all "
                "their receivers are labelled. Raise `seconds`, or give other `routes` or labels."
            )
        return {name: tally.estimates() for name, tally in self.tallies.items()}

    def _seed_of(self, stream: Stream, period: int) -> list[int]:
        return [self._seed, stream, self.group.routes[0], period]

    def _follow(self, group: Group) -> None:
        self.group, config = group, self._config
        self._receptions: dict[str, Reception] = {}
        self._networks: dict[str, CellNetwork] = {}
        sizes = len(group.cells), len(group.routes)
        self._ideal = {
            k: SharedCells(*sizes, config.scheduling) for k in REFERENCES if group.is_network
        }
        wide_beams = np.array([own.wide.size if own.wide else 0 for own in group.cells])
        wide_share = wide_beams * burst_share(1, config.subcarrier_spacing_hz, config.ssb_period_ms)
        for name, tally in self.tallies.items():
            airtime = Airtime(
                config, group.cells[0].link.rx.size, wide_share * (name not in REFERENCES)
            )
            tally.follow(group.routes, airtime)

    def _listen(self, steps: Steps, seed: list[int]) -> None:
        """Find what each entrant's users hear. With a lone cell, that is the same for all."""
        period, before = steps.period, self._receptions
        hear = partial(Reception, period, self.group, self._config, seed)
        if not self.group.is_network:
            shared = hear(np.zeros(len(period.active), int), before.get(self._names[0]))
            self._receptions = dict.fromkeys(self._names, shared)
            return
        rules: dict[Any, Any] = self._config.rules
        self._networks = self._networks or {
            name: CellNetwork(steps, rules[self.entrants[name].handover]) for name in self._names
        }
        for network in self._networks.values():
            network.admit(period)
        self._receptions = {
            k: hear(own.cells(period), before.get(k)) for k, own in self._networks.items()
        }

    def _references(self, steps: Steps) -> dict[str, Service]:
        period = steps.period
        if not self.group.is_network:
            return {LAST_BEST: period.last_best, PERFECT: period.perfect}
        truths = {LAST_BEST: period.at_report, PERFECT: period.ahead}
        return {name: self._ideal[name].ideal(steps, truth) for name, truth in truths.items()}

    def _air(self, name: str, steps: Steps, services: dict[str, Service]) -> Air:
        period = steps.period
        reception = self._receptions[name]
        network = self._networks.get(name)

        def serve(choice: Choice) -> Serving:
            in_sync = reception.in_sync
            if network is None:
                service = period.service(choice.cell, choice.beam)
                service = replace(service, capacity=service.capacity * in_sync)
            else:
                has_read = (choice.own_probes + choice.shared_probes > 0) | (
                    period.at_burst is not None
                )
                service = yield from network.serve(
                    steps, choice.beam, reception.arrives[-1] & has_read
                )
            services[name] = service
            rate = self.tallies[name].add(period, choice, service, in_sync, _bounds(services))
            instants = period.scored.sum(axis=0)
            return (rate * period.scored).sum(axis=0) / np.where(instants, instants, np.nan)

        return Air(reception, serve, network)

    def contenders(self, log: LogBook | None = None) -> dict[str, Contender]:
        """The config's trackers, new for the present group."""
        contenders, config = {}, self._config
        kinds = dict(zip(config.tracker_names, config.trackers, strict=True))
        taught = [
            replace(c, trained_map=self.learnt.get(c.name, c.trained_map)) for c in self.group.cells
        ]
        for name in self._names:
            kind = kinds[self.entrants[name].tracker]
            group = replace(self.group, cells=taught) if kind == "map" else self.group
            contenders[name] = resolve_name(tracker_of(kind).tracker)(kind, group, config)
        if log:
            log.start_group()
            if not (drivers := [own for own in contenders.values() if isinstance(own, Driver)]):
                raise InputError("`log`: none of these trackers gets reports to log. Add filter.")
            drivers[-1].log = log
        return contenders

    def _keep_learnt(self, contenders: dict[str, Any]) -> None:
        """Under several rules, the maps that are kept are those of the first."""
        if self._config.learn and contenders:
            first = next(name for name in self._names if self.entrants[name].tracker == "map")
            for index, cell in enumerate(self.group.cells):
                own = contenders[first].cells.get(index)
                if isinstance(
                    trained := own.tracker.trained_map if own else cell.trained_map, TrainedMap
                ):
                    self.learnt[cell.name] = trained


def _bounds(services: dict[str, Service]) -> tuple[Service, Service]:
    return services[PERFECT], services[LAST_BEST]
