"""A parameter sweep's folder: its manifest, one small file for each cell, and reading them back."""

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

from beamsim.base.errors import InputError, warn
from beamsim.base.files import SCRATCH_PREFIX, PathLike, atomic_path, check_ending, write_text
from beamsim.measurement.metrics import Estimate
from beamsim.studies.study import Cell, Finished, Layout, cell_key

FORMAT_VERSION = 3
_MANIFEST, _LOCK = "sweep.json", ".lock"
_PACKAGES = ("beamsim", "numpy", "scipy", "scikit-learn", "torch")


# The digests of the bundled sites in beamsim 0.1.0.
_EARLIER_SITES = {
    "523c78035499eefbe74fdd5822537cc29d8b814a343f53d1996025416f19e8d4": "etoile",
    "6049ce0e25b5c021c8dde8eb1b42dd4dc0a084ed42d3939a701a9548ccc89a27": "etoile-twin",
}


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
        return manifest

    def get(self, cell: Cell) -> Finished | None:
        """A cell whose file is unreadable counts as not yet run."""
        with suppress(OSError, ValueError, TypeError):
            return Finished(**json.loads(self._file(cell).read_bytes()))
        return None

    def put(self, finished: Finished) -> None:
        write_text(self._file(finished.cell), json.dumps(asdict(finished)))

    def forget(self, cell: Cell) -> None:
        self._file(cell).unlink(missing_ok=True)

    def keep_copy(self, source: Path) -> None:
        with atomic_path(self.folder / "code" / source.name) as draft:
            shutil.copyfile(source, draft)

    def _file(self, cell: Cell) -> Path:
        return self.folder / "cells" / f"{cell_key(cell)}.json"


@contextmanager
def claim(
    folder: Path, config: dict[str, Any], layout: Layout, cells: list[Cell]
) -> Iterator[Store]:
    """Hold a new folder, or one whose `config` differs only in what `cells` may add to it.

    The lock ends with the process.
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
        if (folder / _MANIFEST).exists():
            stored = store.manifest()
            config = _grown(folder, {**layout.defaults, **stored["config"]}, config, layout)
            cells = list({cell_key(cell): cell for cell in [*cells, *stored["cells"]]}.values())
            versions = stored["versions"]
            earlier = stored["layout"].get("own", {})
            _forget_changed_methods(store, cells, earlier, layout.own)
            layout = replace(layout, own=earlier | layout.own)
        header = {"format": "beamsim-sweep", "format_version": FORMAT_VERSION, "versions": versions}
        manifest = {**header, "config": config, "layout": asdict(layout), "cells": cells}
        write_text(folder / _MANIFEST, json.dumps(manifest, indent=1))
        for leftover in list(folder.glob(f"**/{SCRATCH_PREFIX}*")):
            shutil.rmtree(leftover, ignore_errors=True)
        yield store
    finally:
        lock.release()


def _forget_changed_methods(
    store: Store, cells: list[Cell], earlier: dict[str, str], now: dict[str, str]
) -> None:
    """Results of two versions of a user's method must never be averaged together."""
    for name in [name for name in now if earlier.get(name, now[name]) != now[name]]:
        stale = [cell for cell in cells if name in (cell.get("scheme"), cell.get("ckm"))]
        if any((found := store.get(cell)) and found.values for cell in stale):
            warn(
                f"{store.folder}: {name} has changed since it last ran, so its cells are computed "
                "again."
            )
        for cell in stale:
            store.forget(cell)


def _grown(
    folder: Path, stored: dict[str, Any], wanted: dict[str, Any], layout: Layout
) -> dict[str, Any]:
    """The configuration that holds both. Trials, schemes and axes may differ, and nothing else."""
    both = dict(wanted)
    for name, old in stored.items():
        if name == "trials":
            both[name] = max(old, wanted[name])
        elif name in (*layout.axes, "schemes") and name in wanted:
            values = old if isinstance(old, list) else [old]
            both[name] = values + [value for value in wanted[name] if value not in values]
        elif name.endswith("_sha256") and old != wanted.get(name):
            raise InputError(f"{folder}: {_changed_data(name.removesuffix('_sha256'), old)}")
        elif old != wanted.get(name):
            raise InputError(
                f"{folder}: it holds another sweep, with {name} = {old}, not "
                f"{wanted.get(name)}. Repeat that sweep's options, or choose another `out`."
            )
    return both


def _changed_data(role: str, stored: str | None) -> str:
    if (name := _EARLIER_SITES.get(stored or "")) is None:
        return (
            f"it holds another sweep, whose {role} had other data. Give the same {role}, or choose "
            "another `out`."
        )
    return (
        f"its cells were computed on {name} as beamsim 0.1.0 had it. That site has since lost the "
        "false paths off the rim of its ground, so new cells would not match. The results still "
        f"open with load_sweep. Choose a new `out`, or give 0.1.0's file {name}.h5 as `{role}`."
    )


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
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
        One for each finished cell and trial, as in results.csv.
    failures : sequence of Finished
        Each has the `cell` and its `error`.
    warnings : sequence of str
        Those of the cells, and one if different versions of beamsim computed them.
    """

    folder: Path
    config: Mapping[str, Any]
    versions: Mapping[str, str]
    layout: Layout
    rows: Sequence[Mapping[str, Any]]
    failures: Sequence[Finished]
    warnings: Sequence[str]

    def __repr__(self) -> str:
        failed = (
            f", {len(self.failures):,} failed: {self.failures[0].error}" if self.failures else ""
        )
        return f"<SweepResult in {self.folder.name}: {len(self.rows):,} cells{failed}>"

    def varied(self) -> list[str]:
        """The axes that take more than one value."""
        return [axis for axis in self.layout.axes if len({row[axis] for row in self.rows}) > 1]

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
    finished = [found for cell in manifest["cells"] if (found := store.get(cell))]
    layout = Layout(**manifest["layout"])
    unnamed = {axis: value for axis, value in layout.defaults.items() if axis in layout.axes}
    warnings = sorted({message for f in finished for message in f.warnings})
    if len(by_version := Counter(f.version for f in finished if f.values is not None)) > 1:
        counts = " and ".join(f"{n:,} from {name}" for name, n in sorted(by_version.items()))
        warnings.append(
            f"These cells come from different versions of beamsim: {counts}. Their results may "
            "differ. To compute all with one version, choose a new `out`."
        )
    return SweepResult(
        folder=store.folder,
        config=manifest["config"],
        versions=manifest["versions"],
        layout=layout,
        rows=[
            {**f.cell, **unnamed, **f.cell, **f.values} for f in finished if f.values is not None
        ],
        failures=[f for f in finished if f.values is None],
        warnings=warnings,
    )
