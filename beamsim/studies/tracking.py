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
from beamsim.config.methods import REFERENCES, TRACKERS
from beamsim.config.tracking import TrackConfig
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.studies.axes import LATER_OPTIONS, TRACK_AXES
from beamsim.studies.study import (
    Layout,
    Point,
    Study,
    Values,
    buildings_digest,
    check_axes,
    check_point_count,
    data_digest,
    details_digest,
    digest,
    file_digests,
    point_key,
)
from beamsim.tracking.groups import scene_of, with_files_open
from beamsim.tracking.simulation import TrackerResult
from beamsim.tracking.trial import TrackTrial
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.routes.trip import Trip, at_speed
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import Footprints
from ckm.radio.survey import Survey
from ckm.trained.trained_map import TrainedMap

_METRICS = {
    "capacity": "Capacity (bit/s/Hz)",
    "fraction_of_perfect": "Fraction of perfect-CSI capacity",
    "effective_rate": "Effective rate (bit/s/Hz)",
    "gain_loss_db": "Loss (dB)",
    "outage": "Share of the time in outage",
}


class TrackStudy(Study):
    """A batch is one setting and trial. A point's `scheme`, as in every sweep, is its tracker."""

    published = None

    def __init__(
        self, site: Site | Measurements, config: TrackConfig, axes: Mapping[str, Sequence[Any]]
    ) -> None:
        check_axes(axes, TRACK_AXES)
        self.site, self.config = site, with_files_open(with_surroundings_open(config, site), site)
        self._names = (*config.tracker_names, *REFERENCES)
        check_point_count(math.prod(map(len, axes.values())) * len(self._names), config.trials)
        self._paces = "speed" in axes and isinstance(self.config.routes, tuple)
        settings = (self._setting(dict(zip(axes, v, strict=True))) for v in product(*axes.values()))
        self._settings = {point_key(_on_axes(setting)): setting for setting in settings}
        self._adopted: dict[str, TrackConfig] = {}
        self._name = scene_of(site, next(iter(self._settings.values()))).name
        own = [*config.trackers, *axes.get("ckm", [config.ckm])]
        self._own = {name_of(method): method for method in own if not isinstance(method, str)}

    def _setting(self, values: Mapping[str, Any]) -> TrackConfig:
        setting: Any = replace(self.config, **values)
        if self._paces:
            setting = replace(
                setting, routes=[at_speed(trip, setting.speed) for trip in setting.routes]
            )
        return setting

    def adopt(self, point: Point) -> bool:
        values = {axis: point[axis] for axis in TRACK_AXES}
        try:
            setting = self._setting(values | {"ckm": self._own.get(point["ckm"], point["ckm"])})
        except InputError:  # It needs a map that this command was not given.
            return False
        self._adopted[point_key(values)] = setting
        return point["scheme"] in (*self._names, *TRACKERS)

    def identity(self) -> dict[str, Any]:
        config, points = self.config, [_on_axes(setting) for setting in self._settings.values()]
        data = {"site": self.site, "twin": config.twin}
        if isinstance(config.trained_map, TrainedMap):
            data["trained_map"] = config.trained_map.survey
        digests = {
            f"{role}_sha256": data_digest(given)
            if isinstance(given, Survey | Measurements)
            else None
            for role, given in {"trained_map": None, **data}.items()
        }
        trips = config.routes if isinstance(config.routes, tuple) else ()
        digests["routes_sha256"] = (
            digest([a for trip in trips for a in _course(trip)]) if trips else None
        )
        digests["details_sha256"] = details_digest(self.site)
        digests["buildings_sha256"] = buildings_digest(config.buildings)
        if isinstance(config.trained_map, TrainedMap):
            learnt = config.trained_map.model.parameters_
            digests["map_sha256"] = digest([np.array(config.trained_map.kind), *learnt.values()])
        options = config.to_dict()
        options["files"] = file_digests(
            [config.codebook, config.swept, *(c["ssb"] for c in points)]
        )
        options["schemes"] = options.pop("trackers")
        swept = {axis: list(dict.fromkeys(point[axis] for point in points)) for axis in TRACK_AXES}
        metadata = self.site.metadata if isinstance(self.site, Site) else {}
        credit = {"credit": metadata["credit"]} if "credit" in metadata else {}
        return {"task": "tracking", "site": self._name, **digests, **credit, **options, **swept}

    def layout(self) -> Layout:
        own = {name: code_digest(method) for name, method in self._own.items()}
        found, buildings = {}, self.config.buildings
        if isinstance(buildings, Footprints):
            found["buildings"] = replace(buildings, error=self.config.building_error).described()
        unnamed = {name: LATER_OPTIONS[name] for name in ("buildings", "buildings_sha256")}
        return Layout(f"Tracking on {self._name}", TRACK_AXES, _METRICS, unnamed, found, own)

    def source_files(self) -> list[Path]:
        return [file for own in self._own.values() for file in source_files(own)]

    def batches(self) -> list[list[Point]]:
        return [
            [{**_on_axes(setting), "scheme": name, "trial": trial} for name in self._names]
            for trial in range(self.config.trials)
            for setting in self._settings.values()
        ]

    def worker(self) -> Callable[[Point], Values]:
        memo = Memo()
        # Ours run side by side. A user's own runs alone, so that its failure costs no other point.
        ours = tuple(t for t in self.config.trackers if isinstance(t, str)) or ("exhaustive",)

        @cache
        def simulated(key: str, trial: int, trackers: tuple[Any, ...]) -> Any:
            config = replace((self._adopted | self._settings)[key], trackers=trackers)
            return TrackTrial(scene_of(self.site, config), config, trial).run(memo)

        def compute(point: Point) -> Values:
            name, key = point["scheme"], point_key({axis: point[axis] for axis in TRACK_AXES})
            trackers = ours if name in (*ours, *REFERENCES) else (self._own.get(name, name),)
            found = simulated(key, point["trial"], trackers)[name]
            values = {
                metric: estimate and estimate.mean
                for metric, estimate in found.items()
                if metric in TrackerResult.__annotations__
            }
            values["probes_used"] = values.pop("probes")  # The column `probes` is the axis.
            return {"tracker": name, **values}

        return compute


def _course(trip: Trip) -> tuple[NDArray, ...]:
    return (trip.positions_m,) if trip.paced else (trip.times_s, trip.positions_m)


def _on_axes(config: TrackConfig) -> Point:
    options = config.to_dict()
    real = "speed", "period_ms", "ssb_period_ms", "position_error_m"
    floats = {axis: float(options[axis]) for axis in real}
    return {axis: options[axis] for axis in TRACK_AXES} | floats
