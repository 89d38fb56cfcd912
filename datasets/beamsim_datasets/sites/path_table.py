"""The path table: one row per path, in any kind of table. docs/tables.md lists its columns."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.reports import report
from beamsim_datasets.sites.checks import PREDICTED
from beamsim_datasets.sites.line_of_sight import LineOfSight, sample
from beamsim_datasets.sites.reader import (
    Reader,
    ReadOptions,
    complex_gain,
    name_of,
    phase_from_delay,
    warn_of_phases,
)
from beamsim_datasets.sites.site import Site
from beamsim_datasets.tables.header import Header
from beamsim_datasets.tables.parquet import is_parquet_folder
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.writing import write_table
from ckm.geometry.columns import POSITION_COLUMNS, Axes, Kind, find_axes
from ckm.geometry.geodesy import Origin
from ckm.radio.cells import Cells
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, UNKNOWN_INTERACTIONS, Multipath
from ckm.trained.levels import RELATIVE, is_relative

ORIGIN_COLUMNS = ("origin_latitude_deg", "origin_longitude_deg")

_AGREEMENT_M = 12.0  # Degrees with four decimals place a receiver to 11 m.

_VOTERS = 500

_ANGLE = {"deg": np.pi / 180, "rad": 1.0}
_ANGLES = [f"{end}_{angle}" for end in ("departure", "arrival") for angle in ("zenith", "azimuth")]
_UNITS = {
    **dict.fromkeys((*_ANGLES, "phase"), _ANGLE),
    "delay": {"s": 1.0, "us": 1e-6, "ns": 1e-9},
    "carrier": {"hz": 1.0, "mhz": 1e6, "ghz": 1e9},
    "gain": {"db": 1.0, "relative_db": 1.0},
    "power": {"dbm": 1.0},
}
_NAMED = "|".join(f"{name}(?:_(?:{'|'.join(units)}))?" for name, units in _UNITS.items())
_NUMBERS = "|".join([_NAMED, "interactions", *ORIGIN_COLUMNS])
_LABELS = ("receiver", "transmitter")
_KNOWN = "|".join([_NUMBERS, *_LABELS, f"(tx_)?({POSITION_COLUMNS})", "outside"])
_WRITTEN = ["receiver", "x_m", "y_m", "z_m", "gain_db", "phase_deg", "departure_zenith_deg"]
"""How beamsim's own tables start. A map's export also marks what is `outside` its area."""

_EXPECTED = "a path table's columns (x_m, y_m, z_m, gain_db, ...), or a site in a known format"


def read(path: Path, options: ReadOptions) -> Site:
    header = open_table(path, _KNOWN, _EXPECTED)
    ends = Ends.of(header)
    numbers = [name for name in header.names if re.fullmatch(_NUMBERS, name)]
    numbers += [*ends.receiver.names, *ends.transmitter.names]
    labels = [name for name in _LABELS if name in header.names]
    table = _of_transmitter(header.read(numbers, labels), options)
    roles = {"receiver": ends.receiver.names, "base station": ends.transmitter.names}
    roles["paths"] = [name for name in numbers if re.fullmatch(_NAMED, name)]
    titles = {role: ", ".join(header.titled([name]) for name in own) for role, own in roles.items()}
    report(path, counts={"rows": len(table)}, columns=titles)
    level_db = _gain_db(table, options)
    is_path = ~np.isnan(level_db)
    positions, transmitter, origin = ends.locate(table, is_path)
    receiver, first = number_receivers(table, positions)
    order = np.flatnonzero(is_path)[np.argsort(receiver[is_path], kind="stable")]
    carrier_hz = options.carrier(path, _carrier_hz(table))
    rows = _path_rows(table[order])
    phase, made_up = _phases(table[order], rows.get("delay_s"), carrier_hz)
    counts = np.bincount(receiver[is_path], minlength=len(first))
    paths = Multipath.from_rows(counts, gain=complex_gain(level_db[order], phase), **rows)
    positions = positions[first]
    if origin is not None and ends.untied and not states_origin(table):
        positions, origin = tie(table, positions, transmitter, paths, origin)
    first_names = [name.replace("_relative", "") for name in header.names[: len(_WRITTEN)]]
    exported = first_names == _WRITTEN and "outside" in header.names
    scale = RELATIVE if "gain_relative_db" in header.names else {}
    source = f"{PREDICTED} a map" if exported else "path table"
    site = Site(
        name=name_of(path),
        positions_m=positions,
        transmitter_m=transmitter,
        paths=paths,
        carrier_hz=carrier_hz,
        origin=origin,
        receiver_ids=ids(table, first),
        metadata={"source": source, **scale, **({"phases": made_up} if made_up else {})},
    )
    # No radio measures phases, but a tracer knows them, and its user can export them.
    if made_up and site.covered.any() and LineOfSight.of(sample(site)).traced:
        warn_of_phases(path, carrier_hz)
    return site


def to_columns(site: Site) -> dict[str, NDArray]:
    """The table's columns. A receiver without paths has one row, with no gain."""
    paths = site.paths
    listed = paths.present
    listed[:, 0] |= ~site.covered
    receiver, _ = np.nonzero(listed)
    with np.errstate(divide="ignore"):
        per_path = {
            "gain_relative_db" if is_relative(site.metadata) else "gain_db": 10
            * np.log10(paths.power),
            "phase_deg": np.angle(paths.gain, deg=True),
        }
    for name, values in paths.arrays().items():
        if name != "gain":
            in_radians = name.endswith("_rad")
            per_path[name.replace("_rad", "_deg")] = np.degrees(values) if in_radians else values
    constants = dict(zip(("tx_x_m", "tx_y_m", "tx_z_m"), site.transmitter_m, strict=True))
    constants |= {"carrier_hz": site.carrier_hz} if site.carrier_hz else {}
    if site.origin is not None:
        constants |= zip(ORIGIN_COLUMNS, astuple(site.origin), strict=True)
    return {
        "receiver": _written_ids(site)[receiver],
        **dict(zip(("x_m", "y_m", "z_m"), site.positions_m[receiver].T, strict=True)),
        **{k: np.where(paths.present, v, np.nan)[listed] for k, v in per_path.items()},
        **{name: np.full(len(receiver), value) for name, value in constants.items()},
    }


def columns_of_cells(columns: Mapping[str, Mapping[str, NDArray]]) -> dict[str, NDArray]:
    """Each cell's rows after another's, with the columns that all have, and the cell's name."""
    parts = list(columns.values())
    shared = [title for title in parts[0] if all(title in part for part in parts)]
    names = np.repeat(list(columns), [len(part["receiver"]) for part in parts])
    joined = {title: np.concatenate([part[title] for part in parts]) for title in shared}
    return {"transmitter": names, **{k: v for k, v in joined.items() if k != "transmitter"}}


def write(site: Site | Cells[Site], path: Path) -> None:
    if isinstance(site, Cells):
        write_table(path, columns_of_cells({name: to_columns(own) for name, own in site.items()}))
    else:
        write_table(path, to_columns(site))


def _written_ids(site: Site) -> NDArray:
    """The receivers' names, as numbers if they all are."""
    if site.receiver_ids is None:
        return np.arange(len(site))
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", name) for name in site.receiver_ids)
    return site.receiver_ids.astype(np.int64) if whole else site.receiver_ids


def _of_transmitter(table: Table, options: ReadOptions) -> Table:
    if "transmitter" not in table.columns:
        options.choose_transmitter(table.path, ["1"])
        return table
    names, alike = spellings(table, "transmitter")
    first = names[np.unique(alike, return_index=True)[1]].tolist()
    given = [name for name in set(names) if name == options.transmitter]
    chosen = options.choose_transmitter(table.path, given or first)
    report(table.path, counts={"cells": len(first)})
    return table.without(alike != alike[names == chosen][0], "rows of other cells")


def _gain_db(table: Table, options: ReadOptions) -> NDArray:
    """NaN in a row that stands for a receiver without paths."""
    if table.find("power_dbm") and not table.find("gain_(relative_)?db"):
        gain_db = _required(table, "power", finite=False) - options.power_dbm(table.path, None)
    else:
        gain_db = _required(table, "gain", finite=False)
        options.refuse_power(table.path, "If they are received powers, name the column power_dbm")
    table.require(~(gain_db > 300), "the gain is above 300 dB")
    return gain_db


def _carrier_hz(table: Table) -> float | None:
    name = _name(table, "carrier")
    return None if name is None else constant(table, name) * _unit("carrier", name)


def _unit(quantity: str, name: str) -> float:
    return _UNITS[quantity][name.rpartition("_")[2]]


def _spellings_of(quantity: str) -> str:
    return " or ".join(f"{quantity}_{unit}" for unit in _UNITS[quantity] if "relative" not in unit)


def _name(table: Table, quantity: str) -> str | None:
    name = table.find(f"{quantity}_({'|'.join(_UNITS[quantity])})")
    if name is None and quantity in table.columns:
        spelled = _spellings_of(quantity)
        raise InputError(f"{table.path}: column {quantity} has no unit. Name it {spelled}.")
    return name


def _required(table: Table, quantity: str, *, finite: bool = True) -> NDArray:
    """A quantity in SI units and radians, whichever unit its column names."""
    name = _name(table, quantity)
    if name is None:
        spelled = _spellings_of(quantity)
        raise InputError(f"{table.path}: a path table needs a column {spelled}. Add it.")
    values = table.finite(name) if finite else table.columns[name]
    with np.errstate(over="ignore"):
        return values * _unit(quantity, name)


def _path_rows(table: Table) -> dict[str, NDArray]:
    angles = _ANGLES if any(_name(table, angle) for angle in _ANGLES[2:]) else _ANGLES[:2]
    rows = {f"{angle}_rad": _required(table, angle) for angle in angles}
    for name in (name for name in rows if "zenith" in name):
        inside = (rows[name] >= -1e-6) & (rows[name] <= np.pi + 1e-6)
        table.require(
            inside, f"{name[:-4]} is outside 0 to 180°", "Measure it from +z, in the unit named"
        )
    if _name(table, "delay"):
        rows["delay_s"] = _required(table, "delay")
        table.require(rows["delay_s"] >= 0, "the delay is negative")
    if "interactions" in table.columns:
        codes = np.nan_to_num(table.columns["interactions"], nan=UNKNOWN_INTERACTIONS)
        whole = (codes >= UNKNOWN_INTERACTIONS) & (codes < 1e18) & (codes % 1 == 0)
        table.require(whole, "interactions is not a code such as 0, 1 or 12")
        rows["interactions"] = codes
    return rows


def _phases(table: Table, delay_s: NDArray | None, carrier_hz: float | None) -> tuple[NDArray, str]:
    """Each path's phase, and how it was made up if the table has none."""
    if _name(table, "phase"):
        return _required(table, "phase"), ""
    if delay_s is not None and carrier_hz is not None:
        return phase_from_delay(delay_s, carrier_hz), "not in the file, so taken from the delays"
    drawn = np.random.default_rng(0).uniform(-np.pi, np.pi, len(table))
    return drawn, "not in the file, so drawn at random"


READER = Reader(lambda path: path.is_file() or is_parquet_folder(path), read)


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
    """Each receiver's name."""
    return table.columns["receiver"][first].astype(str) if "receiver" in table.columns else None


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
        hint = (
            ""
            if header.first("(departure|aod)_.*")
            else " If it is a log of beams, name beam or power in `columns`."
        )
        raise InputError(f"{header.path}: a path table needs a column {missing}. Add it.{hint}")
    return axes
