"""Opening a table of any format, which is recognised by its content."""

import re
import zipfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike
from beamsim_datasets.tables.arrays import open_arrays
from beamsim_datasets.tables.header import Columns, Header, is_named
from beamsim_datasets.tables.parquet import is_parquet_folder, open_parquet
from beamsim_datasets.tables.rows import open_text
from beamsim_datasets.tables.table import Sheet, Table, refusing_damage
from beamsim_datasets.tables.text import first_text
from ckm.geometry.columns import normalise

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "an SQLite database",
    b"\x80\x04\x95": "a pickle, which is never loaded",
    b"\x80\x05\x95": "a pickle, which is never loaded",
    b"%PDF": "a PDF document",
    b"BZh91AY": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard",
}
_GPSBABEL = "Convert it to GPX, as with: gpsbabel -i {} -f FILE -o gpx -F route.gpx"
_TRACE = "To make a site from a street map, trace it: beamsim site trace"
_ROUTES = "Give it as `routes`"
_OTHER_TEXTS = {
    r"<(\w+:)?gpx[\s>]": ("a GPX file", _ROUTES),
    r"<fcd-export[\s>]": ("SUMO's output", _ROUTES),
    r"<(routes|net|netstate|tripinfos|full-export)[\s>]": (
        "a file of SUMO's without timed positions",
        "Write those with: sumo --fcd-output trace.xml",
    ),
    r"<(\w+:)?kml[\s>]": ("a KML file", _GPSBABEL.format("kml")),
    r"<TrainingCenterDatabase[\s>]": ("a TCX file", _GPSBABEL.format("gtrnctr")),
    r"(?m)^[^\n,;]{0,40}\$G[A-Z](RMC|GGA|GLL),": ("an NMEA log", _GPSBABEL.format("nmea")),
    r"\$node_\(\d+\) +set": (
        "an ns-2 mobility trace",
        "Write a table of time_s, user, x_m and y_m, with a row wherever a node starts or stops",
    ),
    r"\A\s*<(\?xml|osm)|\A\s*\x1e?\{\s*\"": ("a street map or another XML or JSON file", _TRACE),
}
_SAVE_AS = "Save the table as CSV, .xlsx or Parquet"


def read_table(path: PathLike, *, numbers: str, labels: str = "(?!)", expected: str) -> Table:
    """Read the columns whose names match the pattern `numbers` or `labels`, and skip the rest.

    `expected` describes the columns to a user whose file has none of them.
    """
    header = open_table(path, f"{numbers}|{labels}", expected)
    return header.read(
        *([name for name in header.names if re.fullmatch(p, name)] for p in (numbers, labels))
    )


def open_table(
    path: PathLike,
    known: str,
    expected: str,
    columns: Columns | None = None,
    roles: Sequence[str] = (),
    *,
    every_array: bool = False,
) -> Header:
    """Find the header, by the names that match the pattern `known` or that `columns` gives.

    Of a NumPy or MATLAB file only those arrays are loaded, unless `every_array` is set.
    """
    file = Path(path)
    given = dict(columns or {})
    pattern = re.compile(known)
    for role, title in given.items():
        check_choice("columns", role, roles)
        if not isinstance(title, str) or not title.strip():
            raise InputError(f"`columns`: {role} is {title!r}. Give a column's title.")

    @cache
    def is_known(title: str) -> bool:
        guessed = pattern.fullmatch(normalise(title))
        return bool(guessed) or any(is_named(title, name) for name in given.values())

    sheet: Sheet
    match table_format(file):
        case "workbook":
            from beamsim_datasets.tables.workbook import open_workbook

            sheet = open_workbook(file, is_known, expected)
        case "parquet":
            sheet = open_parquet(file)
        case "arrays":
            sheet = open_arrays(file, ".*" if every_array or given else known)
        case _:
            _refuse_other_text(file)
            sheet = open_text(file, is_known, expected)
    if not any(map(is_known, sheet.titles)):
        raise InputError(f"{path}: it has none of the columns needed. Give it {expected}.")
    return Header(file, sheet, given)


def _refuse_other_text(path: Path) -> None:
    head = first_text(path)
    for sign, (what, fix) in _OTHER_TEXTS.items():
        if re.search(sign, head):
            raise InputError(f"{path}: it is {what}, and not a table. {fix}.")


def table_format(path: Path) -> str:
    """Which of "workbook", "parquet", "arrays" and "text" the file holds."""
    if is_parquet_folder(path):
        return "parquet"
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if head[6:15] == b"OSMHeader":
        raise InputError(f"{path}: it is a street map, and not a table. {_TRACE}.")
    if head[8:12] == b".FIT":
        raise InputError(f"{path}: it is a FIT file. {_GPSBABEL.format('garmin_fit')}.")
    for mark, what in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise InputError(f"{path}: it is {what}. {_SAVE_AS}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with refusing_damage(path), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return "workbook"
        if all(name.endswith(".npy") for name in names):
            return "arrays"
        if any(name.endswith(".kml") for name in names):
            raise InputError(f"{path}: it is a KMZ file. Unzip it. {_GPSBABEL.format('kml')}.")
        raise InputError(f"{path}: it is a zip archive, or an .ods or .xlsb workbook. {_SAVE_AS}.")
    if head.startswith(b"PAR1"):
        return "parquet"
    binary = head.startswith((b"\x93NUMPY", b"MATLAB 5", b"MATLAB 7"))
    return "arrays" if binary else "text"
