"""Parameter sweeps of tracking: every combination of the axes, on the same routes and noise."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.memo import Memo
from beamsim.base.own_code import code_digest, name_of, source_files
from beamsim.config.methods import REFERENCES, TRACKER_NAMES
from beamsim.config.network import HANDOVER_PARAMETERS, RULES
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.sources import Source
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.studies.axes import LATER_OPTIONS, TRACK_AXES
from beamsim.studies.more_axes import at_point, check_own_axes, more_axes, plain
from beamsim.studies.study import (
    Layout,
    Point,
    Study,
    Values,
    buildings_digest,
    check_point_count,
    data_digest,
    details_digest,
    digest,
    file_digests,
    point_key,
)
from beamsim.tracking.groups import scene_of, with_files_open
from beamsim.tracking.simulation import metrics_of
from beamsim.tracking.trial import Entrant, TrackTrial
from beamsim_datasets.routes.trip import Trip, at_speed
from ckm.buildings.footprints import Footprints
from ckm.radio.cells import Cells, as_cells, as_given, first_cell

_METRICS = {
    "capacity": "Capacity (bit/s/Hz)",
    "fraction_of_perfect": "Fraction of perfect-CSI capacity",
    "effective_rate": "Effective rate (bit/s/Hz)",
    "gain_loss_db": "Loss (dB)",
    "outage": "Share of the time in outage",
}
_LATER = "buildings", "buildings_sha256", "sectors", "set_b", "reported", "more_axes"
_OF_SETTINGS = [axis for axis in TRACK_AXES if axis != "handover"]
_OF_NETWORKS = {
    "capacity": _METRICS["capacity"],
    "throughput_mbps": "Mean throughput (Mbit/s)",
    "throughput_p5_mbps": "5th-percentile throughput (Mbit/s)",
    "handovers_per_min": "Handovers per user and minute",
    "failures_per_min": "Failures per user and minute",
    "ping_pongs_per_min": "Ping-pongs per user and minute",
}


class TrackStudy(Study):
    """A batch is one setting and trial. A point's `scheme`, as in every sweep, is its tracker.

    The handover rules are an axis, but share a batch as the trackers do.
    """

    published = None

    def __init__(
        self, site: Source, config: TrackConfig, axes: Mapping[str, Sequence[Any]]
    ) -> None:
        self._more = more_axes(axes, TRACK_AXES, config)
        self._axes = [*self._more, *_OF_SETTINGS]
        if "handover" in axes and None not in axes["handover"]:
            config = replace(config, handover=axes["handover"])
        axes = {name: values for name, values in axes.items() if name != "handover"}
        self.site = site
        self.config = with_files_open(with_surroundings_open(config, site), site)
        if isinstance(self.config.routes, tuple) and len(axes.pop("routes", [])) > 1:
            raise InputError("`routes`: only numbers of routes can be an axis. Give one file.")
        self._names = (*config.tracker_names, *REFERENCES)
        points = math.prod(map(len, axes.values())) * len(self._names) * len(config.rules)
        check_point_count(points, config.trials)
        self._paces = "speed" in axes and isinstance(self.config.routes, tuple)
        self._points: dict[str, Point] = {}
        self._settings: dict[str, TrackConfig] = {}
        for values in (dict(zip(axes, own, strict=True)) for own in product(*axes.values())):
            setting = self._setting(values)
            point = {name: plain(values[name]) for name in self._more} | _on_axes(setting)
            self._points[point_key(point)], self._settings[point_key(point)] = point, setting
        self._adopted: dict[str, TrackConfig] = {}
        scene = scene_of(site, max(self._settings.values(), key=_users))
        self._name, self._is_network = scene.name, scene.is_network
        self._rules: list[Any] = list(config.rules) if scene.is_network else [None]
        own = [*config.trackers, *config.rules.values()]
        own += [
            m for role in ("ckm", "scheduling") for m in axes.get(role, [getattr(config, role)])
        ]
        self._own = {name_of(method): method for method in own if not isinstance(method, str)}
        check_own_axes(axes, self._own)

    def _setting(self, values: Mapping[str, Any]) -> TrackConfig:
        setting: Any = at_point(self.config, values)
        if self._paces:
            setting = replace(
                setting, routes=[at_speed(trip, setting.speed) for trip in setting.routes]
            )
        return setting

    def adopt(self, point: Point) -> bool:
        values = {axis: point[axis] for axis in self._axes}
        given = values | {
            role: self._own.get(point[role], point[role]) for role in ("ckm", "scheduling")
        }
        if isinstance(point["routes"], str):  # They are the trips of a file.
            del given["routes"]
        try:
            self._adopted[point_key(values)] = self._setting(given)
        except InputError:  # It needs a method that this command was not given.
            return False
        has_rule = point["handover"] in (*self._rules, *RULES)
        return has_rule and point["scheme"] in (*self._names, *TRACKER_NAMES)

    def identity(self) -> dict[str, Any]:
        config, points = self.config, list(self._points.values())
        data: dict[str, Any] = {"site": self.site, "twin": config.twin}
        maps: Any = None if config.trained_map is None else as_cells(config.trained_map)
        data["trained_map"] = maps and as_given({k: own.survey for k, own in maps.items()}, Cells)
        digests = {
            f"{role}_sha256": None if given is None else data_digest(given)
            for role, given in data.items()
        }
        trips = config.routes if isinstance(config.routes, tuple) else ()
        digests["routes_sha256"] = (
            digest([a for trip in trips for a in _course(trip)]) if trips else None
        )
        digests["details_sha256"] = details_digest(self.site)
        digests["buildings_sha256"] = buildings_digest(config.buildings)
        if maps:
            each = ([np.array(own.kind), *own.model.parameters_.values()] for own in maps.values())
            digests["map_sha256"] = digest([values for own in each for values in own])
        options = config.to_dict()
        options["files"] = file_digests(
            [config.codebook, config.swept, *(c["ssb"] for c in points)]
        )
        options["schemes"] = options.pop("trackers")
        swept = {axis: list(dict.fromkeys(point[axis] for point in points)) for axis in self._axes}
        swept["more_axes"] = sorted(self._more)
        swept["handover"] = self._rules
        metadata = getattr(first_cell(self.site), "metadata", {})
        credit = {"credit": metadata["credit"]} if "credit" in metadata else {}
        return {"task": "tracking", "site": self._name, **digests, **credit, **options, **swept}

    def layout(self) -> Layout:
        own = {name: code_digest(method) for name, method in self._own.items()}
        found, buildings = {}, self.config.buildings
        if isinstance(buildings, Footprints):
            found["buildings"] = replace(buildings, error=self.config.building_error).described()
        unnamed = {name: LATER_OPTIONS[name] for name in _LATER if name not in self._more}
        metrics = _OF_NETWORKS if self._is_network else _METRICS
        return Layout(
            f"Tracking on {self._name}", self._more | TRACK_AXES, metrics, unnamed, found, own
        )

    def source_files(self) -> list[Path]:
        return [file for own in self._own.values() for file in source_files(own)]

    def batches(self) -> list[list[Point]]:
        return [
            [
                {**setting, "handover": rule, "scheme": name, "trial": trial}
                for rule in self._rules
                for name in self._names
            ]
            for trial in range(self.config.trials)
            for setting in self._points.values()
        ]

    def worker(self) -> Callable[[Point], Values]:
        memo = Memo()
        # Ours run side by side. A user's own runs alone, so that its failure costs no other point.
        ours = tuple(t for t in self.config.trackers if isinstance(t, str)) or ("exhaustive",)

        our_rules = tuple(rule for rule in self._rules if rule in RULES)
        shown = metrics_of(network=self._is_network)

        @cache
        def simulated(key: str, trial: int, trackers: tuple[str, ...], rules: Any) -> Any:
            config = (self._adopted | self._settings)[key]
            own = dict(zip(config.tracker_names, config.trackers, strict=True)) | config.rules
            kinds, rules = ([own.get(name, name) for name in names] for names in (trackers, rules))
            config = replace(config, trackers=kinds, handover=rules or None)
            return TrackTrial(scene_of(self.site, config), config, trial).run(memo)

        def compute(point: Point) -> Values:
            name, rule = point["scheme"], point["handover"]
            trackers = ours if name in (*ours, *REFERENCES) else (name,)
            rules = our_rules if rule in (*our_rules, None) else (rule,)
            key = point_key({axis: point[axis] for axis in self._axes})
            entrant = Entrant(name, None if name in REFERENCES else rule)
            found = simulated(key, point["trial"], trackers, rules)[entrant.name]
            values = {metric: own and own.mean for metric, own in found.items() if metric in shown}
            values["probes_used"] = values.pop("probes")  # The column `probes` is the axis.
            return {"tracker": name, **values}

        return compute


def _course(trip: Trip) -> tuple[NDArray, ...]:
    return (trip.positions_m,) if trip.paced else (trip.times_s, trip.positions_m)


def _users(config: TrackConfig) -> int:
    return config.routes if isinstance(config.routes, int) else 0


def _on_axes(config: TrackConfig) -> Point:
    options = config.to_dict()
    real = "speed", "period_ms", "ssb_period_ms", "position_error_m", *HANDOVER_PARAMETERS
    floats = {axis: float(options[axis]) for axis in real if options[axis] is not None}
    return {axis: options[axis] for axis in _OF_SETTINGS} | floats
