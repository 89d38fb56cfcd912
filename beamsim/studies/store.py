"""A parameter sweep's folder: its manifest, a small file for each point, and reading them back."""

import json
import platform
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import SCRATCH_PREFIX, PathLike, atomic_path, check_ending, write_text
from beamsim.base.tabular import Tabular, html_table
from beamsim.config.network import NetworkOptions
from beamsim.config.probing import TYPICAL
from beamsim.measurement.metrics import Estimate
from beamsim.studies.study import Finished, Layout, Point, point_key

FORMAT_VERSION = 4
_MANIFEST, _LOCK = "sweep.json", ".lock"
_PACKAGES = ("beamsim", "numpy", "scipy", "scikit-learn", "torch")
_PROBE_US_OF_FORMAT_3 = 35.7


@dataclass(frozen=True)
class Store:
    folder: Path

    def manifest(self) -> dict[str, Any]:
        file = self.folder / _MANIFEST
        try:
            manifest = json.loads(file.read_bytes())
            stored = int(manifest["format_version"])
            if stored <= FORMAT_VERSION:
                manifest |= {"config": dict(manifest["config"]), "cells": list(manifest["cells"])}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{file}: missing or damaged. Give a folder that a sweep wrote."
            ) from error
        if stored > FORMAT_VERSION:
            raise InputError(
                f"{file}: sweep format {stored} is newer than this beamsim reads. Upgrade beamsim."
            )
        if stored <= 3 and (config := manifest["config"]).get("task") == "tracking":
            config["probe_error_db"] = list(map(_stated_error, config["probe_error_db"]))
        return manifest

    def get(self, point: Point) -> Finished | None:
        """A point whose file is unreadable counts as not yet run."""
        with suppress(OSError, KeyError, ValueError, TypeError):
            stored = dict(json.loads(self._file(point).read_bytes()))
            return Finished(stored.pop("cell"), **stored)
        return None

    def put(self, finished: Finished) -> None:
        stored = asdict(finished)  # The files call a point a cell.
        write_text(self._file(finished.point), json.dumps({"cell": stored.pop("point"), **stored}))

    def set_aside(self, point: Point) -> None:
        """Take a point out of the results. Its file goes to the folder `superseded`."""
        if (file := self._file(point)).exists():
            (self.folder / "superseded").mkdir(exist_ok=True)
            file.replace(self.folder / "superseded" / file.name)

    def has(self, point: Point) -> bool:
        """Whether the point has finished, and did not fail."""
        return bool((found := self.get(point)) and found.values)

    def keep_copy(self, source: Path) -> None:
        with atomic_path(self.folder / "code" / source.name) as draft:
            shutil.copyfile(source, draft)

    def _file(self, point: Point) -> Path:
        return self.folder / "cells" / f"{point_key(point)}.json"


@contextmanager
def claim(
    folder: Path, config: dict[str, Any], layout: Layout, points: list[Point], reuse: str
) -> Iterator[tuple[Store, list[Point]]]:
    """Hold a new folder, or one whose `config` differs only in what `points` may add to it.

    The finished points that may be stale are set aside, and come second. The lock ends with the
    process.
    """
    check_ending(folder, "")
    lock, store = FileLock(folder / _LOCK, timeout=0), Store(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        strangers = [
            f for f in folder.iterdir() if f.name != _LOCK and not f.name.startswith(SCRATCH_PREFIX)
        ]
        if strangers and not (folder / _MANIFEST).exists():
            raise InputError(f"{folder}: it holds other files. Give `out` a new or empty folder.")
        lock.acquire()
    except Timeout:
        raise InputError(
            f"{folder}: another sweep is writing to it. Wait, or choose another `out`."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be used as a folder ({error.strerror}). Choose another `out`."
        ) from error
    try:
        config = json.loads(json.dumps(config))
        versions = {"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}}
        stale: list[Point] = []
        if (folder / _MANIFEST).exists():
            stored = store.manifest()
            outdated, options = _of_earlier_models(store, stored, config)
            config = _grown(folder, {**layout.defaults, **options}, config, layout)
            earlier = stored["layout"].get("own", {})
            stale = [*outdated, *_not_to_reuse(store, stored["cells"], earlier, layout.own, reuse)]
            for point in stale:
                store.set_aside(point)
            stale = [in_this_format(point, options) for point in stale]
            known = [*points, *(in_this_format(point, options) for point in stored["cells"])]
            points = list({point_key(point): point for point in known}.values())
            versions = stored["versions"]
            layout = replace(layout, own=earlier | layout.own)
        header = {"format": "beamsim-sweep", "format_version": FORMAT_VERSION, "versions": versions}
        manifest = {**header, "config": config, "layout": asdict(layout), "cells": points}
        write_text(folder / _MANIFEST, json.dumps(manifest, indent=1))
        for leftover in list(folder.glob(f"**/{SCRATCH_PREFIX}*")):
            shutil.rmtree(leftover, ignore_errors=True)
        yield store, stale
    finally:
        lock.release()


def in_this_format(point: Point, config: Mapping[str, Any]) -> Point:
    """Up to format 3, there was one cell, and `routes` and `ssb_period_ms` were no axes."""
    if config.get("task") != "tracking" or "ssb_period_ms" in point:
        return point
    error_db = _stated_error(point["probe_error_db"])
    later = {"ssb_period_ms": float(config["ssb_period_ms"]), "routes": config["routes"]}
    return {**point, "probe_error_db": error_db, **later, **asdict(NetworkOptions())}


def _stated_error(error_db: float | None) -> float | str:
    """Up to format 3, a tracker's probes had typical errors unless some were stated."""
    return TYPICAL if error_db is None else error_db


def _of_earlier_models(
    store: Store, manifest: dict[str, Any], wanted: dict[str, Any]
) -> tuple[list[Point], dict[str, Any]]:
    """The points that today's models change, and the folder's options under those.

    Up to format 3, a probe took four symbols by default, trackers had other reports, and the anchor
    map had another model of visibility. A twin could also be fused with any map, and a network's
    rectifier had no bound.
    """
    config = manifest["config"]
    points: list[Point] = []
    if manifest["format_version"] > 3:
        return points, config
    finished = [
        found for point in manifest["cells"] if (found := store.get(point)) and found.values
    ]
    if (
        config.get("probe_us", _PROBE_US_OF_FORMAT_3)
        == _PROBE_US_OF_FORMAT_3
        != wanted.get("probe_us", _PROBE_US_OF_FORMAT_3)
    ):
        config = {**config, "probe_us": wanted["probe_us"]}
        points = [found.point for found in finished if (found.values or {}).get("probes_used")]
    if config.get("task") == "tracking":
        points = [found.point for found in finished]
    for point in (found.point for found in finished if "site_sha256" in config):
        is_anchor = config.get("twin") or point.get("ckm") in ("anchor", "auto")
        is_rectified = config.get("selector") == "mlp" and "ppi" in point["scheme"]
        if is_anchor or is_rectified or point.get("sampling") == "guided":
            points += [] if point in points else [point]
    return points, config


def _not_to_reuse(
    store: Store, points: list[Point], earlier: dict[str, str], now: dict[str, str], reuse: str
) -> list[Point]:
    """Results of two versions of a user's method must never be averaged together."""
    names = {name for name in now if reuse != "all" or earlier.get(name) != now[name]}
    roles = "scheme", "ckm", "handover", "scheduling"
    doubted = (c for c in points if reuse == "none" or names & set(map(c.get, roles)))
    return [point for point in doubted if store.has(point)]


def _grown(
    folder: Path, stored: dict[str, Any], wanted: dict[str, Any], layout: Layout
) -> dict[str, Any]:
    """The configuration that holds both. Trials, schemes and axes may differ, and nothing else."""
    both = dict(wanted)
    if ("sites" in stored) != ("sites" in wanted):
        was = "several sites" if "sites" in stored else "one site"
        raise InputError(
            f"{folder}: it holds a sweep of {was}. Do so again, or choose another `out`."
        )
    if stored.get("more_axes", []) != wanted.get("more_axes", []):
        was = ", ".join(stored.get("more_axes", [])) or "none"
        raise InputError(
            f"{folder}: besides the usual axes, its sweep varies {was}. Give lists for just those, "
            "or choose another `out`."
        )
    for name, old in stored.items():
        if name == "trials":
            both[name] = max(old, wanted[name])
        elif name in (*layout.axes, "schemes") and name in wanted:
            values = old if isinstance(old, list) else [old]
            both[name] = values + [value for value in wanted[name] if value not in values]
        elif name in ("files", "sites"):
            if changed := [file for file in old if wanted[name].get(file, old[file]) != old[file]]:
                raise InputError(
                    f"{folder}: {changed[0]} has changed since its points were computed. Give the "
                    "same file, or choose another `out`."
                )
            both[name] = old | wanted[name]
        elif name.endswith("_sha256") and old != wanted.get(name):
            role = name.removesuffix("_sha256").replace("details", "site")
            raise InputError(
                f"{folder}: it holds another sweep, whose {role} had other data. Give the same "
                f"{role}, or choose another `out`."
            )
        elif old != wanted.get(name):
            raise InputError(
                f"{folder}: it holds another sweep, with {name} = {old}, not "
                f"{wanted.get(name)}. Repeat that sweep's options, or choose another `out`."
            )
    return both


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult(Tabular):
    """What a sweep's folder holds.

    Attributes
    ----------
    folder : Path
    config : mapping of str
        The options, with a list for each axis.
    versions : mapping of str to str
        Of the packages that started it.
    layout : Layout
        The title, the axes, the metrics that are drawn, and the findings.
    rows : sequence of mappings
        One for each finished point and trial, as in results.csv.
    failures : sequence of Finished
        Each has the `point` and its `error`.
    warnings : sequence of str
        Those of the points, and one if different versions of beamsim computed them.
    reused, recomputed : int
        Of the call that gave this result: how many rows it took from the folder, and how many that
        the folder had it computed again.
    """

    folder: Path
    config: Mapping[str, Any]
    versions: Mapping[str, str]
    layout: Layout
    rows: Sequence[Mapping[str, Any]]
    failures: Sequence[Finished]
    warnings: Sequence[str]
    reused: int = 0
    recomputed: int = 0

    def __repr__(self) -> str:
        failed = (
            f", {len(self.failures):,} failed: {self.failures[0].error}" if self.failures else ""
        )
        return f"<SweepResult in {self.folder.name}: {len(self.rows):,} points{failed}>"

    def _table(self) -> Sequence[Mapping[str, Any]]:
        return self.rows

    def _repr_html_(self) -> str:
        """The means over the trials, as on the report's page."""
        if not self.rows:
            return super()._repr_html_()
        frame, by = self.to_frame(), [*self.varied(), "scheme"]
        groups = frame.groupby(by, sort=False, dropna=False)
        means = groups[[name for name in self.layout.metrics if name in frame]].mean()
        return html_table(means.assign(trials=groups.size()).reset_index())

    def varied(self) -> list[str]:
        """The axes that take more than one value."""
        return [axis for axis in self.layout.axes if len({row[axis] for row in self.rows}) > 1]

    def checked_metric(self, metric: str | None) -> str:
        """That column of results.csv, or by default fraction_of_perfect or else the first."""
        if not self.rows:
            raise InputError(f"{self.folder}: no point has finished. Run the sweep first.")
        drawn = self.layout.metrics
        usual = "fraction_of_perfect" if "fraction_of_perfect" in drawn else next(iter(drawn))
        known = {k: None for row in self.rows for k, v in row.items() if isinstance(v, int | float)}
        metrics = [name for name in known if name not in (*self.layout.axes, "trial")]
        check_choice("metric", metric or usual, metrics)
        return metric or usual

    def means(self, metric: str, by: Sequence[str]) -> dict[tuple, Estimate]:
        """A metric over the trials, for each combination of the columns `by`."""
        samples = defaultdict(list)
        for row in self.rows:
            if row.get(metric) is not None:
                samples[tuple(row[column] for column in by)].append(row[metric])
        return {key: Estimate.of(values) for key, values in samples.items()}


def load_sweep(folder: PathLike) -> SweepResult:
    """Read what a sweep has finished so far in its `folder`, also while it runs.

    Raises
    ------
    InputError
        If no sweep wrote the folder, or a newer release did.
    """
    store = Store(Path(folder))
    manifest = store.manifest()
    finished = [found for point in manifest["cells"] if (found := store.get(point))]
    layout = Layout(**manifest["layout"])
    unnamed = {axis: value for axis, value in layout.defaults.items() if axis in layout.axes}
    warnings = sorted({message for f in finished for message in f.warnings})
    if len(by_version := Counter(f.version for f in finished if f.values is not None)) > 1:
        counts = " and ".join(f"{n:,} from {name}" for name, n in sorted(by_version.items()))
        warnings.append(
            f"These points come from different versions of beamsim: {counts}. Their results may "
            "differ. To compute all with this version, give `reuse='none'`."
        )
    return SweepResult(
        folder=store.folder,
        config=manifest["config"],
        versions=manifest["versions"],
        layout=layout,
        rows=[
            {**f.point, **unnamed, **f.point, **f.values} for f in finished if f.values is not None
        ],
        failures=[f for f in finished if f.values is None],
        warnings=warnings,
    )
