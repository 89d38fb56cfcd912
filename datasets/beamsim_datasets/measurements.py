"""Reading measured beam sweeps, whatever the shape of their log."""

import re
import warnings
from pathlib import Path

import numpy as np

from beamsim.base.errors import InputError, InputWarning
from beamsim.base.files import PathLike
from beamsim_datasets.frames import Frame
from beamsim_datasets.logs import deepsense
from beamsim_datasets.logs import samples as long_log
from beamsim_datasets.logs.assembly import from_rows, from_wide, locate, with_powers
from beamsim_datasets.logs.names import LOG_COLUMNS, as_named, parse
from beamsim_datasets.logs.powers import beam_numbers, first_beam_of, linear_powers
from beamsim_datasets.logs.record import Measurements
from beamsim_datasets.logs.shapes import find_shape
from beamsim_datasets.table import Columns, Header, open_table
from ckm.geometry.columns import POSITION_COLUMNS, POSITION_ROLES, POSITIONS_EXPECTED, Axes
from ckm.geometry.geodesy import Origin

_LABEL_ROLES = ("beam", "power", "power_dbm")
SWEEP_ROLES = (*POSITION_ROLES, *_LABEL_ROLES, "sample", "group")

_KNOWN = "|".join([POSITION_COLUMNS, LOG_COLUMNS, deepsense.POWER_FILES, *deepsense.POSITION_FILES])
_EXPECTED = f"{POSITIONS_EXPECTED}, and beam or power_0, power_1, ..."
_OF_PATHS = "(departure|aod)_.*"
_GROUP = [
    f"{word}(_?(id|index|idx|no|num|number|name))?"
    for word in ("drive", "group", "(sequence|seq(?=_?i))", "(route|trip|track|run|pass|session)")
]
_CELL = "(nr_)?pci|(physical_)?cell_?id|(gnb|bs)_?id"


def holds_measurements(path: PathLike, columns: Columns | None = None) -> bool:
    """Whether the file is a log of beams in any shape, and not a site."""
    if not Path(path).is_file():
        return False
    if set(_LABEL_ROLES).intersection(columns or {}):
        return True
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            header = open_table(path, f"{_KNOWN}|{_OF_PATHS}", "")
    except InputError:
        return False
    fields = [field for name in header.names if (field := parse(name))]
    of_beams = any(field.tag or not field.quantity for field in fields)
    numbered = sum(bool(re.fullmatch(r"[a-z_]+\d+[a-z_]*", name)) for name in header.names) > 3
    indexed, placed = header.first(*deepsense.POSITION_FILES), header.first(POSITION_COLUMNS)
    return bool(of_beams or indexed or (numbered and placed)) and not header.first(_OF_PATHS)


def read_measurements(
    path: PathLike,
    *,
    origin: Origin | None = None,
    columns: Columns | None = None,
    crs: str | None = None,
) -> Measurements:
    """Read a log of measured beams.

    It may hold best beams, a column for each beam's power, a row for each, the strongest few as
    pairs of beam and power, or DeepSense 6G's index of files.

    Parameters
    ----------
    path : path-like
        Text, a workbook, Parquet, or a NumPy or MATLAB file.
    origin : Origin, optional
        Where x = y = 0 is. For a table in degrees it defaults to the first row.
    columns : mapping of str to str, optional
        Titles by role, where guessing fails: x, y, z, latitude, longitude, beam, power,
        power_dbm, sample and group. A ``*`` stands for any text, as in ``{"power_dbm": "sig*"}``.
    crs : str, optional
        The map projection of eastings and northings, such as ``"EPSG:32631"``.

    Returns
    -------
    Measurements
        One row for each sweep.

    Raises
    ------
    InputError
        If the file is damaged or could be read in two ways, or a row has no usable position.
    """
    header = open_table(path, _KNOWN, _EXPECTED, columns, SWEEP_ROLES)
    group = header.find("group") or header.first(*_GROUP)
    if files := deepsense.file_columns(header):
        if crs or set(header.columns) - {*_LABEL_ROLES, "group"}:
            raise InputError(
                f"{path}: its cells name files of degrees. Leave out `crs`, and the position and "
                "sample in `columns`."
            )
        return _read_index(header, *files, group, origin)
    frame, shape = Frame.of(header, origin, crs), find_shape(header)
    if shape.kind != "rows" and "sample" in header.columns:
        raise InputError(f"`columns`: {path} has a whole sweep in each row. Leave sample out.")
    keys, cell = long_log.Keys.of(header) if shape.kind == "rows" else None, header.first(_CELL)
    table = header.read(
        [*frame.axes.names, *shape.names], [group, cell, *(keys.names if keys else [])]
    )
    if cell and len(set(table.columns[cell]) - {""}) > 1:
        warnings.warn(
            f"{path}: {cell} varies, but all rows were taken for one base station. Split the log.",
            InputWarning,
            stacklevel=2,
        )
    frame = frame.anchored(table)
    located = locate(table, frame, group, guessed="group" not in header.columns)
    if keys:
        key = group if located.groups is not None else None
        return from_rows(table, shape, located, keys, key, beam_named="beam" in header.columns)
    levels = np.column_stack([table.columns[field.name] for field in shape.levels])
    powers, in_dbm = linear_powers(table, shape.levels, levels)
    if shape.kind == "wide":
        return from_wide(table, shape.levels, located, powers, in_dbm)
    beams = np.column_stack([beam_numbers(table, field.name) for field in shape.beams])
    table.require(((beams >= 0) | ~(powers > 0)).all(axis=1), "a power has no beam number")
    beams[np.isnan(powers)] = -1
    return with_powers(table, located, beams, powers, in_dbm, first_beam_of(beams))


def _read_index(
    header: Header, position_files: str, power_files: str, group: str | None, origin: Origin | None
) -> Measurements:
    beam = header.find("beam") or header.first(*deepsense.BEAM)
    table = header.read([beam], [position_files, power_files, group])
    degrees = deepsense.read_files(table, position_files, 2)
    table.columns.update(latitude=degrees[:, 0], longitude=degrees[:, 1])
    frame = Frame(Axes("degrees", ("latitude", "longitude"), None), origin).anchored(table)
    fields = as_named([power_files], "power", "dbm" if "power_dbm" in header.columns else None)
    powers, in_dbm = linear_powers(table, fields, deepsense.read_files(table, power_files, 2))
    first = deepsense.first_beam(table, beam, powers)
    located = locate(table, frame, group, guessed=False)
    return with_powers(
        table, located, first + np.arange(powers.shape[1])[None], powers, in_dbm, first
    )
