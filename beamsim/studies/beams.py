"""Parameter sweeps of beam selection: every combination of the axes, on paired trials."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike
from beamsim.base.memo import Memo
from beamsim.base.own_code import code_digest, name_of, source_files
from beamsim.base.progress import Progress, silent
from beamsim.base.threads import check_device
from beamsim.config import RunConfig
from beamsim.config.link import LinkConfig, options_of
from beamsim.config.methods import SCHEME_NAMES, OwnScheme, method_of
from beamsim.config.tracking import TrackConfig
from beamsim.evaluation.runs import check_run, findings_before
from beamsim.evaluation.trial import Trial
from beamsim.measurement.observe import check_source
from beamsim.measurement.sources import Source, as_source
from beamsim.measurement.surroundings import with_surroundings_open
from beamsim.simulator.truth import Truth, truth_of
from beamsim.studies.axes import AXES, LATER_OPTIONS
from beamsim.studies.more_axes import at_point, check_own_axes, more_axes, plain
from beamsim.studies.runner import Execution, run_study
from beamsim.studies.sites import OverSites, named_sites
from beamsim.studies.store import SweepResult
from beamsim.studies.study import (
    Layout,
    Point,
    Published,
    Study,
    Values,
    buildings_digest,
    check_point_count,
    data_digest,
    details_digest,
    file_digests,
    point_key,
)
from beamsim.studies.tracking import TrackStudy
from ckm.maps.registry import MAPS

_METRICS = {
    "capacity": "Capacity (bit/s/Hz)",
    "fraction_of_perfect": "Fraction of perfect-CSI capacity",
}
_OF_NETWORKS = {"capacity_with_interference": "Capacity with interference (bit/s/Hz)"}
_PROBING_METRICS = {"effective_rate": "Effective rate (bit/s/Hz)", "probes_used": "Probes used"}


class BeamStudy(Study):
    """A batch is one n and trial, so that its maps serve every point that has the same labels."""

    def __init__(
        self,
        site: Source,
        config: RunConfig,
        axes: Mapping[str, Sequence[Any]],
        published: Published | None = None,
    ) -> None:
        self.site, self.published = site, published
        self.config = with_surroundings_open(config, site)
        self._more = more_axes(axes, AXES, config)
        check_point_count(math.prod(map(len, axes.values())) * len(config.schemes), config.trials)
        self._own = _own_methods(config.schemes, axes.get("ckm", [config.ckm]))
        check_own_axes(axes, self._own)
        self._points: list[Point] = []
        self._configs: dict[str, RunConfig] = {}
        self._truths: dict[str, Truth] = {}
        for values in product(*axes.values()):
            self._points += self._add(self.config, dict(zip(axes, values, strict=True)))

    def _add(self, config: RunConfig, values: Mapping[str, Any]) -> list[Point]:
        """Check a combination of options, and return those of its points that are new."""
        setting = at_point(config, values)
        more = {name: plain(values[name]) for name in self._more}
        check_source(self.site, setting)
        if (radio := _radio(setting)) not in self._truths:
            self._truths[radio] = truth_of(self.site, setting)
        check_run(self._truths[radio], setting)
        points = (more | _point(setting, scheme) for scheme in setting.schemes)
        return [
            point
            for point in points
            if self._configs.setdefault(point_key(point), setting) is setting
        ]

    def adopt(self, point: Point) -> bool:
        if point_key({**point, "trial": None}) in self._configs:
            return True
        values = {axis: {**LATER_OPTIONS, **point}[axis] for axis in AXES | self._more}
        values["ckm"] = self._own.get(point["ckm"], point["ckm"])
        scheme = next((s for s in self.config.schemes if s == point["scheme"]), point["scheme"])
        try:
            self._add(replace(self.config, schemes=(scheme,)), values)
        except InputError:  # It needs a method that this command was not given.
            return False
        return True

    def identity(self) -> dict[str, Any]:
        settings = [{**LATER_OPTIONS, **point} for point in self._points]
        swept = {
            axis: list(dict.fromkeys(setting[axis] for setting in settings))
            for axis in AXES | self._more
        }
        swept["more_axes"] = sorted(self._more)
        truth = next(iter(self._truths.values()))
        twin: Any = self.config.twin
        data = {
            "site": truth.name,
            "site_sha256": data_digest(self.site),
            "details_sha256": details_digest(self.site),
            "files": file_digests([self.config.codebook, self.config.swept]),
            "carrier_hz": truth.station.carrier_hz if truth.station else None,
            "twin_sha256": None if twin is None else data_digest(twin),
            "buildings_sha256": buildings_digest(self.config.buildings),
        }
        metadata = truth.station.metadata if truth.station else {}
        credit = {"credit": metadata["credit"]} if "credit" in metadata else {}
        options = {k: v for k, v in self.config.to_dict().items() if k not in data}
        return {**data, **credit, **options, **swept}

    def layout(self) -> Layout:
        settings = self._configs.values()
        probed = any(
            p.probes > 1 or p.coverage or any(method_of(s).kind == "search" for s in p.schemes)
            for p in settings
        )
        several = len(next(iter(self._truths.values())).cells) > 1
        found = [findings_before(self.site, setting) for setting in settings]
        if len(errors := dict.fromkeys(own.building_error for own in settings)) > 1:
            found[-1]["buildings"]["building_error"] = list(errors)
        return Layout(
            f"Beam selection on {next(iter(self._truths.values())).name}",
            self._more | AXES,
            _METRICS | (_PROBING_METRICS if probed else {}) | (_OF_NETWORKS if several else {}),
            {k: v for k, v in LATER_OPTIONS.items() if k not in self._more},
            {name: text for findings in found for name, text in findings.items()},
            {name: code_digest(own) for name, own in self._own.items()},
        )

    def source_files(self) -> list[Path]:
        return [file for own in self._own.values() for file in source_files(own)]

    def batches(self) -> list[list[Point]]:
        return [
            [{**point, "trial": trial} for point in self._points if point["n"] == n]
            for trial in range(self.config.trials)
            for n in dict.fromkeys(point["n"] for point in self._points)
        ]

    def worker(self) -> Callable[[Point], Values]:
        memo = Memo()

        def compute(point: Point) -> Values:
            config = self._configs[point_key({**point, "trial": None})]
            trial = Trial(self._truths[_radio(config)], config, point["trial"], memo)
            scheme = config.schemes[config.schemes.index(point["scheme"])]  # With its function.
            found = dict(trial.run(scheme).values)
            found["probes_used"] = found.pop("probes")  # The column `probes` is the axis.
            if found["capacity_with_interference"] is None:
                del found["capacity_with_interference"]
            if config.twin is not None and method_of(point["scheme"]).is_map:
                found["twin_trust"] = trial.findings(point["scheme"])["twin_trust"]
            if config.buildings is not None and method_of(point["scheme"]).is_map:
                found["buildings_trust"] = trial.findings(point["scheme"])["buildings"].get("trust")
            return found

        return compute


def _radio(config: RunConfig) -> str:
    """All the options on which the truth depends."""
    return repr((options_of(config, LinkConfig), config.subcarrier_spacing_hz))


def _own_methods(schemes: Sequence[str], maps: Sequence[Any]) -> dict[str, Any]:
    """The user's own schemes and maps, by the names under which their points are stored."""
    own = {str(name): name.train for name in schemes if isinstance(name, OwnScheme)}
    for model in maps:
        if isinstance(model, str):
            continue
        name = name_of(model)
        if name in (*MAPS, "auto", *SCHEME_NAMES) or own.setdefault(name, model) is not model:
            raise InputError(
                f"`ckm`: the name {name} is taken. Give each map its own attribute name."
            )
    return own


def _point(config: RunConfig, scheme: str) -> Point:
    """A point whose trial is still open. Only the map has a choice of searches."""
    options = config.to_dict()
    if not method_of(scheme).is_map:
        options["search"] = LATER_OPTIONS["search"]
    named = [a for a in AXES if a not in LATER_OPTIONS or options[a] != LATER_OPTIONS[a]]
    return {**{axis: options[axis] for axis in named}, "scheme": str(scheme), "trial": None}


def sweep(
    site: Source | PathLike,
    config: RunConfig | TrackConfig,
    axes: Mapping[str, Sequence[Any]],
    out: PathLike,
    *,
    execution: Execution | None = None,
    reuse: str = "built-in",
    progress: Progress = silent,
) -> SweepResult:
    """Run schemes or trackers on every combination of `axes`. It resumes where `out` stopped.

    Parameters
    ----------
    site : Site, Measurements, Cells or path
        The truth, as for `run`.
    config : RunConfig or TrackConfig
    axes : mapping of str to sequence
        Values for any of site, antennas, n, probes, position_error_m, ckm, measurement, sampling,
        search, probe_error_db, users, period_ms, preset and building_error. Those of ckm can be
        maps of your own. Those of site take the place of `site`, and may be a mapping by name.
        Tracking has speed, routes, ssb and ssb_period_ms in place of search and the last two. A
        network adds handover, its three parameters, and scheduling. Any other numeric option can
        be an axis too, and so can a parameter of your own method, as "METHOD.PARAMETER".
    out : path
        A new folder, or that of a sweep that differs only in trials, schemes and axis values.
    execution : Execution, optional
    reuse : {"built-in", "all", "none"}
        Which finished points are kept. Nothing shows whether a method of your own, or a file that
        it loads, has changed, so by default its points are computed again. "all" keeps them unless
        their source file has changed.
    progress : callable(stage, done, total)

    Returns
    -------
    SweepResult
        All that the folder holds. A point that fails does not stop the others, and is listed in its
        `failures`.

    Raises
    ------
    InputError
        If an option is not allowed, or the folder holds something else or is in use.
    """
    if not (execution and execution.scheduler):
        check_device(config.device)
    return run_study(study_of(site, config, axes), out, execution, progress, reuse=reuse)


def study_of(site: Any, config: RunConfig | TrackConfig, axes: Mapping[str, Any]) -> Study:
    """The study that `sweep` runs."""
    if "site" in axes:
        more_axes({"site": axes["site"]}, {"site": ""}, config)
        rest = {name: values for name, values in axes.items() if name != "site"}
        sites = named_sites(axes["site"])
        return OverSites({name: study_of(own, config, rest) for name, own in sites.items()})
    if isinstance(config, TrackConfig):
        return TrackStudy(as_source(site, needs_positions=False), config, axes)
    return BeamStudy(as_source(site), config, axes)
