"""The path table: one row per path, in CSV, .npz or .mat. docs/formats.md lists its columns."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import io as scipy_io

from beamsim.base.errors import InputError
from beamsim.base.files import atomic_path
from beamsim_datasets.arrays import array_format, read_arrays
from beamsim_datasets.formats.options import ReadOptions, complex_gain, phase_from_delay
from beamsim_datasets.site import Site
from beamsim_datasets.table import Table, read_table, write_table
from ckm.multipath import UNKNOWN_INTERACTIONS, Multipath

_ANGLE = {"deg": np.pi / 180, "rad": 1.0}
_ANGLES = [f"{end}_{angle}" for end in ("departure", "arrival") for angle in ("zenith", "azimuth")]
_UNITS = {
    **dict.fromkeys(("x", "y", "z", "tx_x", "tx_y", "tx_z"), {"m": 1.0}),  # noqa: RUF024
    **dict.fromkeys((*_ANGLES, "phase"), _ANGLE),
    "delay": {"s": 1.0, "us": 1e-6, "ns": 1e-9},
    "carrier": {"hz": 1.0, "mhz": 1e6, "ghz": 1e9},
    "gain": {"db": 1.0},
    "power": {"dbm": 1.0},
}
_NAMED = "|".join(f"{name}(?:_(?:{'|'.join(units)}))?" for name, units in _UNITS.items())
_NUMBERS, _LABELS = f"{_NAMED}|interactions", "receiver|transmitter"
_EXPECTED = "a path table's columns (x_m, y_m, z_m, gain_db, ...), or a site in a known format"


def read(path: Path, options: ReadOptions) -> Site:
    if array_format(path):
        table = _from_arrays(path)
    else:
        table = read_table(path, numbers=_NUMBERS, labels=_LABELS, expected=_EXPECTED)
    names = (
        _labels(table, "transmitter")
        if "transmitter" in table.columns
        else np.full(len(table), "1")
    )
    table = table[names == options.choose_transmitter(path, names.tolist())]
    level = "power" if table.find("power_dbm") and not table.find("gain_db") else "gain"
    level_db = _required(table, level, finite=False)
    is_path = ~np.isnan(level_db)
    positions = np.column_stack([_required(table, axis, finite=False) for axis in "xyz"])
    table.require(
        np.isfinite(positions).all(axis=1) | ~is_path, "the position is empty or not finite"
    )
    receiver, first = _number_receivers(table, positions)
    order = np.flatnonzero(is_path)[np.argsort(receiver[is_path], kind="stable")]
    carrier_hz = options.carrier(
        path, _constant(table, "carrier") if _name(table, "carrier") else None
    )
    offset_db = options.power_dbm(path, None) if level == "power" else 0
    rows = _path_rows(table[order], level, offset_db, carrier_hz)
    return Site(
        name=path.name.split(".")[0],
        positions_m=positions[first],
        transmitter_m=np.array([_constant(table, f"tx_{axis}") for axis in "xyz"]),
        paths=Multipath.from_rows(np.bincount(receiver[is_path], minlength=len(first)), **rows),
        carrier_hz=carrier_hz,
        metadata={"source": "path table"},
    )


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
    return {
        "receiver": receiver,
        **dict(zip(("x_m", "y_m", "z_m"), site.positions_m[receiver].T, strict=True)),
        **{k: np.where(paths.present, v, np.nan)[listed] for k, v in per_path.items()},
        **{name: np.full(len(receiver), value) for name, value in constants.items()},
    }


def write_columns(path: Path, columns: Mapping[str, NDArray]) -> None:
    """Write named arrays as .npz, .mat or CSV, by the file's name."""
    if path.suffix.lower() not in (".npz", ".mat"):
        write_table(path, columns)
        return
    with atomic_path(path) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".npz":
            np.savez_compressed(file, **columns)  # type: ignore[arg-type]
        else:
            scipy_io.savemat(file, dict(columns), do_compression=True, oned_as="column")


def write(site: Site, path: Path) -> None:
    write_columns(path, to_columns(site))


def _from_arrays(path: Path) -> Table:
    arrays = {k.lower(): v for k, v in read_arrays(path, f"{_NUMBERS}|{_LABELS}").items()}
    length = max((values.size for values in arrays.values()), default=0)
    if not length or array_format(path) == "npy":
        raise InputError(f"{path}: it has none of {_EXPECTED}. Save each column under its name.")
    columns = {}
    for name, values in arrays.items():
        kinds = "biufU" if name in _LABELS.split("|") else "biuf"
        scalar = values.size == 1 and name.startswith(("tx_", "carrier", "transmitter", "z_"))
        if values.dtype.kind not in kinds or not (
            scalar or length == values.size == max(values.shape, default=1)
        ):
            raise InputError(
                f"{path}: {name} is {values.dtype} of shape {values.shape}, but the table has "
                f"{length} rows. Give one real number per row."
            )
        with np.errstate(invalid="ignore"):
            values = values if values.dtype.kind == "U" else values.astype(float)
        columns[name] = np.broadcast_to(values.ravel(), length)
    return Table(path, columns, np.arange(1, length + 1), unit="row")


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
        return values * _UNITS[quantity][name.rpartition("_")[2]]


def _constant(table: Table, quantity: str) -> float:
    values = _required(table, quantity)
    fix = "Tell transmitters apart in a column named transmitter"
    table.require(values == values[0], f"{quantity} differs from the first row's", fix)
    return float(values[0])


def _labels(table: Table, name: str) -> NDArray:
    values = table.columns[name]
    labels = np.char.mod("%.15g", values) if values.dtype == float else values
    table.require((labels != "") & (labels != "nan"), f"{name} is empty")
    return labels


def _number_receivers(table: Table, positions: NDArray) -> tuple[NDArray, NDArray]:
    """Each row's receiver, in order of appearance, and each receiver's first row."""
    named = "receiver" in table.columns
    keys = _labels(table, "receiver") if named else positions
    _, first, inverse = np.unique(
        keys, axis=None if named else 0, return_index=True, return_inverse=True
    )
    inverse = inverse.ravel()
    same = (positions == positions[first][inverse]) | np.isnan(positions)
    table.require(same.all(axis=1), "this receiver had another position in an earlier row")
    return np.argsort(np.argsort(first))[inverse], np.sort(first)


def _path_rows(
    table: Table, level: str, offset_db: float, carrier_hz: float | None
) -> dict[str, NDArray]:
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
    if _name(table, "phase"):
        phase = _required(table, "phase")
    else:
        phase = phase_from_delay(table.path, rows.get("delay_s"), carrier_hz)
    gain_db = _required(table, level) - offset_db
    table.require(gain_db <= 300, f"the {level} is above 300 dB")
    return {"gain": complex_gain(gain_db, phase), **rows}
