"""A path table's receivers: which rows belong together, and where they and the transmitter are."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim_datasets.tables.frames import Frame
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.table import Table
from ckm.geometry.columns import Axes, Kind, find_axes
from ckm.geometry.geodesy import Origin
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Multipath

ORIGIN_COLUMNS = ("origin_latitude_deg", "origin_longitude_deg")

_AGREEMENT_M = 12.0  # Degrees with four decimals place a receiver to 11 m.
_VOTERS = 500


@dataclass(frozen=True)
class Ends:
    """The columns that place the receivers and the transmitter."""

    receiver: Axes
    transmitter: Axes

    @staticmethod
    def of(header: Header) -> "Ends":
        """The transmitter's columns are named as the receivers' are, after tx_."""
        own = [name[3:] for name in header.names if name.startswith("tx_")]
        found = _axes(header, own, "metres", "tx_")
        plan = (f"tx_{found.plan[0]}", f"tx_{found.plan[1]}")
        transmitter = Axes(found.kind, plan, f"tx_{found.z}")
        return Ends(_axes(header, header.names, found.kind, ""), transmitter)

    @property
    def untied(self) -> bool:
        """Whether one end is in degrees and the other in metres."""
        return (self.receiver.kind == "degrees") != (self.transmitter.kind == "degrees")

    def locate(self, table: Table, has_path: NDArray) -> tuple[NDArray, NDArray, Origin | None]:
        """Each row's position (rows, 3), the transmitter's, and the origin of the frame."""
        for name in self.transmitter.names:
            constant(table, name)
        cells = np.column_stack([table.columns[name] for name in self.receiver.names])
        placed = np.asarray(np.isfinite(cells).all(axis=1))
        table.require(placed | ~has_path, "the position is empty or not finite")
        if states_origin(table):
            origin: Origin | None = Origin(*(constant(table, name) for name in ORIGIN_COLUMNS))
        elif not self.untied:
            origin = Frame(self.transmitter).anchored(table).origin
        elif self.receiver.kind == "degrees" and placed.any():
            origin = Frame(self.receiver).anchored(table[placed]).origin
        else:
            raise untied_error(table)
        positions = np.full((len(table), 3), np.nan)
        if placed.any():
            positions[placed] = Frame(self.receiver, origin).positions(table[placed], 0.0)
        first = table[np.arange(1)]
        return positions, Frame(self.transmitter, origin).positions(first, 0.0)[0], origin


def states_origin(table: Table) -> bool:
    return all(name in table.columns for name in ORIGIN_COLUMNS)


def untied_error(table: Table) -> InputError:
    return InputError(
        f"{table.path}: one end is in degrees and the other in metres, and nothing ties the two. "
        f"Give both in the same terms, or add {' and '.join(ORIGIN_COLUMNS)}."
    )


def tie(
    table: Table, positions_m: NDArray, transmitter_m: NDArray, paths: Multipath, origin: Origin
) -> tuple[NDArray, Origin]:
    """Move the origin of receivers in degrees to that of a transmitter in metres.

    A line-of-sight path puts its receiver at transmitter + c·τ·departure. So each receiver's
    strongest path proposes a shift, and the direct ones agree on it.
    """
    rows = np.flatnonzero(paths.counts)
    rows = rows[:: len(rows) // _VOTERS + 1]
    strongest = paths[rows].strongest(1)
    if strongest.delay_s is None or len(rows) < 2:
        raise untied_error(table)
    reached_m = transmitter_m + SPEED_OF_LIGHT_M_S * strongest.delay_s * strongest.departure[:, 0]
    shifts_m = (positions_m[rows] - reached_m)[:, :2]
    agree = np.linalg.norm(shifts_m[:, None] - shifts_m, axis=-1) < _AGREEMENT_M
    voters = agree[agree.sum(axis=1).argmax()]
    if voters.sum() < max(2, len(rows) / 5):
        raise untied_error(table)
    found = Origin(*origin.to_degrees(*np.median(shifts_m[voters], axis=0)).tolist())
    warn(
        f"{table.path}: the receivers are in degrees and the transmitter in metres. By "
        f"{voters.sum()} direct paths, x = y = 0 is at {found.latitude_deg:.6f}, "
        f"{found.longitude_deg:.6f}. Add {' and '.join(ORIGIN_COLUMNS)} to state it."
    )
    plan_m = found.to_metres(*origin.to_degrees(*positions_m[:, :2].T).T)
    return np.column_stack([plan_m, positions_m[:, 2]]), found


def constant(table: Table, name: str) -> float:
    values = table.finite(name)
    fix = "Tell transmitters apart in a column named transmitter"
    table.require(values == values[0], f"{name} differs from the first row's", fix)
    return float(values[0])


def spellings(table: Table, name: str) -> tuple[NDArray, NDArray]:
    """A column of names, and a number that those share which differ only in case or spacing."""
    names = table.columns[name]
    table.require(names != "", f"{name} is empty")
    numbers: dict[object, int] = {}
    of = {text: numbers.setdefault(_plain(text), len(numbers)) for text in dict.fromkeys(names)}
    return names, np.array([of[text] for text in names])


def number_receivers(table: Table, positions_m: NDArray) -> tuple[NDArray, NDArray]:
    """Each row's receiver, in order of appearance, and each receiver's first row.

    Two spellings of a name are one receiver where their positions are equal.
    """
    if "receiver" not in table.columns:
        return _groups(positions_m)
    names, alike = spellings(table, "receiver")
    spelt, first = _groups(names.astype(str))
    same = (positions_m == positions_m[first][spelt]) | np.isnan(positions_m)
    table.require(same.all(axis=1), "this receiver had another position in an earlier row")
    merged, earliest = _groups(np.column_stack([alike[first], positions_m[first]]))
    first = first[earliest]
    _warn_of_misspellings(table[first], names[first], positions_m[first])
    return merged[spelt], first


def ids(table: Table, first: NDArray) -> NDArray | None:
    """Each receiver's name. Bytes that are not UTF-8 are taken as Windows-1252, the commonest."""
    if "receiver" not in table.columns:
        return None
    raw = [name.encode(errors="surrogateescape") for name in table.columns["receiver"][first]]
    try:
        return np.array([name.decode() for name in raw])
    except UnicodeDecodeError:
        return np.array([name.decode("cp1252", "replace") for name in raw])


def _warn_of_misspellings(table: Table, names: NDArray, positions_m: NDArray) -> None:
    """Repeated measurements are numbered, or are the rule. Other names there may be slips."""
    place, first = _groups(positions_m)
    pairs = [(first[place[row]], row) for row in np.flatnonzero(first[place] != range(len(place)))]
    odd = [(a, b) for a, b in pairs if re.sub(r"\d+", "", names[a]) != re.sub(r"\d+", "", names[b])]
    if 0 < len(odd) <= max(1, len(names) / 10):
        a, b = odd[0]
        warn(
            f"{table.path}, {table.unit} {table.lines[b]}: receiver {names[b][:40]!r} is at the "
            f"position of {names[a][:40]!r}, and counts as another. If they are one, mend the name."
        )


def _groups(keys: NDArray) -> tuple[NDArray, NDArray]:
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()], np.sort(first)


def _plain(name: str) -> object:
    with suppress(ValueError):
        if len(name) < 16:  # A longer number, such as an IMSI, would lose digits.
            return float(name)
    return re.sub(r"[\s_-]+", "", name.casefold())


def _axes(header: Header, names: list[str], prefer: Kind, prefix: str) -> Axes:
    plain = {"z": "z_m"} if "z_m" in names else {}
    axes = find_axes(header.path, names, prefer=prefer, named=plain)
    if axes is None or axes.z is None:
        missing = f"{prefix}z_m" if axes else f"{prefix}x_m and {prefix}y_m, or degrees"
        raise InputError(f"{header.path}: a path table needs a column {missing}. Add it.")
    return axes
