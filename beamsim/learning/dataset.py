"""Data sets for learnt beam management: what users measure along their routes, and the truth."""

import json
import math
import shutil
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim.base.files import PathLike, atomic_path, check_ending
from beamsim.base.memo import Memo
from beamsim.base.progress import Progress, silent
from beamsim.base.streams import Stream
from beamsim.config.tracking import TrackConfig
from beamsim.config.trials import MOST_TRIALS
from beamsim.measurement.sources import Source
from beamsim.tracking.groups import scene_of
from beamsim.tracking.procedure import Air, true_levels
from beamsim.tracking.simulation import opened
from beamsim.tracking.trial import TrackTrial
from beamsim.tracking.world import period_count
from ckm.radio.cells import first_cell

FORMAT_VERSION = 4
_TRIAL = MOST_TRIALS  # No run reaches it, so none tests a model on the draws that trained it.

# These are chosen.
_SPLIT_SHARES = 0.7, 0.15, 0.15  # Of the routes: for training, validation and testing.
_BUFFER_BYTES = 32_000_000
_LEAST_DBM = -200.0  # It stands for no signal at all.


class RouteArray:
    """A .npy file (routes, instants, width), filled one instant of some routes at a time."""

    def __init__(self, path: Path, shape: tuple[int, int, int], kind: type) -> None:
        self._path = path
        self._shape = shape
        self._kind = np.dtype(kind)
        self._start = np.lib.format.open_memmap(path, "w+", kind, shape).offset
        self._waiting: list[NDArray] = []
        self._done = 0

    def add(self, routes: NDArray, values: NDArray) -> None:
        """The next instant's values (routes, width)."""
        self._waiting.append(values.astype(self._kind))
        if len(self._waiting) * self._waiting[0].nbytes > _BUFFER_BYTES:
            self._flush(routes)

    def finish(self, routes: NDArray) -> None:
        """These routes have ended. Their remaining instants are NaN."""
        while self._done + len(self._waiting) < self._shape[1]:
            self.add(routes, np.full((len(routes), self._shape[2]), np.nan))
        self._flush(routes)
        self._done = 0

    def _flush(self, routes: NDArray) -> None:
        row_bytes = self._shape[2] * self._kind.itemsize
        with self._path.open("r+b") as file:
            for route, *instants in zip(routes, *self._waiting, strict=True):
                file.seek(self._start + (int(route) * self._shape[1] + self._done) * row_bytes)
                file.write(np.array(instants).tobytes())
        self._done = self._done + len(self._waiting)
        self._waiting = []


def write_dataset(
    site: Source | PathLike,
    config: TrackConfig | None,
    out: PathLike,
    *,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Write the measured Set B, the true Set A and the positions at each report of each route.

    They are made as in `track`, but from other draws than any of its trials.
    docs/learning.md lists the arrays.

    Parameters
    ----------
    site : Site or path
        One cell, with paths.
    config : TrackConfig or None
        Its codebook is Set A. Its trackers do not run.
    out : path
        A .npz file, which is replaced.
    progress : callable(stage, done, total)

    Returns
    -------
    dict
        What the file says of itself under "about".

    Raises
    ------
    InputError
        If the site cannot support the options, or the file does not fit on the disk.

    Examples
    --------
    >>> import tempfile
    >>> config = TrackConfig(antennas="8x2", oversampling=1, set_b="1/4", routes=3, seconds=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_dataset("etoile", config, f"{folder}/beams.npz")["shapes"]["set_b_dbm"]
    (3, 7, 4)
    """
    check_ending(out, ".npz")
    source, config = opened(site, config)
    config = replace(config, trackers="best-of-b", learn=False, handover=None, trials=1)
    if (scene := scene_of(source, config)).is_network:
        raise InputError("`site`: a data set is of one cell. Name it with `transmitter`.")
    routes, samples = scene.size(config)
    instants = (
        period_count(config.routes, config)
        if isinstance(config.routes, tuple)
        else samples // routes
    )
    _check_fits(out, 4 * routes * instants * config.link().tx.size)
    trial = TrackTrial(scene, config, _TRIAL)
    airs = (air for each in trial.periods(Memo(), scored=False) for air in each.values())

    with atomic_path(out) as draft:
        shapes = _write_by_route(airs, draft.parent, (routes, instants), samples, out, progress)
        cell = trial.group.cells[0]
        set_b = trial.group.set_b(0, config)
        about = {
            "format": "beamsim-dataset",
            "format_version": FORMAT_VERSION,
            "version": version("beamsim"),
            "config": {"site": scene.name, **config.to_dict()},
            "set_a": cell.link.tx.name,
            "set_b": set_b.wide.name if set_b.wide else "subset",
            "transmitter_m": np.asarray(cell.transmitter_m).tolist(),
            "carrier_hz": first_cell(source).carrier_hz,
            "credit": first_cell(source).metadata.get("credit"),
            "noise_dbm": config.noise_dbm,
            "shapes": shapes,
        }
        rank = np.random.default_rng([config.seed, Stream.SPLIT]).permutation(routes)
        np.savez(
            draft,
            time_s=np.arange(instants) * config.period_ms / 1000,
            split=np.searchsorted(routes * np.cumsum(_SPLIT_SHARES), rank + 0.5),
            set_b_beams=set_b.nearest,
            set_a_directions=cell.link.tx.peaks,
            about=json.dumps(about),
        )
        with zipfile.ZipFile(draft, "a") as file:
            for name in shapes:
                file.write(part := draft.with_name(f"{name}.npy"), part.name)
                part.unlink()
    return about


def _write_by_route(
    airs: Iterator[Air],
    folder: Path,
    size: tuple[int, int],
    samples: int,
    out: PathLike,
    progress: Progress,
) -> dict[str, tuple[int, ...]]:
    """Write a .npy file of each array that has a row for every route, and give their shapes."""
    arrays: dict[str, RouteArray] = {}
    routes: NDArray = np.zeros(0, int)
    done, shapes = 0, {}
    for air in airs:
        position_m, set_a_dbm = true_levels(air)
        values = {"position_m": position_m, "fix_m": air.fixes_m, "set_b_dbm": air.set_b_report()}
        values["set_a_dbm"] = set_a_dbm.clip(_LEAST_DBM)
        if not arrays:
            shapes = {name: (*size, own.shape[1]) for name, own in values.items()}
            _check_fits(out, 4 * sum(map(math.prod, shapes.values())))
            kinds = {name: np.float64 if name.endswith("_m") else np.float32 for name in shapes}
            arrays = {k: RouteArray(folder / f"{k}.npy", shapes[k], kinds[k]) for k in shapes}
        elif air.time_s == 0:
            for array in arrays.values():
                array.finish(routes)
        routes = air.routes
        is_on_route = np.isfinite(values["fix_m"][:, :1])
        for name, own in values.items():
            arrays[name].add(routes, np.where(is_on_route, own, np.nan))
        progress("Writing samples", done := min(done + int(is_on_route.sum()), samples), samples)
    for array in arrays.values():
        array.finish(routes)
    return dict(shapes)


def _check_fits(out: PathLike, size_bytes: int) -> None:
    """The arrays are written one by one, and then copied into the file."""
    folder = next(parent for parent in Path(out).absolute().parents if parent.exists())
    if 2 * size_bytes > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{out}: writing it would take {2 * size_bytes / 1e9:,.1f} GB, and the disk has "
            f"{free / 1e9:,.1f} GB free. Lower `routes`, `seconds` or `oversampling`."
        )
