"""Wireless InSite: one paths file, or a project folder of them with its .txrx and .setup files.

A paths file has one of three layouts, and is parsed as a stream.
"""

import math
import re
from array import array
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.sites.reader import (
    Reader,
    ReadOptions,
    complex_gain,
    name_of,
    phase_from_delay,
    user_sets,
    warn_of_phases,
)
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.arrays import array_format
from beamsim_datasets.tables.text import read_lines
from ckm.radio.multipath import UNKNOWN_INTERACTIONS, Multipath

_DIGITS = {"R": "1", "D": "2", "d": "2", "DS": "3", "T": "4", "F": "4", "X": "4"}
_NOWHERE = (math.nan,) * 3

_OUTPUT = re.compile(r".*\.(\w+)\.t\d+_\d+\.r\d+\.p2m.*")

_OTHER_OUTPUTS = {
    "pl": "path losses",
    "pg": "path gains",
    "power": "received powers",
    "cir": "impulse responses",
    "doa": "directions of arrival",
    "dod": "directions of departure",
    "toa": "times of arrival",
}

_NUMBER = r"([-+]?\d+\.?\d*(?:[eE][-+]?\d{1,2})?)"


@dataclass(frozen=True, eq=False)
class P2m:
    """`values` has a row per path: dBm, phase (if the file has it), delay, and four angles."""

    counts: NDArray
    positions_m: NDArray
    transmitter_m: NDArray | None
    values: NDArray
    interactions: NDArray


class _Lines:
    """The lines that hold data. `number` is the place in the file of the last one taken."""

    def __init__(self, stream: Iterator[str]) -> None:
        self.number = 0
        self.next = self._data(stream).__next__

    def _data(self, stream: Iterator[str]) -> Iterator[str]:
        for self.number, line in enumerate(stream, 1):
            if (text := line.strip()) and text[0] != "#":
                yield text
        raise EOFError

    def numbers(self, what: str, *widths: int, text: str | None = None) -> list[float]:
        """The numbers of the next line, or of the `text` just taken."""
        cells = (text or self.next()).split()
        try:
            values = list(map(float, cells))
        except ValueError:
            values = [_fortran(cell) for cell in cells]
        if len(values) not in widths or not math.isfinite(sum(values)):
            raise ValueError(f"expected {what}, found {' '.join(cells)[:60]!r}")
        return values


def parse_p2m(path: Path) -> P2m:
    with closing(read_lines(path)) as stream:
        lines = _Lines(stream)
        try:
            return _parse_lines(lines)
        except EOFError:
            raise InputError(
                f"{path}, line {lines.number}: the file ends too early. Copy or export it again."
            ) from None
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                f"{path}, line {lines.number}: {error}. Truncated or damaged: export it again."
            ) from None


def _parse_lines(lines: _Lines) -> P2m:
    counts, codes, positions, values = array("q"), array("q"), array("d"), array("d")
    transmitter: list[float] | None = None
    widths: tuple[int, ...] = (8, 9)
    checked = None  # All paths of a receiver end in the same line, which is parsed once.
    for _ in range(_whole(lines.numbers("the number of receivers", 1)[0])):
        count = _whole(lines.numbers("a receiver's number and path count", 2)[1])
        counts.append(count)
        if not count:
            positions.extend(_NOWHERE)
            continue
        lines.numbers("a receiver's summary", 3)
        for path in range(count):
            row = lines.numbers("a path's numbers", *widths)
            widths, bounces = (len(row),), _whole(row[1])
            values.fromlist(row[2:])
            codes.append(_code(lines.next()))
            if transmitter is None:
                transmitter = lines.numbers("the transmitter's x y z", 3)
            else:
                lines.next()
            for _ in range(bounces):
                lines.next()
            if (end := lines.next()) != checked:
                receiver = lines.numbers("the receiver's x y z", 3, text=end)
                checked = end
            if path == 0:
                positions.extend(receiver)
    try:
        lines.next()
    except EOFError:
        return P2m(
            counts=np.array(counts, np.int64),
            positions_m=np.array(positions).reshape(-1, 3),
            transmitter_m=None if transmitter is None else np.array(transmitter),
            values=np.frombuffer(values).reshape(-1, widths[-1] - 2),
            interactions=np.array(codes, np.int64),
        )
    raise ValueError("there are more receivers than the file declares")


def _whole(value: float) -> int:
    if not 0 <= value < 2**62 or value % 1:
        raise ValueError(f"{value:g} is not a count")
    return int(value)


def _fortran(cell: str) -> float:
    """Read 0.15D-06, and 0.15-106, where a long exponent has pushed its letter out."""
    try:
        return float(re.sub(r"(?<=\d)(?:[dD]|(?=[+-]))", "e", cell))
    except ValueError:
        return math.nan


@lru_cache(maxsize=4096)
def _code(label: str) -> int:
    steps = label.split("-")
    if steps[0] != "Tx" or steps[-1] != "Rx":
        raise ValueError(f"expected a label such as Tx-R-Rx, found {label[:60]!r}")
    digits = "".join(_DIGITS.get(step, "9") for step in steps[1:-1])
    return int(digits or 0) if len(digits) <= 18 else UNKNOWN_INTERACTIONS


@dataclass(frozen=True)
class _PathsFile:
    path: Path
    tx_set: int | None
    tx_point: int
    rx_set: int | None
    receivers: int


def recognises(path: Path) -> bool:
    if path.is_file() and array_format(path):
        return False
    return any(".p2m" in file.name for file in _candidates(path)) or (
        path.suffix in (".setup", ".txrx") or bool(_paths_files(path))
    )


def read(path: Path, options: ReadOptions) -> Site:
    files = _of_transmitter(path, _paths_files(path) or _refuse_other(path), options)
    project, tx_set = Project.beside(files[0].path), files[0].tx_set
    sizes = {file.rx_set or 0: file.receivers for file in files}
    users = user_sets(sizes, [number for number in sizes if project.transmits(number)], tx_set)
    files = [file for file in files if (file.rx_set or 0) in users]
    parsed = [parse_p2m(file.path) for file in files]
    transmitter = next((p.transmitter_m for p in parsed if p.transmitter_m is not None), None)
    if transmitter is None:
        raise InputError(f"{path}: no receiver has a path. Trace again, or choose other files.")
    power_dbm = options.power_dbm(path, project.power_dbm(tx_set))
    carrier_hz = options.carrier(path, project.carrier_hz(tx_set))
    pairs = [(file.path, p2m) for file, p2m in zip(files, parsed, strict=True)]
    metadata = {"source": f"Wireless InSite, traced at {power_dbm:g} dBm"}
    if antennas := project.antennas(tx_set, users):
        metadata["antennas"] = " and ".join(antennas)
    return Site(
        name=name_of(path),
        positions_m=np.vstack([_positions(*pair) for pair in pairs]),
        transmitter_m=transmitter,
        paths=Multipath.concatenate([_multipath(*pair, power_dbm, carrier_hz) for pair in pairs]),
        carrier_hz=carrier_hz,
        metadata=metadata,
    )


def _candidates(path: Path) -> list[Path]:
    return [path] if path.is_file() else sorted([*path.glob("*.p2m*"), *path.glob("*/*.p2m*")])


def _paths_files(path: Path) -> list[_PathsFile]:
    return [found for candidate in _candidates(path) if (found := _identify(candidate))]


def _refuse_other(path: Path) -> NoReturn:
    if path.is_dir():
        raise InputError(
            f"{path}: none of its InSite outputs holds paths. Trace again, and request "
            "the propagation paths."
        )
    named = _OUTPUT.fullmatch(path.name)
    what = _OTHER_OUTPUTS.get(named[1], f"{named[1]} output") if named else "other output"
    raise InputError(
        f"{path}: it holds Wireless InSite's {what if '.p2m' in path.name else 'settings'}, not "
        "its paths. Give the .paths file, or the project's folder."
    )


def _identify(path: Path) -> _PathsFile | None:
    """Tell a paths file from InSite's other outputs by its start, and find whose paths it has."""
    named = _OUTPUT.fullmatch(path.name)
    with closing(read_lines(path)) as lines:
        head = [line.strip()[:200] for line in islice(lines, 200)]
    data = [line for line in head if line and not line.startswith("#")]
    comments = "\n".join(line for line in head if line.startswith("#"))
    counted = len(data) > 1 and data[0].isdecimal() and re.fullmatch(r"\d+\s+\d+", data[1])
    labelled = any(line.startswith("Tx-") for line in data)
    if named:
        by_name = named[1] == "paths"
    else:
        by_name = "paths" in path.name and ".p2m" in path.name
        labelled = labelled or "interaction" in comments
    if not (by_name or (counted and labelled)):
        return None
    receivers = int(data[0]) if counted else 0
    if ids := re.search(r"\.t(\d{1,9})_(\d{1,9})\.r(\d{1,9})", path.name):
        return _PathsFile(path, int(ids[2]), int(ids[1]), int(ids[3]), receivers)
    tx = re.search(r"Tx: (\d{1,9})(?:.*Point (\d{1,9}))?", comments)
    rx = re.search(r"Rx: (\d{1,9})", comments)
    tx_set, tx_point = (int(tx[1]), int(tx[2] or 1)) if tx else (None, 1)
    return _PathsFile(path, tx_set, tx_point, int(rx[1]) if rx else None, receivers)


def _of_transmitter(path: Path, files: list[_PathsFile], options: ReadOptions) -> list[_PathsFile]:
    """A transmitter is named by its set, or by set.point where the set has several points."""
    several = {file.tx_set for file in files if file.tx_point != 1}
    names = [
        f"{file.tx_set}.{file.tx_point}" if file.tx_set in several else str(file.tx_set or 1)
        for file in files
    ]
    chosen = options.choose_transmitter(path, names)
    files = [file for file, name in zip(files, names, strict=True) if name == chosen]
    if len({file.rx_set for file in files}) < len(files):
        raise InputError(
            f"{path}: several files hold the same receivers, as {files[0].path.name} does. "
            "Give one study area's folder, or one file."
        )
    return files


def _multipath(path: Path, p2m: P2m, power_dbm: float, carrier_hz: float | None) -> Multipath:
    received_dbm, *phase_deg, delay_s = p2m.values.T[:-4]
    angles = np.radians(p2m.values.T[-4:])
    if phase_deg:
        phase = np.radians(phase_deg[0])
    elif carrier_hz is None:
        raise InputError(
            f"{path}: it has no phases, which then need the carrier. Give `carrier_hz`."
        )
    else:
        phase = phase_from_delay(delay_s, carrier_hz)
        warn_of_phases(path, carrier_hz)
    return Multipath.from_rows(
        p2m.counts,
        gain=complex_gain(received_dbm - power_dbm, phase),
        delay_s=delay_s,
        arrival_zenith_rad=angles[0],
        arrival_azimuth_rad=angles[1],
        departure_zenith_rad=angles[2],
        departure_azimuth_rad=angles[3],
        interactions=p2m.interactions,
    )


def _positions(path: Path, p2m: P2m) -> NDArray:
    """Receivers without paths are only located in the .pl or .pg file, which is optional."""
    for kind in ("pl", "pg"):
        sibling = path.with_name(f".{kind}.".join(path.name.rsplit(".paths.", 1)))
        if sibling != path and sibling.is_file() and not p2m.counts.all():
            rows = [
                line.split()[1:4] for line in read_lines(sibling) if line.strip()[:1] not in "#"
            ]
            with suppress(ValueError):
                listed = np.array(rows, float).reshape(p2m.positions_m.shape)
                return np.where(p2m.counts[:, None] > 0, p2m.positions_m, listed)
    return p2m.positions_m


@dataclass(frozen=True)
class Project:
    """The blocks that describe each set of points, each waveform's carrier and antenna's type."""

    sets: list[tuple[int, str]]
    carriers_hz: list[tuple[str | None, float]]
    antenna_types: dict[str | None, str]

    @staticmethod
    def beside(file: Path) -> "Project":
        """The project in the folder of a paths file, or in the one above, as InSite lays it out."""
        sets, carriers, antennas = [], [], {}
        for text in _texts(file, ".txrx"):
            for block in text.split("project_id")[1:]:
                if number := re.match(r"\s*(\d{1,9})", block):
                    sets.append((int(number[1]), block))
        for text in _texts(file, ".setup"):
            for block in text.split("begin_<Waveform>")[1:]:
                if carrier := _setting(block, "CarrierFrequency"):
                    carriers.append((_setting(block, "waveform"), float(carrier)))
            for block in text.split("begin_<antenna>")[1:]:
                if kind := re.search(r"^type[ \t]+(\w{1,40})", block, re.MULTILINE):
                    antennas[_setting(block, "antenna")] = kind[1]
        return Project(sets, carriers, antennas)

    def transmits(self, set_id: int | None) -> bool:
        return set_id is not None and bool(self._transmitters(set_id))

    def power_dbm(self, set_id: int | None) -> float | None:
        """None unless the files give exactly one answer."""
        powers = {float(p) for b in self._transmitters(set_id) if (p := _setting(b, "power"))}
        return powers.pop() if len(powers) == 1 else None

    def carrier_hz(self, set_id: int | None) -> float | None:
        waveforms = {_setting(block, "waveform") for block in self._transmitters(set_id)}
        found = {hz for name, hz in self.carriers_hz if name in waveforms or not waveforms}
        return found.pop() if len(found) == 1 else None

    def antennas(self, tx_set: int | None, rx_sets: Collection[int]) -> list[str]:
        """The types of the antennas at either end, other than isotropic."""
        ends = self._transmitters(tx_set) + [
            block.partition("begin_<receiver>")[2].partition("end_<receiver>")[0]
            for number, block in self.sets
            if number in rx_sets
        ]
        used = {self.antenna_types.get(_setting(end, "antenna"), "isotropic") for end in ends}
        return sorted(kind for kind in used if kind.lower() != "isotropic")

    def _transmitters(self, set_id: int | None) -> list[str]:
        return [
            block.partition("begin_<transmitter>")[2].partition("end_<transmitter>")[0]
            for number, block in self.sets
            if set_id in (None, number) and re.search(r"is_transmitter\s+yes", block)
        ]


def _texts(file: Path, suffix: str) -> list[str]:
    """The project's own file if it is named, else those next to the paths file."""
    folder = file.absolute().parent
    name = file.name.rpartition(".paths")[0] + suffix
    named = [path for path in (folder / name, folder.parent / name) if path.is_file()]
    found = named[:1] or sorted(folder.glob(f"*{suffix}"))
    return ["".join(read_lines(path)) for path in found]


def _setting(block: str, key: str) -> str | None:
    match = re.search(rf"^{key}[ \t]+{_NUMBER}", block, re.MULTILINE)
    return match[1] if match else None


READER = Reader(recognises, read)
