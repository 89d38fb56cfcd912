"""The path table: one row per path, in any kind of table. docs/formats.md lists its columns."""

import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError
from beamsim_datasets.sites import path_receivers as receivers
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
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.writing import write_table
from ckm.geometry.columns import POSITION_COLUMNS
from ckm.radio.multipath import UNKNOWN_INTERACTIONS, Multipath

_ANGLE = {"deg": np.pi / 180, "rad": 1.0}
_ANGLES = [f"{end}_{angle}" for end in ("departure", "arrival") for angle in ("zenith", "azimuth")]
_UNITS = {
    **dict.fromkeys((*_ANGLES, "phase"), _ANGLE),
    "delay": {"s": 1.0, "us": 1e-6, "ns": 1e-9},
    "carrier": {"hz": 1.0, "mhz": 1e6, "ghz": 1e9},
    "gain": {"db": 1.0},
    "power": {"dbm": 1.0},
}
_NAMED = "|".join(f"{name}(?:_(?:{'|'.join(units)}))?" for name, units in _UNITS.items())
_NUMBERS = "|".join([_NAMED, "interactions", *receivers.ORIGIN_COLUMNS])
_LABELS = ("receiver", "transmitter")
_KNOWN = "|".join([_NUMBERS, *_LABELS, f"(tx_)?({POSITION_COLUMNS})", "outside"])
_WRITTEN = ["receiver", "x_m", "y_m", "z_m", "gain_db", "phase_deg", "departure_zenith_deg"]
"""How beamsim's own tables start. A map's export also marks what is `outside` its area."""

_EXPECTED = "a path table's columns (x_m, y_m, z_m, gain_db, ...), or a site in a known format"


def read(path: Path, options: ReadOptions) -> Site:
    header = open_table(path, _KNOWN, _EXPECTED)
    ends = receivers.Ends.of(header)
    numbers = [name for name in header.names if re.fullmatch(_NUMBERS, name)]
    numbers += [*ends.receiver.names, *ends.transmitter.names]
    labels = [name for name in _LABELS if name in header.names]
    table = _of_transmitter(header.read(numbers, labels), options)
    level_db = _gain_db(table, options)
    is_path = ~np.isnan(level_db)
    positions, transmitter, origin = ends.locate(table, is_path)
    receiver, first = receivers.number_receivers(table, positions)
    order = np.flatnonzero(is_path)[np.argsort(receiver[is_path], kind="stable")]
    carrier_hz = options.carrier(path, _carrier_hz(table))
    rows = _path_rows(table[order])
    phase, made_up = _phases(table[order], rows.get("delay_s"), carrier_hz)
    counts = np.bincount(receiver[is_path], minlength=len(first))
    paths = Multipath.from_rows(counts, gain=complex_gain(level_db[order], phase), **rows)
    positions = positions[first]
    if origin is not None and ends.untied and not receivers.states_origin(table):
        positions, origin = receivers.tie(table, positions, transmitter, paths, origin)
    exported = header.names[: len(_WRITTEN)] == _WRITTEN and "outside" in header.names
    source = f"{PREDICTED} a map" if exported else "path table"
    site = Site(
        name=name_of(path),
        positions_m=positions,
        transmitter_m=transmitter,
        paths=paths,
        carrier_hz=carrier_hz,
        origin=origin,
        receiver_ids=receivers.ids(table, first),
        metadata={"source": source, **({"phases": made_up} if made_up else {})},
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
            "gain_db": 10 * np.log10(paths.power),
            "phase_deg": np.angle(paths.gain, deg=True),
        }
    for name, values in paths.arrays().items():
        if name != "gain":
            in_radians = name.endswith("_rad")
            per_path[name.replace("_rad", "_deg")] = np.degrees(values) if in_radians else values
    constants = dict(zip(("tx_x_m", "tx_y_m", "tx_z_m"), site.transmitter_m, strict=True))
    constants |= {"carrier_hz": site.carrier_hz} if site.carrier_hz else {}
    if site.origin is not None:
        constants |= zip(receivers.ORIGIN_COLUMNS, astuple(site.origin), strict=True)
    return {
        "receiver": _ids(site)[receiver],
        **dict(zip(("x_m", "y_m", "z_m"), site.positions_m[receiver].T, strict=True)),
        **{k: np.where(paths.present, v, np.nan)[listed] for k, v in per_path.items()},
        **{name: np.full(len(receiver), value) for name, value in constants.items()},
    }


def write(site: Site, path: Path) -> None:
    write_table(path, to_columns(site))


def _ids(site: Site) -> NDArray:
    """The receivers' names, as numbers if they all are."""
    if site.receiver_ids is None:
        return np.arange(len(site))
    whole = all(re.fullmatch(r"0|[1-9][0-9]{0,14}", name) for name in site.receiver_ids)
    return site.receiver_ids.astype(np.int64) if whole else site.receiver_ids


def _of_transmitter(table: Table, options: ReadOptions) -> Table:
    if "transmitter" not in table.columns:
        options.choose_transmitter(table.path, ["1"])
        return table
    names, alike = receivers.spellings(table, "transmitter")
    first = names[np.unique(alike, return_index=True)[1]].tolist()
    given = [name for name in set(names) if name == options.transmitter]
    chosen = options.choose_transmitter(table.path, given or first)
    return table[alike == alike[names == chosen][0]]


def _gain_db(table: Table, options: ReadOptions) -> NDArray:
    """NaN in a row that stands for a receiver without paths."""
    if table.find("power_dbm") and not table.find("gain_db"):
        gain_db = _required(table, "power", finite=False) - options.power_dbm(table.path, None)
    else:
        gain_db = _required(table, "gain", finite=False)
        options.refuse_power(table.path, "If they are received powers, name the column power_dbm")
    table.require(~(gain_db > 300), "the gain is above 300 dB")
    return gain_db


def _carrier_hz(table: Table) -> float | None:
    name = _name(table, "carrier")
    return None if name is None else receivers.constant(table, name) * _unit("carrier", name)


def _unit(quantity: str, name: str) -> float:
    return _UNITS[quantity][name.rpartition("_")[2]]


def _name(table: Table, quantity: str) -> str | None:
    name = table.find(f"{quantity}_({'|'.join(_UNITS[quantity])})")
    if name is None and quantity in table.columns:
        spelled = " or ".join(f"{quantity}_{unit}" for unit in _UNITS[quantity])
        raise InputError(f"{table.path}: column {quantity} has no unit. Name it {spelled}.")
    return name


def _required(table: Table, quantity: str, *, finite: bool = True) -> NDArray:
    """A quantity in SI units and radians, whichever unit its column names."""
    name = _name(table, quantity)
    if name is None:
        spelled = " or ".join(f"{quantity}_{unit}" for unit in _UNITS[quantity])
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


READER = Reader(Path.is_file, read)
