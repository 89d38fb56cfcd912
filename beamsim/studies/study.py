"""What a parameter sweep runs: points, grouped into batches that share work."""

import hashlib
import json
import os
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from beamsim.base.errors import InputError
from beamsim.measurement.metrics import Estimate
from beamsim_datasets.measurements.record import Measurements
from ckm.radio.cells import Cells
from ckm.radio.survey import Survey

CREDIT = "Published values: Sifaou and Simeone, arXiv:2405.15415, on their own data."


@dataclass(frozen=True)
class Published:
    """One figure. `values` is by metric, panel and scheme, with a list of (x, y) points for each.

    `across` names the horizontal axis, and `panel` the one that tells panels apart. `label`
    replaces ours where the units differ.
    """

    values: dict[str, dict[str, dict[str, list[tuple[Any, float]]]]]
    across: str = "n"
    panel: str | None = None
    label: str | None = None

    @property
    def same_units(self) -> bool:
        return self.label is None

    def curves(self, metric: str, panel: object) -> dict[str, dict[Any, Estimate]]:
        schemes = self.values.get(metric, {}).get(str(panel) if self.panel else "", {})
        return {
            scheme: {x: Estimate(y, None) for x, y in points} for scheme, points in schemes.items()
        }


Point = dict[str, Any]
"""The values of a study's axes, and the trial. It holds only what JSON can."""

Values = dict[str, Any]

MOST_POINTS = 200_000
_ONE_AT_A_TIME = threading.Lock()  # Thread counts and warning filters belong to the whole process.


@dataclass(frozen=True)
class Layout:
    """Figures show each of `metrics` against one of `axes`. Both map columns to labels.

    `defaults` holds the value of each option that a folder or a point may leave unnamed.
    `findings` holds what the results must say of themselves, as in `RunResult`. `own` holds a
    digest of the code of each of the user's own maps and schemes, by name.
    """

    title: str
    axes: dict[str, str]
    metrics: dict[str, str]
    defaults: dict[str, Any] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)
    own: dict[str, str] = field(default_factory=dict)


class Study(Protocol):
    published: Published | None
    """The paper's values to draw beside the results."""

    def identity(self) -> dict[str, Any]:
        """Everything that the results depend on."""

    def layout(self) -> Layout: ...

    def source_files(self) -> Sequence[Path]:
        """The files that define the user's own methods, of which the folder keeps a copy."""
        return ()

    def batches(self) -> Sequence[Sequence[Point]]: ...

    def adopt(self, point: Point) -> bool:
        """Get ready to compute a point of an earlier command too, and say whether that can be."""
        return False

    def worker(self) -> Callable[[Point], Values]:
        """Computes the points of one batch, in any order, with the same results."""


@dataclass(frozen=True)
class Finished:
    """A point's values or why it has none, and the version of beamsim that computed it."""

    point: Point
    values: Values | None = None
    error: str | None = None
    warnings: Sequence[str] = ()
    version: str = "0.1.0"  # Points of formats 1 and 2 name none, and only this version wrote them.

    @staticmethod
    def failed(points: Sequence[Point], error: BaseException | str) -> list["Finished"]:
        text = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        return [Finished(point, error=text, version=version("beamsim")) for point in points]


def check_point_count(per_trial: int, trials: int) -> None:
    if per_trial * trials > MOST_POINTS:
        raise InputError(
            f"`trials`: {trials:,} trials make {per_trial * trials:,} points, over the "
            f"{MOST_POINTS:,} that a folder holds. Lower it, or split the sweep by `seed`."
        )


def point_key(point: Point) -> str:
    return hashlib.sha256(json.dumps(point, sort_keys=True).encode()).hexdigest()[:20]


def digest(arrays: Sequence[NDArray]) -> str:
    """Tells whether data has changed between two runs of a sweep."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(array.tobytes())
    return total.hexdigest()


def data_digest(data: Survey | Measurements | Cells[Any]) -> str:
    if isinstance(data, Cells):
        return digest([np.frombuffer(data_digest(own).encode(), np.uint8) for own in data.values()])
    if isinstance(data, Survey):
        return digest([data.positions_m, data.transmitter_m, *data.paths.arrays().values()])
    return digest([data.positions_m, data.beams if data.powers is None else data.powers])


def buildings_digest(buildings: Any) -> str | None:
    """That of open footprints, if there are any."""
    return None if buildings is None else digest([buildings.walls_m, buildings.height_m])


def file_digests(names: Iterable[object]) -> dict[str, str]:
    """The hash of each of these option values that names a file, such as one of beams."""
    files = sorted({str(name) for name in names if os.path.isfile(str(name))})  # noqa: PTH113
    return {name: hashlib.sha256(Path(name).read_bytes()).hexdigest() for name in files}


def details_digest(data: Survey | Measurements | Cells[Any]) -> str:
    """What `data_digest` leaves out, and results still depend on: drives, units and errors."""
    if isinstance(data, Cells):
        return digest([np.array([details_digest(own) for own in data.values()])])
    if isinstance(data, Survey):
        return digest([np.array(repr((data.carrier_hz, data.accuracy, data.mirror_axis)))])
    unit = np.array([data.in_dbm, data.per_subcarrier, data.first_beam])
    arrays = (data.groups, data.probed, data.probed_powers)
    return digest(
        [unit, *(a.astype(str) if a.dtype == object else a for a in arrays if a is not None)]
    )


def compute(study: Study, points: Sequence[Point], threads: int) -> Iterator[Finished]:
    """Run one batch. A point that fails does not stop the others."""
    worker = study.worker()
    for point in points:
        with _ONE_AT_A_TIME, _threads(threads), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                values, error = worker(point), None
            except InputError as refusal:
                values, error = None, str(refusal)
            except Exception as failure:
                values = None
                error = f"{type(failure).__name__}: {failure}"
        messages = sorted({str(warning.message) for warning in caught})
        yield Finished(point, values, error, messages, version("beamsim"))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    """Sums are rounded differently on another number of threads, so every machine uses the same."""
    import scipy.linalg  # noqa: F401  Only libraries that are loaded can be limited.
    import torch

    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)
