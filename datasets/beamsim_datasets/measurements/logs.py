"""Reading a log of beam sweeps, in any of the layouts that `columns` tells apart."""

import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, InputWarning, warn
from beamsim.base.files import PathLike
from beamsim.base.reports import report
from beamsim_datasets.measurements import deepsense
from beamsim_datasets.measurements import samples as long_log
from beamsim_datasets.measurements.columns import (
    LOG_COLUMNS,
    LogColumn,
    LogLayout,
    as_named,
    find_layout,
    parse,
)
from beamsim_datasets.measurements.differential import absolute_dbm, with_differences_joined
from beamsim_datasets.measurements.joined_columns import with_cell_and_beam_apart
from beamsim_datasets.measurements.levels import beam_numbers, first_beam_of, linear_powers
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.measurements.rows import (
    RowColumns,
    cell_columns,
    cell_of,
    possible_cell_columns,
    usable_rows,
)
from beamsim_datasets.measurements.tracker_logs import KIND_COLUMNS, as_tracker_log
from beamsim_datasets.tables.header import Columns, Header
from beamsim_datasets.tables.parquet import is_parquet_folder
from beamsim_datasets.tables.positions import Frame
from beamsim_datasets.tables.reading import open_table
from beamsim_datasets.tables.table import Table
from beamsim_datasets.tables.times import TimeColumns
from beamsim_datasets.tables.users import by_motion, possible_user_columns, report_passed_over
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, POSITIONS_EXPECTED, Axes
from ckm.geometry.geodesy import Origin
from ckm.radio.cells import ALL, CellNames, Cells, read_cells

_LABEL_ROLES = ("beam", "power", "power_dbm")
SWEEP_ROLES = (
    *POSITION_ROLES,
    *_LABEL_ROLES,
    "sample",
    "group",
    "cell",
    "message",
    "time",
    "user",
    "kind",
)

_KNOWN = "|".join([POSITION_COLUMNS, LOG_COLUMNS, deepsense.POWER_FILES, *deepsense.POSITION_FILES])
_EXPECTED = f"{POSITIONS_EXPECTED}, and beam or power_0, power_1, ..."
_OF_PATHS = "(departure|aod)_.*"
_GROUP = [
    f"{word}(_?(id|index|idx|no|num|number|name))?"
    for word in ("drive", "group", "(sequence|seq(?=_?i))", "(route|trip|track|run|pass|session)")
]

_NOWHERE = Frame(Axes("metres", ("x_m", "y_m"), None))
_FEWEST_SWEEPS = 10  # Chosen: twice the default number of folds.


def holds_measurements(path: PathLike, columns: Columns | None = None) -> bool:
    """Whether the file is a log of beams in any shape, and not a site."""
    if not Path(path).is_file() and not is_parquet_folder(Path(path)):
        return False
    if set(_LABEL_ROLES).intersection(columns or {}):
        return True
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            header = with_cell_and_beam_apart(open_table(path, f"{_KNOWN}|{_OF_PATHS}", ""))
    except InputError:
        return False
    fields = [field for name in header.names if (field := parse(name))]
    of_beams = any(field.tag or not field.quantity for field in fields)
    numbered = sum(bool(re.fullmatch(r"[a-z_]+\d+[a-z_]*", name)) for name in header.names) > 3
    indexed, placed = header.first(*deepsense.POSITION_FILES), header.first(POSITION_COLUMNS)
    return bool(of_beams or indexed or (numbered and placed)) and not header.first(_OF_PATHS)


def names_cells(path: PathLike, columns: Columns | None = None) -> bool:
    """Whether a log has a column that names its rows' cells."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return bool(cell_columns(_open_log(path, columns)))


def _open_log(path: PathLike, columns: Columns | None) -> Header:
    return with_cell_and_beam_apart(open_table(path, _KNOWN, _EXPECTED, columns, SWEEP_ROLES))


def read_measurements(
    path: PathLike,
    *,
    origin: Origin | None = None,
    columns: Columns | None = None,
    crs: str | None = None,
    transmitter: CellNames = None,
    needs_positions: bool = True,
) -> Measurements | Cells[Measurements]:
    """Read a log of measured beams.

    It may hold best beams, a column for each beam's power, a row for each, the strongest few as
    pairs of beam and power, a tracker's timed reports, or DeepSense 6G's index of files. Rows
    without a position fix, and rows of other messages, are left out. `beamsim.file_reports` says
    how many, and what was assumed.

    Parameters
    ----------
    path : path-like
        Text, a workbook, Parquet, or a NumPy or MATLAB file.
    origin : Origin, optional
        Where x = y = 0 is. For a table in degrees it defaults to the first row.
    columns : mapping of str to str, optional
        Titles by role, where guessing fails: x, y, z, latitude, longitude, beam, power, power_dbm,
        sample, group, cell, message, time, user and kind. A ``*`` stands for any text, as in
        ``{"power_dbm": "sig*"}``.
    crs : str, optional
        The map projection of eastings and northings, such as ``"EPSG:32631"``.
    transmitter : str, int or list, optional
        The cell to keep, by its PCI or name, where the log holds several. A list, "A,B" or "all"
        gives several cells.
    needs_positions : bool
        With False, a table of sweeps may lack positions. Trackers without a map can replay it.

    Returns
    -------
    Measurements, or Cells with one for each
        One row for each sweep.

    Raises
    ------
    InputError
        If the file is damaged or could be read in two ways, or holds several cells and none is
        chosen.
    """

    def read(cell: str | None) -> Measurements:
        nonlocal origin  # All the cells take that of the first.
        found = _read_cell(path, origin, columns, crs, cell, needs_positions)
        origin = found.origin
        return found

    held = read_cells(read, transmitter)
    return (
        _without_rare_cells(held, path) if isinstance(held, Cells) and transmitter == ALL else held
    )


def _without_rare_cells(
    cells: Cells[Measurements], path: PathLike
) -> Measurements | Cells[Measurements]:
    """A log often holds a few rows of a distant cell, from which nothing can be learnt."""
    kept = {name: own for name, own in cells.items() if own.covered.sum() >= _FEWEST_SWEEPS}
    if len(kept) in (0, len(cells)):
        return cells
    warn(
        f"{path}: cells with under {_FEWEST_SWEEPS} sweeps were left out: "
        f"{', '.join(name for name in cells if name not in kept)}. Name them in `transmitter` to "
        "keep them."
    )
    return Cells(kept) if len(kept) > 1 else next(iter(kept.values()))


def _read_cell(
    path: PathLike,
    origin: Origin | None,
    columns: Columns | None,
    crs: str | None,
    cell: str | None,
    needs_positions: bool,
) -> Measurements:
    header = _open_log(path, columns)
    group = header.find("group") or header.first(*_GROUP)
    if files := deepsense.file_columns(header):
        if crs or cell is not None or set(header.columns) - {*_LABEL_ROLES, "group"}:
            raise InputError(
                f"{path}: its cells name one base station's files of degrees. Leave out `crs`, "
                "`transmitter`, and the position and sample in `columns`."
            )
        return _read_deepsense(header, *files, group, origin)
    has_positions = needs_positions or header.first(POSITION_COLUMNS) is not None or bool(crs)
    has_positions |= not set(POSITION_ROLES).isdisjoint(header.columns)
    frame = Frame.of(header, origin, crs) if has_positions else _NOWHERE
    layout = find_layout(header)
    if layout.kind != "rows" and "sample" in header.columns:
        raise InputError(f"`columns`: {path} has a whole sweep in each row. Leave sample out.")
    keys = long_log.Keys.of(header) if layout.kind == "rows" else None
    about = RowColumns.of(header, layout)
    kind = header.find("kind") or header.first(*KIND_COLUMNS)
    times = keys.times if keys else TimeColumns.of(header)
    texts = [group, *about.names, *([*keys.names, kind] if keys else [])]
    numbers = [*(frame.axes.names if has_positions else []), *layout.names]
    maybe_cells = possible_cell_columns(header)
    maybe_users = possible_user_columns(header, [*texts, *numbers, *maybe_cells])
    maybe_users = maybe_users if keys and keys.times and not keys.device else []
    optional = [*maybe_cells, *maybe_users, *(times.names if times else [])]
    whole = header.read(numbers, texts, optional=optional)
    if not has_positions:
        whole.columns.update(dict.fromkeys(frame.axes.plan, np.zeros(len(whole))))
    _warn_of_unread_cells(header, whole, maybe_cells)
    rows = len(whole)
    table = usable_rows(whole, frame, layout, about, cell)
    if layout.kind == "rows" and len(layout.levels) > 1:
        table, layout = with_differences_joined(table, layout)
    frame = frame.anchored(table)
    located = locate(table, frame, group, guessed="group" not in header.columns)
    group = group if located.groups is not None else None
    if keys and maybe_users:
        keys = replace(keys, device=_user_by_motion(header, table, located, maybe_users))
    if keys and (log := as_tracker_log(table, layout, located, keys, kind)) is not None:
        found = log
        header.report_roles(**vars(keys.times), user=keys.device, kind=kind)
    else:
        # Until the rows are joined into sweeps, each one's number stands in for its time.
        located = replace(located, times_s=np.arange(len(table)))
        if keys:
            named = "beam" in header.columns
            found = from_rows(table, layout, located, keys, group, beam_named=named)
        else:
            found = _read_sweeps(table, layout, located)
        assert found.times_s is not None
        found = replace(found, times_s=_dates(header, table[found.times_s], times, found))
    if has_positions:
        frame.report(table.path, found.positions_m, rows)
    _report(header, layout, found, has_heights=bool(frame.axes.z) or not has_positions)
    header.report_roles(group=group, cell=next(iter(about.cells), None), message=about.message)
    return replace(
        found,
        cell=cell_of(table, about),
        per_subcarrier=found.in_dbm and layout.levels[0].quantity == "rsrp",
        heights_from_sea=frame.heights_from_sea,
        has_positions=has_positions,
    )


def _warn_of_unread_cells(header: Header, table: Table, names: list[str]) -> None:
    if several := [name for name in names if len(set(table.columns[name]) - {""}) > 1]:
        warn(
            f"{table.path}: {header.titled(several)} may name several cells, but all rows were "
            "taken for one cell's. If it does, name it as cell in `columns`."
        )


def _user_by_motion(
    header: Header, table: Table, located: Measurements, names: list[str]
) -> str | None:
    drives = [] if located.groups is None else [located.groups]
    found = by_motion(table, names, long_log.codes(*drives, rows=len(table)), located.positions_m)
    if found is None:
        report_passed_over(header, table, names)
    return found


def _dates(
    header: Header, table: Table, columns: TimeColumns | None, sweeps: Measurements
) -> NDArray | None:
    """When each sweep was measured, if the table says. Sweeps can do without."""
    if columns is None:
        return None
    try:
        times = columns.read(table, np.zeros(len(table), int), sweeps.positions_m)
    except InputError:
        said = f"{header.titled([columns.time])} was not understood, so the sweeps have no dates."
        report(table.path, assumed={"time": said})
        return None
    header.report_roles(time=columns.time)
    return times.seconds if times.dated else None


def _read_sweeps(table: Table, layout: LogLayout, located: Measurements) -> Measurements:
    """A log with a whole beam sweep in each row."""
    if layout.kind == "wide":
        levels = np.column_stack([table.columns[field.name] for field in layout.levels])
        return from_wide(
            table, layout.levels, located, *linear_powers(table, layout.levels, levels)
        )
    pairs = sorted(
        zip(layout.beams, layout.levels, strict=True),
        key=lambda p: (p[1].differential, p[1].number or 0),
    )
    fields = [level for _, level in pairs]
    levels = np.column_stack([table.columns[field.name] for field in fields])
    beams = np.column_stack([beam_numbers(table, beam.name) for beam, _ in pairs])
    if (
        decoded := absolute_dbm(table.path, np.where(beams < 0, np.nan, levels), fields[-1])
    ) is not None:
        levels = decoded
        fields = [replace(field, unit="dbm") for field in fields]
    powers, in_dbm = linear_powers(table, fields, levels)
    table.require(((beams >= 0) | ~(powers > 0)).all(axis=1), "a power has no beam number")
    beams[np.isnan(powers)] = -1
    return with_powers(table, located, beams, powers, in_dbm, first_beam_of(beams))


def _report(header: Header, layout: LogLayout, found: Measurements, *, has_heights: bool) -> None:
    """Say which columns held the beams and levels, and how many of them there are."""
    columns = {}
    if layout.beams:
        columns["beam"] = header.titled([field.name for field in layout.beams])
    if found.powers is not None or found.probed is not None:
        unit = "dBm" if found.in_dbm else "relative"
        columns["level"] = f"{header.titled([field.name for field in layout.levels])} ({unit})"
    report(header.path, columns=columns)
    _report_beams(header.path, found, has_heights=has_heights)


def _report_beams(path: Path, found: Measurements, *, has_heights: bool) -> None:
    if found.powers is None:
        counts = {"beams": len(np.unique(found.beams[found.covered]))}
    else:
        counts = {"sweeps": len(found), "beams": int((found.powers > 0).any(axis=0).sum())}
    if found.groups is not None and found.probed is None:
        counts["drives"] = len(set(found.groups))
    report(path, counts=counts)
    if not has_heights:
        report(path, assumed={"z": "z = 0 is the receivers' height. A column z_m changes it."})


def _read_deepsense(
    header: Header, position_files: str, power_files: str, group: str | None, origin: Origin | None
) -> Measurements:
    beam = header.find("beam") or header.first(*deepsense.BEAM)
    table = header.read([beam], [position_files, power_files, group])
    header.report_roles(position=position_files, level=power_files, group=group)
    degrees = deepsense.read_files(table, position_files, 2)
    table.columns.update(latitude=degrees[:, 0], longitude=degrees[:, 1])
    frame = Frame(Axes("degrees", ("latitude", "longitude"), None), origin).anchored(table)
    fields = as_named([power_files], "power", "dbm" if "power_dbm" in header.columns else None)
    powers, in_dbm = linear_powers(table, fields, deepsense.read_files(table, power_files, 2))
    first = deepsense.first_beam(table, beam, powers)
    located = locate(table, frame, group, guessed=False)
    beams = first + np.arange(powers.shape[1])[None]
    found = with_powers(table, located, beams, powers, in_dbm, first)
    frame.report(table.path, found.positions_m, len(table))
    _report_beams(table.path, found, has_heights=False)
    return found


def locate(table: Table, frame: Frame, group: str | None, *, guessed: bool) -> Measurements:
    """The table's rows, placed but with no beams yet. A guessed group must repeat to count."""
    groups = table.columns[group] if group else None
    if groups is not None and guessed and len(set(groups)) == len(groups) > 2:
        groups = None
    if (
        groups is not None
        and groups[0]
        and max(Counter(groups[groups != ""]).values()) == 1
        and (groups == "").any()
    ):
        # Each name stands only in its first row, as when merged cells are saved as text.
        groups = groups[np.maximum.accumulate(np.arange(len(groups)) * (groups != ""))]
        report(
            table.path,
            assumed={"group": f"an empty {group} is the one above it. Fill it in to change that."},
        )
    positions = frame.positions(table, 0.0)
    return Measurements(positions, np.full(len(table), -1), origin=frame.origin, groups=groups)


def with_powers(
    table: Table, located: Measurements, beams: NDArray, powers: NDArray, in_dbm: bool, first: int
) -> Measurements:
    """`beams` (rows or 1, k) says which beam each of `powers` (rows, k) belongs to."""
    if not (powers > 0).any():
        raise InputError(f"{table.path}: no beam has any power in any row. Check the log.")
    rows = np.arange(len(powers))[:, None]
    powers = long_log.spread(table, rows, beams, powers, int(beams.max()) + 1)
    powers[:, :first] = 0  # Column j is beam j, so beams that count from 1 leave column 0 empty.
    heard = np.nan_to_num(powers)
    best = np.where(heard.any(axis=1), heard.argmax(axis=1), -1)
    return replace(located, beams=best, powers=powers, in_dbm=in_dbm, first_beam=first)


def from_wide(
    table: Table, fields: list[LogColumn], located: Measurements, powers: NDArray, in_dbm: bool
) -> Measurements:
    numbers = np.array([field.number for field in fields])
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"{table.path}: power columns are repeated. Keep one for each beam, or name power "
            "in `columns`."
        )
    if numbers.min() > 1 or np.ptp(numbers) >= len(numbers):
        warn(f"{table.path}: some beams below {numbers.max()} have no column, and count as weak.")
    falling = np.diff(np.nan_to_num(powers[:, np.argsort(numbers)])) <= 0
    if len(powers) >= 10 and falling.size and falling.all():
        warn(
            f"{table.path}: the powers fall from column to column in every row, as ranked ones do. "
            "If so, name the columns of their beam numbers in `columns`."
        )
    return with_powers(table, located, numbers[None], powers, in_dbm, int(numbers.min() == 1))


def from_rows(
    table: Table,
    layout: LogLayout,
    located: Measurements,
    keys: long_log.Keys,
    group: str | None,
    *,
    beam_named: bool,
) -> Measurements:
    """A long log, or one best beam in each row."""
    beams = beam_numbers(table, layout.beams[0].name)
    best = replace(located, beams=beams, first_beam=first_beam_of(beams))
    if (beams < 0).all():
        raise InputError(
            f"{table.path}: {layout.beams[0].name} has no beam in any row. Fill it in."
        )
    if layout.beams[0].ranked and not keys.certain:
        return best
    levels = table.columns[layout.levels[0].name] if layout.levels else None
    samples = long_log.number_samples(table, keys, located.positions_m, beams, levels, group)
    readings = long_log.readings_per_sample(samples, beams)
    if levels is None and np.median(readings) >= (2 if keys.sample else 3) and not beam_named:
        raise InputError(
            f"{table.path}: it lists several beams for each sample, but no power. Name power or "
            "power_dbm in `columns`, or name beam there if every row holds a best beam."
        )
    if levels is None or readings.max() < 2:
        return best
    long_log.warn_of_repeats(table, samples, beams)
    first, width = long_log.first_rows(samples), int(beams.max()) + 1
    levels, fields = long_log.decoded_levels(table, samples, levels, layout.levels[0])
    matrix = long_log.spread(table, samples, beams, levels, width)
    powers, in_dbm = linear_powers(table[first], fields, matrix)
    located = replace(located[first], positions_m=long_log.middles(samples, located.positions_m))
    return with_powers(table, located, np.arange(width)[None], powers, in_dbm, best.first_beam)
